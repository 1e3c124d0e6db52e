//! A peer confirms some batches, and takes the next from the front of its outbox.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tapestead_common::history::Fact;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::{LeaseId, Name, NameId, PeerId, Time, Uid};
use tapestead_planner::peering::{Setback, contenders};

use super::feeds::FeedRow;
use crate::catalogue::columns::Mtime;
use crate::catalogue::error::check_batch;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::names::NameRow;
use crate::catalogue::{Catalogue, Result, Sequence, Tx};

/// How stale the time at which a peer was last heard may be.
pub(super) const HEARD_EVERY: Duration = Duration::from_secs(10);
/// An offer is closed once its files hold this much, or its histories.
const OFFER_BYTES: u64 = 1 << 30;
const HISTORY_BYTES: usize = 4 << 20;
const MOST_FOLDERS: usize = 4 * BATCH_FILES;

const READY: &str = "FROM outbox WHERE peer_id = $1 AND lease_id IS NULL AND not_before IS NULL";
const DUE: &str = "FROM outbox WHERE peer_id = $1 AND not_before IS NOT NULL AND not_before";

impl Catalogue {
    /// `None` if there is no offer, and nothing was confirmed.
    pub(crate) fn take(&self, peer: PeerId, take: &Take) -> Result<Option<Taken>> {
        check_batch("batches", take.receipts.len() + take.holding.len())?;
        take.receipts
            .iter()
            .try_for_each(|it| check_batch("names", it.waiting.len() + it.failed.len()))?;
        // Most calls find nothing, and need not wait for the writer to learn that.
        if take.receipts.is_empty() && !self.read(|tx| tx.has_news(peer, take))? {
            return Ok(None);
        }
        self.write(|tx| {
            take.receipts.iter().try_for_each(|receipt| tx.doubt_sources(peer, receipt))?;
            tx.lock_feed(peer)?;
            let feed = tx.feed(peer)?;
            take.receipts.iter().try_for_each(|receipt| tx.take_receipt(peer, receipt))?;
            tx.requeue(peer, &take.holding)?;
            tx.sql.execute("UPDATE feeds SET heard_at = $2 WHERE peer_id = $1", (peer, tx.now))?;
            let offer =
                tx.front_class(&feed, take)?.map(|class| tx.offer(&feed, class)).transpose()?;
            let is_news = offer.is_some() || !take.receipts.is_empty();
            is_news.then(|| Ok(Taken { offer, backlog: tx.backlog(&feed)? })).transpose()
        })
    }

    pub(crate) fn backlog(&self, peer: PeerId) -> Result<Backlog> {
        self.read(|tx| tx.feed(peer).and_then(|feed| tx.backlog(&feed)))
    }
}

pub(super) fn is_stale(heard_at: Option<Time>, now: Time) -> bool {
    heard_at.is_none_or(|it| it > now || now.since(it) >= HEARD_EVERY)
}

impl Tx<'_, '_> {
    fn has_news(&mut self, peer: PeerId, take: &Take) -> Result<bool> {
        let feed = self.feed(peer)?;
        Ok(is_stale(feed.heard_at, self.now)
            || self.front_class(&feed, take)?.is_some()
            || self.leases_of(peer)?.iter().any(|it| !take.holding.contains(it))
            || !self.rested(peer, 1)?.is_empty())
    }

    fn front_class(&mut self, feed: &FeedRow, take: &Take) -> Result<Option<JobClass>> {
        let first: Option<JobClass> =
            self.optional(&format!("SELECT class {READY} ORDER BY class LIMIT 1"), feed.peer)?;
        Ok(first.filter(|&class| Some(class) <= take.class && feed.pause().is_none()))
    }

    /// Some names whose pause is over.
    fn rested(&mut self, peer: PeerId, most: usize) -> Result<Vec<NameId>> {
        let (now, mut names) = (self.now, Vec::new());
        for (condition, time) in [("<=", now), (">", Setback::horizon(now))] {
            let sql = format!("SELECT name_id {DUE} {condition} $2 ORDER BY not_before LIMIT $3");
            names.append(&mut self.all(&sql, (peer, time, most))?);
        }
        Ok(names)
    }

    fn requeue(&mut self, peer: PeerId, holding: &[LeaseId]) -> Result<()> {
        for lease in self.leases_of(peer)?.into_iter().filter(|it| !holding.contains(it)) {
            let sql = "UPDATE outbox SET lease_id = NULL WHERE peer_id = $1 AND lease_id IS NOT NULL AND lease_id = $2";
            self.execute(sql, (peer, lease))?;
        }
        let rested = self.rested(peer, BATCH_FILES)?;
        let sql = "UPDATE outbox SET not_before = NULL WHERE peer_id = $1 AND name_id IN (SELECT id FROM batch)";
        Ok(self.over("id BIGINT", rested).execute(sql, peer).map(drop)?)
    }

    /// Has agents read again the copies that gave a peer wrong bytes.
    fn doubt_sources(&mut self, peer: PeerId, receipt: &Receipt) -> Result<()> {
        let wrong = receipt.failed.iter().filter(|it| it.mismatched).filter_map(|it| it.copy);
        let copies: Vec<(_, _)> = self.over("id BIGINT", wrong).all(
            "SELECT c.version_id, c.id FROM batch JOIN copies c ON c.id = batch.id JOIN versions v ON v.id = c.version_id
             JOIN outbox o ON o.peer_id = $1 AND o.name_id = v.name_id AND o.lease_id = $2",
            (peer, receipt.lease),
        )?;
        if !copies.is_empty() {
            let (mut ledger, topology) =
                (Ledger::open(self, copies.iter().map(|it| it.0))?, self.topology()?);
            for (version, copy) in copies {
                ledger.holdings.entry(version).and_modify(|it| it.suspect(copy, topology.now));
            }
            ledger.save(self, &topology, JobClass::Repair)?;
        }
        Ok(())
    }

