//! Leases: a daemon's hold on a batch of jobs, and the queues that they are taken from.

use std::collections::BTreeMap;

use tapestead_common::limits::{BATCH_BYTES, BATCH_FILES, SILENCE};
use tapestead_common::wire::{Failure, JobClass, LeasedJob, Work};
use tapestead_common::{CopyId, LeaseId, MountId, SiteId, TapeId, VersionId, VolumeId};
use tapestead_planner::Line;

use super::ledger::Ledger;
use super::orders::Making;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

/// The condition of the queues' indexes.
pub(super) const READY: &str = "j.lease_id IS NULL AND j.not_before IS NULL";

/// Enough that a drive can read the next large files ahead, and so little that their agents do not
/// tire of waiting for it.
const WRITE_BYTES: u64 = 8_000_000_000;
/// The more files a drive is given to read, the better the order that it can find for them.
const READ_BYTES: u64 = 200_000_000_000;

/// A dataset, or 0, and a name.
pub(super) type WritingPlace = (i64, String);

/// Where a batch is taken from.
pub(super) enum Front {
    /// What an agent can do on one volume.
    Volume {
        site: SiteId,
        volume: VolumeId,
        takes_new: bool,
    },
    Writes {
        line: Line,
        from: WritingPlace,
        largest: u64,
    },
    Reads(Work, TapeId),
}

fields! {
    pub(super) struct Waiting { pub copy: CopyId, pub version: VersionId, pub size: u64, pub class: JobClass, pub place: Option<WritingPlace> }
}

impl Waiting {
    pub(super) fn making<S>(&self, source: S) -> Making<S> {
        Making { version: self.version, copy: self.copy, source }
    }
}

impl Tx<'_, '_> {
    fn front(&mut self, front: &Front, limit: usize, locking: &str) -> Result<Vec<Waiting>> {
        let sql = |condition: &str, order: &str| {
            format!(
                "SELECT j.copy_id, j.version_id, j.size, j.class, j.dataset_id, j.name
                 FROM jobs j JOIN versions v ON v.id = j.version_id
                 WHERE {READY} AND {condition} ORDER BY {order} LIMIT {limit} {locking}"
            )
        };
        Ok(match *front {
            Front::Volume { site, volume, takes_new } => {
                let condition = "j.tape_id IS NULL AND j.work IS NULL AND j.site_id = $1 AND COALESCE(j.volume_id, $3) = $2";
                self.all(
                    &sql(condition, "j.class, j.spares, j.id"),
                    (site, volume, takes_new.then_some(volume)),
                )
            }
            Front::Writes { line, ref from, largest } => {
                // The sum keeps the index of sizes from being chosen over that of names.
                let condition = "j.name IS NOT NULL AND j.work = $1 AND j.target_id = $2
                                 AND (j.dataset_id, j.name) >= ($3, $4) AND j.size + 0 <= $5";
                self.all(&sql(condition, "j.dataset_id, j.name"), (line, from.clone(), largest))
            }
            Front::Reads(work, tape) => self.all(
                &sql("j.tape_id IS NOT NULL AND j.tape_id = $1 AND j.work = $2", "j.tape_block"),
                (tape, work),
            ),
        }?)
    }

    pub(super) fn is_waiting(&mut self, front: &Front) -> Result<bool> {
        Ok(!self.front(front, 1, "")?.is_empty())
    }

    /// Locks one batch from the front of a queue, passing over what other transactions hold.
    pub(super) fn take_batch(&mut self, front: &Front) -> Result<Vec<Waiting>> {
        let mut jobs = self.front(front, BATCH_FILES, "FOR NO KEY UPDATE OF j, v SKIP LOCKED")?;
        let (mut bytes, most) = match front {
            Front::Volume { .. } => (0, BATCH_BYTES),
            Front::Writes { .. } => (0, WRITE_BYTES),
            Front::Reads(..) => (0, READ_BYTES),
        };
        // An agent reports a batch as a whole, so a change must not share one with a backlog.
        let is_urgent = |job: &Waiting| job.class == JobClass::Realtime;
        let only_urgent =
            matches!(front, Front::Volume { .. }) && jobs.first().is_some_and(is_urgent);
        let fits = |job: &&Waiting| {
            bytes += job.size;
            bytes <= most && (!only_urgent || is_urgent(job))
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
                tracing::debug!(
                    job = job.id.map(|it| it.0),
                    copy = copy.0,
                    lease = id.0,
                    "{} job is leased",
                    job.kind
                );
            }
        }
        Ok(Some(id))
    }

    /// The lease that a report names, unless it has ended or another daemon holds it.
    pub(super) fn own_lease(
        &mut self,
        lease: Option<LeaseId>,
        daemon: &str,
    ) -> Result<Option<LeaseId>> {
        let Some(lease) = lease else { return Ok(None) };
        Ok(self.optional(
            "SELECT l.id FROM leases l JOIN daemons d ON d.id = l.daemon_id WHERE l.id = $1 AND d.name = $2",
            (lease, daemon.to_owned()),
        )?)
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

pub(super) fn jobs_of(ledger: &Ledger, lease: Option<LeaseId>) -> Vec<LeasedJob> {
    let copies = ledger.holdings.values().flat_map(|holding| &holding.copies);
    let held = copies
        .filter_map(|copy| Some((copy.id, copy.job.as_ref().filter(|it| it.lease == lease)?.id?)));
    held.map(|(copy, job)| LeasedJob { job, copy }).collect()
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
            let job = copy.job.as_mut()?;
            job.lease.take_if(|held| Some(*held) == lease).map(|_| (copy.id, job.id.map(|it| it.0)))
        });
        let failure = |(copy, job)| {
            let reason = failures.get(&copy).map(|it| it.reason.as_str());
            tracing::debug!(job, reason, "job's lease has ended");
            failures.get(&copy)
        };
        let failed: Vec<_> = held.filter_map(failure).collect();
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
