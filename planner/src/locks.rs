//! Locks: how they come to have a copy, and what happens when they go.

use tapestead_common::wire::{CopyState, JobClass, JobKind};
use tapestead_common::{AccountId, RuleId, SiteId, Time};

use crate::{Copy, Holding, Job, Life, Merit, Topology};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lock {
    pub rule: RuleId,
    pub site: SiteId,
    pub state: LockState,
    /// It goes once all the other locks of its rule are ok.
    pub leaving: bool,
    pub merit: Merit,
    pub terms: Terms,
}

/// What a lock must know of its rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Terms {
    pub account: AccountId,
    pub purge: bool,
    /// A site expression.
    pub sources: Option<String>,
}

tapestead_common::words! {
    pub enum LockState {
        Ok = "ok",
        Replicating = "replicating",
        Stuck = "stuck",
    }
}

impl Lock {
    pub(crate) fn new(rule: RuleId, site: SiteId, merit: Merit, terms: Terms) -> Self {
        Self { rule, site, state: LockState::Replicating, leaving: false, merit, terms }
    }
}

impl Holding {
    pub(crate) fn lock_at(&self, site: SiteId) -> Option<&Lock> {
        self.locks.iter().find(|lock| lock.site == site)
    }

    pub fn lock_of(&self, rule: RuleId, site: SiteId) -> Option<&Lock> {
        self.locks.iter().find(|lock| (lock.rule, lock.site) == (rule, site))
    }

    /// Why some rule does not have what it asks for.
    pub(crate) fn unmet_rule(&self) -> Option<String> {
        let open = self.locks.iter().find(|lock| lock.state != LockState::Ok && !lock.leaving);
        let short =
            self.shortfalls.first().map(|(rule, why)| format!("rule {rule} is stuck: {why}"));
        short.or_else(|| open.map(|lock| format!("rule {} is not yet met", lock.rule)))
    }

    /// Why a copy that a rule lacks is not on its way.
    pub(crate) fn standstill(&self, topology: &Topology) -> Option<String> {
        let mut open =
            self.locks.iter().filter(|lock| lock.state != LockState::Ok && !lock.leaving);
        match self.shortfalls.is_empty() {
            true => open.find_map(|lock| self.obstacle_at(lock.site, topology)),
            false => self.unmet_rule(),
        }
    }

    /// Why the copy that is planned at a site cannot be made.
    pub(crate) fn obstacle_at(&self, site: SiteId, topology: &Topology) -> Option<String> {
        let pending = self.at(site).filter(|copy| copy.state == CopyState::Pending);
        topology
            .write_obstacle(site, self.size)
            .or_else(|| pending.filter_map(Copy::job_obstacle).next())
    }

    /// Takes away all that some rules have on it.
    pub fn unlock(&mut self, gone: impl Fn(RuleId) -> bool, now: Time) {
        self.shortfalls.retain(|&(rule, _)| !gone(rule));
        self.release(|lock| gone(lock.rule), now);
    }

    /// Takes locks away, and with them the transfers that nobody else wants.
    pub(crate) fn release(&mut self, gone: impl Fn(&Lock) -> bool, now: Time) {
        let freed: Vec<_> = self.locks.extract_if(.., |lock| gone(lock)).collect();
        for Lock { site, terms, .. } in freed {
            if self.lock_at(site).is_some() {
                continue;
            }
            let unwanted =
                |copy: &Copy| copy.state == CopyState::Pending && copy.recalled_from.is_none();
            self.discard(|copy| copy.site == site && unwanted(copy), now);
            if terms.purge {
                self.set_used_at(site, |_| Copy::UNWANTED);
            }
        }
    }

    fn set_used_at(&mut self, site: SiteId, change: impl Fn(Time) -> Time) {
        for copy in self.copies.iter_mut().filter(|copy| copy.site == site) {
            copy.used_at = copy.used_at.map(&change);
        }
    }

    /// Makes the copies at a site that were to go at once plain cache.
    pub(crate) fn reprieve(&mut self, site: SiteId, now: Time) {
        self.set_used_at(site, |used| if used == Copy::UNWANTED { now } else { used });
    }

    /// Makes a copy for each lock that has none, brings the locks' states up to date, and lets go
    /// of those that were only waiting for that. The catalogue calls this after every change.
    pub fn settle(&mut self, topology: &Topology, class: JobClass) {
        let may_have_bytes =
            |copy: &Copy| matches!(copy.state, CopyState::Good | CopyState::Suspect);
        // A version that has ended holds no rule up for what it lacks.
        if self.life != Life::Current {
            let is_lost = !self.copies.iter().any(may_have_bytes);
            self.shortfalls.clear();
            self.release(|_| is_lost, topology.now);
        }
        for index in 0..self.locks.len() {
            let Lock { site, leaving, .. } = self.locks[index];
            if !leaving && !self.at(site).any(Copy::is_live) {
                let kind =
                    if topology.is_tape_site(site) { JobKind::Archive } else { JobKind::Transfer };
                let job = Some(Job::new(kind, class, topology.now));
                self.copies.push(Copy { job, ..Copy::pending(site) });
            }
            self.reprieve(site, topology.now);
            self.locks[index].state = self.lock_state(site);
        }
        let is_met = |rule| {
            let mut staying = self.locks.iter().filter(|lock| lock.rule == rule && !lock.leaving);
            staying.all(|lock| lock.state == LockState::Ok)
        };
        let leaving = self.locks.iter().filter(|lock| lock.leaving);
        let met: Vec<_> = leaving.map(|lock| lock.rule).filter(|&rule| is_met(rule)).collect();
        self.release(|lock| lock.leaving && met.contains(&lock.rule), topology.now);
    }

    pub fn lock_state(&self, site: SiteId) -> LockState {
        if self.at(site).any(Copy::is_good) {
            LockState::Ok
        } else if self.at(site).any(|copy| copy.is_live() && copy.job_obstacle().is_none()) {
            LockState::Replicating
        } else {
            LockState::Stuck
        }
    }
}
