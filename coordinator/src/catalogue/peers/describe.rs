//! Peers as `peer ls` and `status` show them.

use std::time::Duration;

use tapestead_common::units::show_count;
use tapestead_common::wire::*;
use tapestead_common::{PeerId, PeerName, Time};

use super::offers::HEARD_EVERY;
use crate::catalogue::{Catalogue, Result, Tx};
use crate::sql::fields;

/// A peer that is up asks far more often.
const SILENT_AFTER: Duration = HEARD_EVERY.saturating_mul(3);

fields! {
    struct Heard {
        schedule: SyncSchedule,
        skipped_slots: u64,
        error: Option<String>,
        heard_at: Option<Time>,
        backlog: Option<Backlog>,
        last_sync: Option<SyncSummary>,
    }
}

impl Catalogue {
    pub(crate) fn peers(&self) -> Result<Vec<PeerInfo>> {
        self.read(|tx| tx.peers())
    }

    pub(crate) fn peer(&self, name: &PeerName) -> Result<PeerInfo> {
        self.read(|tx| tx.find_peer(name).and_then(|peer| tx.describe_peer(peer)))
    }

    /// What is sent to a peer, and whether that is asking for it.
    pub(crate) fn sending(&self, peer: PeerId) -> Result<Option<(Flow, bool)>> {
        self.read(|tx| {
            let flow = tx.describe_peer(peer)?.sending.map(|it| it.flow);
            let is_heard = flow
                .as_ref()
                .and_then(|it| it.heard_at)
                .is_some_and(|it| tx.now.since(it) < SILENT_AFTER);
            Ok(flow.map(|flow| (flow, is_heard)))
        })
    }
}

fn troubles(
    peer: &PeerName,
    direction: &str,
    Flow { backlog, suspended, .. }: &Flow,
) -> Vec<String> {
    let Backlog { missed, stuck, obstacle, .. } = backlog;
    let missed = (*missed > 0).then(|| {
        format!(
            "{} {direction} peer {peer} found no room in the queue; a full-sync makes that good",
            show_count(*missed, "change")
        )
    });
    let stuck = obstacle.as_ref().map(|it| {
        format!(
            "{} {direction} peer {peer} cannot be sent, such as {it}",
            show_count(*stuck, "change")
        )
    });
    let waiting = show_count(backlog.depth(), "change");
    let suspended = suspended
        .then(|| format!("the flow {direction} peer {peer} is suspended, with {waiting} queued"));
    [missed, stuck, suspended].into_iter().flatten().collect()
}

impl Tx<'_, '_> {
    fn peers(&mut self) -> Result<Vec<PeerInfo>> {
        self.all("SELECT id FROM peers ORDER BY name", ())?
            .into_iter()
            .map(|peer| self.describe_peer(peer))
            .collect()
    }

    pub(super) fn describe_peer(&mut self, peer: PeerId) -> Result<PeerInfo> {
        let (name, archive) = self.one("SELECT name, archive FROM peers WHERE id = $1", peer)?;
        let sql = "SELECT schedule, skipped, error, heard_at, backlog, last_sync FROM subscriptions WHERE peer_id = $1";
        let receiving =
            self.link_of(peer)?.zip(self.optional::<Heard>(sql, peer)?).map(|(link, heard)| {
                let Heard { schedule, skipped_slots, error, heard_at, backlog, last_sync } = heard;
                let mut backlog = backlog.unwrap_or_default();
                // It was true when it was told.
                let ago = heard_at.map_or(0, |it| self.now.since(it).as_millis() as u64);
                backlog
                    .queues
                    .values_mut()
                    .filter(|it| it.depth > 0)
                    .for_each(|it| it.lag_ms = it.lag_ms.saturating_add(ago));
                let flow = Flow {
                    prefixes: link.prefixes,
                    realtime: link.realtime,
                    suspended: link.suspended,
                    heard_at,
                    backlog,
                    last_sync,
                };
                Receiving {
                    url: link.url,
                    schedule,
                    skipped_slots,
                    workers: link.workers,
                    error,
                    flow,
                }
            });
        let sending = self.feed_of(peer)?.map(|feed| {
            let (backlog, last_sync) = (self.backlog(&feed)?, feed.last_sync);
            let flow = Flow {
                prefixes: feed.prefixes,
                realtime: feed.realtime,
                suspended: feed.suspended,
                heard_at: feed.heard_at,
                backlog,
                last_sync,
            };
            Result::<_>::Ok(Sending { shared: feed.shared, queue_limit: feed.queue_limit, flow })
        });
        Ok(PeerInfo { name, archive, receiving, sending: sending.transpose()?, token: None })
    }

    pub(in crate::catalogue) fn peer_warnings(&mut self) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for PeerInfo { name, receiving, sending, .. } in self.peers()? {
            if let Some(Receiving { error, flow, .. }) = receiving {
                warnings.extend(error.map(|it| format!("cannot receive from peer {name}: {it}")));
                warnings.extend(troubles(&name, "from", &flow));
                let last: Option<Option<String>> = self.optional(
                    "SELECT t.reason FROM peer_tasks t JOIN peers p ON p.id = t.peer_id
                     WHERE p.name = $1 AND t.kind = 'sync' AND t.state <> 'running' ORDER BY t.id DESC LIMIT 1",
                    name.clone(),
                )?;
                warnings.extend(
                    last.flatten()
                        .map(|it| format!("the last full-sync with peer {name} failed: {it}")),
                );
            }
            if let Some(Sending { flow, .. }) = sending {
                let silent = flow
                    .heard_at
                    .filter(|&it| self.now.since(it) >= SILENT_AFTER && flow.backlog.depth() > 0);
                warnings.extend(silent.map(|it| {
                    format!(
                        "peer {name} has taken nothing since {it:.0}, with {} queued",
                        show_count(flow.backlog.depth(), "change")
                    )
                }));
                warnings.extend(troubles(&name, "for", &flow));
            }
        }
        let conflicts = self.one(
            "SELECT COUNT(*) FROM histories WHERE attention IS NOT NULL AND attention = 'conflict'",
            (),
        )?;
        warnings.extend((conflicts > 0).then(|| {
            format!(
                "{} with peers; see `tapestead peer conflicts`",
                show_count(conflicts, "conflict")
            )
        }));
        Ok(warnings)
    }

    /// A send lasts for as long as its peer takes, so nobody waits for one.
    pub(in crate::catalogue) fn peer_work(&mut self) -> Result<u64> {
        let sql = "SELECT backlog FROM subscriptions WHERE suspended = 0 AND error IS NULL AND backlog IS NOT NULL
                   AND (SELECT frozen FROM catalogue) IS NULL";
        let flowing = self.all::<Backlog>(sql, ())?.into_iter().filter(|it| it.paused.is_none());
        let tasks: u64 = self.one(
            "SELECT COUNT(*) FROM peer_tasks WHERE state = 'running' AND kind <> 'send'",
            (),
        )?;
        Ok(flowing.fold(tasks, |sum, it| sum.saturating_add(it.depth().saturating_sub(it.stuck))))
    }
}
