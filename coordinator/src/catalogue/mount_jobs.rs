//! A drive with a tape in it takes a batch of jobs, and says what came of them.

use std::collections::BTreeMap;

use tapestead_common::tape::{Place, footprint, largest_fitting};
use tapestead_common::ticket::{Expected, Grant};
use tapestead_common::wire::*;
use tapestead_common::{CopyId, LeaseId, MountId, VersionId, VolumeId};
use tapestead_planner::{Medium, Topology};

use super::error::{check_batch, conflict, invalid};
use super::leases::{Line, Waiting, release};
use super::ledger::Ledger;
use super::mounts::Mount;
use super::orders::Making;
use super::{Catalogue, Result, Tx};

impl Catalogue {
    pub(crate) fn mount_claim(&self, request: &MountClaimRequest) -> Result<Option<MountClaim>> {
        let mount = self.read(|tx| tx.live_mount(request.mount))?;
        let line = match (mount.purpose, largest_fitting(request.room_bytes)) {
            _ if mount.to_end => return Ok(None),
            (Purpose::Read, _) => Line::Recalls(mount.tape),
            (Purpose::Write, Some(size)) => Line::Archives(mount.site, size),
            _ => return Ok(None),
        };
        if !self.read(|tx| tx.is_waiting(line))? {
            return Ok(None);
        }
        self.write(|tx| {
            let (topology, batch) = (tx.topology()?, tx.take_batch(line)?);
            let mut ledger = Ledger::open(tx, batch.iter().map(|job| job.version))?;
            let (archives, recalls) = match line {
                Line::Recalls(_) => {
                    (Vec::new(), route_recalls(&mut ledger, &batch, &mount, &topology))
                }
                _ => {
                    (route_archives(&mut ledger, &batch, request.room_bytes, &topology), Vec::new())
                }
            };
            let taken = archives
                .iter()
                .map(|it| (it.version, it.copy))
                .chain(recalls.iter().map(|it| (it.version, it.copy)));
            let lease = tx.lease(
                &mut ledger,
                &taken.collect::<Vec<_>>(),
                mount.daemon,
                Some(request.mount),
            )?;
            ledger.save(tx, &topology, JobClass::Repair)?;
            let (pulls, recalls) =
                (tx.pulls(archives, &topology)?, tx.recalls(recalls, &topology)?);
            Ok(lease.map(|lease: LeaseId| MountClaim { lease, pulls, recalls }))
        })
    }

    pub(crate) fn mount_report(&self, report: &MountReport) -> Result<()> {
        let members = || {
            report.bundles.iter().flat_map(|bundle| {
                bundle
                    .members
                    .iter()
                    .map(|it| (it.copy, Place { bundle: bundle.start, offset: it.offset }))
            })
        };
        check_batch("copies", members().count() + report.failed.len())?;
        if members().any(|(_, place)| {
            report.flushed.is_none_or(|flushed| place.block() >= flushed.end.block)
        }) {
            return Err(invalid("a file is on tape only once a flush has covered it"));
        }
        self.write(|tx| {
            let (mount, topology) = (tx.live_mount(report.mount)?, tx.topology()?);
            let written: Vec<(CopyId, VersionId)> = tx.over("id BIGINT", members().map(|(copy, _)| copy)).all(
                "SELECT c.id, c.version_id FROM batch JOIN copies c ON c.id = batch.id WHERE c.site_id = $1",
                mount.site,
            )?;
            let version_of: BTreeMap<_, _> = written.into_iter().chain(tx.leased(report.lease)?).collect();
            let mut ledger = Ledger::open(tx, version_of.values().copied())?;
            for (copy, place) in members() {
                if let Some(holding) = version_of.get(&copy).and_then(|version| ledger.holdings.get_mut(version)) {
                    holding.stored(copy, Medium::Tape(mount.tape, place), tx.now);
                }
            }
            release(&mut ledger, report.lease, &report.failed, tx.now);
            ledger.save(tx, &topology, JobClass::Repair)?;
            tx.forget_lease(report.lease)?;
            report.flushed.map_or(Ok(()), |flushed| tx.record_flush(&mount, flushed))
        })
    }
}

fn route_archives(
    ledger: &mut Ledger,
    batch: &[Waiting],
    mut room_bytes: u64,
    topology: &Topology,
) -> Vec<Making<(VolumeId, CopyId)>> {
    let route = |&Waiting { copy, version, size }: &Waiting| {
        let left = room_bytes.checked_sub(footprint(size))?;
        let source = ledger.holdings.get_mut(&version)?.route(copy, topology)?;
        room_bytes = left;
        Some(Making { version, copy, source: (source.volume()?, source.id) })
    };
    batch.iter().filter_map(route).collect()
}

fn route_recalls(
    ledger: &mut Ledger,
    batch: &[Waiting],
    mount: &Mount,
    topology: &Topology,
) -> Vec<Making<(VolumeId, Place)>> {
    let route = |&Waiting { copy, version, .. }: &Waiting| {
        let holding = ledger.holdings.get_mut(&version)?;
        let (_, place) =
            holding.route(copy, topology)?.on_tape().filter(|&(tape, _)| tape == mount.tape)?;
        let target = holding.copy_mut(copy)?;
        let volume = target.volume().or_else(|| Some(topology.roomiest_volume(target.site)?.id))?;
        target.medium = Some(Medium::Volume(volume));
        Some(Making { version, copy, source: (volume, place) })
    };
    batch.iter().filter_map(route).collect()
}

impl Tx<'_, '_> {
    fn live_mount(&mut self, id: MountId) -> Result<Mount> {
        self.find_mount(id)?.ok_or_else(|| conflict(format!("mount {id} has ended")))
    }

    fn recalls(
        &mut self,
        makings: Vec<Making<(VolumeId, Place)>>,
        topology: &Topology,
    ) -> Result<Vec<Recall>> {
        let mut by_volume = BTreeMap::<VolumeId, Vec<RecallFile>>::new();
        for ((volume, place), record) in self.records(makings)? {
            by_volume.entry(volume).or_default().push(RecallFile { place, record });
        }
        let recall = |(volume, mut files): (VolumeId, Vec<RecallFile>)| {
            files.sort_by_key(|file| (file.place.bundle.block, file.place.offset));
            let expect = |it: &RecallFile| Expected {
                entry: it.record.entry.clone(),
                sha256: Some(it.record.sha256),
            };
            Ok(Recall {
                target: self.access(
                    volume,
                    Grant::Write(files.iter().map(expect).collect()),
                    topology,
                )?,
                files,
            })
        };
        by_volume.into_iter().map(recall).collect()
    }

    fn record_flush(&mut self, mount: &Mount, flushed: Flushed) -> Result<()> {
        self.execute(
            "UPDATE tapes SET end_file = $2, end_block = $3, room_bytes = $4 WHERE id = $1 AND end_block <= $3",
            (mount.tape, flushed.end, flushed.room_bytes),
        )?;
        if mount.purpose == Purpose::Label {
            let sql = "UPDATE tapes SET state = 'active', capacity_bytes = $2 WHERE id = $1 AND state = 'labelling'";
            self.execute(sql, (mount.tape, flushed.measured.then_some(flushed.room_bytes)))?;
            self.end_labelling(mount.tape)?;
        }
        Ok(())
    }
}
