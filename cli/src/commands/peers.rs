//! `peer`: settings, the listing, and conflicts.

use std::time::Duration;

use anyhow::{Result, bail};
use tapestead_common::http::Method;
use tapestead_common::tls::Trust;
use tapestead_common::units::{show_count, show_size, show_span};
use tapestead_common::wire::*;
use tapestead_common::{PeerName, Prefixes, VersionId};

use super::peer_tasks;
use super::tokens::given_token;
use crate::arguments::{Directions, PeerCommand, PeerSettings, Range};
use crate::client::Client;
use crate::exit::Usage;
use crate::output::{Output, note, or_dash};

pub(super) fn run(command: PeerCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        PeerCommand::Share { name, range, new_token } => {
            let share = Share {
                name: Some(name.clone()),
                prefixes: prefixes(&range)?,
                new_token,
                ..Share::default()
            };
            let peer: PeerInfo = client.once(Method::POST, "/v1/shares", &share)?;
            let shared = or_dash(peer.sending.as_ref().map(|it| &it.shared));
            let token =
                peer.token.as_ref().map(|it| format!("; its token is shown only now: {it}"));
            output.result(
                &peer,
                format_args!("peer {name} may receive {shared}{}", token.unwrap_or_default()),
            )
        }
        PeerCommand::Add { name, settings } => {
            let peer: PeerInfo = client.once(
                Method::POST,
                "/v1/peers",
                &NewPeer { name: name.clone(), settings: changes(settings)? },
            )?;
            let Some(Receiving { flow, schedule, .. }) = &peer.receiving else { return Ok(()) };
            if !schedule.has_syncs() {
                note(format_args!(
                    "What the peer holds already comes with `tapestead peer sync {name}`."
                ));
            }
            output.result(&peer, format_args!("receiving {} from peer {name}", flow.prefixes))
        }
        PeerCommand::Set { name, settings, realtime, queue_limit } => {
            let settings = changes(settings)?;
            let change = PeerChange {
                realtime: settings.realtime.or(realtime.then_some(true)),
                queue_limit,
                ..settings
            };
            change_peer(&name, &change, "has new settings", client, output)
        }
        PeerCommand::Rm { name } => {
            let peer: PeerInfo = client.once(Method::DELETE, &format!("/v1/peers/{name}"), &())?;
            output.result(&peer, format_args!("removed peer {name}"))
        }
        PeerCommand::Ls => list(client, output),
        PeerCommand::Suspend(directions) => switch(directions, true, client, output),
        PeerCommand::Resume(directions) => switch(directions, false, client, output),
        PeerCommand::Sync { name, range, last, dry_run, wait } => {
            peer_tasks::sync(name, &range, last, (dry_run, wait), client, output)
        }
        PeerCommand::Send { name, walk } => {
            peer_tasks::walk(PeerTaskKind::Send, Some(name), &walk, client, output)
        }
        PeerCommand::Erase(walk) => {
            peer_tasks::walk(PeerTaskKind::Erase, None, &walk, client, output)
        }
        PeerCommand::Reap(walk) => {
            peer_tasks::walk(PeerTaskKind::Reap, None, &walk, client, output)
        }
        PeerCommand::Tasks => peer_tasks::list(client, output),
        PeerCommand::Cancel { id } => peer_tasks::cancel(id, client, output),
        PeerCommand::Conflicts => conflicts(client, output),
        PeerCommand::Resolve { name, version } => {
            let resolution = Resolution { name, version: version.map(VersionId) };
            let conflict: Conflict =
                client.once(Method::POST, "/v1/conflicts/resolve", &resolution)?;
            output.result(&conflict, format_args!("resolved {}", conflict.name))
        }
    }
}

pub(super) fn prefixes(range: &Range) -> Result<Option<Prefixes>> {
    Ok(range.given().map_err(|error| Usage(error.to_string()))?)
}

fn changes(settings: PeerSettings) -> Result<PeerChange> {
    let PeerSettings { url, ca, plain_http, token, range, no_realtime, schedule, workers } =
        settings;
    let ca =
        ca.map(|path| Trust::read(&path)).transpose().map_err(|error| Usage(error.to_string()))?;
    let (ca, token) = (ca.map(|it| it.pem().to_owned()), token.map(given_token).transpose()?);
    let (prefixes, realtime) = (prefixes(&range)?, no_realtime.then_some(false));
    Ok(PeerChange {
        url,
        plain_http,
        ca,
        token,
        prefixes,
        realtime,
        schedule,
        workers,
        ..PeerChange::default()
    })
}

fn change_peer(
    name: &PeerName,
    change: &PeerChange,
    news: &str,
    client: &Client,
    output: Output,
) -> Result<()> {
    if serde_json::to_value(change)? == serde_json::to_value(PeerChange::default())? {
        bail!(Usage("say what to change; see `tapestead peer set --help`".into()));
    }
    let peer: PeerInfo = client.once(Method::PATCH, &format!("/v1/peers/{name}"), change)?;
    output.result(&peer, format_args!("peer {name} {news}"))
}

