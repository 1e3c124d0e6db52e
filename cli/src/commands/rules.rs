//! `rule add`, `ls`, `show` and `rm`.

use anyhow::{Result, bail};
use tapestead_common::RuleId;
use tapestead_common::http::Method;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{NewRule, RuleInfo, RuleLocks, RulePreview, RuleState};

use super::waiting::Stall;
use crate::arguments::RuleCommand;
use crate::client::Client;
use crate::output::{Output, printable};
use crate::progress::Progress;

pub(super) fn run(command: RuleCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        RuleCommand::Add { name, copies, sites, dry_run: true, .. } => {
            let preview: RulePreview =
                client.post("/v1/rules/preview", &NewRule { name, copies, sites })?;
            let sites: Vec<_> = preview.matching_sites.iter().map(|site| site.as_str()).collect();
            let (copies, files) =
                (show_count(copies.into(), "copy"), show_count(preview.files, "file"));
            output.result(
                &preview,
                format_args!(
                    "would keep {copies} of {files} ({}) among {}",
                    show_size(preview.bytes),
                    sites.join(", ")
                ),
            )
        }
        RuleCommand::Add { name, copies, sites, wait: waits, .. } => {
            let mut rule = add(&NewRule { name, copies, sites }, client)?;
            if waits {
                rule = wait(rule.id, client)?;
            }
            let shown = table([Ok(rule.clone())], output);
            if waits { insist_ok(&rule).and(shown) } else { shown }
        }
        RuleCommand::Ls { name } => table(
            client.list("/v1/rules", name.as_ref().map(|name| ("name", name.as_str()))),
            output,
        ),
        RuleCommand::Show { id } => show(&fetch(RuleId(id), client)?, output),
        RuleCommand::Rm { id, dry_run } => {
            let rule =
                if dry_run { fetch(RuleId(id), client)? } else { remove(RuleId(id), client)? };
            let verb = if dry_run { "would remove" } else { "removed" };
            output.result(
                &rule,
                format_args!(
                    "{verb} rule {id} on {}; its copies stay until they are evicted",
                    rule.name
                ),
            )
        }
    }
}

pub(crate) fn add(rule: &NewRule, client: &Client) -> Result<RuleInfo> {
    client.once(Method::POST, "/v1/rules", rule)
}

pub(crate) fn remove(id: RuleId, client: &Client) -> Result<RuleInfo> {
    client.once(Method::DELETE, &format!("/v1/rules/{id}"), &())
}

fn fetch(id: RuleId, client: &Client) -> Result<RuleInfo> {
    client.get(&format!("/v1/rules/{id}"), &[])
}

fn sum(rule: &RuleInfo, part: fn(&RuleLocks) -> u64) -> u64 {
    rule.locks.iter().map(part).sum()
}

fn all_locks(at: &RuleLocks) -> u64 {
    at.ok + at.replicating + at.stuck
}

/// Returns the rule once it is ok, or has stayed stuck.
pub(crate) fn wait(id: RuleId, client: &Client) -> Result<RuleInfo> {
    let (progress, mut stall) = (Progress::new("replicate", "copy"), Stall::default());
    client.poll(|| {
        let rule = fetch(id, client)?;
        let (done, all) = (sum(&rule, |at| at.ok), sum(&rule, all_locks));
        progress.set((done, sum(&rule, |at| at.bytes_ok)), (all, sum(&rule, |at| at.bytes)));
        let over = rule.state == RuleState::Ok
            || stall.is_final(rule.state == RuleState::Stuck, all - done, client)?;
        Ok(over.then_some(rule))
    })
}

pub(crate) fn insist_ok(rule: &RuleInfo) -> Result<()> {
    match &rule.reason {
        Some(reason) => bail!(
            "rule {} is stuck: {}\nIt stays, and goes on by itself once that is put right.",
            rule.id,
            printable(reason)
        ),
        None => Ok(()),
    }
}

fn table(rules: impl IntoIterator<Item = Result<RuleInfo>>, output: Output) -> Result<()> {
    output.table(["ID", "STATE", "GOOD", "COPIES", "SITES", "NAME"], rules, |rule| {
        let good = format!("{}/{}", sum(rule, |at| at.ok), sum(rule, all_locks));
        [
            rule.id.to_string(),
            rule.state.to_string(),
            good,
            rule.copies.to_string(),
            rule.sites.clone(),
            rule.name.to_string(),
        ]
    })
}

fn show(rule: &RuleInfo, output: Output) -> Result<()> {
    let RuleInfo { id, name, sites, state, created_at, .. } = rule;
    let copies = show_count(rule.copies.into(), "copy");
    output.result(
        rule,
        format_args!("rule {id}: {copies} of {name} on {sites}, since {created_at:.0}"),
    )?;
    if output.json {
        return Ok(());
    }
    output.line(format_args!(
        "{state}{}",
        rule.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default()
    ))?;
    output.table(["SITE", "OK", "REPLICATING", "STUCK", "BYTES"], rule.locks.iter().map(Ok), |at| {
        let bytes = format!("{} of {}", show_size(at.bytes_ok), show_size(at.bytes));
        [
            at.site.to_string(),
            at.ok.to_string(),
            at.replicating.to_string(),
            at.stuck.to_string(),
            bytes,
        ]
    })
}
