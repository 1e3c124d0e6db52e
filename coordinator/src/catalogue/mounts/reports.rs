//! A drive says what came of a batch of jobs.

use std::collections::BTreeMap;

use tapestead_common::tape::Place;
use tapestead_common::wire::*;
use tapestead_common::{CopyId, VersionId};
use tapestead_planner::{Drive, Medium, Mount, Reading, Tape};

use crate::catalogue::audits::Tally;
use crate::catalogue::error::{check_batch, invalid};
use crate::catalogue::leases::release;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::{Catalogue, Result, Tx};

fn members(report: &MountReport) -> impl Iterator<Item = (CopyId, Place)> {
    report.bundles.iter().flat_map(|bundle| {
        bundle.members.iter().map(|it| (it.copy, Place { bundle: bundle.start, offset: it.offset }))
    })
}

impl Catalogue {
    pub(crate) fn mount_report(&self, report: &MountReport) -> Result<()> {
        check_batch(
            "copies",
            members(report).count()
                + report.intact.len()
                + report.damaged.len()
                + report.failed.len(),
        )?;
        if members(report).any(|(_, place)| {
            report.flushed.is_none_or(|flushed| place.block() >= flushed.end.block)
        }) {
            return Err(invalid("a file is on tape only once a flush has covered it"));
        }
        self.write(|tx| {
            let topology = tx.topology()?;
            let (drive, mount) = tx.live_mount(report.mount, &topology)?;
            let Some(tape) = topology.tapes.get(&mount.tape) else { return Ok(()) };
            tx.actor = drive.daemon.name.to_string();
            let lease = tx.own_lease(report.lease, drive.daemon.name.as_str())?;
            let written: Vec<(CopyId, VersionId)> = tx.over("id BIGINT", members(report).map(|(copy, _)| copy)).all(
                "SELECT c.id, c.version_id FROM batch JOIN copies c ON c.id = batch.id WHERE c.pool_id = $1",
                tape.pool,
            )?;
            let (written, leased) = (BTreeMap::from_iter(written), BTreeMap::from_iter(tx.leased(lease)?));
            let mut ledger = Ledger::open(tx, written.values().chain(leased.values()).copied())?;
            for (copy, place) in members(report) {
                if let Some(holding) = written.get(&copy).and_then(|version| ledger.holdings.get_mut(version)) {
                    holding.stored(copy, Medium::Tape(mount.tape, place), tx.now);
                }
            }
            let tally = tx.take_readings(report, &leased, &mut ledger, (drive, tape))?;
            release(&mut ledger, lease, &report.failed, tx.now);
            ledger.save(tx, &topology, JobClass::Repair)?;
            tx.forget_lease(lease)?;
            tx.note_report(report, (drive, tape), mount)?;
            tx.count_verdicts(tally)
        })
    }
}

impl Tx<'_, '_> {
    /// A verdict counts only from the drive that holds the job.
    fn take_readings(
        &mut self,
        report: &MountReport,
        leased: &BTreeMap<CopyId, VersionId>,
        ledger: &mut Ledger,
        (drive, tape): (&Drive, &Tape),
    ) -> Result<Tally> {
        let (mut tally, mut counts) = (Tally::default(), (0, 0));
        let unreadable = report.failed.iter().filter(|it| it.fault == Fault::Source);
        let readings = (report.intact.iter().map(|&copy| (copy, Reading::Intact)))
            .chain(report.damaged.iter().map(|&copy| (copy, Reading::Wrong)))
            .chain(unreadable.map(|it| (it.copy, Reading::Unreadable(&it.reason))));
        let elsewhere = tape.failed_in.as_ref().is_some_and(|name| *name != drive.status.name);
        for (copy, reading) in readings {
            let Some(holding) =
                leased.get(&copy).and_then(|version| ledger.holdings.get_mut(version))
            else {
                continue;
            };
            let (audit, intact) = (holding.audit_of(copy), matches!(reading, Reading::Intact));
            if holding.read_back(copy, reading, elsewhere, self.now) {
                tally.add(audit, intact, holding.size);
                *if intact { &mut counts.0 } else { &mut counts.1 } += 1;
            }
        }
        self.count_readings(tape.id, counts).map(|()| tally)
    }

    fn note_report(
        &mut self,
        report: &MountReport,
        (drive, tape): (&Drive, &Tape),
        mount: Mount,
    ) -> Result<()> {
        let now = self.now;
        self.execute(
            "UPDATE mounts SET done_at = $2, batch_at = NULL WHERE id = $1",
            (report.mount, now),
        )?;
        if mount.work.purpose() == Purpose::Read {
            let misread = !report.damaged.is_empty()
                || report.failed.iter().any(|it| it.fault == Fault::Source);
            let sql =
                "UPDATE tapes SET failed_in = $2 WHERE id = $1 AND failed_in IS DISTINCT FROM $2";
            self.execute(sql, (mount.tape, misread.then(|| drive.status.name.clone())))?;
        }
        let Some(flushed) = report.flushed else { return Ok(()) };
        self.execute(
            "UPDATE tapes SET end_file = $2, end_block = $3, room_bytes = $4 WHERE id = $1 AND end_block <= $3",
            (mount.tape, flushed.end, flushed.room_bytes),
        )?;
        let sql = "UPDATE pools SET noted = $2 WHERE noted < $2 AND id = (SELECT pool_id FROM tapes WHERE id = $1)";
        self.execute(sql, (mount.tape, report.noted))?;
        if mount.work == Work::Label {
            let sql = "UPDATE tapes SET state = 'active', capacity_bytes = $2 WHERE id = $1 AND state = 'labelling'";
            if self.execute(sql, (mount.tape, flushed.measured.then_some(flushed.room_bytes)))? > 0
            {
                self.record_tape_state(tape, TapeState::Active, Some("it has been labelled"))?;
            }
            self.end_labelling(mount.tape)?;
        }
        Ok(())
    }
}
