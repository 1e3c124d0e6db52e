//! An agent takes a batch of jobs.

use tapestead_common::wire::{Claim, ClaimRequest, JobClass, JobKind};
use tapestead_common::{SiteId, VolumeId};
use tapestead_planner::{Medium, Topology};

use super::error::not_found;
use super::leases::{Front, Waiting, jobs_of};
use super::ledger::Ledger;
use super::orders::Making;
use super::{Catalogue, Result, Tx};

pub(super) fn front(site: SiteId, volume: VolumeId, topology: &Topology) -> Front {
    Front::Volume {
        site,
        volume,
        takes_new: topology.volume(volume).is_some_and(|it| topology.is_filling(it)),
    }
}

impl Catalogue {
    pub(crate) fn claim(&self, request: &ClaimRequest) -> Result<Option<Claim>> {
        // Most calls find nothing, and need not wait for the writer to learn that.
        let waiting = self.read(|tx| {
            let (_, site, volume, usable) = tx.claimant(request)?;
            let any = usable && tx.is_waiting(&Front::Volume { site, volume, takes_new: true })?;
            Ok(any && tx.topology().and_then(|it| tx.is_waiting(&front(site, volume, &it)))?)
        })?;
        if waiting { self.write(|tx| tx.claim(request)) } else { Ok(None) }
    }
}

impl Tx<'_, '_> {
    pub(super) fn claimant(
        &mut self,
        request: &ClaimRequest,
    ) -> Result<(i64, SiteId, VolumeId, bool)> {
        let daemon = self.daemon_in(request.session)?;
        self.optional(
            "SELECT daemon_id, site_id, id, fault IS NULL AND lost = 0 FROM volumes WHERE uid = $1 AND daemon_id = $2",
            (request.volume, daemon),
        )?
        .ok_or_else(|| not_found(format!("volume {} is not this agent's", request.volume)))
    }

    fn claim(&mut self, request: &ClaimRequest) -> Result<Option<Claim>> {
        let (daemon, site, volume, _) = self.claimant(request)?;
        let topology = self.topology()?;
        let (batch, mut updates) = (self.take_batch(&front(site, volume, &topology))?, vec![]);
        let mut ledger = Ledger::open(self, batch.iter().map(|job| job.version))?;
        let (mut taken, mut makings, mut verifies, mut deletes) = (vec![], vec![], vec![], vec![]);
        let mut imported = Vec::new();
        for Waiting { copy, version, .. } in batch {
            let Some(holding) = ledger.holdings.get_mut(&version) else { continue };
            // Only an import has a transfer before it has arrived.
            if holding.sha256.is_none() && holding.copy(copy).is_some_and(|it| it.is_live()) {
                imported.push(version);
                taken.push((version, copy));
                continue;
            }
            let Some(source) = holding.route(copy, &topology) else { continue };
            let Some(target) = holding.copy_mut(copy) else { continue };
            match (target.job.as_ref().map(|job| job.kind), source.volume()) {
                (Some(JobKind::Transfer), Some(from)) => {
                    target.medium = Some(Medium::Volume(volume));
                    makings.push(Making { version, copy, source: (from, source.id) });
                }
                (Some(JobKind::Verify), _) => verifies.push(copy),
                (Some(JobKind::Update), _) => updates.push(Making { version, copy, source: () }),
                (Some(JobKind::Delete), _) => deletes.push(copy),
                _ => continue,
            }
            taken.push((version, copy));
        }
        let lease = self.lease(&mut ledger, &taken, daemon, None)?;
        let jobs = jobs_of(&ledger, lease);
        ledger.save(self, &topology, JobClass::Repair)?;
        makings.sort_by_key(|it| it.source.0);
        let mut pulls = self.pulls(makings, site, &topology)?;
        pulls.extend(self.foreign_pulls(imported)?);
        let updates = self.records(updates)?.into_iter().map(|it| it.1).collect();
        Ok(lease.map(|lease| Claim { lease, pulls, verifies, updates, deletes, jobs }))
    }
}
