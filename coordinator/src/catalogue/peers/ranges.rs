//! Sends, erases and reaps: tasks that walk a range of names, a batch to a transaction.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::history::Vector;
use tapestead_common::wire::{JobClass, NewPeerTask, PeerTaskCounts, PeerTaskKind, PeerTaskState};
use tapestead_common::{Name, NameId, PeerId, Prefixes, Time};

use super::histories::Unrecorded;
use super::tasks::Progress;
use crate::catalogue::error::conflict;
use crate::catalogue::names::NameRow;
use crate::catalogue::{Catalogue, Result, Tx};

/// The names of one batch that a task is for, and the last name that was looked at if there are more.
struct Stretch {
    rows: Vec<NameRow>,
    next: Option<String>,
}

/// Why some names stay as they are.
type Refusals = BTreeMap<NameId, String>;

impl Catalogue {
    /// The tombstones that the next step of a reap will look at.
    pub(crate) fn tombstones(
        &self,
        task: &Progress,
        most: usize,
    ) -> Result<BTreeMap<Name, Vector>> {
        self.read(|tx| {
            let rows = tx
                .stretch(&task.info.request, &task.info.request.prefixes, &task.after, most)?
                .rows;
            let mut histories = tx.histories(rows.iter().map(|row| row.id))?;
            Ok(rows
                .into_iter()
                .filter_map(|row| {
                    Some((row.name, histories.remove(&row.id)?.history.vector().clone()))
                })
                .collect())
        })
    }

    /// Takes a task through one batch of names, or as many as its peer's queue has room for. A reap
    /// gets the `objections` of the peers that send to us, for each of its [`Self::tombstones`].
    pub(crate) fn advance_peer_task(
        &self,
        task: &Progress,
        most: usize,
        objections: &BTreeMap<(Name, Vector), Option<String>>,
    ) -> Result<()> {
        self.alone(|tx| {
            let Progress { mut info, peer, after } = tx.peer_task(task.info.id)?;
            if info.state != PeerTaskState::Running || after != task.after {
                return Ok(());
            }
            tx.urgency = JobClass::Bulk;
            let request = &info.request;
            let (stretch, refusals);
            if let Some(peer) = peer {
                let Some(sent) = tx.send(peer, request, &after, most)? else { return Ok(()) };
                (stretch, refusals) = (sent, Refusals::new());
            } else {
                stretch = tx.stretch(request, &request.prefixes, &after, most)?;
                refusals = match request.kind {
                    PeerTaskKind::Reap => tx.reap(&stretch.rows, objections, request.dry_run)?,
                    _ => tx.erase(&stretch.rows, request.dry_run)?,
                };
            }
            count(&mut info.counts, &stretch.rows, &refusals);
            let sql =
                "UPDATE peer_tasks SET counts = $2, after = COALESCE($3, after) WHERE id = $1";
            tx.execute(sql, (info.id, info.counts, stretch.next.clone()))?;
            if stretch.next.is_none() { tx.end_peer_task(info.id, None).map(drop) } else { Ok(()) }
        })
    }
}

fn count(counts: &mut PeerTaskCounts, rows: &[NameRow], refusals: &Refusals) {
    for row in rows {
        match refusals.get(&row.id) {
            None => counts.names += 1,
            Some(reason) => {
                counts.held += 1;
                counts.mention(&row.name, reason);
            }
        }
    }
}

impl Tx<'_, '_> {
    fn stretch(
        &mut self,
        request: &NewPeerTask,
        prefixes: &Prefixes,
        after: &str,
        most: usize,
    ) -> Result<Stretch> {
        let mut rows = Vec::new();
        for prefix in prefixes.iter().filter(|it| *it > after || after.starts_with(it)) {
            rows.append(&mut self.rows_with_prefix(prefix, after, most - rows.len())?);
        }
        let next = rows.get(most - 1).map(|row| row.name.to_string());
        let ids = || rows.iter().map(|row| row.id);
        let histories = self.histories(ids())?;
        let sql = "SELECT n.id, v.arrived_at FROM batch JOIN names n ON n.id = batch.id JOIN versions v ON v.id = n.version_id";
        let arrivals = BTreeMap::<NameId, Option<Time>>::from_iter(
            self.over("id BIGINT", ids()).all(sql, ())?,
        );
        rows.retain(|row| {
            let kept = histories.get(&row.id).filter(|it| !it.history.is_reaped());
            let changed_at =
                kept.map(|it| it.changed_at).or(arrivals.get(&row.id).copied().flatten());
            let is_meant = match request.kind {
                PeerTaskKind::Erase => row.version.is_some(),
                PeerTaskKind::Reap => kept.is_some_and(|it| it.history.is_tombstone()),
                _ => kept.is_some(),
            };
            is_meant
                && changed_at >= request.since
                && request.until.is_none_or(|until| changed_at < Some(until))
        });
        Ok(Stretch { rows, next })
    }

