//! Peers, and how far behind each direction is.

use std::time::Duration;

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::Time;
use tapestead_common::units::{show_count, show_span};
use tapestead_common::wire::{Flow, JobClass, PeerInfo};

use super::frame::Sheet;
use super::parts::{Tone, aside, badge, table, text, when_or_never};
use super::visit::{Result, Visit};

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let (peers, now) = (visit.catalogue.peers()?, visit.catalogue.now());
    let rows = peers.iter().flat_map(|peer| {
        let receiving = peer
            .receiving
            .iter()
            .map(|it| row(peer, "receiving", &it.flow, it.error.as_ref(), now));
        receiving.chain(peer.sending.iter().map(|it| row(peer, "sending", &it.flow, None, now)))
    });
    let heads = ["Peer", "Direction", "State", "Lag", "Waiting", "Last heard", "Last full-sync"];
    visit.show(Sheet::live(
        "/peers",
        "Peers",
        table(heads, rows, "This archive has no peers. `tapestead peer add` adds one."),
    ))
}

fn row(
    peer: &PeerInfo,
    direction: &str,
    flow: &Flow,
    error: Option<&String>,
    now: Time,
) -> [Markup; 7] {
    let backlog = &flow.backlog;
    let trouble = error.or(backlog.obstacle.as_ref()).or(backlog.paused.as_ref());
    let state = match trouble {
        _ if flow.suspended => badge(Tone::Busy, "suspended"),
        Some(_) => badge(Tone::Bad, "held up"),
        None if flow.heard_at.is_none() => badge(Tone::Plain, "not met"),
        None => badge(Tone::Good, "working"),
    };
    let missed = (backlog.missed > 0).then(|| format!("{} left to a full-sync", backlog.missed));
    let behind =
        flow.last_sync.as_ref().map(|it| format!("{} behind", show_count(it.behind, "name")));
    [
        text(&peer.name),
        text(direction),
        html! { (state) (aside(trouble)) },
        text(show_span(Duration::from_millis(backlog.queue(JobClass::Realtime).lag_ms))),
        html! { (show_count(backlog.depth(), "change")) (aside(missed)) },
        when_or_never(flow.heard_at, now),
        html! { (when_or_never(flow.last_sync.as_ref().map(|it| it.ended_at), now)) (aside(behind)) },
    ]
}
