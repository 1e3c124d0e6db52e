//! An audit that was asked for. It has a part for each volume and tape site, and always ends: a copy
//! that is out of reach is counted as such and passed over.

use std::collections::BTreeMap;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::{AuditId, CopyId, NameId, SiteId, Time, VersionId, VolumeId};
use tapestead_planner::Topology;

use super::Tally;
use crate::catalogue::error::check_batch;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::topology::site_named;
use crate::catalogue::walk::{MET, Met};
use crate::catalogue::{Catalogue, Result, Sequence, Tx};

/// Enough large files for an agent to read several at once.
const CLAIM_BYTES: u64 = 4 << 30;
const AUDITS_KEPT: i64 = 1000;

impl Catalogue {
    pub(crate) fn start_audit(&self, NewAudit { name, sites }: &NewAudit) -> Result<AuditInfo> {
        check_batch("sites", sites.len())?;
        let id = self.write(|tx| {
            let topology = tx.topology()?;
            let name = name.as_ref().map(|name| tx.find_name(name)).transpose()?.map(|row| row.id);
            let named = sites
                .iter()
                .map(|name| Ok(site_named(&topology, name)?.id))
                .collect::<Result<Vec<_>>>()?;
            let (id, now): (AuditId, _) = (tx.new_id(Sequence::Audits)?, tx.now);
            tx.execute(
                "DELETE FROM audits WHERE id <= $1 AND ended_at IS NOT NULL",
                id.0 - AUDITS_KEPT,
            )?;
            tx.execute(
                "INSERT INTO audits (id, name_id, started_at) VALUES ($1, $2, $3)",
                (id, name, now),
            )?;
            for site in
                topology.sites.iter().filter(|it| named.is_empty() || named.contains(&it.id))
            {
                if !tx.has_copy(site.id, Time::never())? {
                    continue;
                }
                let volumes =
                    topology.volumes.iter().filter(|it| it.site == site.id).map(|it| it.id.0);
                let media = volumes.chain((site.kind == Some(SiteKind::Tape)).then_some(site.id.0));
                tx.over("id BIGINT", media).execute(
                    "INSERT INTO audit_parts SELECT id, $1, $2, '' FROM batch",
                    (id, site.id),
                )?;
            }
            tx.record_audit_event(id, "has begun").map(|()| id)
        })?;
        self.tend_audits()?;
        self.audit(id)
    }

    /// Does what no agent will: walks the tape sites and the volumes that are offline, and gives up
    /// readings that cannot be done. Says whether there may be more to do at once.
    pub(in crate::catalogue) fn tend_audits(&self) -> Result<bool> {
        let sql = "SELECT id FROM audits WHERE ended_at IS NULL ORDER BY id LIMIT $1";
        let (running, mut more): (Vec<AuditId>, _) =
            (self.read(|tx| Ok(tx.all(sql, BATCH_FILES)?))?, false);
        if running.is_empty() {
            return Ok(false);
        }
        let cursors = |tx: &mut Tx<'_, '_>| {
            Ok(tx.all::<(i64, AuditId, String)>(
                "SELECT medium_id, audit_id, after FROM audit_parts ORDER BY 1, 2",
                (),
            )?)
        };
        let (mut before, topology) = self.read(|tx| Ok((cursors(tx)?, tx.topology()?)))?;
        let is_unattended = |it: &(i64, AuditId, String)| {
            topology.volume(VolumeId(it.0)).is_none_or(|it| it.obstacle(topology.now).is_some())
        };
        before.retain(is_unattended);
        for medium in before.chunk_by(|a, b| a.0 == b.0).map(|parts| parts[0].0) {
            self.write(|tx| {
                tx.topology().and_then(|topology| tx.advance_audit(medium, None, &topology))
            })?;
        }
        for id in running {
            if self.read(|tx| {
                Ok(tx.is_audit_done(id)? || !tx.stranded_readings(id, &topology)?.is_empty())
            })? {
                more |= self.write(|tx| tx.give_up_readings(id))?;
            }
        }
        Ok(more || !self.read(cursors)?.into_iter().filter(is_unattended).eq(before))
    }
}

impl Tx<'_, '_> {
    /// The next copies on a medium, each with the cursor that follows it.
    fn audited_copies(
        &mut self,
        name: Option<NameId>,
        site: SiteId,
        after: &str,
    ) -> Result<Page<(String, Met)>> {
        let Some(row) = self.name_rows(name)?.pop() else {
            return self.walk_copies(site, None, after);
        };
        let Page { items: files, next } = self.files_of(&row, after)?;
        let sql = format!(
            "SELECT {MET} FROM batch JOIN versions v ON v.id = batch.id JOIN copies c ON c.version_id = v.id WHERE c.site_id + 0 = $1"
        );
        let copies: Vec<Met> =
            self.over("id BIGINT", files.iter().map(|it| it.1.version)).all(&sql, site)?;
        let names =
            BTreeMap::from_iter(files.into_iter().map(|(_, file)| (file.version, file.name)));
        let mut items = Vec::from_iter(
            copies.into_iter().filter_map(|met| Some((names.get(&met.version)?.to_string(), met))),
        );
        items.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(Page { items, next })
    }

