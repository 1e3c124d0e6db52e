//! `rule`.

use anyhow::{Result, bail};
use tapestead_common::RuleId;
use tapestead_common::http::Method;
use tapestead_common::units::{show_count, show_seconds, show_size};
use tapestead_common::wire::*;

use super::waiting::Stall;
use crate::arguments::{RuleAdd, RuleCommand};
use crate::client::Client;
use crate::output::{Output, joined, printable};
use crate::progress::Progress;

pub(super) fn run(command: RuleCommand, client: &Client, output: Output) -> Result<()> {
    let change =
        |id, change: RuleChange| client.once(Method::PATCH, &format!("/v1/rules/{id}"), &change);
    let (rule, waits) = match command {
        RuleCommand::Add(it) if it.dry_run => {
            return preview(&client.post("/v1/rules/preview", &new_rule(*it))?, output);
        }
        RuleCommand::Add(it) => {
            let waits = it.wait;
            (add(&new_rule(*it), client)?, waits)
        }
        RuleCommand::Set { id, copies, lifetime, lock, unlock, wait } => {
            let (lifetime_seconds, locked) =
                (lifetime.map(|it| it.0), (lock || unlock).then_some(lock));
            (change(id, RuleChange { copies, sites: None, lifetime_seconds, locked })?, wait)
        }
        RuleCommand::Move { id, sites, wait } => {
            (change(id, RuleChange { sites: Some(sites), ..RuleChange::default() })?, wait)
        }
        RuleCommand::Ls { name } => {
            return table(
                client.list("/v1/rules", name.as_ref().map(|name| ("name", name.as_str()))),
                output,
            );
        }
        RuleCommand::Show { id } => return show(&fetch(RuleId(id), client)?, output),
        RuleCommand::Rm { id, dry_run } => {
            let rule =
                if dry_run { fetch(RuleId(id), client)? } else { remove(RuleId(id), client)? };
            if rule.locked {
                bail!("rule {id} is locked; `tapestead rule set {id} --unlock` lifts that");
            }
            let verb = if dry_run { "would remove" } else { "removed" };
            let fate =
                if rule.options.purge { "go, unless they are needed" } else { "stay as cache" };
            return output.result(
                &rule,
                format_args!("{verb} rule {id} on {}; its copies {fate}", rule.subject()),
            );
        }
    };
    conclude(rule, waits, client, output)
}

pub(super) fn conclude(
    mut rule: RuleInfo,
    waits: bool,
    client: &Client,
    output: Output,
) -> Result<()> {
    if waits {
        rule = wait(rule.id, client)?;
    }
    let shown = table([Ok(rule.clone())], output);
    if waits { insist_ok(&rule).and(shown) } else { shown }
}

fn new_rule(it: RuleAdd) -> NewRule {
    let RuleAdd {
        name, copies, sites, account, lifetime, locked, scope, pattern, existing, ..
    } = it;
    let RuleAdd {
        grouping,
        weight,
        spread,
        prefer,
        avoid,
        sources,
        activity,
        storage_class,
        purge,
        offload,
        ..
    } = it;
    let default = it.default.then(|| Filter {
        scope,
        pattern,
        metadata: it.metadata.into_iter().collect(),
        existing,
    });
    let options = RuleOptions {
        grouping,
        weight,
        spread,
        prefer,
        avoid,
        sources,
        activity,
        storage_class,
        purge,
        offload,
    };
    NewRule { name, default, copies, sites, account, lifetime_seconds: lifetime, locked, options }
}

fn preview(it: &RulePreview, output: Output) -> Result<()> {
    let (copies, files) = (show_count(it.copies.into(), "copy"), show_count(it.files, "file"));
    let (bytes, moving, sites) =
        (show_size(it.bytes), show_size(it.bytes_to_move), joined(&it.matching_sites));
    output.result(
        it,
        format_args!("would keep {copies} of {files} ({bytes}) among {sites}, and move {moving}"),
    )?;
    let placements = it.placements.iter().filter(|_| !output.json).map(Ok);
    output.table(["SITE", "FILES", "SIZE", "TO MOVE", "QUOTA LEFT"], placements, |at| {
        let quota = at.quota_left.map_or("no limit".to_owned(), show_size);
        [
            at.site.to_string(),
            at.files.to_string(),
            show_size(at.bytes),
            show_size(at.bytes_to_move),
            quota,
        ]
    })?;
    it.reason.iter().try_for_each(|reason| {
        output.line(format_args!("{} would be stuck: {reason}", show_count(it.short_files, "file")))
    })
}

