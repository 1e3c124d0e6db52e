//! Sites and their attributes.

use std::collections::BTreeMap;

use tapestead_common::wire::{NewSite, SiteChange, SiteInfo, SiteKind, SiteState};
use tapestead_common::{SiteId, SiteName};
use tapestead_planner::{Site, SiteExpression, Topology, check_attribute};

use super::error::{conflict, invalid};
use super::topology::site_named;
use super::{Catalogue, Result, Sequence, Tx};

const MOST_ATTRIBUTES: usize = 100;

impl Catalogue {
    pub(crate) fn add_site(&self, site: &NewSite) -> Result<SiteInfo> {
        let attributes =
            site.attributes.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect();
        self.write(|tx| {
            if !tx.insert_site(&site.name)? {
                return Err(conflict(format!(
                    "site {} exists already; change it with `tapestead site set`",
                    site.name
                )));
            }
            tx.set_attributes(&site.name, &attributes)
        })
    }

    pub(crate) fn change_site(&self, name: &SiteName, change: &SiteChange) -> Result<SiteInfo> {
        self.write(|tx| tx.set_attributes(name, &change.attributes))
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
    let Site { name, kind, attributes, files, bytes, .. } = site.clone();
    SiteInfo { name, state, reason, kind, attributes, files, bytes, free_bytes }
}

impl Tx<'_, '_> {
    /// Says whether the site is new.
    fn insert_site(&mut self, name: &SiteName) -> Result<bool> {
        let id: SiteId = self.new_id(Sequence::Others)?;
        Ok(self.execute(
            "INSERT INTO sites (id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING",
            (id, name.clone()),
        )? > 0)
    }

    fn set_attributes(
        &mut self,
        name: &SiteName,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<SiteInfo> {
        let site = site_named(&self.topology()?, name)?.id;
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
        self.reapply_short_rules()?;
        let topology = self.topology()?;
        let info = describe(site_named(&topology, name)?, &topology);
        if info.attributes.len() > MOST_ATTRIBUTES {
            return Err(invalid(format!("a site may have {MOST_ATTRIBUTES} attributes")));
        }
        Ok(info)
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
        self.execute("UPDATE sites SET kind = $2 WHERE id = $1", (site, kind))?;
        self.execute(
            "INSERT INTO site_attributes (site_id, key, value) VALUES ($1, 'media', $2) ON CONFLICT DO NOTHING",
            (site, kind),
        )?;
        self.reapply_short_rules()?;
        Ok(site)
    }
}
