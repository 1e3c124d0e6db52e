//! What happens because time has passed, or because something came back: paused jobs wake, leases
//! and uploads expire, and recalls that no drive can serve look for another source.

use std::time::Duration;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{JobClass, Work};
use tapestead_common::{CopyId, JobId, NameId, SiteId, Time, VersionId};
use tapestead_planner::Line;

use super::leases::READY;
use super::ledger::Ledger;
use super::{Catalogue, Result, Tx};

/// How long a broken upload can be resumed.
pub(super) const UPLOAD_LIFE: Duration = Duration::from_secs(7 * 24 * 60 * 60);

impl Catalogue {
    /// Gives every paused job, resting tape and stuck rule a fresh start.
    pub(crate) fn retry(&self) -> Result<()> {
        self.write(|tx| tx.start_revival())
    }

    /// Puts one batch of paused jobs back in their queues. Returns how long it is until more are due.
    pub(crate) fn wake_jobs(&self) -> Result<Option<Duration>> {
        let (reviving, due, now): (bool, Option<Time>, _) = self.read(|tx| {
            let sql = "SELECT revival_after IS NOT NULL, (SELECT MIN(not_before) FROM jobs WHERE not_before IS NOT NULL)
                       FROM catalogue";
            let (reviving, due) = tx.one(sql, ())?;
            Ok((reviving, due, tx.now))
        })?;
        if reviving {
            self.write(|tx| tx.revive_batch())?;
        } else if due.is_some_and(|due| due <= now) {
            self.write(|tx| tx.wake_batch())?;
        } else {
            return Ok(due.map(|due| due.since(now)));
        }
        Ok(Some(Duration::ZERO))
    }

    pub(crate) fn expire_leases(&self) -> Result<()> {
        let sql = "SELECT id FROM leases WHERE expires_at < $1 LIMIT $2";
        self.revoke(self.read(|tx| Ok(tx.sql.all(sql, (tx.now, BATCH_FILES))?))?)
    }

    pub(crate) fn expire_uploads(&self) -> Result<()> {
        let expired = |tx: &mut Tx<'_, '_>| {
            let sql =
                "SELECT name_id FROM uploads WHERE announced_at < $1 ORDER BY name_id LIMIT $2";
            Ok(tx.sql.all::<NameId>(sql, (tx.now.minus(UPLOAD_LIFE), BATCH_FILES))?)
        };
        let names = self.read(expired)?;
        if names.is_empty() {
            return Ok(());
        }
        self.write(|tx| {
            tx.lock_names(names.iter().copied())?;
            // One may have been announced again meanwhile.
            let still = expired(tx)?.into_iter().filter(|name| names.binary_search(name).is_ok());
            tx.abandon_uploads(still)
        })
    }

    /// No drive would claim these, so nothing else would find them another source or call them stuck.
    pub(crate) fn reroute_recalls(&self) -> Result<()> {
        let stranded = self.read(|tx| {
            let mut reads: Vec<(Line, SiteId)> =
                tx.all("SELECT DISTINCT work, target_id, site_id FROM queues", ())?;
            if !reads.is_empty() {
                let topology = tx.topology()?;
                reads.retain(|&(line, site)| match line {
                    Line::Tape(work, tape) => topology
                        .read_obstacle(tape, work == Work::Verify)
                        .or_else(|| topology.outage(site))
                        .is_some(),
                    Line::Pool(..) => false,
                });
            }
            Ok(reads)
        })?;
        let sql = format!(
            "SELECT j.version_id, j.copy_id FROM jobs j WHERE {READY} AND j.tape_id IS NOT NULL
             AND j.work = $1 AND j.tape_id = $2 AND j.site_id = $3 LIMIT {BATCH_FILES}"
        );
        stranded.into_iter().try_for_each(|pair| {
            self.write(|tx| {
                let (jobs, topology): (Vec<(VersionId, CopyId)>, _) =
                    (tx.all(&sql, pair)?, tx.topology()?);
                let mut ledger = Ledger::open(tx, jobs.iter().map(|&(version, _)| version))?;
                for (version, copy) in jobs {
                    ledger
                        .holdings
                        .get_mut(&version)
                        .and_then(|holding| holding.route(copy, &topology));
                }
                ledger.save(tx, &topology, JobClass::Repair).map(drop)
            })
        })
    }

    /// No agent would claim a transfer to a volume that is offline, though its site may have others.
    pub(crate) fn reroute_transfers(&self) -> Result<()> {
        let stranded = self.read(|tx| {
            let (topology, mut versions) = (tx.topology()?, Vec::<VersionId>::new());
            for volume in topology.volumes.iter().filter(|it| it.obstacle(topology.now).is_some()) {
                let Some(other) = topology.roomiest_volume(volume.site) else { continue };
                let sql = format!(
                    "SELECT j.version_id FROM jobs j WHERE {READY} AND j.tape_id IS NULL AND j.work IS NULL
                     AND j.site_id = $1 AND j.volume_id = $2 AND j.kind = 'transfer' AND j.size < $3 LIMIT $4"
                );
                versions.append(&mut tx.all(&sql, (volume.site, volume.id, other.free_bytes, BATCH_FILES))?);
            }
            Ok(versions)
        })?;
        stranded.chunks(BATCH_FILES).try_for_each(|versions| {
            self.write(|tx| tx.reconcile_versions(versions.iter().copied()))
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn start_revival(&mut self) -> Result<()> {
        self.execute("UPDATE catalogue SET revival_after = 0", ())?;
        self.execute("UPDATE tapes SET failures = 0, not_before = NULL WHERE failures > 0", ())?;
        Ok(())
    }

    fn revive_batch(&mut self) -> Result<()> {
        let Some(after) =
            self.one::<Option<JobId>>("SELECT revival_after FROM catalogue FOR NO KEY UPDATE", ())?
        else {
            return Ok(());
        };
        if after == JobId(0) {
            self.wake_rules()?;
            self.wake_clearings()?;
        }
        let jobs: Vec<(JobId, VersionId)> = self.all(
            "SELECT id, version_id FROM jobs WHERE id > $1 AND (not_before IS NOT NULL OR stuck = 1) ORDER BY id LIMIT $2",
            (after, BATCH_FILES),
        )?;
        let (mut ledger, topology) =
            (Ledger::open(self, jobs.iter().map(|&(_, version)| version))?, self.topology()?);
        ledger.jobs().for_each(tapestead_planner::Job::revive);
        ledger.save(self, &topology, JobClass::Repair)?;
        self.execute(
            "UPDATE catalogue SET revival_after = $1",
            jobs.get(BATCH_FILES - 1).map(|&(id, _)| id),
        )?;
        Ok(())
    }

    fn wake_batch(&mut self) -> Result<()> {
        let now = self.now;
        let versions: Vec<VersionId> = self.all(
            "SELECT version_id FROM jobs WHERE not_before IS NOT NULL AND not_before <= $1 ORDER BY not_before LIMIT $2",
            (now, BATCH_FILES),
        )?;
        let (mut ledger, topology) = (Ledger::open(self, versions)?, self.topology()?);
        ledger.jobs().for_each(|job| job.not_before = job.not_before.filter(|&due| due > now));
        ledger.save(self, &topology, JobClass::Repair).map(drop)
    }
}
