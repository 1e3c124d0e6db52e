//! Sites, their attributes and their limits.

use std::collections::BTreeMap;

use tapestead_common::wire::*;
use tapestead_common::{RuleId, SiteId, SiteName, Time};
use tapestead_planner::{Site, SiteExpression, Topology, check_attribute};

use super::error::{check_batch, check_seconds, conflict, invalid};
use super::events::About;
use super::judge::Pass;
use super::topology::site_named;
use super::{Catalogue, Result, Sequence, Tx};

const MOST_ATTRIBUTES: usize = 100;

/// Below it, a stream that waits its turn among many would be taken for stalled.
const LEAST_BANDWIDTH: u64 = 100_000;

impl Catalogue {
    pub(crate) fn add_site(&self, site: &NewSite) -> Result<SiteInfo> {
        let attributes =
            site.attributes.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect();
        let change = SiteChange { attributes, ..SiteChange::default() };
        self.alone(|tx| {
            if !tx.insert_site(&site.name)? {
                return Err(conflict(format!(
                    "site {} exists already; change it with `tapestead site set`",
                    site.name
                )));
            }
            tx.change_site(&site.name, &change)
        })
    }

    pub(crate) fn change_site(&self, name: &SiteName, change: &SiteChange) -> Result<SiteInfo> {
        self.alone(|tx| tx.change_site(name, change))
    }

    pub(crate) fn drain(&self, name: &SiteName) -> Result<DrainInfo> {
        self.read(|tx| {
            let topology = tx.topology()?;
            tx.drain(site_named(&topology, name)?, &topology)
        })
    }

    pub(crate) fn sites(&self, expression: Option<&str>) -> Result<Vec<SiteInfo>> {
        let expression: SiteExpression = expression.unwrap_or("*").parse().map_err(invalid)?;
        let topology = self.read(|tx| tx.topology())?;
        Ok(topology.matching(&expression).map(|site| describe(site, &topology)).collect())
    }
}

pub(super) fn describe(site: &Site, topology: &Topology) -> SiteInfo {
    let (reason, free_bytes) = (topology.outage(site.id), topology.free_bytes(site.id));
    let state = if reason.is_some() { SiteState::Offline } else { SiteState::Online };
    let Site { name, kind, attributes, files, bytes, limits, .. } = site.clone();
    SiteInfo {
        name,
        state,
        reason,
        absent: site.is_absent(),
        kind,
        attributes,
        files,
        bytes,
        free_bytes,
        limits,
    }
}

/// The attributes and limits that differ, as they have become.
fn changes(before: &Site, after: &Site) -> Option<String> {
    let facts = |site: &Site| {
        let limits = serde_json::to_value(&site.limits).ok().and_then(|it| it.as_object().cloned());
        let limits = limits.into_iter().flatten().map(|(key, value)| (key, value.to_string()));
        let attributes =
            site.attributes.iter().map(|(key, value)| (format!("attribute {key}"), value.clone()));
        BTreeMap::from_iter(limits.chain(attributes))
    };
    let (old, new) = (facts(before), facts(after));
    let set = new
        .iter()
        .filter(|&(key, value)| old.get(key) != Some(value))
        .map(|(key, value)| format!("{key}={value}"));
    let unset = old.keys().filter(|&key| !new.contains_key(key)).map(|key| format!("no {key}"));
    set.chain(unset).reduce(|all, next| format!("{all}, {next}"))
}

impl Tx<'_, '_> {
    /// Says whether the site is new.
    fn insert_site(&mut self, name: &SiteName) -> Result<bool> {
        let id: SiteId = self.new_id(Sequence::Others)?;
        self.execute(
            "INSERT INTO sites (id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            (id, name.clone()),
        )?;
        if self.execute("INSERT INTO clearings (site_id) SELECT id FROM sites WHERE id = $1", id)?
            == 0
        {
            return Ok(false);
        }
        self.execute("INSERT INTO site_states (site_id) VALUES ($1)", id)?;
        self.record_site_event(EventKind::SiteAdded, id, &format!("site {name} is added"))
            .map(|()| true)
    }

    pub(super) fn record_site_event(
        &mut self,
        kind: EventKind,
        site: SiteId,
        message: &str,
    ) -> Result<()> {
        self.record_event(kind, About { site: Some(site), ..About::default() }, message)
    }

