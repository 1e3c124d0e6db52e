//! Refusing the files that a quota has no room for, where a client asks for that.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use tapestead_common::SiteId;
use tapestead_common::units::show_size;
use tapestead_planner::Topology;

use super::{Files, coming_subject};
use crate::catalogue::judge::{Coverage, Placer};
use crate::catalogue::{Result, Tx};

impl Tx<'_, '_> {
    /// For each file, why there is no room for it. Uploads that are under way do not count yet.
    pub(super) fn excesses(
        &mut self,
        files: &Files<'_>,
        coverage: &Coverage,
        topology: &Topology,
    ) -> Result<Vec<Option<String>>> {
        if !self.one::<bool>("SELECT EXISTS (SELECT 1 FROM quotas)", ())? {
            return Ok(vec![None; files.len()]);
        }
        let (mut placer, mut rooms) = (Placer::new(topology, None), BTreeMap::new());
        let mut excesses = Vec::new();
        for (file, row) in files {
            let (size, covers) = (file.stat.size, coverage.covers.of(&coming_subject(row)));
            let mut short = None;
            for row in covers.iter().filter_map(|it| coverage.rules.get(&it.rule)) {
                if !placer.rule(self, row)?.charge(size, &mut placer.budget) {
                    short = Some(row.account.1.clone());
                }
            }
            if covers.is_empty() {
                let (account, name) = self.owner_of(Some(file.name.scope()))?;
                let room = match rooms.entry(account) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(new) => {
                        let sql = "SELECT q.site_id, q.bytes, COALESCE(u.bytes, 0) FROM quotas q
                                   LEFT JOIN account_sites u ON u.account_id = q.account_id AND u.site_id = q.site_id
                                   WHERE q.account_id = $1";
                        let quotas = BTreeMap::<SiteId, _>::from_iter(self.all(sql, account)?);
                        let sql = "SELECT CAST(SUM(bytes) AS BIGINT) FROM scopes WHERE id = $1 OR owner_id = $2";
                        let bytes = self.one(sql, (row.scope, account))?;
                        new.insert(topology.room_without_a_rule(&quotas, bytes))
                    }
                };
                match room.checked_sub(size) {
                    Some(left) => *room = left,
                    None => short = Some(name),
                }
            }
            excesses.push(short.map(|account| {
                format!(
                    "account {account} has no quota left for {}; see `tapestead account show {account}`",
                    show_size(size)
                )
            }));
        }
        Ok(excesses)
    }
}
