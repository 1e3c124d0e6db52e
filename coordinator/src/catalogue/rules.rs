//! Rules, as users add, see and remove them. The judge does the work that follows.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{NewRule, Page, RuleInfo, RuleLocks, RulePreview};
use tapestead_common::{Name, RuleId, SiteId, Time};
use tapestead_planner::{RuleProgress, SiteExpression, Topology, check_rule};

use super::error::{conflict, invalid, not_found};
use super::judge::Phase;
use super::listing::page;
use super::names::NameId;
use super::status::Backlog;
use super::topology::site_name;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

fields! {
    struct RuleRow { id: RuleId, name: Name, copies: u32, sites: String, phase: Phase, short: bool, created_at: Time }
}

impl Catalogue {
    pub(crate) fn preview_rule(&self, rule: &NewRule) -> Result<RulePreview> {
        self.read(|tx| {
            let (name, preview) = tx.preview_rule(rule)?;
            tx.refuse_duplicate(name, rule).map(|()| preview)
        })
    }

    pub(crate) fn add_rule(&self, rule: &NewRule) -> Result<RuleInfo> {
        let (name, preview) = self.read(|tx| tx.preview_rule(rule))?;
        self.write(|tx| {
            tx.lock_names([name])?;
            tx.refuse_duplicate(name, rule)?;
            let (id, now) = (tx.new_id(Sequence::Rules)?, tx.now);
            tx.execute(
                "INSERT INTO rules (id, name_id, copies, sites, phase, created_at) VALUES ($1, $2, $3, $4, $5, $6)",
                (id, name, preview.copies, preview.sites.clone(), Phase::Applying, now),
            )?;
            tx.rule(id)
        })
    }

    pub(crate) fn rule(&self, id: RuleId) -> Result<RuleInfo> {
        self.read(|tx| tx.rule(id))
    }

    pub(crate) fn rules(&self, name: Option<&Name>, after: RuleId) -> Result<Page<RuleInfo>> {
        self.read(|tx| {
            let name = name.map(|name| tx.find_name(name)).transpose()?.map(|row| row.id);
            let topology = tx.topology()?;
            let backlog = tx.backlog(&topology)?;
            Ok(page(tx.rules_after(after, name, BATCH_FILES, &topology, &backlog)?, |rule| {
                rule.id.to_string()
            }))
        })
    }

    /// Returns the rule as it was. Its locks go in the background; no copy goes with them.
    pub(crate) fn remove_rule(&self, id: RuleId) -> Result<RuleInfo> {
        self.write(|tx| {
            let rule = tx.rule(id)?;
            let name = tx.one(
                "UPDATE rules SET phase = $2 WHERE id = $1 RETURNING name_id",
                (id, Phase::Removing),
            )?;
            // Whoever is adding this rule's locks finishes first, and so the judge finds them all.
            tx.lock_names([name])?;
            tx.execute("UPDATE rules SET short = 0 WHERE id = $1", id)?;
            Ok(rule)
        })
    }
}

