//! A drive with a tape in it takes a batch of jobs.

use std::collections::BTreeMap;

use tapestead_common::tape::{Place, footprint, largest_fitting};
use tapestead_common::ticket::{Bearer, Expected, Grant};
use tapestead_common::wire::*;
use tapestead_common::{CopyId, MountId, SiteId, TapeId, VolumeId};
use tapestead_planner::{Line, Load, Medium, Queue, Scheduler, Topology};

use crate::catalogue::leases::{Front, READY, Waiting, WritingPlace, jobs_of};
use crate::catalogue::ledger::Ledger;
use crate::catalogue::orders::Making;
use crate::catalogue::topology::site_name;
use crate::catalogue::{Catalogue, Result, Tx};

enum Next {
    Serve(Line),
    Close,
    Nothing,
}

impl Catalogue {
    pub(crate) fn mount_claim(&self, request: &MountClaimRequest) -> Result<Option<MountClaim>> {
        match self.read(|tx| tx.next_for(request))? {
            Next::Nothing => Ok(None),
            Next::Serve(line) => self.write(|tx| tx.claim_for_mount(request, line)),
            // Asked again under the lock, so that only one mount makes way for a queue.
            Next::Close => self.write(|tx| {
                tx.lock_mount_decisions()?;
                if let Next::Close = tx.next_for(request)? {
                    tx.execute("UPDATE mounts SET closing = 1 WHERE id = $1", request.mount)?;
                }
                Ok(None)
            }),
        }
    }
}

impl Tx<'_, '_> {
    fn next_for(&mut self, request: &MountClaimRequest) -> Result<Next> {
        let topology = self.topology()?;
        let ((drive, mount), queues) =
            (self.live_mount(request.mount, &topology)?, self.queues(&topology)?);
        let fits = |queue: &Queue| {
            matches!(queue.line, Line::Tape(..))
                || largest_fitting(request.room_bytes) >= Some(queue.smallest_bytes)
        };
        let line = topology
            .lines_of(&mount)
            .find(|&line| queues.iter().any(|it| it.line == line && fits(it)));
        Ok(match line {
            _ if mount.closing => Next::Nothing,
            _ if Scheduler::new(&topology, &queues, self.criteria).must_close(drive) => Next::Close,
            line => line.map_or(Next::Nothing, Next::Serve),
        })
    }

    fn claim_for_mount(
        &mut self,
        request: &MountClaimRequest,
        line: Line,
    ) -> Result<Option<MountClaim>> {
        let topology = self.topology()?;
        let (drive, mount) = self.live_mount(request.mount, &topology)?;
        self.actor = drive.daemon.name.to_string();
        let mut batch = match line {
            Line::Tape(work, tape) => self.take_batch(&Front::Reads(work, tape))?,
            Line::Pool(..) => self.take_to_write(request, line)?,
        };
        let mut ledger = Ledger::open(self, batch.iter().map(|job| job.version))?;
        let (mut archives, mut recalls, mut verifies, mut room_bytes) =
            (vec![], vec![], vec![], request.room_bytes);
        batch.retain(|job| match line {
            Line::Pool(..) => route_archive(&mut ledger, job, &mut room_bytes, &topology)
                .map(|it| archives.push(it))
                .is_some(),
            Line::Tape(Work::Verify, _) => route_read(&mut ledger, job, mount.tape, &topology)
                .map(|it| verifies.push(job.making(it)))
                .is_some(),
            Line::Tape(..) => route_recall(&mut ledger, job, mount.tape, &topology)
                .map(|it| recalls.push(it))
                .is_some(),
        });
        let daemon =
            self.one("SELECT daemon_id FROM drives WHERE name = $1", drive.status.name.clone())?;
        let taken: Vec<_> = batch.iter().map(|job| (job.version, job.copy)).collect();
        let lease = self.lease(&mut ledger, &taken, daemon, Some(request.mount))?;
        let jobs = jobs_of(&ledger, lease);
        ledger.save(self, &topology, JobClass::Repair)?;
        let Some(lease) = lease else { return Ok(None) };
        self.note_claim(request.mount, line, &batch)?;
        let verifies =
            self.records(verifies)?.into_iter().map(|(place, record)| RecallFile { place, record });
        let (pulls, recalls) = (
            self.pulls(archives, drive.site, &topology)?,
            self.recalls(recalls, drive.site, &topology)?,
        );
        let notes = request
            .notes_after
            .map(|after| self.notes_after(after))
            .transpose()?
            .unwrap_or_default();
        Ok(Some(MountClaim {
            notes,
            jobs,
            lease,
            pulls,
            recalls,
            verifies: in_order_of_place(verifies.collect()),
        }))
    }

