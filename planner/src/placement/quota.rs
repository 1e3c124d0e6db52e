//! Whether the quotas have room for a file that has yet to be stored.

use std::collections::BTreeMap;

use tapestead_common::SiteId;

use super::sites::Unfit;
use super::{Budget, Rule};
use crate::Topology;

impl Rule<'_> {
    /// Says whether enough of its sites have quota left for one more file, and takes that from them.
    pub fn charge(&self, size: u64, budget: &mut Budget) -> bool {
        let account = self.wish.account.0;
        let sites = || self.allowed().map(|it| it.site.id);
        let has_room = |&site: &SiteId| budget.lack(account, site, size, 0) != Some(Unfit::Quota);
        let chosen = Vec::from_iter(sites().filter(has_room).take(self.copies()));
        let fits = chosen.len() == self.copies().min(sites().count());
        chosen.into_iter().filter(|_| fits).for_each(|site| budget.spend(account, site, size, 0));
        fits
    }
}

impl Topology {
    /// How much an account may add to its scopes, of `scope_bytes` in all, with no rule, given its quotas and what
    /// it has locked under each. No lock counts such files, so the scopes' size stands in for that.
    pub fn room_without_a_rule(
        &self,
        quotas: &BTreeMap<SiteId, (u64, u64)>,
        scope_bytes: u64,
    ) -> u64 {
        let left = |&(quota, locked): &(u64, u64)| quota.saturating_sub(locked.max(scope_bytes));
        let disks = self.sites.iter().filter(|site| self.roomiest_volume(site.id).is_some());
        disks.map(|site| quotas.get(&site.id).map_or(u64::MAX, left)).max().unwrap_or(u64::MAX)
    }
}
