//! The totals of sites, tapes and rules, moved by exactly what a ledger changed.

use std::collections::BTreeMap;

use tapestead_common::{RuleId, SiteId, TapeId};
use tapestead_planner::{Holding, LockState};

use crate::catalogue::{Result, Tx};
use crate::sql::fields;

fields! {
    #[derive(Default, PartialEq)]
    struct LockTotals { ok: i64, replicating: i64, stuck: i64, bytes: i64, bytes_ok: i64 }
}

#[derive(Default)]
pub(super) struct Counters {
    /// Files and bytes.
    sites: BTreeMap<SiteId, (i64, i64)>,
    tapes: BTreeMap<TapeId, (i64, i64)>,
    rules: BTreeMap<(RuleId, SiteId), LockTotals>,
}

/// The rows that move. They are in order, which keeps transactions from deadlocking on them.
fn moved<K, V: Default + PartialEq>(changes: BTreeMap<K, V>) -> impl Iterator<Item = (K, V)> {
    changes.into_iter().filter(|(_, change)| *change != V::default())
}

impl Counters {
    /// Counts a holding in with a `sign` of 1, or out with -1.
    pub(super) fn add(&mut self, holding: &Holding, sign: i64) {
        let bytes = sign * holding.size.cast_signed();
        let count = |total: &mut (i64, i64)| *total = (total.0 + sign, total.1 + bytes);
        for copy in holding.copies.iter().filter(|copy| copy.is_good()) {
            count(self.sites.entry(copy.site).or_default());
            if let Some((tape, _)) = copy.on_tape() {
                count(self.tapes.entry(tape).or_default());
            }
        }
        for lock in &holding.locks {
            let totals = self.rules.entry((lock.rule, lock.site)).or_default();
            totals.bytes += bytes;
            match lock.state {
                LockState::Ok => {
                    (totals.ok, totals.bytes_ok) = (totals.ok + sign, totals.bytes_ok + bytes)
                }
                LockState::Replicating => totals.replicating += sign,
                LockState::Stuck => totals.stuck += sign,
            }
        }
    }

    pub(super) fn write(self, tx: &mut Tx<'_, '_>) -> Result<()> {
        tx.add_to_totals("sites", moved(self.sites))?;
        tx.add_to_totals("tapes", moved(self.tapes))?;
        tx.over(
            "rule_id BIGINT, site_id BIGINT, ok BIGINT, replicating BIGINT, stuck BIGINT, bytes BIGINT, bytes_ok BIGINT",
            moved(self.rules),
        )
        .execute(
            "INSERT INTO rule_sites (rule_id, site_id, ok, replicating, stuck, bytes, bytes_ok)
             SELECT * FROM batch WHERE true
             ON CONFLICT (rule_id, site_id) DO UPDATE SET
                 ok = rule_sites.ok + excluded.ok,
                 replicating = rule_sites.replicating + excluded.replicating,
                 stuck = rule_sites.stuck + excluded.stuck,
                 bytes = rule_sites.bytes + excluded.bytes,
                 bytes_ok = rule_sites.bytes_ok + excluded.bytes_ok",
            (),
        )?;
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