    /// A mount begins with the dataset of the oldest job, goes on in the order of datasets and names,
    /// and then round again. It leaves a dataset to another mount that is in the middle of it,
    /// unless there is nothing else.
    fn take_to_write(&mut self, request: &MountClaimRequest, line: Line) -> Result<Vec<Waiting>> {
        let largest = largest_fitting(request.room_bytes).unwrap_or(0);
        let sql = "SELECT m.id, m.dataset_id, m.name FROM mounts m JOIN tapes t ON t.id = m.tape_id
                   WHERE m.work = $1 AND t.pool_id = $2 AND m.dataset_id IS NOT NULL AND m.closing = 0";
        let mut places = BTreeMap::<MountId, WritingPlace>::from_iter(self.all(sql, line)?);
        let own = places.remove(&request.mount);
        let is_taken = |dataset: i64| {
            places.values().any(|it| it.0 == dataset)
                && own.as_ref().is_none_or(|it| it.0 != dataset)
        };
        let start = match own.clone() {
            Some(place) => place,
            None => (self.oldest_dataset(line)?, String::new()),
        };
        for (mut from, shares) in [start.clone(), WritingPlace::default()]
            .map(|it| (it, false))
            .into_iter()
            .chain([(start, true), (WritingPlace::default(), true)])
        {
            loop {
                let mut batch =
                    self.take_batch(&Front::Writes { line, from: from.clone(), largest })?;
                let datasets = batch.iter().filter_map(|job| Some(job.place.as_ref()?.0));
                match datasets.enumerate().find(|&(_, dataset)| !shares && is_taken(dataset)) {
                    Some((0, dataset)) => from = (dataset + 1, String::new()),
                    _ if batch.is_empty() => break,
                    taken => {
                        batch.truncate(taken.map_or(batch.len(), |it| it.0));
                        return Ok(batch);
                    }
                }
            }
        }
        Ok(Vec::new())
    }

    fn oldest_dataset(&mut self, line: Line) -> Result<i64> {
        let oldest =
            self.shares()?.into_iter().filter(|it| it.0.line == line).min_by_key(|it| it.0.oldest);
        let Some((share, site)) = oldest else { return Ok(0) };
        let sql = format!(
            "SELECT j.dataset_id FROM jobs j WHERE {READY} AND j.work = $1 AND j.target_id = $2
             AND j.site_id = $3 AND j.policy_id = $4 ORDER BY j.created_at LIMIT 1"
        );
        Ok(self.optional(&sql, (line, site, share.policy))?.unwrap_or(0))
    }

    fn note_claim(&mut self, mount: MountId, line: Line, batch: &[Waiting]) -> Result<()> {
        let load =
            Load { files: batch.len() as u64, bytes: batch.iter().map(|job| job.size).sum() };
        let (now, place) = (self.now, batch.last().and_then(|job| job.place.clone()));
        self.execute(
            "UPDATE mounts SET work = $2, ready_at = COALESCE(ready_at, $3), batch_at = $3, batch_files = $4,
                 batch_bytes = $5, files = files + $4, bytes = bytes + $5, dataset_id = $6, name = $7
             WHERE id = $1",
            (mount, line.work(), now, load, place),
        )?;
        self.execute(
            "UPDATE queues SET served_at = $3 WHERE work = $1 AND target_id = $2",
            (line, now),
        )?;
        Ok(())
    }

    fn recalls(
        &mut self,
        makings: Vec<Making<(VolumeId, Place)>>,
        site: SiteId,
        topology: &Topology,
    ) -> Result<Vec<Recall>> {
        let mut by_volume = BTreeMap::<VolumeId, Vec<RecallFile>>::new();
        for ((volume, place), record) in self.records(makings)? {
            by_volume.entry(volume).or_default().push(RecallFile { place, record });
        }
        let recall = |(volume, files): (VolumeId, Vec<RecallFile>)| {
            let expect = |it: &RecallFile| Expected {
                entry: it.record.entry.clone(),
                sha256: Some(it.record.sha256),
            };
            let grant = Grant::Write(files.iter().map(expect).collect());
            let target =
                self.access(volume, Bearer::Site(site_name(topology, site)?), grant, topology)?;
            Ok(Recall { target, files: in_order_of_place(files) })
        };
        by_volume.into_iter().map(recall).collect()
    }
}

fn in_order_of_place(mut files: Vec<RecallFile>) -> Vec<RecallFile> {
    files.sort_by_key(|file| (file.place.bundle.block, file.place.offset));
    files
}

fn route_archive(
    ledger: &mut Ledger,
    job: &Waiting,
    room_bytes: &mut u64,
    topology: &Topology,
) -> Option<Making<(VolumeId, CopyId)>> {
    let left = room_bytes.checked_sub(footprint(job.size))?;
    let source = ledger.holdings.get_mut(&job.version)?.route(job.copy, topology)?;
    *room_bytes = left;
    Some(job.making((source.volume()?, source.id)))
}

fn route_read(
    ledger: &mut Ledger,
    job: &Waiting,
    tape: TapeId,
    topology: &Topology,
) -> Option<Place> {
    let source = ledger.holdings.get_mut(&job.version)?.route(job.copy, topology)?;
    source.on_tape().filter(|it| it.0 == tape).map(|it| it.1)
}

fn route_recall(
    ledger: &mut Ledger,
    job: &Waiting,
    tape: TapeId,
    topology: &Topology,
) -> Option<Making<(VolumeId, Place)>> {
    let place = route_read(ledger, job, tape, topology)?;
    let target = ledger.holdings.get_mut(&job.version)?.copy_mut(job.copy)?;
    let volume = target.volume().or_else(|| Some(topology.roomiest_volume(target.site)?.id))?;
    target.medium = Some(Medium::Volume(volume));
    Some(job.making((volume, place)))
}
