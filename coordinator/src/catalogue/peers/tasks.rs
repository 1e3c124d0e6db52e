//! The record of full-syncs, sends, erases and reaps.

use tapestead_common::limits::{BATCH_FILES, short_reason};
use tapestead_common::units::show_count;
use tapestead_common::wire::*;
use tapestead_common::{PeerId, PeerTaskId, Time};

use crate::catalogue::error::{conflict, invalid, not_found};
use crate::catalogue::events::About;
use crate::catalogue::{Catalogue, Result, Sequence, Tx, page};
use crate::sql::fields;

/// Each has a thread.
const MOST_RUNNING: u64 = 200;
const ENDED_KEPT: u64 = 1000;

const INFO: &str = "id, request, state, reason, started_at, ended_at, counts";
fields!(PeerTaskInfo {
    id: PeerTaskId,
    request: NewPeerTask,
    state: PeerTaskState,
    reason: Option<String>,
    started_at: Time,
    ended_at: Option<Time>,
    counts: PeerTaskCounts,
});

fields! {
    /// A task, and how far it has got.
    pub(crate) struct Progress { pub info: PeerTaskInfo, pub peer: Option<PeerId>, pub after: String }
}

fn check_request(request: &NewPeerTask) -> Result<()> {
    use PeerTaskKind::{Send, Sync};
    let NewPeerTask { kind, peer, prefixes, since, until, rate, .. } = request;
    Err(invalid(match kind {
        _ if peer.is_some() != matches!(kind, Sync | Send) => {
            "a sync or a send has a peer, and no other task has"
        }
        _ if prefixes.is_empty() => "the task has no scope or prefix",
        _ if *rate == Some(0) => "a rate is above 0",
        _ if until.is_some_and(|until| Some(until) <= *since) => {
            "the span of time ends before it begins"
        }
        Sync if until.is_some() || rate.is_some() => {
            "a sync has neither an end to its span of time nor a rate"
        }
        _ => return Ok(()),
    }))
}

impl Catalogue {
    pub(crate) fn start_peer_task(&self, request: &NewPeerTask) -> Result<PeerTaskInfo> {
        check_request(request)?;
        self.write(|tx| {
            if tx.one::<u64>("SELECT COUNT(*) FROM peer_tasks WHERE state = 'running'", ())?
                >= MOST_RUNNING
            {
                return Err(conflict(format!(
                    "{MOST_RUNNING} peer tasks are running; see `tapestead peer tasks`"
                )));
            }
            tx.start_peer_task(request)
        })
    }

    pub(crate) fn peer_task(&self, id: PeerTaskId) -> Result<Progress> {
        self.read(|tx| tx.peer_task(id))
    }

    pub(crate) fn peer_tasks(&self, after: i64) -> Result<Page<PeerTaskInfo>> {
        let sql = format!("SELECT {INFO} FROM peer_tasks WHERE id > $1 ORDER BY id LIMIT $2");
        self.read(|tx| {
            Ok(page(tx.all(&sql, (after, BATCH_FILES))?, |it: &PeerTaskInfo| it.id.to_string()))
        })
    }

    /// Says whether the task still runs.
    pub(crate) fn count_peer_task(&self, id: PeerTaskId, counts: &PeerTaskCounts) -> Result<bool> {
        let sql = "UPDATE peer_tasks SET counts = $2 WHERE id = $1 AND state = 'running'";
        self.write(|tx| Ok(tx.execute(sql, (id, counts.clone()))? > 0))
    }

    /// One that has ended stays as it is.
    pub(crate) fn end_peer_task(
        &self,
        id: PeerTaskId,
        failure: Option<&str>,
    ) -> Result<PeerTaskInfo> {
        self.write(|tx| tx.end_peer_task(id, failure))
    }

    pub(crate) fn end_sync(&self, id: PeerTaskId, summary: &SyncSummary) -> Result<()> {
        self.write(|tx| {
            let (peer, summary) =
                (tx.peer_task(id)?.peer, SyncSummary { ended_at: tx.now, ..summary.clone() });
            tx.execute(
                "UPDATE subscriptions SET last_sync = $2 WHERE peer_id = $1",
                (peer, summary),
            )?;
            tx.end_peer_task(id, None).map(drop)
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn peer_task(&mut self, id: PeerTaskId) -> Result<Progress> {
        let sql = format!(
            "SELECT {INFO}, peer_id, after FROM peer_tasks WHERE id = $1 FOR NO KEY UPDATE"
        );
        self.optional(&sql, id)?.ok_or_else(|| {
            not_found(format!("there is no peer task {id}; see `tapestead peer tasks`"))
        })
    }

    pub(super) fn start_peer_task(&mut self, request: &NewPeerTask) -> Result<PeerTaskInfo> {
        let peer = request.peer.as_ref().map(|name| self.find_peer(name)).transpose()?;
        let flowing = match peer {
            Some(peer) if request.kind == PeerTaskKind::Sync => Some(self.link(peer)?.prefixes),
            Some(peer) => Some(self.feed(peer)?.prefixes),
            None => None,
        };
        if let Some(flowing) = flowing.filter(|it| it.within(&request.prefixes).is_empty()) {
            return Err(conflict(format!(
                "what the receiver takes is {flowing}, and has none of {}",
                request.prefixes
            )));
        }
        let (id, now) = (self.new_id(Sequence::Others)?, self.now);
        self.execute(
            "INSERT INTO peer_tasks (id, peer_id, kind, state, started_at, request, counts) VALUES ($1, $2, $3, 'running', $4, $5, $6)",
            (id, peer, request.kind, now, request.clone(), PeerTaskCounts::default()),
        )?;
        let sql = "DELETE FROM peer_tasks WHERE state <> 'running' AND id < (SELECT id FROM peer_tasks ORDER BY id DESC LIMIT 1 OFFSET $1)";
        self.execute(sql, ENDED_KEPT)?;
        Ok(self.peer_task(id)?.info)
    }

    pub(super) fn end_peer_task(
        &mut self,
        id: PeerTaskId,
        failure: Option<&str>,
    ) -> Result<PeerTaskInfo> {
        let state = if failure.is_some() { PeerTaskState::Failed } else { PeerTaskState::Done };
        let sql = "UPDATE peer_tasks SET state = $2, reason = $3, ended_at = $4 WHERE id = $1 AND state = 'running'";
        let has_ended =
            self.sql.execute(sql, (id, state, failure.map(short_reason), self.now))? > 0;
        let info = self.peer_task(id)?.info;
        let PeerTaskInfo { request: NewPeerTask { kind, peer, dry_run, .. }, counts, .. } = &info;
        let is_quiet =
            failure.is_none() && (*dry_run || (*kind == PeerTaskKind::Sync && counts.names == 0));
        if has_ended && !is_quiet {
            let peer = peer.as_ref().map(|it| format!(" with peer {it}")).unwrap_or_default();
            let ending = failure
                .map_or(format!("has dealt with {}", show_count(counts.names, "name")), |it| {
                    format!("has failed: {it}")
                });
            self.record_event(
                EventKind::PeerTask,
                About::default(),
                &format!("{kind} {id}{peer} {ending}"),
            )?;
        }
        Ok(info)
    }
}