impl Tx<'_, '_> {
    fn preview_rule(&mut self, rule: &NewRule) -> Result<(NameId, RulePreview)> {
        let expression: SiteExpression = rule.sites.parse().map_err(invalid)?;
        if rule.copies == 0 {
            return Err(invalid("a rule asks for at least one copy"));
        }
        let (row, topology) = (self.find_name(&rule.name)?, self.topology()?);
        let (files, bytes, largest) = match row.version {
            Some(version) => self.one("SELECT 1, size, size FROM versions WHERE id = $1", version)?,
            None => self.one(
                "SELECT files, bytes, (
                     SELECT COALESCE(MAX(v.size), 0) FROM members m JOIN names n ON n.id = m.name_id
                     JOIN versions v ON v.id = n.version_id
                     WHERE m.dataset_id = $1 AND d.bytes > (SELECT MIN(COALESCE(capacity_bytes, room_bytes)) / 2 FROM tapes))
                 FROM names d WHERE id = $1",
                row.id,
            )?,
        };
        let matching: Vec<_> = topology.matching(&expression).collect();
        check_rule(rule.copies, &matching, largest, &topology).map_err(conflict)?;
        let matching_sites = matching.iter().map(|site| site.name.clone()).collect();
        let sites = rule.sites.trim().to_owned();
        Ok((
            row.id,
            RulePreview {
                name: row.name,
                copies: rule.copies,
                sites,
                matching_sites,
                files,
                bytes,
            },
        ))
    }

    fn refuse_duplicate(&mut self, name: NameId, rule: &NewRule) -> Result<()> {
        let sql = "SELECT id, sites FROM rules WHERE name_id = $1 AND copies = $2 AND phase <> 'removing'";
        let alike: Vec<(RuleId, String)> = self.all(sql, (name, rule.copies))?;
        let meaning = |text: &str| text.parse::<SiteExpression>().ok();
        match alike.iter().find(|(_, sites)| meaning(sites) == meaning(&rule.sites)) {
            Some((id, _)) => Err(conflict(format!(
                "rule {id} asks for that already; see `tapestead rule show {id}`"
            ))),
            None => Ok(()),
        }
    }

    fn rule(&mut self, id: RuleId) -> Result<RuleInfo> {
        let topology = self.topology()?;
        let backlog = self.backlog(&topology)?;
        let next =
            self.rules_after(RuleId(id.0.saturating_sub(1)), None, 1, &topology, &backlog)?.pop();
        next.filter(|rule| rule.id == id)
            .ok_or_else(|| not_found(format!("there is no rule {id}; see `tapestead rule ls`")))
    }

    pub(super) fn rules_after(
        &mut self,
        after: RuleId,
        name: Option<NameId>,
        limit: usize,
        topology: &Topology,
        backlog: &Backlog,
    ) -> Result<Vec<RuleInfo>> {
        let rows: Vec<RuleRow> = self.all(
            "SELECT r.id, n.name, r.copies, r.sites, r.phase, r.short, r.created_at
             FROM rules r JOIN names n ON n.id = r.name_id
             WHERE r.id > $1 AND r.name_id = COALESCE($2, r.name_id) AND r.phase <> 'removing'
             ORDER BY r.id LIMIT $3",
            (after, name, limit),
        )?;
        rows.into_iter().map(|row| self.describe_rule(row, topology, backlog)).collect()
    }

    fn describe_rule(
        &mut self,
        row: RuleRow,
        topology: &Topology,
        backlog: &Backlog,
    ) -> Result<RuleInfo> {
        let totals: Vec<(SiteId, u64, u64, u64, u64, u64)> = self.all(
            "SELECT site_id, ok, replicating, stuck, bytes, bytes_ok FROM rule_sites
             WHERE rule_id = $1 AND ok + replicating + stuck > 0",
            row.id,
        )?;
        let (mut locks, mut obstacle) = (Vec::new(), None);
        for (site, ok, replicating, stuck, bytes, bytes_ok) in totals {
            if obstacle.is_none() && stuck > 0 {
                obstacle = self.stuck_job(site, Some(row.id))?;
            }
            obstacle = obstacle.or_else(|| backlog.obstacle_at(site).filter(|_| replicating > 0));
            locks.push(RuleLocks {
                site: site_name(topology, site)?,
                ok,
                replicating,
                stuck,
                bytes,
                bytes_ok,
            });
        }
        locks.sort_by(|a, b| a.site.cmp(&b.site));
        let RuleRow { id, name, copies, sites, phase, short, created_at } = row;
        let (state, reason) =
            RuleProgress { applying: phase == Phase::Applying, short, locks: &locks, obstacle }
                .judge();
        Ok(RuleInfo { id, name, copies, sites, state, reason, created_at, locks })
    }
}