pub(crate) fn add(rule: &NewRule, client: &Client) -> Result<RuleInfo> {
    client.once(Method::POST, "/v1/rules", rule)
}

pub(crate) fn remove(id: RuleId, client: &Client) -> Result<RuleInfo> {
    client.once(Method::DELETE, &format!("/v1/rules/{id}"), &())
}

pub(super) fn fetch(id: RuleId, client: &Client) -> Result<RuleInfo> {
    client.get(&format!("/v1/rules/{id}"), &[])
}

fn sum(rule: &RuleInfo, part: fn(&RuleLocks) -> u64) -> u64 {
    rule.locks.iter().map(part).sum()
}

/// Returns the rule once it is ok, or has stayed stuck.
pub(crate) fn wait(id: RuleId, client: &Client) -> Result<RuleInfo> {
    let (progress, mut stall) = (Progress::new("replicate", "copy"), Stall::default());
    client.watch(Some(id));
    client.poll(|| {
        let rule = fetch(id, client)?;
        let (done, all) = rule.progress();
        progress.set((done, sum(&rule, |at| at.bytes_ok)), (all, sum(&rule, |at| at.bytes)));
        let over = rule.state == RuleState::Ok
            || stall.is_final(rule.reason.is_some() && !rule.applying, all - done, client)?;
        Ok(over.then_some(rule))
    })
}

pub(crate) fn insist_ok(rule: &RuleInfo) -> Result<()> {
    match &rule.reason {
        Some(reason) => bail!(
            "rule {} is {}: {}\nIt stays, and goes on by itself once that is put right.",
            rule.id,
            rule.state,
            printable(reason)
        ),
        None => Ok(()),
    }
}

fn table(rules: impl IntoIterator<Item = Result<RuleInfo>>, output: Output) -> Result<()> {
    output.table(["ID", "STATE", "GOOD", "COPIES", "SITES", "NAME"], rules, |rule| {
        let (good, all) = rule.progress();
        [
            rule.id.to_string(),
            rule.state.to_string(),
            format!("{good}/{all}"),
            rule.copies.to_string(),
            rule.sites.clone(),
            rule.subject(),
        ]
    })
}

/// What a rule asks for, and its state. For people alone.
pub(super) fn heading(rule: &RuleInfo, output: Output) -> Result<()> {
    let RuleInfo { id, sites, state, created_at, account, options, .. } = rule;
    let copies = show_count(rule.copies.into(), "copy");
    output.line(format_args!(
        "rule {id}: {copies} of {} on {sites}, since {created_at:.0}",
        rule.subject()
    ))?;
    let RuleOptions {
        grouping,
        weight,
        spread,
        prefer,
        avoid,
        sources,
        activity,
        storage_class,
        purge,
        offload,
    } = options;
    let lifetime = rule.lifetime_seconds.filter(|_| rule.default.is_some()).map(show_seconds);
    let expiry = rule.expires_at.map(|at| format!("{at:.0}"));
    let texts = [
        ("spread", spread),
        ("weight", weight),
        ("prefer", prefer),
        ("avoid", avoid),
        ("sources", sources),
        ("activity", activity),
        ("storage class", &storage_class.as_ref().map(ToString::to_string)),
        ("each file for", &lifetime),
        ("expires", &expiry),
    ];
    let texts =
        texts.into_iter().filter_map(|(what, value)| Some(format!(", {what} {}", value.as_ref()?)));
    let flags = [(", locked", rule.locked), (", purges", *purge), (", offloads", *offload)]
        .into_iter()
        .filter(|it| it.1)
        .map(|it| it.0.to_owned());
    output.line(format_args!(
        "account {account}, grouping {grouping}{}",
        texts.chain(flags).collect::<String>()
    ))?;
    output.line(format_args!(
        "{state}{}",
        rule.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default()
    ))
}

fn show(rule: &RuleInfo, output: Output) -> Result<()> {
    if output.json {
        return output.result(rule, "");
    }
    heading(rule, output)?;
    output.table(
        ["SITE", "OK", "REPLICATING", "STUCK", "LEAVING", "BYTES"],
        rule.locks.iter().map(Ok),
        |at| {
            let [ok, replicating, stuck, leaving] =
                [at.ok, at.replicating, at.stuck, at.leaving].map(|it| it.to_string());
            [
                at.site.to_string(),
                ok,
                replicating,
                stuck,
                leaving,
                format!("{} of {}", show_size(at.bytes_ok), show_size(at.bytes)),
            ]
        },
    )
}
