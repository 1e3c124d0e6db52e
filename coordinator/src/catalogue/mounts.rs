//! The start of a mount.

use tapestead_common::wire::{Ending, MountEnd, MountOrder, MountRequest, Purpose};
use tapestead_common::{MountId, SiteId, TapeId};
use tapestead_planner::{MountQueues, Queue, Tape, choose_mount};

use super::error::not_found;
use super::leases::READY;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

const QUEUE: &str = "MIN(j.class), MIN(j.created_at), CAST(SUM(j.size) AS BIGINT), MIN(j.size)";

fields! {
    pub(super) struct Mount {
        pub tape: TapeId,
        pub purpose: Purpose,
        pub site: SiteId,
        pub daemon: i64,
        /// An operator has since taken its drive or its tape out of use.
        pub to_end: bool,
    }
}

impl Catalogue {
    pub(crate) fn mount(&self, request: &MountRequest) -> Result<Option<MountOrder>> {
        let wait = self.surroundings.mount_wait;
        // The drive says that it is empty, so the order for any mount of its never arrived.
        if let (_, Some(mount)) = self.read(|tx| tx.drive_of(request))? {
            self.mount_end(&MountEnd::new(mount, Ending::Done, None))?;
        }
        if self.read(|tx| tx.next_mount(request, wait))?.is_none() {
            return Ok(None);
        }
        self.write(|tx| {
            tx.lock_mount_decisions()?;
            let (drive, _) = tx.drive_of(request)?;
            let Some((tape, purpose)) = tx.next_mount(request, wait)? else { return Ok(None) };
            let Tape { barcode, pool: Some(pool), label: Some(label), media: Some(media), erase, end, room_bytes, .. } = tape else {
                return Ok(None);
            };
            let (mount, now) = (tx.new_id(Sequence::Others)?, tx.now);
            tx.execute(
                "INSERT INTO mounts (id, drive_id, tape_id, purpose, started_at) VALUES ($1, $2, $3, $4, $5)",
                (mount, drive, tape.id, purpose, now),
            )?;
            Ok(Some(MountOrder { mount, purpose, barcode, media, erase, pool, archive: tx.identity.archive, label, end, room_bytes }))
        })
    }
}

impl Tx<'_, '_> {
    /// One decision at a time, so that each sees the mounts and labels of the others.
    pub(super) fn lock_mount_decisions(&mut self) -> Result<()> {
        self.all::<i64>("SELECT id FROM pools ORDER BY id FOR NO KEY UPDATE", ())?;
        Ok(())
    }

    fn drive_of(&mut self, request: &MountRequest) -> Result<(i64, Option<MountId>)> {
        let daemon = self.daemon_in(request.session)?;
        self.optional(
            "SELECT d.id, m.id FROM drives d LEFT JOIN mounts m ON m.drive_id = d.id
             WHERE d.name = $1 AND d.daemon_id = $2",
            (request.drive.clone(), daemon),
        )?
        .ok_or_else(|| not_found(format!("drive {} is not this daemon's", request.drive)))
    }

    pub(super) fn find_mount(&mut self, id: MountId) -> Result<Option<Mount>> {
        Ok(self.optional(
            "SELECT m.tape_id, m.purpose, d.site_id, d.daemon_id,
                    d.down IS NOT NULL OR t.exported = 1 OR (m.purpose = 'write' AND t.state <> 'active')
             FROM mounts m JOIN drives d ON d.id = m.drive_id JOIN tapes t ON t.id = m.tape_id
             WHERE m.id = $1",
            id,
        )?)
    }

    fn next_mount(
        &mut self,
        request: &MountRequest,
        wait: std::time::Duration,
    ) -> Result<Option<(Tape, Purpose)>> {
        let mut topology = self.topology()?;
        let Some(drive) = topology.drives.iter().find(|drive| drive.status.name == request.drive)
        else {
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

    pub(super) fn archive_queue(&mut self, site: SiteId) -> Result<Option<Queue>> {
        Ok(self.one(
            &format!(
                "SELECT {QUEUE} FROM jobs j WHERE {READY} AND j.tape_id IS NULL AND j.site_id = $1"
            ),
            site,
        )?)
    }
}
