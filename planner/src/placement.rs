//! Where a rule puts its locks, and where an upload lands.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use tapestead_common::{RuleId, SiteId};

use crate::{Copy, Holding, Lock, LockState, Site, SiteExpression, Topology};

/// A rule as it stands for one batch of files.
#[derive(Debug, Clone)]
pub struct Rule {
    pub id: RuleId,
    copies: usize,
    /// The matching sites and whether each is online, the roomiest first.
    candidates: Vec<(SiteId, bool)>,
    /// Where the rule has locks already. A dataset is kept together.
    used: BTreeSet<SiteId>,
}

impl Topology {
    pub fn matching<'a>(
        &'a self,
        expression: &'a SiteExpression,
    ) -> impl Iterator<Item = &'a Site> {
        self.sites.iter().filter(|site| expression.matches(site.name.as_str(), &site.attributes))
    }

    /// The site for an upload of `bytes`: one that a rule wants, else the one with most room.
    pub fn landing_site(&self, rules: &[Rule], bytes: u64) -> Option<SiteId> {
        self.best_disk_site(|site| {
            let matched = |rule: &Rule| rule.candidates.iter().any(|&(id, _)| id == site.id);
            let used = |rule: &Rule| rule.used.contains(&site.id);
            (self.free_bytes(site.id) >= bytes, rules.iter().any(used), rules.iter().any(matched))
        })
    }
}

impl Rule {
    pub fn new(
        id: RuleId,
        copies: u32,
        sites: &SiteExpression,
        used: BTreeSet<SiteId>,
        topology: &Topology,
    ) -> Self {
        let online = |site: &Site| (site.id, topology.outage(site.id).is_none());
        let mut candidates: Vec<_> = topology.matching(sites).map(online).collect();
        candidates.sort_by_cached_key(|&(site, _)| Reverse(topology.room_rank(site)));
        Self { id, copies: copies as usize, candidates, used }
    }

    /// Adds the locks that `holding` lacks. Says whether it has them all now.
    pub fn place(&mut self, holding: &mut Holding) -> bool {
        let held =
            |holding: &Holding| holding.locks.iter().filter(|lock| lock.rule == self.id).count();
        while held(holding) < self.copies {
            let free =
                |site| !holding.locks.iter().any(|lock| (lock.rule, lock.site) == (self.id, site));
            let rank = |&&(site, online): &&(SiteId, bool)| {
                let (good, coming) =
                    (holding.at(site).any(Copy::is_good), holding.lock_at(site).is_some());
                (good, online, coming, self.used.contains(&site))
            };
            let open = self.candidates.iter().filter(|&&(site, _)| free(site));
            let Some(&(site, _)) = open.rev().max_by_key(rank) else { return false };
            holding.locks.push(Lock { rule: self.id, site, state: LockState::Replicating });
            self.used.insert(site);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::*;

    fn rule(copies: u32, sites: &str, topology: &Topology) -> Rule {
        Rule::new(RuleId(9), copies, &sites.parse().unwrap(), BTreeSet::new(), topology)
    }

    fn placed(rule: &mut Rule, mut holding: Holding) -> (bool, Vec<SiteId>) {
        let complete = rule.place(&mut holding) & rule.place(&mut holding);
        (complete, holding.locks.iter().map(|lock| lock.site).collect())
    }

    #[test]
    fn a_site_that_has_the_file_comes_first_and_no_site_comes_twice() {
        let place =
            |copies| placed(&mut rule(copies, "media=disk", &topology()), holding(&[DISK2], &[]));
        assert_eq!(place(1), (true, vec![DISK2]));
        assert_eq!(place(2), (true, vec![DISK2, DISK1]));
        assert_eq!(place(3), (false, vec![DISK2, DISK1]));
    }

    #[test]
    fn later_files_follow_the_first_unless_its_site_is_offline() {
        let mut topology = topology();
        let mut following = rule(1, "media=disk", &topology);
        placed(&mut following, holding(&[DISK2], &[]));
        assert_eq!(placed(&mut following, holding(&[TAPE], &[])).1, [DISK2]);

        topology.volumes[1].agent.seen_at = None;
        let mut leaving = Rule { used: following.used, ..rule(1, "media=disk", &topology) };
        assert_eq!(placed(&mut leaving, holding(&[TAPE], &[])).1, [DISK1]);
    }

    #[test]
    fn an_upload_lands_where_a_rule_wants_it_or_else_where_there_is_most_room() {
        let mut topology = topology();
        assert_eq!(topology.landing_site(&[], 0), Some(DISK1));
        assert_eq!(topology.landing_site(&[rule(1, "disk2|tape", &topology)], 0), Some(DISK2));
        topology.volumes[1].free_bytes += GIB;
        assert_eq!(topology.landing_site(&[], 0), Some(DISK2));
        topology.volumes.iter_mut().for_each(|volume| volume.fault = Some("gone".into()));
        assert_eq!(topology.landing_site(&[], 0), None);
    }
}
