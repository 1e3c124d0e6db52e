//! The start and the end of a mount.

use tapestead_common::limits::short_reason;
use tapestead_common::wire::{Ending, MountEnd, MountOrder, MountRequest, Purpose, TapeState};
use tapestead_common::{MountId, SiteId, TapeId};
use tapestead_planner::{MountQueues, Queue, Tape, choose_mount, is_spent, mount_pause};

use super::error::not_found;
use super::leases::READY;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

const QUEUE: &str = "MIN(j.class), MIN(j.created_at), CAST(SUM(j.size) AS BIGINT), MIN(j.size)";

fields! {
    pub(super) struct Mount { pub tape: TapeId, pub purpose: Purpose, pub site: SiteId, pub daemon: i64 }
}

impl Catalogue {
    pub(crate) fn mount(&self, request: &MountRequest) -> Result<Option<MountOrder>> {
        let wait = self.surroundings.mount_wait;
        // The drive says that it is empty, so the order for any mount of its never arrived.
        if let (_, _, Some(mount)) = self.read(|tx| tx.drive_of(request))? {
            self.mount_end(&MountEnd { mount, ending: Ending::Done, reason: None })?;
        }
        if self.read(|tx| tx.next_mount(request, wait))?.is_none() {
            return Ok(None);
        }
        self.write(|tx| {
            let (drive, site, _) = tx.drive_of(request)?;
            // One decision at a time for a site, so that each sees the mounts of the others.
            tx.all::<i64>("SELECT id FROM pools WHERE site_id = $1 ORDER BY id FOR NO KEY UPDATE", site)?;
            let Some((tape, purpose)) = tx.next_mount(request, wait)? else { return Ok(None) };
            let Tape { barcode, pool: Some(pool), label: Some(label), end, room_bytes, .. } = tape else {
                return Ok(None);
            };
            let (mount, now) = (tx.new_id(Sequence::Others)?, tx.now);
            tx.execute(
                "INSERT INTO mounts (id, drive_id, tape_id, purpose, started_at) VALUES ($1, $2, $3, $4, $5)",
                (mount, drive, tape.id, purpose, now),
            )?;
            Ok(Some(MountOrder { mount, purpose, barcode, pool, archive: tx.identity.archive, label, end, room_bytes }))
        })
    }

    pub(crate) fn mount_end(&self, end: &MountEnd) -> Result<()> {
        self.revoke(
            self.read(|tx| Ok(tx.all("SELECT id FROM leases WHERE mount_id = $1", end.mount)?))?,
        )?;
        self.write(|tx| {
            let Some(mount) = tx.find_mount(end.mount)? else { return Ok(()) };
            tx.execute("DELETE FROM mounts WHERE id = $1", end.mount)?;
            let Some(tape) = tx.topology()?.tapes.remove(&mount.tape) else { return Ok(()) };
            let failed = matches!(end.ending, Ending::Failed | Ending::Mismatch);
            let state = match (tape.state, end.ending) {
                (TapeState::Labelling, _) if failed => TapeState::Unlabelled,
                (TapeState::Active | TapeState::Full, Ending::Mismatch) => TapeState::Disabled,
                (TapeState::Active, Ending::Full) => TapeState::Full,
                _ if tx.archive_queue(mount.site)?.is_some_and(|queue| is_spent(&tape, &queue)) => TapeState::Full,
                (state, _) => state,
            };
            if state == TapeState::Unlabelled {
                tx.end_labelling(tape.id)?;
                tx.execute("UPDATE tapes SET pool_id = NULL WHERE id = $1", tape.id)?;
            }
            let failures = if failed && state != TapeState::Unlabelled { tape.failures + 1 } else { 0 };
            let not_before = (failures > 0).then(|| tx.now.plus(mount_pause(failures)));
            let kept_reason = tape.reason.filter(|_| state == TapeState::Disabled);
            tx.execute(
                "UPDATE tapes SET state = $2, reason = $3, failures = $4, not_before = $5 WHERE id = $1",
                (tape.id, state, end.reason.as_deref().map(short_reason).or(kept_reason), failures, not_before),
            )?;
            Ok(())
        })
    }
}

impl Tx<'_, '_> {
    fn drive_of(&mut self, request: &MountRequest) -> Result<(i64, SiteId, Option<MountId>)> {
        let daemon = self.daemon_in(request.session)?;
        self.optional(
            "SELECT d.id, d.site_id, m.id FROM drives d LEFT JOIN mounts m ON m.drive_id = d.id
             WHERE d.name = $1 AND d.daemon_id = $2",
            (request.drive.clone(), daemon),
        )?
        .ok_or_else(|| not_found(format!("drive {} is not this daemon's", request.drive)))
    }

    pub(super) fn find_mount(&mut self, id: MountId) -> Result<Option<Mount>> {
        Ok(self.optional(
            "SELECT m.tape_id, m.purpose, d.site_id, d.daemon_id
             FROM mounts m JOIN drives d ON d.id = m.drive_id WHERE m.id = $1",
            id,
        )?)
    }

    fn next_mount(
        &mut self,
        request: &MountRequest,
        wait: std::time::Duration,
    ) -> Result<Option<(Tape, Purpose)>> {
        let mut topology = self.topology()?;
        let Some(drive) = topology.drives.iter().find(|drive| drive.name == request.drive) else {
            return Ok(None);
        };
        let sql = format!(
            "SELECT j.tape_id, {QUEUE} FROM jobs j
             WHERE {READY} AND j.tape_id IS NOT NULL AND j.kind = 'recall' GROUP BY j.tape_id"
        );
        let recalls = self.all(&sql, ())?.into_iter().collect();
        let queues = MountQueues { recalls, archives: self.archive_queue(drive.site)? };
        let choice = choose_mount(drive, &queues, wait, &topology);
        Ok(choice.and_then(|(tape, purpose)| Some((topology.tapes.remove(&tape)?, purpose))))
    }

    fn archive_queue(&mut self, site: SiteId) -> Result<Option<Queue>> {
        Ok(self.one(
            &format!(
                "SELECT {QUEUE} FROM jobs j WHERE {READY} AND j.tape_id IS NULL AND j.site_id = $1"
            ),
            site,
        )?)
    }
}
