//! The end of a mount: its record, and what it does to the health of its tape and its drive.

use tapestead_common::limits::{BATCH_FILES, short_reason};
use tapestead_common::wire::*;
use tapestead_common::{Barcode, DriveName, Time};
use tapestead_planner::{Drive, Tape, is_spent, judge_drive, judge_tape};

use super::error::check_batch;
use super::events::About;
use super::page;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

fields!(MountInfo {
    id: i64,
    barcode: Barcode,
    drive: DriveName,
    purpose: Purpose,
    started_at: Time,
    ended_at: Time,
    ending: Ending,
    reason: Option<String>,
    statistics: MountStatistics,
});

impl Catalogue {
    pub(crate) fn mount_log(
        &self,
        barcode: Option<Barcode>,
        drive: Option<DriveName>,
        after: i64,
    ) -> Result<Page<MountInfo>> {
        let sql = "SELECT id, barcode, drive, purpose, started_at, ended_at, ending, reason, statistics FROM mount_log
                   WHERE id > $1 AND barcode = COALESCE($2, barcode) AND drive = COALESCE($3, drive) ORDER BY id LIMIT $4";
        self.read(|tx| {
            Ok(page(tx.all(sql, (after, barcode, drive, BATCH_FILES))?, |it: &MountInfo| {
                it.id.to_string()
            }))
        })
    }

    pub(crate) fn mount_end(&self, end: &MountEnd) -> Result<()> {
        check_batch("lines and notices", end.statistics.diagnostics.len() + end.notices.len())?;
        let end = &MountEnd { reason: end.reason.as_deref().map(short_reason), ..end.clone() };
        self.revoke(
            self.read(|tx| Ok(tx.all("SELECT id FROM leases WHERE mount_id = $1", end.mount)?))?,
        )?;
        self.write(|tx| {
            let topology = tx.topology()?;
            let sql = "DELETE FROM mounts WHERE id = $1 RETURNING tape_id, purpose, started_at";
            let Some((tape, purpose, started_at)): Option<(_, Purpose, Time)> =
                tx.optional(sql, end.mount)?
            else {
                return Ok(());
            };
            let drive = topology.drives.iter().find(|drive| drive.mount == Some((tape, purpose)));
            let Some((tape, drive)) = topology.tapes.get(&tape).zip(drive) else { return Ok(()) };

            let (id, now): (i64, _) = (tx.new_id(Sequence::Mounts)?, tx.now);
            let (barcode, name) = (tape.barcode.clone(), drive.status.name.clone());
            let MountEnd { ending, reason, statistics, .. } = end.clone();
            let record = MountInfo {
                id,
                barcode,
                drive: name,
                purpose,
                started_at,
                ended_at: now,
                ending,
                reason,
                statistics,
            };
            tx.execute(
                "INSERT INTO mount_log VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)",
                record,
            )?;
            tx.trim("mount_log", id)?;

            let about = About {
                name: None,
                site: Some(tape.site),
                barcode: Some(&tape.barcode),
                drive: Some(&drive.status.name),
            };
            end.notices
                .iter()
                .try_for_each(|notice| tx.record_event(notice.kind, about, &notice.message))?;
            if let Some(reason) = &end.reason {
                tx.record_event(
                    EventKind::MountFailed,
                    about,
                    &format!("cannot {purpose} tape {}: {reason}", tape.barcode),
                )?;
            }
            tx.judge_tape(tape, end)?;
            tx.judge_drive(drive, tape, end)
        })
    }
}

impl Tx<'_, '_> {
    fn judge_tape(&mut self, tape: &Tape, end: &MountEnd) -> Result<()> {
        let spent = self.archive_queue(tape.site)?.is_some_and(|queue| is_spent(tape, &queue));
        let verdict = judge_tape(tape, end, spent, self.now);
        if verdict.state == TapeState::Unlabelled {
            self.end_labelling(tape.id)?;
            self.execute("UPDATE tapes SET pool_id = NULL WHERE id = $1", tape.id)?;
        } else if verdict.state != tape.state {
            self.record_tape_state(tape, verdict.state, verdict.reason.as_deref())?;
        }
        self.execute(
            "UPDATE tapes SET state = $2, reason = $3, failures = $4, not_before = $5 WHERE id = $1",
            (tape.id, verdict.state, verdict.reason, verdict.failures, verdict.not_before),
        )?;
        Ok(())
    }

    fn judge_drive(&mut self, drive: &Drive, tape: &Tape, end: &MountEnd) -> Result<()> {
        let (verdict, name) = (judge_drive(drive, tape, end), &drive.status.name);
        if verdict.down != drive.down {
            self.record_drive_state(drive.site, name, verdict.down.as_deref())?;
        }
        self.execute(
            "UPDATE drives SET down = COALESCE(down, $2), failures = $3, failed_with = $4 WHERE name = $1",
            (name.clone(), verdict.down, verdict.failures, verdict.failed_with),
        )?;
        Ok(())
    }
}
