//! Where a rule puts its locks, and where an upload lands.
//!
//! Sites that are unfit are dropped, the rest are ranked, and the first N are taken. That is done
//! once for a group of files, and then for each file, which follows its group where it can. The draw
//! depends on nothing but the ids of the group or the version, so a dry run foresees it.

mod flaws;
mod landing;
mod quota;
mod reasons;
mod sites;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

pub use sites::Budget;
use sites::{Candidate, Unfit};
use tapestead_common::wire::{RuleOptions, SiteLimits};
use tapestead_common::{AccountId, AccountName, RuleId, SiteId};

use crate::rule::{PATIENCE_WITH_FAILURES, PATIENCE_WITH_OUTAGES};
use crate::{Copy, ExpressionError, Holding, Lock, LockState, Terms, Topology};

/// What a rule asks for.
#[derive(Debug, Clone)]
pub struct Wish {
    pub id: RuleId,
    pub copies: u32,
    pub sites: String,
    pub account: (AccountId, AccountName),
    pub options: RuleOptions,
}

/// A rule as it stands for one batch of files.
#[derive(Debug, Clone)]
pub struct Rule<'t> {
    pub wish: Wish,
    stuck_for: Duration,
    /// Every site of the archive.
    candidates: Vec<Candidate<'t>>,
    topology: &'t Topology,
}

tapestead_common::words! {
    /// Why a site was chosen.
    pub enum Merit {
        Needed = "needed",
        Preferred = "preferred",
        HeldMost = "held_most",
        HeldFile = "held_file",
        Drawn = "drawn",
    }
}

/// The sites of files that are kept together, the first choice first.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Group(pub Vec<(SiteId, Merit)>);

/// How large a group is, and how much of it each site has or is getting.
#[derive(Debug, Clone, Default)]
pub struct Survey {
    pub bytes: u64,
    /// Bytes, then files.
    pub held: BTreeMap<SiteId, (u64, u64)>,
}

/// How a site stands for one file. The fields are in the order of their weight.
#[derive(PartialEq, PartialOrd)]
struct Rank {
    prospect: Prospect,
    locked_and_good: bool,
    locked: bool,
    in_group: Option<Reverse<usize>>,
    preferred: bool,
    good: bool,
    coming: bool,
    draw: f64,
}

#[derive(PartialEq, PartialOrd)]
enum Prospect {
    /// It is offline, and has no lock yet.
    Blocked,
    /// It has a lock, and the copy does not come.
    Failing,
    Fair,
}

impl Group {
    fn place_of(&self, site: SiteId) -> Option<usize> {
        self.0.iter().position(|&(id, _)| id == site)
    }
}

impl<'t> Rule<'t> {
    pub fn new(
        wish: Wish,
        stuck_for: Duration,
        topology: &'t Topology,
    ) -> Result<Self, ExpressionError> {
        Ok(Self { candidates: sites::candidates(&wish, topology)?, wish, stuck_for, topology })
    }

    fn copies(&self) -> usize {
        self.wish.copies as usize
    }

    /// Whether it may have locks at a site.
    pub fn allows(&self, site: SiteId) -> bool {
        self.allowed().any(|it| it.site.id == site)
    }