    pub(super) fn change_site(&mut self, name: &SiteName, change: &SiteChange) -> Result<SiteInfo> {
        let before = self.topology()?;
        let Site { id, kind, limits, .. } = site_named(&before, name)?.clone();
        let limits = SiteLimits {
            draining: change.draining.unwrap_or(limits.draining),
            read_only: change.read_only.unwrap_or(limits.read_only),
            largest_file: change.largest_file.unwrap_or(limits.largest_file),
            scopes: change.scopes.clone().unwrap_or(limits.scopes),
            watermarks: change.watermarks.unwrap_or(limits.watermarks),
            bandwidth: change.bandwidth.unwrap_or(limits.bandwidth),
            strays: change.strays.unwrap_or(limits.strays),
            audit_seconds: change.audit_seconds.unwrap_or(limits.audit_seconds),
            audit_rate: change.audit_rate.unwrap_or(limits.audit_rate),
            grace_seconds: change.grace_seconds.unwrap_or(limits.grace_seconds),
        };
        check_seconds("an audit period", limits.audit_seconds)?;
        check_seconds("a grace period", limits.grace_seconds)?;
        check_batch("scopes", limits.scopes.as_ref().map_or(0, Vec::len))?;
        if !limits.read_only && before.volumes.iter().any(|it| it.site == id && it.adopted) {
            return Err(conflict(format!("site {name} has an adopted tree, and stays read-only")));
        } else if limits.watermarks.is_some_and(|it| it.low > it.high) {
            return Err(invalid("the low watermark is above the high one"));
        } else if limits.bandwidth.is_some_and(|it| it < LEAST_BANDWIDTH) {
            return Err(invalid("a bandwidth is at least 100 kB a second"));
        } else if kind == Some(SiteKind::Tape) && change.bandwidth.flatten().is_some() {
            return Err(invalid(
                "a drive that is held back wears its tape, so only a disk site has a bandwidth",
            ));
        } else if limits.audit_rate == Some(0) {
            return Err(invalid(
                "an audit rate is above 0; a period of never stops the rolling audit",
            ));
        } else if change.lost == Some(true) {
            return Err(invalid("a site is declared lost at /v1/losses"));
        }
        if change.lost.is_some() {
            self.take_back_loss(id)?;
        }
        if change.audit_seconds.is_some() || change.audit_rate.is_some() {
            self.execute("UPDATE site_states SET audit_next_at = NULL, audit_even_at = NULL WHERE site_id = $1", id)?;
        }
        self.execute("UPDATE sites SET limits = $2 WHERE id = $1", (id, limits))?;
        self.set_attributes(id, &change.attributes)?;
        let after = self.topology()?;
        let info = describe(site_named(&after, name)?, &after);
        if info.attributes.len() > MOST_ATTRIBUTES {
            return Err(invalid(format!("a site may have {MOST_ATTRIBUTES} attributes")));
        }
        // A round that began under other limits starts again.
        self.execute(
            "UPDATE clearings SET trimming = 0, round_since = NULL WHERE site_id = $1",
            id,
        )?;
        if let Some(news) = changes(site_named(&before, name)?, site_named(&after, name)?) {
            self.record_site_event(
                EventKind::SiteChanged,
                id,
                &format!("site {name} now has {news}"),
            )?;
        }
        self.review_rules_at(id, &before, &after, Pass::HELD).map(|()| info)
    }

    fn set_attributes(
        &mut self,
        site: SiteId,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<()> {
        for (key, value) in changes {
            check_attribute(key, value.as_deref().unwrap_or("true")).map_err(invalid)?;
        }
        self.over("key TEXT", changes.keys().cloned()).execute(
            "DELETE FROM site_attributes WHERE site_id = $1 AND key IN (SELECT key FROM batch)",
            site,
        )?;
        self.over("key TEXT, value TEXT", changes.clone()).execute(
            "INSERT INTO site_attributes (site_id, key, value) SELECT $1, key, value FROM batch WHERE value IS NOT NULL",
            site,
        )?;
        Ok(())
    }

    /// Has the rules with locks at a site that has changed look at them again, if they may have to
    /// move, and wakes whatever may have waited for the change.
    pub(super) fn review_rules_at(
        &mut self,
        site: SiteId,
        before: &Topology,
        after: &Topology,
        pass: Pass,
    ) -> Result<()> {
        let sql = "SELECT rule_id FROM rule_sites WHERE site_id = $1 AND ok + replicating + stuck + leaving > 0";
        let ids: Vec<RuleId> = self.all(sql, site)?;
        for ids in ids.chunks(tapestead_common::limits::BATCH_FILES) {
            for row in self.rule_rows(ids.iter().copied())? {
                let moves =
                    row.planned(before)?.standing(site) != row.planned(after)?.standing(site);
                self.queue(moves.then_some((row.id, pass)))?;
            }
        }
        self.wake_clearings()?;
        self.wake_rules()
    }

    pub(super) fn drain(&mut self, site: &Site, topology: &Topology) -> Result<DrainInfo> {
        let sql =
            "SELECT CAST(COALESCE(SUM(files), 0) AS BIGINT) FROM account_sites WHERE site_id = $1";
        let locks = self.one(sql, site.id)?;
        let has_jobs = |tx: &mut Self| {
            tx.one::<bool>(
                "SELECT EXISTS (SELECT 1 FROM jobs WHERE site_id = $1 AND copy_id IS NOT NULL)",
                site.id,
            )
        };
        let empty = locks == 0 && !self.has_copy(site.id, Time::never())? && !has_jobs(self)?;
        let obstacle = topology
            .site_obstacle(site.id)
            .or(self.clearing(site.id)?.obstacle)
            .or(self.stuck_job(site.id, None)?);
        let (draining, files, bytes) = (site.limits.draining, site.files, site.bytes);
        Ok(DrainInfo {
            site: site.name.clone(),
            draining,
            empty,
            files,
            bytes,
            locks,
            obstacle: obstacle.filter(|_| draining && !empty),
        })
    }

    /// A site that a daemon serves. The first to do so makes it if need be, and decides its kind.
    pub(super) fn serve_site(&mut self, name: &SiteName, kind: SiteKind) -> Result<SiteId> {
        self.insert_site(name)?;
        let sql = "SELECT id, kind FROM sites WHERE name = $1 FOR NO KEY UPDATE";
        let (site, known): (SiteId, Option<SiteKind>) = self.one(sql, name.clone())?;
        match known {
            Some(known) if known == kind => return Ok(site),
            Some(known) => {
                return Err(conflict(format!(
                    "{name} is a {known} site; a {kind} site needs another name"
                )));
            }
            None => {}
        }
        let before = self.topology()?;
        self.execute("UPDATE sites SET kind = $2 WHERE id = $1", (site, kind))?;
        self.execute(
            "INSERT INTO site_attributes (site_id, key, value) VALUES ($1, 'media', $2) ON CONFLICT DO NOTHING",
            (site, kind),
        )?;
        let after = self.topology()?;
        self.review_rules_at(site, &before, &after, Pass::HELD).map(|()| site)
    }
}
