//! `evict`.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use serde::Serialize;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{Eviction, EvictionReply, EvictionRequest, EvictionState};
use tapestead_common::{Name, SiteName};

use crate::arguments::Evict;
use crate::client::Client;
use crate::output::Output;
use crate::progress::Progress;

/// A rule that holds a dataset holds every file of it, and naming each would say no more.
const NAMED_PER_REASON: u64 = 10;

#[derive(Serialize)]
pub(crate) struct Summary {
    name: Name,
    site: SiteName,
    pub dropped: u64,
    bytes: u64,
    pub kept: u64,
    dry_run: bool,
}

pub(super) fn run(arguments: &Evict, client: &Client, output: Output) -> Result<()> {
    let summary = evict(arguments, client)?;
    let Summary { site, dropped, bytes, kept, dry_run, .. } = &summary;
    let verb = if *dry_run { "would drop" } else { "dropped" };
    let shown = output.result(
        &summary,
        format_args!("{verb} {} ({}) at {site}", show_count(*dropped, "copy"), show_size(*bytes)),
    );
    if *kept > 0 {
        bail!("{} had to stay at {site}", show_count(*kept, "copy"));
    }
    shown
}

pub(crate) fn evict(arguments: &Evict, client: &Client) -> Result<Summary> {
    let (name, site, dry_run) = (arguments.name.clone(), arguments.site.clone(), arguments.dry_run);
    let mut request = EvictionRequest {
        name: name.clone(),
        site: site.clone(),
        after: None,
        since: None,
        dry_run,
    };
    let mut summary = Summary { name, site, dropped: 0, bytes: 0, kept: 0, dry_run };
    let (progress, mut reasons) = (Progress::new("evict", "copy"), BTreeMap::new());
    loop {
        // A copy that has gone is in no later reply, so the first one is what counts.
        let mut found: Option<(u64, u64)> = None;
        let reply = client.poll(|| {
            let reply: EvictionReply = client.post("/v1/evictions", &request)?;
            request.since = Some(reply.since);
            found.get_or_insert_with(|| {
                (reply.items.len() as u64, reply.items.iter().map(|it| it.size).sum())
            });
            let busy = |it: &Eviction| {
                matches!(it.state, EvictionState::Confirming | EvictionState::Dropping)
            };
            Ok((dry_run || !reply.items.iter().any(busy)).then_some(reply))
        })?;
        let (mut count, mut bytes) = found.unwrap_or_default();
        progress.expect(count, bytes);
        progress.advance(count, bytes);
        for Eviction { name, size, reason, .. } in
            reply.items.into_iter().filter(|it| it.state == EvictionState::Kept)
        {
            (count, bytes, summary.kept) =
                (count.saturating_sub(1), bytes.saturating_sub(size), summary.kept + 1);
            let reason = reason.unwrap_or_default();
            let seen = *reasons.entry(reason.clone()).and_modify(|seen| *seen += 1).or_insert(1);
            if seen <= NAMED_PER_REASON {
                progress.fail(format_args!("{name} stays"), reason);
            }
        }
        (summary.dropped, summary.bytes) = (summary.dropped + count, summary.bytes + bytes);
        let Some(next) = reply.next else { break };
        request.after = Some(next);
    }
    for (reason, seen) in reasons.into_iter().filter(|&(_, seen)| seen > NAMED_PER_REASON) {
        progress.fail(format_args!("{} more stay", seen - NAMED_PER_REASON), reason);
    }
    Ok(summary)
}
