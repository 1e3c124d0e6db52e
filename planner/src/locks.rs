//! Locks: how they come to have a copy, and what happens when they go.

use tapestead_common::wire::{CopyState, JobClass, JobKind, RuleOptions};
use tapestead_common::{AccountId, ClassName, PoolId, RuleId, SiteId, Time};

use crate::{Copy, Holding, Job, Life, Merit, Topology};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Lock {
    pub rule: RuleId,
    pub site: SiteId,
    pub state: LockState,
    /// It goes once all the other locks of its rule are ok.
    pub leaving: bool,
    pub merit: Merit,
    /// At a tape site it needs a copy in each of these, as its storage class last said.
    pub pools: Vec<PoolId>,
    pub terms: Terms,
}

/// What a lock must know of its rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Terms {
    pub account: AccountId,
    pub purge: bool,
    pub offload: bool,
    /// A site expression.
    pub sources: Option<String>,
    pub activity: Option<String>,
    pub storage_class: Option<ClassName>,
    /// The rule is a recall's. It covers no name, and has only the locks that readers gave it.
    pub recall: bool,
    /// The rule has been removed, and the judge has yet to take this lock away.
    pub removed: bool,
}

tapestead_common::words! {
    /// From best to worst.
    pub enum LockState {
        Ok = "ok",
        Replicating = "replicating",
        Stuck = "stuck",
    }
}

impl Terms {
    pub fn new(account: AccountId, options: &RuleOptions) -> Self {
        let RuleOptions { purge, offload, sources, activity, storage_class, .. } = options.clone();
        let (recall, removed) = (false, false);
        Self { account, purge, offload, sources, activity, storage_class, recall, removed }
    }
}

impl Lock {
    pub(crate) fn new(rule: RuleId, site: SiteId, merit: Merit, terms: Terms) -> Self {
        Self {
            rule,
            site,
            state: LockState::Replicating,
            leaving: false,
            merit,
            pools: Vec::new(),
            terms,
        }
    }

    /// One for each copy that it needs: that copy's pool, if it matters.
    fn needs(&self) -> impl Iterator<Item = Option<PoolId>> {
        self.pools.iter().copied().map(Some).chain(self.pools.is_empty().then_some(None))
    }

    pub(crate) fn wants(&self, copy: &Copy) -> bool {
        self.site == copy.site && self.needs().any(|pool| copy.serves(pool))
    }

    /// Whether it stays though no rule covers its version.
    pub(crate) fn is_a_readers(&self) -> bool {
        self.terms.recall && !self.terms.removed
    }
}

impl Copy {
    pub(crate) fn serves(&self, need: Option<PoolId>) -> bool {
        need.is_none() || need == self.pool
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
        let mut pending = self.at(site).filter(|copy| copy.state == CopyState::Pending);
        let of_copy = |copy: &Copy| {
            copy.pool
                .and_then(|pool| topology.pool_obstacle(pool, self.size))
                .or_else(|| copy.job_obstacle())
        };
        topology.site_obstacle(site).or_else(|| pending.find_map(of_copy))
    }

    /// Takes away all that some rules have on it.
    pub fn unlock(&mut self, gone: impl Fn(RuleId) -> bool, now: Time) {
        self.shortfalls.retain(|&(rule, _)| !gone(rule));
        self.release(|lock| gone(lock.rule), now);
    }

    /// Takes away what the rules have on it that do not cover it.
    pub fn unlock_uncovered(&mut self, covers: impl Fn(RuleId) -> bool, now: Time) {
        self.shortfalls.retain(|&(rule, _)| covers(rule));
        self.release(|lock| !covers(lock.rule) && !lock.is_a_readers(), now);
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
            if terms.purge && terms.recall {
                self.offload(|copy| copy.site == site && copy.recalled_from.is_some());
            } else if terms.purge {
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
        self.write_off(topology);
        // A version that has ended holds no rule up for what it lacks.
        if self.life != Life::Current {
            let is_lost = !self.copies.iter().any(may_have_bytes);
            self.shortfalls.clear();
            self.release(|_| is_lost, topology.now);
        }
        self.leave_failed_volumes(topology);
        for index in 0..self.locks.len() {
            let lock = &mut self.locks[index];
            let route = topology.route(lock.site, lock.terms.storage_class.as_ref());
            if !route.is_empty() && route != lock.pools {
                lock.pools = route.to_vec();
            }
            let (lock, site) = (&self.locks[index], self.locks[index].site);
            let is_lacking = |&pool: &_| {
                !lock.leaving && !self.at(site).any(|it| it.serves(pool) && it.is_live())
            };
            for pool in lock.needs().filter(is_lacking).collect::<Vec<_>>() {
                let kind = if pool.is_some() { JobKind::Archive } else { JobKind::Transfer };
                let job = Some(Job::new(kind, class, topology.now));
                self.copies.push(Copy { job, pool, ..Copy::pending(site) });
            }
            self.reprieve(site, topology.now);
        }
        self.mend(topology);
        self.queue_for_drives(topology);
        let had_offloaded = self.offloading_rules();
        for index in 0..self.locks.len() {
            self.locks[index].state = self.lock_state(&self.locks[index]);
        }
        if self.offloading_rules().iter().any(|rule| !had_offloaded.contains(rule)) {
            self.offload(|_| true);
        }
        let is_met = |rule| {
            let mut staying = self.locks.iter().filter(|lock| lock.rule == rule && !lock.leaving);
            staying.all(|lock| lock.state == LockState::Ok)
        };
        let leaving = self.locks.iter().filter(|lock| lock.leaving);
        let met: Vec<_> = leaving.map(|lock| lock.rule).filter(|&rule| is_met(rule)).collect();
        self.release(|lock| lock.leaving && met.contains(&lock.rule), topology.now);
        self.rank_repairs(topology);
    }

    /// Gives up a copy that is bound for a volume which is offline or too full, if another volume
    /// of the site could take it. Its lock then gets a new one.
    fn leave_failed_volumes(&mut self, topology: &Topology) {
        let size = self.size;
        let is_stranded = |copy: &Copy| {
            let job = copy
                .job
                .as_ref()
                .filter(|job| job.lease.is_none() && copy.state == CopyState::Pending)?;
            let (own, best) =
                (topology.volume(copy.volume()?)?, topology.roomiest_volume(copy.site)?);
            let is_full = job.attempts > 0
                && own.free_bytes < size.saturating_mul(2)
                && !topology.is_filling(own);
            Some((is_full || own.obstacle(topology.now).is_some()) && best.free_bytes > size)
        };
        self.discard(|copy| is_stranded(copy) == Some(true), topology.now);
    }

    pub fn lock_state(&self, lock: &Lock) -> LockState {
        let state = |pool| {
            let copies = || self.at(lock.site).filter(|copy| copy.serves(pool));
            if copies().any(Copy::is_good) {
                LockState::Ok
            } else if copies().any(|copy| copy.is_live() && copy.job_obstacle().is_none()) {
                LockState::Replicating
            } else {
                LockState::Stuck
            }
        };
        lock.needs().map(state).max().unwrap_or(LockState::Stuck)
    }
}
