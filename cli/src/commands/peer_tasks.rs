//! `peer sync`, `send`, `erase`, `reap`, `tasks` and `cancel`.

use std::time::Duration;

use anyhow::{Result, bail};
use tapestead_common::http::Method;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::*;
use tapestead_common::{Clock, PeerName, Prefixes, SystemClock};

use super::peers::prefixes;
use crate::arguments::{Range, Walk};
use crate::client::Client;
use crate::exit::Difference;
use crate::output::{Output, note, or_dash, printable};

pub(super) fn sync(
    peer: PeerName,
    range: &Range,
    last: Option<Duration>,
    (dry_run, wait): (bool, bool),
    client: &Client,
    output: Output,
) -> Result<()> {
    let (prefixes, since) = (
        prefixes(range)?.unwrap_or_else(Prefixes::everything),
        last.map(|it| SystemClock.now().minus(it)),
    );
    let request = NewPeerTask {
        prefixes,
        since,
        dry_run,
        ..NewPeerTask::new(PeerTaskKind::Sync, Some(peer))
    };
    let PeerTaskCounts { behind, ahead, held, .. } = carry_out(&request, wait, client, output)?;
    if dry_run && behind + ahead + held > 0 {
        bail!(Difference("the two archives differ".into()));
    }
    Ok(())
}

pub(super) fn walk(
    kind: PeerTaskKind,
    peer: Option<PeerName>,
    walk: &Walk,
    client: &Client,
    output: Output,
) -> Result<()> {
    let &Walk { ref range, since, until, rate, dry_run, wait } = walk;
    let prefixes = prefixes(range)?.unwrap_or_else(Prefixes::everything);
    if kind == PeerTaskKind::Erase && !dry_run {
        output.confirm(format_args!(
            "That puts the files of {prefixes} in the trash, here and at every peer."
        ))?;
    }
    let counts = carry_out(
        &NewPeerTask { kind, peer, prefixes, since, until, rate, dry_run },
        wait,
        client,
        output,
    )?;
    if kind == PeerTaskKind::Erase && counts.held > 0 {
        bail!("{} cannot be erased", show_count(counts.held, "file"));
    }
    Ok(())
}

fn carry_out(
    request: &NewPeerTask,
    wait: bool,
    client: &Client,
    output: Output,
) -> Result<PeerTaskCounts> {
    let task: PeerTaskInfo = client.once(Method::POST, "/v1/peer-tasks", request)?;
    if !wait && !request.dry_run {
        output.result(
            &task,
            format_args!("started {} {}; see `tapestead peer tasks`", request.kind, task.id),
        )?;
        return Ok(PeerTaskCounts::default());
    }
    let path = format!("/v1/peer-tasks/{}", task.id);
    let task = client.poll(|| {
        Ok(Some(client.get::<PeerTaskInfo>(&path, &[])?)
            .filter(|it| it.state != PeerTaskState::Running))
    })?;
    if request.dry_run || request.kind != PeerTaskKind::Sync || task.counts.held > 0 {
        task.counts
            .examples
            .iter()
            .for_each(|it| note(printable(format_args!("{}: {}", it.name, it.reason))));
    }
    match &task.reason {
        Some(reason) => {
            output.json.then(|| output.result(&task, "")).transpose()?;
            bail!("{} {} failed: {reason}", request.kind, task.id)
        }
        None => output.result(&task, outcome(&task)).map(|()| task.counts),
    }
}

fn outcome(PeerTaskInfo { request, counts, state, .. }: &PeerTaskInfo) -> String {
    let PeerTaskCounts { names, held, behind, ahead, exchange_bytes, .. } = *counts;
    let held = if held > 0 { format!("; {held} held back") } else { String::new() };
    let (verbs, noun) = match request.kind {
        PeerTaskKind::Sync
            if behind + ahead + names == 0 && held.is_empty() && *state == PeerTaskState::Done =>
        {
            return format!("the two archives agree ({} exchanged)", show_size(exchange_bytes));
        }
        PeerTaskKind::Sync => {
            let repairs = if request.dry_run {
                String::new()
            } else {
                format!("; {}", show_count(names, "repair"))
            };
            let (behind, exchanged) = (show_count(behind, "name"), show_size(exchange_bytes));
            return format!(
                "behind on {behind}, ahead on {ahead}{repairs}{held} ({exchanged} exchanged)"
            );
        }
        PeerTaskKind::Send => (["queued", "would queue"], "name"),
        PeerTaskKind::Erase => (["erased", "would erase"], "file"),
        PeerTaskKind::Reap => (["reaped", "would reap"], "tombstone"),
    };
    format!("{} {}{held}", verbs[usize::from(request.dry_run)], show_count(names, noun))
}

pub(super) fn list(client: &Client, output: Output) -> Result<()> {
    let heading = ["ID", "KIND", "PEER", "NAMES", "STARTED", "STATE", ""];
    output.table(heading, client.list("/v1/peer-tasks", None), |task: &PeerTaskInfo| {
        let NewPeerTask { kind, peer, prefixes, .. } = &task.request;
        let (started, news) = (
            format!("{:.0}", task.started_at),
            task.reason.clone().unwrap_or_else(|| outcome(task)),
        );
        [
            task.id.to_string(),
            kind.to_string(),
            or_dash(peer.as_ref()),
            prefixes.to_string(),
            started,
            task.state.to_string(),
            news,
        ]
    })
}

pub(super) fn cancel(id: i64, client: &Client, output: Output) -> Result<()> {
    let task: PeerTaskInfo = client.once(Method::DELETE, &format!("/v1/peer-tasks/{id}"), &())?;
    output.result(&task, format_args!("{} {id} has ended: {}", task.request.kind, outcome(&task)))
}
