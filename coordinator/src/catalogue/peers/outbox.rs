//! The queues of names for each peer. A name stays in its queue until the peer confirms it.

use std::collections::BTreeMap;

use tapestead_common::limits::short_reason;
use tapestead_common::wire::{Backlog, JobClass, PeerQueue, Receipt};
use tapestead_common::{LeaseId, Name, NameId, PeerId, Time, Uid};
use tapestead_planner::peering::{Depths, Queued, Setback};

use super::feeds::FeedRow;
use crate::catalogue::names::NameRow;
use crate::catalogue::{Result, Tx};

pub(super) struct Outgoing<'a> {
    pub row: &'a NameRow,
    pub class: JobClass,
    pub via: &'a [Uid],
}

impl Tx<'_, '_> {
    /// Queues changes for every peer that wants them. What finds no room is counted.
    pub(super) fn publish(&mut self, changes: &[Outgoing<'_>]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        for feed in self.feeds()?.into_iter().filter(|it| it.realtime) {
            let is_wanted = |it: &&Outgoing<'_>| {
                feed.prefixes.admits(&it.row.name)
                    && feed.archive.is_none_or(|theirs| !it.via.contains(&theirs))
            };
            let wanted = Vec::from_iter(changes.iter().filter(is_wanted));
            let outcomes = self.enqueue(&feed, &wanted)?;
            let discarded = wanted.iter().zip(outcomes).filter(|it| it.1 == Queued::NoRoom);
            if self.count_in_outbox(feed.peer, "discarded", discarded.map(|it| (it.0.class, 1)))? {
                let now = self.now;
                self.execute(
                    "UPDATE feeds SET steady_since = $2 WHERE peer_id = $1",
                    (feed.peer, now),
                )?;
            }
        }
        Ok(())
    }

    /// Queues some names, each once, for one peer. Returns those for which the class has no room.
    pub(super) fn queue_names<'r>(
        &mut self,
        feed: &FeedRow,
        rows: &'r [NameRow],
        class: JobClass,
    ) -> Result<Vec<&'r NameRow>> {
        let wanted = rows.iter().filter(|row| feed.prefixes.admits(&row.name));
        let changes = Vec::from_iter(wanted.map(|row| Outgoing { row, class, via: &[] }));
        let outcomes = self.enqueue(feed, &Vec::from_iter(&changes))?;
        let is_left = |queued: &Queued| !matches!(queued, Queued::In(it) if *it <= class);
        Ok(changes.iter().zip(outcomes).filter(|it| is_left(&it.1)).map(|it| it.0.row).collect())
    }

    /// A name that is out on a lease leaves that, since the batch has an older history of it.
    fn enqueue(&mut self, feed: &FeedRow, changes: &[&Outgoing<'_>]) -> Result<Vec<Queued>> {
        if changes.is_empty() || !self.lock_feed(feed.peer)? {
            return Ok(Vec::new());
        }
        let mut depths = Depths::default();
        for (class, depth) in self.all::<(JobClass, u64)>(
            "SELECT class, depth FROM outbox_classes WHERE peer_id = $1",
            feed.peer,
        )? {
            depths.0[class as usize] = depth;
        }
        let present = BTreeMap::<NameId, JobClass>::from_iter(self.over("id BIGINT", changes.iter().map(|it| it.row.id)).all(
            "SELECT o.name_id, o.class FROM batch JOIN outbox o ON o.peer_id = $1 AND o.name_id = batch.id",
            feed.peer,
        )?);
        let (mut outcomes, mut rows, mut moves) = (Vec::new(), Vec::new(), Vec::new());
        for Outgoing { row, class, via } in changes {
            let present = present.get(&row.id).copied();
            let queued = depths.admit(*class, present, feed.queue_limit);
            if let Queued::In(class) = queued {
                rows.push((feed.peer, row.id, class, self.now, via.to_vec()));
                moves.extend(present.map(|it| (it, -1)).into_iter().chain([(class, 1)]));
            }
            outcomes.push(queued);
        }
        self.over("peer_id BIGINT, name_id BIGINT, class BIGINT, queued_at BIGINT, via TEXT", rows).execute(
            "INSERT INTO outbox (peer_id, name_id, class, queued_at, via) SELECT * FROM batch WHERE true
             ON CONFLICT (peer_id, name_id) DO UPDATE SET
                 class = excluded.class, via = excluded.via, lease_id = NULL, not_before = NULL, attempts = 0",
            (),
        )?;
        self.count_in_outbox(feed.peer, "depth", moves).map(|_| outcomes)
    }

    /// Says whether the peer still has a feed.
    pub(super) fn lock_feed(&mut self, peer: PeerId) -> Result<bool> {
        Ok(self
            .optional::<PeerId>(
                "SELECT peer_id FROM feeds WHERE peer_id = $1 FOR NO KEY UPDATE",
                peer,
            )?
            .is_some())
    }

    /// Says whether there was anything to count.
    fn count_in_outbox(
        &mut self,
        peer: PeerId,
        column: &'static str,
        changes: impl IntoIterator<Item = (JobClass, i64)>,
    ) -> Result<bool> {
        let mut sums = BTreeMap::<JobClass, i64>::new();
        changes.into_iter().for_each(|(class, more)| *sums.entry(class).or_default() += more);
        let sql = format!(
            "UPDATE outbox_classes SET {column} = {column} + more FROM batch WHERE peer_id = $1 AND class = rank"
        );
        Ok(self.over("rank BIGINT, more BIGINT", sums).execute(&sql, peer)? > 0)
    }

    /// For a locked feed.
    pub(super) fn dequeue(
        &mut self,
        peer: PeerId,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<()> {
        let sql = "DELETE FROM outbox WHERE peer_id = $1 AND name_id IN (SELECT id FROM batch) RETURNING class";
        let classes: Vec<JobClass> = self.over("id BIGINT", names).all(sql, peer)?;
        self.count_in_outbox(peer, "depth", classes.into_iter().map(|class| (class, -1))).map(drop)
    }

    /// For a locked feed. What the receipt names comes again after a pause.
    pub(super) fn take_receipt(&mut self, peer: PeerId, receipt: &Receipt) -> Result<()> {
        let rows: Vec<(NameId, Name, Time, u32)> = self.all(
            "SELECT o.name_id, n.name, o.queued_at, o.attempts FROM outbox o JOIN names n ON n.id = o.name_id
             WHERE o.peer_id = $1 AND o.lease_id IS NOT NULL AND o.lease_id = $2",
            (peer, receipt.lease),
        )?;
        let waiting = receipt.waiting.iter().map(|name| (name, None));
        let setbacks = BTreeMap::from_iter(
            waiting.chain(receipt.failed.iter().map(|it| (&it.name, Some(it)))),
        );
        let (mut done, mut paused) = (Vec::new(), Vec::new());
        for (id, name, queued_at, attempts) in rows {
            match setbacks.get(&name) {
                None => done.push(id),
                Some(None) => paused.push((
                    id,
                    Setback::Waiting(queued_at).retry_at(self.now),
                    attempts,
                    None,
                    None,
                )),
                Some(Some(failure)) => {
                    let attempts = attempts.saturating_add(1);
                    let error = Some(short_reason(&format!("{name}: {}", failure.reason)));
                    paused.push((
                        id,
                        Setback::Failed(attempts).retry_at(self.now),
                        attempts,
                        error,
                        failure.copy,
                    ));
                }
            }
        }
        self.over("id BIGINT, until BIGINT, tries BIGINT, why TEXT, copy BIGINT", paused).execute(
            "UPDATE outbox SET lease_id = NULL, not_before = until, attempts = tries,
                               error = COALESCE(why, error), copy_id = COALESCE(copy, copy_id)
             FROM batch WHERE peer_id = $1 AND name_id = batch.id",
            peer,
        )?;
        self.dequeue(peer, done)
    }

    pub(super) fn leases_of(&mut self, peer: PeerId) -> Result<Vec<LeaseId>> {
        Ok(self.all(
            "SELECT DISTINCT lease_id FROM outbox WHERE peer_id = $1 AND lease_id IS NOT NULL",
            peer,
        )?)
    }

    pub(super) fn backlog(&mut self, feed: &FeedRow) -> Result<Backlog> {
        const OLDEST: &str =
            "SELECT MIN(queued_at) FROM outbox o WHERE o.peer_id = c.peer_id AND o.class = c.class";
        const STUCK: &str = "FROM outbox WHERE peer_id = $1 AND attempts > 0 AND attempts >= $2";
        let sql = format!(
            "SELECT c.class, c.depth, c.discarded, ({OLDEST} AND lease_id IS NULL AND not_before IS NULL),
                    ({OLDEST} AND (lease_id IS NOT NULL OR not_before IS NOT NULL))
             FROM outbox_classes c WHERE c.peer_id = $1"
        );
        let now = self.now;
        let queue =
            |(class, depth, discarded, ready, other): (_, _, _, Option<Time>, Option<Time>)| {
                let lag = ready
                    .into_iter()
                    .chain(other)
                    .map(|it| now.since(it))
                    .max()
                    .unwrap_or_default();
                (class, PeerQueue { depth, lag_ms: lag.as_millis() as u64, discarded })
            };
        let queues = self.all(&sql, feed.peer)?.into_iter().map(queue).collect();
        let sql = format!("SELECT (SELECT COUNT(*) {STUCK}), (SELECT error {STUCK} LIMIT 1)");
        let (stuck, obstacle) = self.one(&sql, (feed.peer, Setback::STUCK_AFTER))?;
        let backlog = Backlog { queues, missed: 0, stuck, obstacle, paused: feed.pause() };
        Ok(Backlog { missed: backlog.discarded().saturating_sub(feed.made_good), ..backlog })
    }
}