/// With neither direction, those that the peer has.
fn switch(
    Directions { name, mut sending, mut receiving }: Directions,
    suspended: bool,
    client: &Client,
    output: Output,
) -> Result<()> {
    if !sending && !receiving {
        let peer: PeerInfo = client.get(&format!("/v1/peers/{name}"), &[])?;
        (sending, receiving) = (peer.sending.is_some(), peer.receiving.is_some());
    }
    let [sending_suspended, receiving_suspended] =
        [sending, receiving].map(|it| it.then_some(suspended));
    let what = match (sending, receiving) {
        (true, true) => "sending and receiving",
        (true, false) => "sending",
        (false, _) => "receiving",
    };
    let change = PeerChange { sending_suspended, receiving_suspended, ..PeerChange::default() };
    change_peer(
        &name,
        &change,
        &format!("has {what} {}", if suspended { "suspended" } else { "resumed" }),
        client,
        output,
    )
}

fn list(client: &Client, output: Output) -> Result<()> {
    let peers = client.list::<PeerInfo>("/v1/peers", None).collect::<Result<Vec<_>>>()?;
    if output.json {
        return peers.iter().try_for_each(|peer| output.result(peer, ""));
    }
    let rows = peers.iter().flat_map(|PeerInfo { name, receiving, sending, .. }| {
        let from = receiving
            .as_ref()
            .map(|it| row(name, "from", &it.flow, &it.flow.prefixes, it.error.as_deref()));
        let to = sending.as_ref().map(|Sending { flow, shared, .. }| {
            row(
                name,
                "to",
                flow,
                if flow.prefixes.is_empty() { shared } else { &flow.prefixes },
                None,
            )
        });
        from.into_iter().chain(to)
    });
    let heading = [
        "PEER",
        "",
        "NAMES",
        "LAG",
        "REALTIME",
        "REPAIR",
        "BULK",
        "DISCARDED",
        "LAST FULL-SYNC",
        "STATE",
    ];
    output.table(heading, rows.map(Ok), Clone::clone)
}

fn row(
    peer: &PeerName,
    direction: &str,
    flow: &Flow,
    names: &Prefixes,
    error: Option<&str>,
) -> [String; 10] {
    let Backlog { missed, stuck, obstacle, paused, .. } = &flow.backlog;
    let lag = flow.backlog.queue(JobClass::Realtime).lag_ms;
    let [realtime, repair, bulk] = [JobClass::Realtime, JobClass::Repair, JobClass::Bulk]
        .map(|it| flow.backlog.queue(it).depth.to_string());
    let discarded = match flow.backlog.discarded() {
        all if *missed > 0 => format!("{all} ({missed} not made good)"),
        all => all.to_string(),
    };
    let last_sync =
        flow.last_sync.as_ref().map(|SyncSummary { ended_at, dry_run, behind, .. }| {
            format!("{ended_at:.0}, {behind} {}", if *dry_run { "behind" } else { "repaired" })
        });
    let state = match (error, paused, obstacle) {
        _ if flow.suspended => "suspended".into(),
        (Some(error), ..) => format!("failing: {error}"),
        (_, Some(reason), _) => reason.clone(),
        (.., Some(example)) => format!("{stuck} stuck, such as {example}"),
        _ if flow.heard_at.is_none() => "not heard from yet".into(),
        _ if flow.realtime => "ok".into(),
        _ => "ok, with no real time".into(),
    };
    let lag = if lag < 1000 { format!("{lag} ms") } else { show_span(Duration::from_millis(lag)) };
    [
        peer.to_string(),
        direction.into(),
        names.to_string(),
        lag,
        realtime,
        repair,
        bulk,
        discarded,
        or_dash(last_sync),
        state,
    ]
}

fn conflicts(client: &Client, output: Output) -> Result<()> {
    let mut count = 0;
    for conflict in client.list("/v1/conflicts", None).inspect(|_| count += 1) {
        let conflict: Conflict = conflict?;
        output.result(&conflict, format_args!("{}: {}", conflict.name, conflict.reason))?;
        for Contender { file, peer, .. } in &conflict.versions {
            let from = peer.as_ref().map(|it| format!(", from peer {it}")).unwrap_or_default();
            let (state, size) =
                (if file.contested { "contested" } else { "current" }, show_size(file.stat.size));
            output.line(format_args!(
                "    version {}: {state}, {size}, modified {:.0}{from}",
                file.version, file.stat.mtime
            ))?;
        }
    }
    if count > 0 && !output.json {
        note(format_args!("{}; `tapestead peer resolve` ends one.", show_count(count, "conflict")));
    }
    Ok(())
}
