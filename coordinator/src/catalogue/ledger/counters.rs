//! The totals of sites, tapes, rules, accounts and queues, moved by exactly what a ledger changed.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::{CopyState, Health};
use tapestead_common::{AccountId, PolicyId, RuleId, SiteId, TapeId};
use tapestead_planner::{Holding, Line, LockState};

use crate::catalogue::{Result, Tx};
use crate::sql::fields;

fields! {
    #[derive(Default, PartialEq)]
    struct LockTotals { ok: i64, replicating: i64, stuck: i64, leaving: i64, bytes: i64, bytes_ok: i64 }
}

#[derive(Default)]
pub(super) struct Counters {
    /// Files and bytes.
    sites: BTreeMap<SiteId, (i64, i64)>,
    tapes: BTreeMap<TapeId, (i64, i64)>,
    accounts: BTreeMap<(AccountId, SiteId), (i64, i64)>,
    queues: BTreeMap<(Line, SiteId, PolicyId), (i64, i64)>,
    pending: BTreeMap<SiteId, i64>,
    written: BTreeMap<SiteId, i64>,
    rules: BTreeMap<(RuleId, SiteId), LockTotals>,
    under_replicated: i64,
}

/// The rows that move. They are in order, which keeps transactions from deadlocking on them.
fn moved<K, V: Default + PartialEq>(changes: BTreeMap<K, V>) -> impl Iterator<Item = (K, V)> {
    changes.into_iter().filter(|(_, change)| *change != V::default())
}

impl Counters {
    /// Counts a holding in with a `sign` of 1, or out with -1.
    pub(super) fn add(&mut self, holding: &Holding, sign: i64) {
        let bytes = sign * holding.size.cast_signed();
        self.under_replicated += sign * i64::from(holding.health() == Health::UnderReplicated);
        let count = |total: &mut (i64, i64)| *total = (total.0 + sign, total.1 + bytes);
        for copy in holding.copies.iter().filter(|copy| copy.is_good()) {
            count(self.sites.entry(copy.site).or_default());
            if let Some((tape, _)) = copy.on_tape() {
                count(self.tapes.entry(tape).or_default());
            }
        }
        for copy in &holding.copies {
            if let Some((line, policy)) =
                copy.job.as_ref().filter(|job| job.is_ready()).and_then(|job| job.line)
            {
                count(self.queues.entry((line, copy.site, policy)).or_default());
            }
        }
        // The size of an upload is only its client's word.
        for copy in holding
            .copies
            .iter()
            .filter(|copy| copy.state == CopyState::Pending && holding.sha256.is_some())
        {
            *self.pending.entry(copy.site).or_default() += bytes;
        }
        for lock in &holding.locks {
            count(self.accounts.entry((lock.terms.account, lock.site)).or_default());
            let totals = self.rules.entry((lock.rule, lock.site)).or_default();
            totals.bytes += bytes;
            totals.bytes_ok += if lock.state == LockState::Ok { bytes } else { 0 };
            *match lock.state {
                _ if lock.leaving => &mut totals.leaving,
                LockState::Ok => &mut totals.ok,
                LockState::Replicating => &mut totals.replicating,
                LockState::Stuck => &mut totals.stuck,
            } += sign;
        }
    }

    /// Counts the copies that have been made.
    pub(super) fn add_written(&mut self, before: &Holding, after: &Holding) {
        let was_pending = |id| before.copy(id).is_some_and(|it| it.state == CopyState::Pending);
        for copy in after.copies.iter().filter(|it| it.is_good() && was_pending(it.id)) {
            *self.written.entry(copy.site).or_default() += after.size.cast_signed();
        }
    }

    pub(super) fn write(self, tx: &mut Tx<'_, '_>) -> Result<()> {
        let sites: BTreeSet<_> = self.sites.keys().chain(self.pending.keys()).copied().collect();
        let change = |site| {
            (
                site,
                (
                    self.sites.get(&site).copied().unwrap_or_default(),
                    self.pending.get(&site).copied().unwrap_or_default(),
                    self.written.get(&site).copied().unwrap_or_default(),
                ),
            )
        };
        tx.over(
            "id BIGINT, more_files BIGINT, more_bytes BIGINT, more_pending BIGINT, more_written BIGINT",
            moved(sites.into_iter().map(change).collect()),
        )
        .execute(
            "UPDATE sites SET files = files + more_files, bytes = bytes + more_bytes,
                              pending_bytes = pending_bytes + more_pending, written_bytes = written_bytes + more_written
             FROM batch WHERE sites.id = batch.id",
            (),
        )?;
        tx.over("account_id BIGINT, site_id BIGINT, files BIGINT, bytes BIGINT", moved(self.accounts)).execute(
            "INSERT INTO account_sites (account_id, site_id, files, bytes) SELECT * FROM batch WHERE true
             ON CONFLICT (account_id, site_id) DO UPDATE SET
                 files = account_sites.files + excluded.files, bytes = account_sites.bytes + excluded.bytes",
            (),
        )?;
        tx.add_to_totals("tapes", moved(self.tapes))?;
        tx.over(
            "rule_id BIGINT, site_id BIGINT, ok BIGINT, replicating BIGINT, stuck BIGINT,
             leaving BIGINT, bytes BIGINT, bytes_ok BIGINT",
            moved(self.rules),
        )
        .execute(
            "INSERT INTO rule_sites (rule_id, site_id, ok, replicating, stuck, leaving, bytes, bytes_ok)
             SELECT * FROM batch WHERE true
             ON CONFLICT (rule_id, site_id) DO UPDATE SET
                 ok = rule_sites.ok + excluded.ok,
                 replicating = rule_sites.replicating + excluded.replicating,
                 stuck = rule_sites.stuck + excluded.stuck,
                 leaving = rule_sites.leaving + excluded.leaving,
                 bytes = rule_sites.bytes + excluded.bytes,
                 bytes_ok = rule_sites.bytes_ok + excluded.bytes_ok",
            (),
        )?;
        let changed = tx
            .over("work TEXT, target_id BIGINT, site_id BIGINT, policy_id BIGINT, files BIGINT, bytes BIGINT", moved(self.queues))
            .execute(
                "INSERT INTO queues (work, target_id, site_id, policy_id, files, bytes) SELECT * FROM batch WHERE true
                 ON CONFLICT (work, target_id, site_id, policy_id) DO UPDATE SET
                     files = queues.files + excluded.files, bytes = queues.bytes + excluded.bytes",
                (),
            )?;
        if changed > 0 {
            tx.execute("DELETE FROM queues WHERE files = 0", ())?;
        }
        if self.under_replicated != 0 {
            tx.execute(
                "UPDATE totals SET under_replicated = under_replicated + $1",
                self.under_replicated,
            )?;
        }
        Ok(())
    }
}

impl Tx<'_, '_> {
    /// Adds to the columns `files` and `bytes` of some rows of `table`.
    pub(in crate::catalogue) fn add_to_totals<Id: crate::sql::Columns>(
        &mut self,
        table: &'static str,
        changes: impl IntoIterator<Item = (Id, (i64, i64))>,
    ) -> Result<()> {
        let sql = format!(
            "UPDATE {table} SET files = files + more_files, bytes = bytes + more_bytes
             FROM batch WHERE {table}.id = batch.id"
        );
        self.over("id BIGINT, more_files BIGINT, more_bytes BIGINT", changes).execute(&sql, ())?;
        Ok(())
    }
}