    /// `None` while the names have yet to get their histories.
    fn send(
        &mut self,
        peer: PeerId,
        request: &NewPeerTask,
        after: &str,
        most: usize,
    ) -> Result<Option<Stretch>> {
        let feed = self.feed(peer)?;
        let depth = self.backlog(&feed)?.queue(JobClass::Bulk).depth;
        let room = if request.dry_run {
            most
        } else {
            most.min(feed.queue_limit.saturating_sub(depth) as usize)
        };
        if room == 0 || self.whole_trees(&feed.prefixes)?.is_none() {
            return Ok(None);
        }
        let stretch =
            self.stretch(request, &feed.prefixes.within(&request.prefixes), after, room)?;
        if !request.dry_run {
            self.queue_names(&feed, &stretch.rows, JobClass::Bulk)?;
        }
        Ok(Some(stretch))
    }

    fn erase(&mut self, rows: &[NameRow], dry_run: bool) -> Result<Refusals> {
        let guards = self.guards(&Vec::from_iter(rows.iter().map(|row| row.id)), None)?;
        let free = rows.iter().filter(|row| !dry_run && !guards.contains_key(&row.id));
        self.trash_files(free.cloned().collect(), None, "it is erased").map(|()| guards)
    }

    fn reap(
        &mut self,
        rows: &[NameRow],
        objections: &BTreeMap<(Name, Vector), Option<String>>,
        dry_run: bool,
    ) -> Result<Refusals> {
        if let Some(reason) = self.topology()?.freeze() {
            return Err(conflict(reason));
        }
        let mut refusals = self.untold(rows)?;
        let mut chronicles = self.open_chronicles(rows.into(), Unrecorded::Old)?;
        for chronicle in &mut chronicles {
            let objection = match objections
                .get(&(chronicle.row.name.clone(), chronicle.history.vector().clone()))
            {
                Some(objection) => objection.clone().or(chronicle.held.clone()),
                None => Some("it has just changed".into()),
            };
            refusals.extend(objection.map(|it| (chronicle.row.id, it)));
            if !dry_run && !refusals.contains_key(&chronicle.row.id) {
                chronicle.history.reap();
            }
        }
        self.save_chronicles(&chronicles).map(|()| refusals)
    }

    /// Those of some tombstones that a site, or a peer that receives from us, may not have seen.
    fn untold(&mut self, rows: &[NameRow]) -> Result<Refusals> {
        let (ids, mut refusals) = (|| rows.iter().map(|row| row.id), Refusals::new());
        let slowest: Option<(i64, String)> = self.optional(
            "SELECT m.noted, s.name FROM (
                 SELECT site_id, COALESCE(noted, 0) AS noted FROM volumes WHERE lost = 0
                 UNION ALL SELECT p.site_id, p.noted FROM pools p WHERE EXISTS (SELECT 1 FROM tapes t WHERE t.pool_id = p.id AND t.end_file > 1)
             ) m JOIN sites s ON s.id = m.site_id ORDER BY m.noted LIMIT 1",
            (),
        )?;
        if let Some((serial, site)) = slowest {
            let sql = "SELECT n.id FROM batch JOIN names n ON n.id = batch.id WHERE n.noted > $1";
            let unseen = self.over("id BIGINT", ids()).all(sql, serial)?;
            refusals.extend(
                unseen.into_iter().map(|id| (id, format!("site {site} has yet to see it"))),
            );
        }
        let histories = self.histories(ids())?;
        for feed in self.feeds()? {
            let sql = "SELECT o.name_id FROM batch JOIN outbox o ON o.peer_id = $1 AND o.name_id = batch.id";
            let queued =
                BTreeSet::<NameId>::from_iter(self.over("id BIGINT", ids()).all(sql, feed.peer)?);
            let is_told = |id| {
                !queued.contains(&id)
                    && histories.get(&id).is_some_and(|it| feed.told.covers(it.changed_at))
            };
            let unseen =
                rows.iter().filter(|row| feed.prefixes.admits(&row.name) && !is_told(row.id));
            refusals.extend(
                unseen.map(|row| (row.id, format!("peer {} has yet to confirm it", feed.name))),
            );
        }
        Ok(refusals)
    }
}
