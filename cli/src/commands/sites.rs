//! `site`.

use anyhow::{Result, bail};
use tapestead_common::SiteName;
use tapestead_common::http::Method;
use tapestead_common::units::{show_count, show_seconds, show_size};
use tapestead_common::wire::*;

use super::waiting::Stall;
use super::{losses, rules, runs};
use crate::arguments::{SiteCommand, SiteSettings};
use crate::client::Client;
use crate::output::{Output, joined, printable};
use crate::progress::Progress;

pub(super) fn run(command: SiteCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        SiteCommand::Add { name, attributes } => {
            let site = NewSite { name, attributes: attributes.into_iter().collect() };
            table([client.once(Method::POST, "/v1/sites", &site)], output)
        }
        SiteCommand::Set { name, settings } => {
            let SiteSettings {
                attributes,
                unset,
                read_only,
                writable,
                largest_file,
                scopes,
                watermarks,
                bandwidth,
                strays,
                audit_period,
                audit_rate,
                grace,
            } = settings;
            let set = attributes.into_iter().map(|(key, value)| (key, Some(value)));
            let change = SiteChange {
                attributes: unset.into_iter().map(|key| (key, None)).chain(set).collect(),
                draining: None,
                read_only: (read_only || writable).then_some(read_only),
                largest_file: largest_file.map(|it| it.0),
                scopes: scopes.map(|it| it.0),
                watermarks: watermarks.map(|it| it.0),
                bandwidth: bandwidth.map(|it| it.0),
                strays,
                audit_seconds: audit_period.map(|it| it.0),
                audit_rate: audit_rate.map(|it| it.0),
                grace_seconds: grace.map(|it| it.0),
                lost: None,
            };
            table([change_site(&name, &change, client)], output)
        }
        SiteCommand::Drain { name, wait, dry_run, cancel } => {
            if !dry_run {
                change_site(
                    &name,
                    &SiteChange { draining: Some(!cancel), ..SiteChange::default() },
                    client,
                )?;
            }
            drain(&name, wait, client, output)
        }
        SiteCommand::Request { site, name, account, lifetime, wait } => {
            let mut rule = NewRule {
                account,
                lifetime_seconds: lifetime,
                ..NewRule::on(name, 1, &alone(&site, client)?)
            };
            rule.options.activity = Some(format!("requested by {site}"));
            rules::conclude(rules::add(&rule, client)?, wait, client, output)
        }
        SiteCommand::Lost { name, cancel: true, .. } => table(
            [change_site(
                &name,
                &SiteChange { lost: Some(false), ..SiteChange::default() },
                client,
            )],
            output,
        ),
        SiteCommand::Lost { name, volume, dry_run, .. } => {
            let what =
                volume.map_or(format!("site {name}"), |id| format!("volume {id} of site {name}"));
            losses::declare(
                &what,
                Loss { site: Some(name), volume, ..Loss::default() },
                dry_run,
                client,
                output,
            )
        }
        SiteCommand::Adopt { name, dataset, owner, metadata, wait } => {
            let adoption =
                Some(Adoption { dataset, owner, metadata: metadata.into_iter().collect() });
            runs::start(
                &NewRun { kind: RunKind::Adopt, sites: vec![name], adoption, ..NewRun::default() },
                wait,
                client,
                output,
            )
        }
        SiteCommand::Rebuild { name, wait } => runs::start(
            &NewRun { kind: RunKind::Rebuild, sites: vec![name], ..NewRun::default() },
            wait,
            client,
            output,
        ),
        SiteCommand::Ls { expression } => {
            table(client.list("/v1/sites", expression.as_deref().map(|it| ("match", it))), output)
        }
    }
}