    /// Takes the oldest part of a medium one batch on, and leases that to `daemon` if there is one.
    pub(super) fn advance_audit(
        &mut self,
        medium: i64,
        daemon: Option<i64>,
        topology: &Topology,
    ) -> Result<Option<AuditClaim>> {
        let sql = "SELECT p.audit_id, a.name_id, p.site_id, p.after FROM audit_parts p JOIN audits a ON a.id = p.audit_id
                   WHERE p.medium_id = $1 ORDER BY p.audit_id LIMIT 1 FOR NO KEY UPDATE OF p";
        let Some((audit, name, site, after)) =
            self.optional::<(AuditId, _, _, String)>(sql, medium)?
        else {
            return Ok(None);
        };
        let Page { items, mut next } = self.audited_copies(name, site, &after)?;
        let (items, mut bytes) =
            (Vec::from_iter(items.into_iter().filter(|it| it.1.medium == medium)), 0);
        let fits = |(key, met): &&(String, Met)| {
            bytes += met.size;
            daemon.is_none() || bytes <= CLAIM_BYTES || *key == items[0].0
        };
        let mut end = items.iter().take_while(fits).count();

        let mut ledger = Ledger::open(self, items[..end].iter().map(|it| it.1.version))?;
        // It goes on from a copy that another audit waits for once that has its verdict.
        let is_taken = |(_, it): &&(String, Met)| {
            ledger
                .holdings
                .get(&it.version)
                .and_then(|holding| holding.audit_of(it.copy))
                .is_some_and(|it| it != audit)
        };
        if let Some((stop, _)) = items[..end].iter().find(is_taken).or(items.get(end)) {
            end = items.iter().take_while(|it| it.0 != *stop).count();
            next = Some(items[..end].last().map_or(after, |it| it.0.clone()));
        }
        let (mut tally, mut taken) = (Tally::default(), Vec::new());
        for &(_, Met { version, copy, .. }) in &items[..end] {
            let Some(holding) = ledger.holdings.get_mut(&version) else { continue };
            match holding.audit_obstacle(copy, topology) {
                Some(reason) => tally.pass_over(audit, holding.is_damaged(copy), reason),
                None => {
                    holding.audit(copy, audit, self.now);
                    taken.push((version, copy));
                }
            }
        }
        let claim = self.lease_readings(ledger, taken, daemon, topology)?;
        let this = "medium_id = $1 AND audit_id = $2";
        match next {
            Some(next) => self.execute(
                &format!("UPDATE audit_parts SET after = $3 WHERE {this} AND after <> $3"),
                (medium, audit, next),
            )?,
            None => {
                self.execute(&format!("DELETE FROM audit_parts WHERE {this}"), (medium, audit))?
            }
        };
        self.count_verdicts(tally)?;
        self.end_audit_if_done(audit).map(|()| claim)
    }

    fn stranded_readings(
        &mut self,
        audit: AuditId,
        topology: &Topology,
    ) -> Result<Vec<(VersionId, CopyId)>> {
        let sql =
            "SELECT version_id, copy_id FROM jobs WHERE audit_id = $1 AND audit_id IS NOT NULL";
        let mut stranded = self.all(&format!("{sql} AND stuck = 1 LIMIT {BATCH_FILES}"), audit)?;
        for volume in topology.volumes.iter().filter(|it| it.obstacle(topology.now).is_some()) {
            let sql = format!("{sql} AND stuck = 0 AND volume_id = $2 LIMIT $3");
            stranded.append(&mut self.all(&sql, (audit, volume.id, BATCH_FILES - stranded.len()))?);
        }
        Ok(stranded)
    }

    /// Says whether it gave any up.
    fn give_up_readings(&mut self, audit: AuditId) -> Result<bool> {
        let topology = self.topology()?;
        let stranded = self.stranded_readings(audit, &topology)?;
        let (mut ledger, mut tally) =
            (Ledger::open(self, stranded.iter().map(|it| it.0))?, Tally::default());
        let mut any = false;
        for &(version, copy) in &stranded {
            let Some(holding) =
                ledger.holdings.get_mut(&version).filter(|it| it.audit_of(copy) == Some(audit))
            else {
                continue;
            };
            let Some(reason) = holding.audit_obstacle(copy, &topology) else { continue };
            tally.pass_over(audit, holding.is_damaged(copy), reason);
            holding.leave_unread(copy);
            any = true;
        }
        ledger.save(self, &topology, JobClass::Repair)?;
        self.count_verdicts(tally)?;
        self.end_audit_if_done(audit).map(|()| any)
    }
}
