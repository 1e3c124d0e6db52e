//! Rules as users see them.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{Page, RuleInfo, RuleLocks};
use tapestead_common::{Name, RuleId, SiteId, SiteName, VersionId};
use tapestead_planner::{RuleProgress, Topology};

use super::{RULE_ROWS, RuleRow};
use crate::catalogue::status::Obstacles;
use crate::catalogue::{Catalogue, Result, Tx, page};
use crate::sql::fields;

fields!(RuleLocks {
    site: SiteName,
    ok: u64,
    replicating: u64,
    stuck: u64,
    leaving: u64,
    bytes: u64,
    bytes_ok: u64
});

impl Catalogue {
    pub(crate) fn rule(&self, id: RuleId) -> Result<RuleInfo> {
        let rule = self.read(|tx| tx.rule(id))?;
        self.caller.check_rule(rule.name.as_ref(), &rule.account).map(|()| rule)
    }

    pub(crate) fn rules(&self, name: Option<&Name>, after: RuleId) -> Result<Page<RuleInfo>> {
        self.read(|tx| {
            let (name, topology) =
                (name.map(|name| tx.name_row(name)).transpose()?, tx.topology()?);
            let obstacles = tx.site_obstacles(&topology)?;
            let mut page = page(
                tx.rules_after(after, name.map(|row| row.id), &obstacles, &topology)?,
                |rule| rule.id.to_string(),
            );
            page.items.retain(|it| self.caller.check_rule(it.name.as_ref(), &it.account).is_ok());
            Ok(page)
        })
    }
}

impl Tx<'_, '_> {
    pub(in crate::catalogue) fn rule(&mut self, id: RuleId) -> Result<RuleInfo> {
        let (row, topology) = (self.rule_row(id)?, self.topology()?);
        let obstacles = self.site_obstacles(&topology)?;
        self.describe_rule(row, &obstacles, &topology)
    }

    pub(crate) fn rules_after(
        &mut self,
        after: RuleId,
        name: Option<tapestead_common::NameId>,
        obstacles: &Obstacles,
        topology: &Topology,
    ) -> Result<Vec<RuleInfo>> {
        let sql = |condition| {
            format!("{RULE_ROWS} AND r.id > $1 {condition} ORDER BY r.id LIMIT {BATCH_FILES}")
        };
        let rows: Vec<RuleRow> = match name {
            Some(name) => self.all(&sql("AND r.name_id = $2"), (after, name))?,
            None => self.all(&sql(""), after)?,
        };
        rows.into_iter().map(|row| self.describe_rule(row, obstacles, topology)).collect()
    }

    /// One version on which a rule has too few locks, and why.
    pub(crate) fn shortfall(&mut self, rule: RuleId) -> Result<Option<(VersionId, String)>> {
        let sql = "SELECT v.id, n.name || ': ' || s.reason FROM shortfalls s
                   JOIN versions v ON v.id = s.version_id JOIN names n ON n.id = v.name_id
                   WHERE s.rule_id = $1 ORDER BY s.version_id LIMIT 1";
        Ok(self.optional(sql, rule)?)
    }

    fn describe_rule(
        &mut self,
        row: RuleRow,
        obstacles: &Obstacles,
        topology: &Topology,
    ) -> Result<RuleInfo> {
        let totals: Vec<(SiteId, RuleLocks)> = self.all(
            "SELECT s.id, s.name, t.ok, t.replicating, t.stuck, t.leaving, t.bytes, t.bytes_ok
             FROM rule_sites t JOIN sites s ON s.id = t.site_id
             WHERE t.rule_id = $1 AND t.ok + t.replicating + t.stuck + t.leaving > 0 ORDER BY s.name",
            row.id,
        )?;
        let mut obstacle = None;
        for (site, at) in &totals {
            if obstacle.is_none() && at.stuck > 0 {
                obstacle = self.stuck_job(*site, Some(row.id))?;
            }
            let pools =
                topology.route(*site, row.options.storage_class.as_ref()).iter().copied().map(Some);
            let barred = pools.chain([None]).find_map(|pool| obstacles.get(&(*site, pool)));
            obstacle = obstacle.or_else(|| barred.filter(|_| at.replicating > 0).cloned());
        }
        let locks: Vec<_> = totals.into_iter().map(|it| it.1).collect();
        let applying = self.one(
            "SELECT EXISTS (SELECT 1 FROM passes WHERE rule_id = $1 AND kind <> 'repair')",
            row.id,
        )?;
        let (shortfall, stuck_for) =
            (self.shortfall(row.id)?.map(|it| it.1), row.stuck_for(self.now));
        let (state, reason) =
            RuleProgress { applying, shortfall, locks: &locks, obstacle, stuck_for }.judge();
        let RuleRow {
            id,
            copies,
            sites,
            options,
            locked,
            lifetime_seconds,
            expires_at,
            created_at,
            ..
        } = row;
        let (name, default, account) =
            (row.name.map(|it| it.1), row.default.map(|it| it.0), row.account.1);
        Ok(RuleInfo {
            id,
            name,
            default,
            copies,
            sites,
            account,
            locked,
            lifetime_seconds,
            expires_at,
            options,
            state,
            reason,
            applying,
            created_at,
            locks,
        })
    }
}