    /// All about a site that its locks there depend on.
    pub fn standing(&self, site: SiteId) -> impl PartialEq + use<'t> {
        let it = self.allowed().find(|it| it.site.id == site);
        it.map(|it| {
            let SiteLimits { read_only, largest_file, scopes, .. } = &it.site.limits;
            (it.spread, read_only, largest_file, scopes, it.closed, it.route)
        })
    }

    /// Whether there are more sites for it than it needs.
    pub fn has_a_choice(&self) -> bool {
        self.allowed().count() > self.copies()
    }

    /// No file up to this size is too large for any of its sites.
    pub fn smallest_limit(&self) -> u64 {
        self.allowed().map(Candidate::safe_size).min().unwrap_or(u64::MAX)
    }

    fn allowed(&self) -> impl Iterator<Item = &Candidate<'t>> {
        self.candidates.iter().filter(|it| it.unfit.is_none())
    }

    /// The first N, no two of which have the same value of the attribute that is spread over.
    fn first<'a, R: PartialOrd>(
        &self,
        mut ranked: Vec<(R, &'a Candidate<'t>)>,
    ) -> Vec<(R, &'a Candidate<'t>)> {
        ranked.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
        let mut taken: Vec<(R, &Candidate<'t>)> = Vec::new();
        for (rank, candidate) in ranked {
            if taken.len() < self.copies()
                && !taken.iter().any(|(_, it)| it.clashes_with(candidate))
            {
                taken.push((rank, candidate));
            }
        }
        taken
    }

    pub fn lacks_sites(&self, group: &Group) -> bool {
        let chosen = self.allowed().filter(|it| group.place_of(it.site.id).is_some());
        self.first(chosen.map(|it| ((), it)).collect()).len() < self.copies()
    }

    /// Adds the sites that a group lacks, from those that can take all of it.
    pub fn choose(
        &self,
        group: &mut Group,
        seed: i64,
        scope: &str,
        survey: &Survey,
        budget: &Budget,
    ) {
        let held = |it: &Candidate<'_>| survey.held.get(&it.site.id).copied().unwrap_or_default();
        let rank = |it: &Candidate<'t>| {
            let earlier = group.place_of(it.site.id).map(Reverse);
            let fits = earlier.is_some() || self.group_misfit(it, scope, survey, budget).is_none();
            fits.then(|| (earlier, !it.blocked, it.preferred, held(it), it.draw(seed)))
        };
        let ranked = self.allowed().filter_map(|it| Some((rank(it)?, it))).collect();
        for ((earlier, ..), it) in self.first(ranked) {
            let merit = it.merit((held(it).1 > 0).then_some(Merit::HeldMost));
            group.0.extend(earlier.is_none().then_some((it.site.id, merit)));
        }
    }

    fn group_misfit(
        &self,
        it: &Candidate<'_>,
        scope: &str,
        survey: &Survey,
        budget: &Budget,
    ) -> Option<Unfit> {
        let missing =
            survey.bytes.saturating_sub(survey.held.get(&it.site.id).map_or(0, |it| it.0));
        let refusal = it.refusal(scope, 0).filter(|_| missing > 0);
        refusal.or_else(|| budget.lack(self.wish.account.0, it.site.id, survey.bytes, missing))
    }

    fn misfit(
        &self,
        it: &Candidate<'_>,
        holding: &Holding,
        scope: &str,
        budget: &Budget,
    ) -> Option<Unfit> {
        let (site, size) = (it.site.id, holding.size);
        let unwilling = || it.refusal(scope, size).filter(|_| !holding.at(site).any(Copy::is_good));
        let lack = || {
            let missing = if holding.at(site).any(Copy::is_live) { 0 } else { size };
            let lack = budget.lack(self.wish.account.0, site, size, missing);
            lack.filter(|_| holding.lock_of(self.wish.id, site).is_none())
        };
        it.unfit.or_else(unwilling).or_else(lack)
    }

    /// Whether a lock's copy does not come, and another site may do better.
    fn is_failing(&self, lock: &Lock, it: &Candidate<'_>, holding: &Holding) -> bool {
        let is_source = |copy: &Copy| {
            copy.obstacle(self.topology).is_none()
                && holding.may_copy(copy, lock.site, self.topology)
        };
        match holding.lock_state(lock) {
            LockState::Ok => false,
            _ if lock.leaving => true,
            _ if it.blocked => self.stuck_for >= PATIENCE_WITH_OUTAGES,
            LockState::Stuck => {
                self.stuck_for >= PATIENCE_WITH_FAILURES && holding.good().any(is_source)
            }
            LockState::Replicating => false,
        }
    }

    fn rank(&self, it: &Candidate<'_>, holding: &Holding, group: &Group) -> Rank {
        let site = it.site.id;
        let (lock, good) =
            (holding.lock_of(self.wish.id, site), holding.at(site).any(Copy::is_good));
        Rank {
            prospect: match lock {
                Some(lock) if self.is_failing(lock, it, holding) => Prospect::Failing,
                None if it.blocked && !good => Prospect::Blocked,
                _ => Prospect::Fair,
            },
            locked_and_good: lock.is_some() && good,
            locked: lock.is_some_and(|lock| !lock.leaving),
            in_group: group.place_of(site).map(Reverse),
            preferred: it.preferred,
            good,
            coming: holding.at(site).any(Copy::is_live) || holding.lock_at(site).is_some(),
            draw: it.draw(holding.version.0),
        }
    }

    /// Makes the rule's locks on `holding` what they should be. A site that is new to the group
    /// joins it, so that the files which cannot follow the first choice stay together too.
    pub fn place(
        &self,
        holding: &mut Holding,
        scope: &str,
        group: &mut Group,
        budget: &mut Budget,
    ) {
        let Wish { id, account: (account, _), ref options, .. } = self.wish;
        let fit = self.allowed().filter(|it| self.misfit(it, holding, scope, budget).is_none());
        let chosen = self.first(fit.map(|it| (self.rank(it, holding, group), it)).collect());
        let mut lacking = self.copies() - chosen.len();
        holding.shortfalls.retain(|&(rule, _)| rule != id);
        if lacking > 0 {
            let reason = self.shortfall(|it| self.misfit(it, holding, scope, budget));
            holding.shortfalls.push((id, reason));
        }

        let mut dropped = Vec::new();
        for index in 0..holding.locks.len() {
            let lock = &holding.locks[index];
            let Some(it) =
                self.candidates.iter().find(|it| (id, it.site.id) == (lock.rule, lock.site))
            else {
                continue;
            };
            let good = holding.lock_state(lock) == LockState::Ok;
            // A good copy that nothing can replace keeps its lock. A failing one keeps it for a
            // while, or the site would be chosen again.
            let stays = chosen.iter().any(|(_, it)| it.site.id == lock.site);
            let stands_in = !stays && good && lacking > 0;
            lacking -= usize::from(stands_in);
            let failing = || {
                self.misfit(it, holding, scope, budget).is_none()
                    && self.is_failing(lock, it, holding)
            };
            dropped.extend((!stays && !good && !failing()).then_some(lock.site));
            holding.locks[index].leaving = !stays && !stands_in;
        }
        for (rank, it) in chosen {
            let site = it.site.id;
            if holding.lock_of(id, site).is_some() {
                continue;
            }
            let held = (rank.good || rank.coming).then_some(Merit::HeldFile);
            let own = if self.has_a_choice() { it.merit(held) } else { Merit::Needed };
            let merit = group.0.iter().find(|it| it.0 == site).map_or(own, |it| it.1);
            group.0.extend(rank.in_group.is_none().then_some((site, merit)));
            budget.spend(account, site, holding.size, if rank.coming { 0 } else { holding.size });
            holding.locks.push(Lock::new(id, site, merit, Terms::new(account, options)));
        }
        holding.release(|lock| lock.rule == id && dropped.contains(&lock.site), self.topology.now);
    }
}