/// An expression for one site. Its name would also match the sites that have it as a tag.
fn alone(site: &SiteName, client: &Client) -> Result<String> {
    let matching =
        client.list("/v1/sites", [("match", site.as_str())]).collect::<Result<Vec<SiteInfo>>>()?;
    if matching.iter().all(|it| it.name != *site) {
        bail!("there is no site {site}; see `tapestead site ls`");
    }
    let others = matching.iter().filter(|it| it.name != *site);
    Ok(others.fold(site.to_string(), |so_far, other| format!("{so_far}\\{}", other.name)))
}

fn change_site(name: &SiteName, change: &SiteChange, client: &Client) -> Result<SiteInfo> {
    client.once(Method::PATCH, &format!("/v1/sites/{name}"), change)
}

fn drain(name: &SiteName, waits: bool, client: &Client, output: Output) -> Result<()> {
    let (progress, mut stall, mut most) =
        (Progress::new("drain", "copy"), Stall::default(), (0, 0));
    let left = client.poll(|| {
        let left: DrainInfo = client.get(&format!("/v1/sites/{name}/drain"), &[])?;
        most = (most.0.max(left.files), most.1.max(left.bytes));
        progress.set((most.0 - left.files, most.1 - left.bytes), most);
        let over = !waits
            || left.empty
            || !left.draining
            || stall.is_final(left.obstacle.is_some(), left.files, client)?;
        Ok(over.then_some(left))
    })?;
    drop(progress);
    let state = if left.draining { "is being drained" } else { "is not being drained" };
    let has = match left.empty {
        true => "is empty".to_owned(),
        false => format!(
            "has {} ({}) and {}",
            show_count(left.files, "copy"),
            show_size(left.bytes),
            show_count(left.locks, "lock")
        ),
    };
    let shown = output.result(&left, format_args!("site {name} {state}, and {has}"));
    match left.obstacle {
        Some(reason) if waits => {
            bail!("{}\nThe drain goes on by itself once that is put right.", printable(reason))
        }
        Some(reason) => output.line(reason),
        None if waits && !left.empty => bail!("the drain was cancelled"),
        None => shown,
    }
}

/// Why it is offline, and its limits.
fn remarks(SiteInfo { reason, absent, limits, .. }: &SiteInfo) -> String {
    let period = |seconds| if seconds == 0 { "never".into() } else { show_seconds(seconds) };
    let remarks = [
        reason.clone(),
        absent.then(|| "its copies do not count".into()),
        limits.audit_seconds.map(|it| format!("audit period: {}", period(it))),
        limits.audit_rate.map(|it| format!("audits up to {}/s", show_size(it))),
        limits.grace_seconds.map(|it| format!("grace: {}", period(it))),
        limits.bandwidth.map(|it| format!("bandwidth: {}/s", show_size(it))),
        limits.draining.then(|| "draining".into()),
        limits.read_only.then(|| "read-only".into()),
        (limits.strays != StrayPolicy::default()).then(|| format!("strays: {}", limits.strays)),
        limits.largest_file.map(|size| format!("files up to {}", show_size(size))),
        limits.scopes.as_ref().map(|scopes| format!("only {}", joined(scopes))),
        limits
            .watermarks
            .map(|it| format!("watermarks {} and {}", show_size(it.high), show_size(it.low))),
    ];
    remarks.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

pub(super) fn table(
    sites: impl IntoIterator<Item = Result<SiteInfo>>,
    output: Output,
) -> Result<()> {
    output.table(["SITE", "STATE", "COPIES", "STORED", "FREE", "ATTRIBUTES", ""], sites, |site| {
        let quoted = |value: &str| {
            if value.contains(' ') { format!("\"{value}\"") } else { value.to_owned() }
        };
        let attributes: Vec<_> =
            site.attributes.iter().map(|(key, value)| format!("{key}={}", quoted(value))).collect();
        let (stored, free, reason) =
            (show_size(site.bytes), show_size(site.free_bytes), remarks(site));
        [
            site.name.to_string(),
            site.state.to_string(),
            site.files.to_string(),
            stored,
            free,
            attributes.join(" "),
            reason,
        ]
    })
}
