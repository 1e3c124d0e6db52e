//! The one write path for copies, their jobs, locks and shortfalls.
//!
//! A [`Ledger`] locks some versions and loads their holdings. The planner changes those in memory,
//! and `save` writes the difference, with the counters and the events that follow from it.

mod counters;
mod difference;
mod marks;
mod news;

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::JobClass;
use tapestead_common::{Digest, NameId, VersionId};
use tapestead_planner::{Copy, Holding, Job, Life, Lock, Topology};

use super::columns::{JOB, TERMS, Where};
use super::{Result, Sequence, Tx};

pub(super) type Holdings = BTreeMap<VersionId, Holding>;

pub(super) struct Ledger {
    before: Holdings,
    names: BTreeMap<VersionId, NameId>,
    /// Why sound copies are dropped, if they are.
    pub cause: Option<&'static str>,
    pub holdings: Holdings,
}

type Head = (VersionId, NameId, u64, Life, Option<Digest>);

/// Each version's name, and its holding with no copy and no lock.
fn unloaded(heads: Vec<Head>) -> (BTreeMap<VersionId, NameId>, Holdings) {
    let names = heads.iter().map(|head| (head.0, head.1)).collect();
    let holding = |(version, _, size, life, sha256)| {
        let (copies, locks, shortfalls) = Default::default();
        (version, Holding { version, size, sha256, copies, life, locks, shortfalls })
    };
    (names, heads.into_iter().map(holding).collect())
}

impl Ledger {
    /// For versions that this transaction has just made, and which have nothing to load.
    pub(super) fn bare(heads: Vec<Head>) -> Self {
        let (names, holdings) = unloaded(heads);
        Self { before: holdings.clone(), names, cause: None, holdings }
    }

    /// Leaves out versions that do not exist.
    pub(super) fn open(
        tx: &mut Tx<'_, '_>,
        versions: impl IntoIterator<Item = VersionId>,
    ) -> Result<Self> {
        let versions: BTreeSet<_> = versions.into_iter().collect();
        let heads = tx
            .over("id BIGINT", versions)
            .all(
            "SELECT v.id, v.name_id, v.size, v.life, v.sha256 FROM batch JOIN versions v ON v.id = batch.id
             ORDER BY v.id FOR NO KEY UPDATE OF v",
            (),
        )?;
        let (names, mut holdings) = unloaded(heads);

        let copies = tx.over("id BIGINT", holdings.keys().copied()).all(
            &format!(
                "SELECT c.version_id, c.id, c.site_id, c.state,
                        c.volume_id, c.tape_id, c.bundle_file, c.bundle_block, c.bundle_offset,
                        c.verified_at, c.audited, c.used_at, c.recalled_from, c.pool_id, c.repack_of, {JOB}
                 FROM batch JOIN copies c ON c.version_id = batch.id LEFT JOIN jobs j ON j.copy_id = c.id"
            ),
            (),
        )?;
        for (
            version,
            (id, site, state),
            Where(medium),
            (verified_at, audited, used_at),
            (recalled_from, pool, repack_of),
            job,
        ) in copies
        {
            let copy = Copy {
                id,
                site,
                state,
                medium,
                verified_at,
                audited,
                used_at,
                recalled_from,
                pool,
                repack_of,
                job,
            };
            holdings.entry(version).and_modify(|holding| holding.copies.push(copy));
        }
        let locks = tx.over("id BIGINT", holdings.keys().copied()).all(
            &format!(
                "SELECT l.version_id, l.rule_id, l.site_id, l.state, l.leaving, l.merit, l.pools, {TERMS}
                 FROM batch JOIN locks l ON l.version_id = batch.id JOIN rules r ON r.id = l.rule_id"
            ),
            (),
        )?;
        for (version, (rule, site, state, leaving, merit), pools, terms) in locks {
            let lock = Lock {
                rule,
                site,
                state,
                leaving,
                merit,
                pools: Option::unwrap_or_default(pools),
                terms,
            };
            holdings.entry(version).and_modify(|holding| holding.locks.push(lock));
        }
        let shortfalls = tx.over("id BIGINT", holdings.keys().copied()).all(
            "SELECT s.version_id, s.rule_id, s.reason FROM batch JOIN shortfalls s ON s.version_id = batch.id",
            (),
        )?;
        for (version, shortfall) in shortfalls {
            holdings.entry(version).and_modify(|holding| holding.shortfalls.push(shortfall));
        }
        // Here it costs far less than in SQL, which would sort whole rows.
        for holding in holdings.values_mut() {
            holding.copies.sort_by_key(|copy| copy.id);
            holding.locks.sort_by_key(|lock| (lock.rule, lock.site));
        }
        Ok(Self { before: holdings.clone(), names, cause: None, holdings })
    }

    pub(super) fn names(&self) -> impl Iterator<Item = NameId> {
        self.names.values().copied()
    }

    pub(super) fn jobs(&mut self) -> impl Iterator<Item = &mut Job> {
        self.holdings
            .values_mut()
            .flat_map(|holding| &mut holding.copies)
            .filter_map(|copy| copy.job.as_mut())
    }

    /// Writes what has changed. A copy that a lock turns out to need gets a job of `class`.
    /// Returns the holdings, in which every copy and job now has its id.
    pub(super) fn save(
        mut self,
        tx: &mut Tx<'_, '_>,
        topology: &Topology,
        class: JobClass,
    ) -> Result<Holdings> {
        self.holdings.values_mut().for_each(|holding| holding.settle(topology, class));

        let copies = self.holdings.values_mut().flat_map(|holding| &mut holding.copies);
        let unsaved: Vec<_> = copies.filter(|copy| copy.id == Copy::UNSAVED).collect();
        let ids = tx.new_ids(Sequence::Copies, unsaved.len())?;
        unsaved.into_iter().zip(ids).for_each(|(copy, id)| copy.id = id);
        let unsaved: Vec<_> = self.jobs().filter(|job| job.id.is_none()).collect();
        let ids = tx.new_ids(Sequence::Jobs, unsaved.len())?;
        unsaved.into_iter().zip(ids).for_each(|(job, id)| job.id = Some(id));

        let (mut difference, mut counters) =
            (difference::Difference::default(), counters::Counters::default());
        let mut tidings = news::Tidings::default();
        for ((before, after), &name) in self
            .before
            .values()
            .zip(self.holdings.values())
            .zip(self.names.values())
            .filter(|((a, b), _)| a != b)
        {
            difference.add(before, after);
            tidings.add(name, (before, after), self.cause, topology);
            counters.add(before, -1);
            counters.add(after, 1);
            counters.add_written(before, after);
        }
        difference.write(tx)?;
        tidings.write(tx, topology)?;
        counters.write(tx)?;
        let stuck = self.holdings.values().filter(|holding| holding.is_stuck());
        tx.ask_for(stuck.filter_map(|holding| holding.missing_tape(topology)), topology)?;
        Ok(self.holdings)
    }
}
