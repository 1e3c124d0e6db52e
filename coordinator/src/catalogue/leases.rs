//! Leases: a daemon's hold on a batch of jobs, and the queues that they are taken from.

use std::collections::BTreeMap;

use tapestead_common::limits::{BATCH_BYTES, BATCH_FILES, SILENCE};
use tapestead_common::wire::{Failure, JobClass};
use tapestead_common::{CopyId, LeaseId, MountId, SiteId, TapeId, VersionId, VolumeId};

use super::ledger::Ledger;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

/// The condition of the queues' indexes.
pub(super) const READY: &str = "j.lease_id IS NULL AND j.not_before IS NULL";

#[derive(Clone, Copy)]
pub(super) enum Line {
    /// What an agent can do on one volume.
    Volume(SiteId, VolumeId),
    /// What can be written at a tape site, up to a size.
    Archives(SiteId, u64),
    Recalls(TapeId),
}

fields! {
    pub(super) struct Waiting { pub copy: CopyId, pub version: VersionId, pub size: u64 }
}

impl Tx<'_, '_> {
    fn front(&mut self, line: Line, limit: usize, locking: &str) -> Result<Vec<Waiting>> {
        let sql = |condition: &str, order: &str| {
            format!(
                "SELECT j.copy_id, j.version_id, j.size FROM jobs j JOIN versions v ON v.id = j.version_id
                 WHERE {READY} AND {condition} ORDER BY j.class, {order} LIMIT {limit} {locking}"
            )
        };
        let at_site = |condition| {
            sql(&format!("j.tape_id IS NULL AND j.site_id = $1 AND {condition}"), "j.id")
        };
        Ok(match line {
            Line::Volume(site, volume) => {
                self.all(&at_site("COALESCE(j.volume_id, $2) = $2"), (site, volume))
            }
            Line::Archives(site, size) => self.all(&at_site("j.size <= $2"), (site, size)),
            Line::Recalls(tape) => {
                self.all(&sql("j.tape_id IS NOT NULL AND j.tape_id = $1", "j.tape_block"), tape)
            }
        }?)
    }

    pub(super) fn is_waiting(&mut self, line: Line) -> Result<bool> {
        Ok(!self.front(line, 1, "")?.is_empty())
    }

    /// Locks one batch from the front of a queue, passing over what other transactions hold.
    pub(super) fn take_batch(&mut self, line: Line) -> Result<Vec<Waiting>> {
        let mut jobs = self.front(line, BATCH_FILES, "FOR NO KEY UPDATE OF j, v SKIP LOCKED")?;
        let mut bytes = 0;
        let fits = |job: &&Waiting| {
            bytes += job.size;
            bytes <= BATCH_BYTES
        };
        jobs.truncate(jobs.iter().take_while(fits).count().max(1));
        Ok(jobs)
    }

    /// Leases the jobs of some copies. `None` if there are none.
    pub(super) fn lease(
        &mut self,
        ledger: &mut Ledger,
        copies: &[(VersionId, CopyId)],
        daemon: i64,
        mount: Option<MountId>,
    ) -> Result<Option<LeaseId>> {
        if copies.is_empty() {
            return Ok(None);
        }
        let (id, expires_at) = (self.new_id(Sequence::Others)?, self.now.plus(SILENCE));
        self.execute(
            "INSERT INTO leases (id, daemon_id, mount_id, expires_at) VALUES ($1, $2, $3, $4)",
            (id, daemon, mount, expires_at),
        )?;
        for (version, copy) in copies {
            if let Some(job) =
                ledger.holdings.get_mut(version).and_then(|it| it.copy_mut(*copy)?.job.as_mut())
            {
                job.lease = Some(id);
            }
        }
        Ok(Some(id))
    }

    pub(super) fn leased(&mut self, lease: Option<LeaseId>) -> Result<Vec<(CopyId, VersionId)>> {
        Ok(self.over("id BIGINT", lease).all(
            "SELECT j.copy_id, j.version_id FROM batch JOIN jobs j ON j.lease_id = batch.id",
            (),
        )?)
    }

    /// Call it once a ledger that was given to [`release`] is saved.
    pub(super) fn forget_lease(&mut self, lease: Option<LeaseId>) -> Result<()> {
        self.over("id BIGINT", lease)
            .execute("DELETE FROM leases WHERE id IN (SELECT id FROM batch)", ())?;
        Ok(())
    }
}

/// Frees the jobs that `lease` still holds. A failure counts only if its reporter held the job.
pub(super) fn release(
    ledger: &mut Ledger,
    lease: Option<LeaseId>,
    failures: &[Failure],
    now: tapestead_common::Time,
) {
    let failures: BTreeMap<_, _> = failures.iter().map(|failure| (failure.copy, failure)).collect();
    for holding in ledger.holdings.values_mut() {
        let held = holding.copies.iter_mut().filter_map(|copy| {
            copy.job.as_mut()?.lease.take_if(|held| Some(*held) == lease).map(|_| copy.id)
        });
        let failed: Vec<_> = held.filter_map(|copy| failures.get(&copy)).collect();
        failed.into_iter().for_each(|failure| holding.failed(failure, now));
    }
}

impl Catalogue {
    /// Puts the jobs of some leases back in their queues, one transaction for each.
    pub(super) fn revoke(&self, leases: Vec<LeaseId>) -> Result<()> {
        leases.into_iter().map(Some).try_for_each(|lease| {
            self.write(|tx| {
                let (leased, topology) = (tx.leased(lease)?, tx.topology()?);
                let mut ledger = Ledger::open(tx, leased.into_iter().map(|(_, version)| version))?;
                release(&mut ledger, lease, &[], tx.now);
                ledger.save(tx, &topology, JobClass::Repair)?;
                tx.forget_lease(lease)
            })
        })
    }
}