    fn offer(&mut self, feed: &FeedRow, class: JobClass) -> Result<Offer> {
        let sql = format!(
            "SELECT name_id, via {READY} AND class = $2 ORDER BY queued_at, name_id LIMIT $3"
        );
        let mut queued = BTreeMap::<NameId, Vec<Uid>>::from_iter(
            self.all(&sql, (feed.peer, class, BATCH_FILES))?,
        );
        let rows = self.name_rows(queued.keys().copied())?;
        let found =
            self.changes(rows.into_iter().filter(|row| feed.prefixes.admits(&row.name)).collect())?;
        let (mut changes, mut leased, mut load) = (Vec::new(), Vec::new(), (0, 0));
        for (id, change) in found {
            let via = queued.remove(&id).unwrap_or_default();
            if load.0 < OFFER_BYTES && load.1 < HISTORY_BYTES {
                load.0 += change.versions.iter().map(|it| it.content.stat.size).sum::<u64>();
                load.1 += json_length(&change);
                changes.push(Change { via, ..change });
                leased.push(id);
            }
        }
        // These have no history, or are no longer wanted.
        self.dequeue(feed.peer, queued.into_keys())?;
        let lease = self.new_id(Sequence::Others)?;
        let sql = "UPDATE outbox SET lease_id = $2 WHERE peer_id = $1 AND name_id IN (SELECT id FROM batch)";
        self.over("id BIGINT", leased).execute(sql, (feed.peer, lease))?;
        let (context, folders) =
            (self.context(feed, &changes)?, self.folders_above(feed, &changes)?);
        Ok(Offer { lease, class, changes, context, folders })
    }

    /// Of those names that have a history.
    fn changes(&mut self, rows: Vec<NameRow>) -> Result<Vec<(NameId, Change)>> {
        let ids = || rows.iter().map(|row| row.id);
        let (mut histories, stocks) = (self.histories(ids())?, self.stocks(ids())?);
        let change = |NameRow { id, name, .. }| {
            let history = histories.remove(&id)?.history;
            let versions = contenders(&history, stocks.of(id))
                .into_iter()
                .map(|it| OfferedVersion {
                    version: it.version,
                    origin: it.origin,
                    content: it.content.clone(),
                })
                .collect();
            Some((id, Change { name, history, via: Vec::new(), versions }))
        };
        Ok(rows.into_iter().filter_map(change).collect())
    }

    /// The collections above some changes, as far as they fit.
    fn context(&mut self, feed: &FeedRow, changes: &[Change]) -> Result<Vec<Change>> {
        let mut seen = BTreeSet::from_iter(changes.iter().map(|it| it.name.clone()));
        let mut above = |level: &[Change]| {
            let parents = level.iter().flat_map(|it| it.history.facts()).filter_map(Fact::parent);
            Vec::from_iter(
                parents.filter(|&it| feed.prefixes.admits(it) && seen.insert(it.clone())).cloned(),
            )
        };
        let (mut names, mut context, mut bytes) = (above(changes), Vec::new(), 0);
        while !names.is_empty() {
            let rows =
                self.rows_named(names.iter().take(BATCH_FILES - context.len()))?.into_values();
            let level = self.changes(rows.filter(|row| row.version.is_none()).collect())?;
            let fits = |change: &Change| {
                bytes += json_length(change);
                bytes < HISTORY_BYTES
            };
            let level = Vec::from_iter(level.into_iter().map(|it| it.1).take_while(fits));
            names = above(&level);
            context.extend(level);
        }
        Ok(context)
    }

    fn folders_above(&mut self, feed: &FeedRow, changes: &[Change]) -> Result<Vec<DatasetFolders>> {
        let mut paths = BTreeSet::<(&Name, &str)>::new();
        for Change { name, history, .. } in changes.iter().filter(|it| !it.versions.is_empty()) {
            for dataset in
                history.facts().filter_map(Fact::parent).filter(|it| feed.prefixes.admits(it))
            {
                let path = name.relative_to(dataset);
                let folders = path.match_indices('/').map(|(end, _)| &path[..end]).chain([""]);
                paths.extend(folders.map(|folder| (dataset, folder)));
            }
        }
        let paths = paths
            .into_iter()
            .take(MOST_FOLDERS)
            .map(|(dataset, path)| (dataset.clone(), path.to_owned()));
        let mut found = BTreeMap::<Name, Vec<Folder>>::new();
        let sql = "SELECT n.name, f.path, f.mtime_seconds, f.mtime_nanoseconds, f.mode
                   FROM batch JOIN names n ON n.name = batch.name JOIN folders f ON f.dataset_id = n.id AND f.path = batch.path";
        for (dataset, path, Mtime(mtime), mode) in
            self.over("name TEXT, path TEXT", paths).all(sql, ())?
        {
            found.entry(dataset).or_default().push(Folder { path, mtime, mode });
        }
        Ok(found
            .into_iter()
            .map(|(dataset, folders)| DatasetFolders { dataset, folders })
            .collect())
    }
}

fn json_length(change: &Change) -> usize {
    serde_json::to_vec(change).map_or(0, |it| it.len())
}
