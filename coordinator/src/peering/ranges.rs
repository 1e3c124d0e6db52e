//! Running a send, an erase or a reap at its pace.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tapestead_common::history::Vector;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::tree::key_of;
use tapestead_common::wire::{OutlineRequest, PeerTaskKind, PeerTaskState};
use tapestead_common::{Chain, Name};
use tapestead_planner::peering::has_seen;

use super::sync::KEYS_AT_ONCE;
use super::{PeeringError, Post, Result};
use crate::catalogue::Progress;

/// Names a second.
const RATE: u32 = 5000;
const WAIT_FOR_ROOM: Duration = Duration::from_millis(250);

pub(super) fn run(post: &Post, mut task: Progress) -> Result<()> {
    let (rate, kind) = (task.info.request.rate.unwrap_or(RATE), task.info.request.kind);
    let most = BATCH_FILES.min(rate as usize);
    loop {
        let (started, mut objections) = (Instant::now(), BTreeMap::new());
        if kind == PeerTaskKind::Reap {
            objections = ask_senders(post, post.catalogue.tombstones(&task, most)?)?;
        }
        post.catalogue.advance_peer_task(&task, most, &objections)?;
        let latest = post.catalogue.peer_task(task.info.id)?;
        let before = std::mem::replace(&mut task, latest);
        if task.info.state != PeerTaskState::Running {
            return Ok(());
        }
        let done = task.info.counts.names.saturating_sub(before.info.counts.names);
        let due = Duration::from_secs(if task.info.request.dry_run { 0 } else { done }) / rate;
        // Requests get at the catalogue between two batches.
        let pause = due.saturating_sub(started.elapsed()).max(started.elapsed() / 10);
        post.rest(if task.after == before.after { WAIT_FOR_ROOM } else { pause })?;
    }
}

/// For each tombstone, a peer that we receive from and that may still send what it has ended.
fn ask_senders(
    post: &Post,
    tombstones: BTreeMap<Name, Vector>,
) -> Result<BTreeMap<(Name, Vector), Option<String>>> {
    let mut objections = BTreeMap::new();
    for link in post.catalogue.links()? {
        let (feed, theirs) = (
            (post.reach)(&link)?,
            Vec::from_iter(tombstones.iter().filter(|it| link.prefixes.admits(it.0))),
        );
        for chunk in theirs.chunks(KEYS_AT_ONCE) {
            let keys = chunk.iter().map(|it| key_of(it.0)).collect();
            let outlines = feed
                .outlines(&OutlineRequest {
                    prefixes: link.prefixes.clone(),
                    keys,
                    within_seconds: None,
                })
                .map_err(|error| {
                    PeeringError::Obstacle(format!(
                        "cannot ask peer {}: {}",
                        link.name,
                        Chain(&error)
                    ))
                })?;
            let unseen = chunk.iter().filter(|(name, vector)| {
                !has_seen(vector, outlines.iter().find(|it| it.name == **name))
            });
            objections.extend(
                unseen.map(|it| (it.0.clone(), format!("peer {} has yet to see it", link.name))),
            );
        }
    }
    Ok(tombstones.into_iter().map(|it| (it.clone(), objections.remove(&it.0))).collect())
}
