//! The judge keeps locks in line with rules.
//!
//! It has one tool, `reconcile`, which works out afresh which rules cover some locked
//! versions and makes their locks fit. A request that touches few files calls it at once. Any other
//! change queues a *pass*, which calls it for one batch of files to a transaction.

mod clearing;
mod cover;
mod passes;
mod placing;
mod repair;
mod sweep;

pub(super) use cover::Coverage;
pub(super) use passes::Pass;
pub(super) use placing::Placer;
use tapestead_planner::Topology;

use super::{Catalogue, Result, Tx};

impl Catalogue {
    /// Takes one step in each thing that falls due by the clock or by a site's use. Says whether
    /// there may be more to do at once.
    pub(crate) fn tend(&self) -> Result<bool> {
        let steps = [
            Self::expire_rules,
            Self::age_default_rules,
            Self::repair_rules,
            Self::end_versions,
            Self::end_collection,
            Self::clear_sites,
            Self::advance_tape_tasks,
            Self::tend_runs,
            Self::tend_audits,
            Self::audit_tapes,
            Self::write_off_copies,
            Self::sweep,
            Self::tend_syncs,
            Self::grow_trees,
            Self::give_up_imports,
            Self::trim_events,
        ];
        // One that keeps failing must not hold up the others.
        steps.map(|step| step(self)).into_iter().try_fold(false, |more, step| Ok(more | step?))
    }
}

impl Tx<'_, '_> {
    /// Whether there is work in hand that may bring more jobs.
    pub(crate) fn is_judging(&mut self, topology: &Topology) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM passes) OR EXISTS (SELECT 1 FROM versions WHERE look_at <= $1)
                       OR EXISTS (SELECT 1 FROM names WHERE purge_at <= $1)
                       OR EXISTS (SELECT 1 FROM rules WHERE expires_at <= $1 AND locked = 0)";
        Ok(self.sql.one(sql, self.now)?
            || self.has_task_to_advance(topology)?
            || !self.copies_to_write_off(topology)?.is_empty()
            || self.is_noting(topology)?
            || self.sites_to_clear(topology)?.iter().any(|it| it.1.obstacle.is_none()))
    }
}
