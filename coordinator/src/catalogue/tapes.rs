//! Tapes: which there are, and an operator's request to label some.

use std::collections::BTreeSet;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{
    JobClass, JobKind, LabelRequest, LibraryStatus, Page, TapeInfo, TapeState,
};
use tapestead_common::{Barcode, JobId, SiteId, TapeId, Uid};
use tapestead_planner::{Tape, Topology};

use super::error::{check_batch, conflict, not_found};
use super::listing::page;
use super::topology::site_name;
use super::{Catalogue, Result, Sequence, Tx};

fn describe(tape: &Tape, topology: &Topology) -> Result<TapeInfo> {
    let Tape { barcode, pool, state, reason, files, bytes, capacity_bytes, .. } = tape.clone();
    let (site, in_library) = (site_name(topology, tape.site)?, tape.library.is_some());
    Ok(TapeInfo { barcode, pool, state, reason, files, bytes, site, in_library, capacity_bytes })
}

impl Catalogue {
    pub(crate) fn tapes(&self, after: &str) -> Result<Page<TapeInfo>> {
        let topology = self.read(|tx| tx.topology())?;
        let mut tapes: Vec<_> =
            topology.tapes.values().filter(|tape| tape.barcode.as_str() > after).collect();
        tapes.sort_by_key(|tape| &tape.barcode);
        let infos = tapes.into_iter().take(BATCH_FILES).map(|tape| describe(tape, &topology));
        Ok(page(infos.collect::<Result<_>>()?, |tape| tape.barcode.to_string()))
    }

    /// Queues all of them, or none.
    pub(crate) fn label(&self, request: &LabelRequest) -> Result<()> {
        check_batch("tapes", request.barcodes.len())?;
        self.write(|tx| {
            let topology = tx.topology()?;
            for barcode in request.barcodes.iter().collect::<BTreeSet<_>>() {
                let tape = labellable(barcode, &topology)?;
                let sql = "SELECT id FROM pools WHERE site_id = $1 AND name = $2";
                let pool: i64 = tx.optional(sql, (tape.site, request.pool.clone()))?.ok_or_else(|| {
                    not_found(format!("the site of {barcode} has no pool {}; its drive daemon's configuration names one", request.pool))
                })?;
                // The identity is kept from an earlier attempt, which may have got as far as the tape.
                let queued = tx.execute(
                    "UPDATE tapes SET state = 'labelling', pool_id = $2, label = COALESCE(label, $3), reason = NULL,
                         failures = 0, not_before = NULL
                     WHERE id = $1 AND state = 'unlabelled'",
                    (tape.id, pool, Uid::random(&*self.surroundings.entropy)?),
                )?;
                if queued > 0 {
                    let (job, now): (JobId, _) = (tx.new_id(Sequence::Jobs)?, tx.now);
                    tx.execute(
                        "INSERT INTO jobs (id, site_id, kind, class, tape_id, created_at) VALUES ($1, $2, $3, $4, $5, $6)",
                        (job, tape.site, JobKind::Label, JobClass::Realtime, tape.id, now),
                    )?;
                }
            }
            Ok(())
        })
    }
}

fn labellable<'a>(barcode: &Barcode, topology: &'a Topology) -> Result<&'a Tape> {
    if barcode.is_cleaning() {
        return Err(conflict(format!("{barcode} is a cleaning cartridge")));
    }
    let tape = topology.tapes.values().find(|tape| tape.barcode == *barcode);
    let tape = tape
        .ok_or_else(|| not_found(format!("no library holds {barcode}; see `tapestead tape ls`")))?;
    if !matches!(tape.state, TapeState::Unlabelled | TapeState::Labelling) {
        return Err(conflict(format!("{barcode} is labelled already, and {}", tape.state)));
    }
    topology.tape_obstacle(tape.id).map_or(Ok(tape), |reason| Err(conflict(reason)))
}

impl Tx<'_, '_> {
    /// Notes which cartridges a daemon's robot can reach. Returns how many came or went.
    pub(super) fn record_cartridges(
        &mut self,
        daemon: i64,
        library: &LibraryStatus,
    ) -> Result<u64> {
        let known = BTreeSet::from_iter(
            self.all::<Barcode>("SELECT barcode FROM tapes WHERE daemon_id = $1", daemon)?,
        );
        let present: BTreeSet<_> =
            library.cartridges.iter().filter(|it| !it.is_cleaning()).cloned().collect();
        let went = self.over("barcode TEXT", known.difference(&present).cloned()).execute(
            "UPDATE tapes SET daemon_id = NULL WHERE barcode IN (SELECT barcode FROM batch)",
            (),
        )?;
        let arrivals: Vec<_> = present.difference(&known).cloned().collect();
        let ids: Vec<TapeId> = self.new_ids(Sequence::Others, arrivals.len())?;
        let site: SiteId =
            self.one("SELECT id FROM sites WHERE name = $1", library.site.clone())?;
        // A labelled tape stays with its site, whose copies it holds.
        let came = self.over("id BIGINT, barcode TEXT", ids.into_iter().zip(arrivals)).execute(
            "INSERT INTO tapes (id, barcode, site_id, daemon_id, state) SELECT batch.*, $1, $2, 'unlabelled' FROM batch WHERE true
             ON CONFLICT (barcode) DO UPDATE SET site_id = excluded.site_id, daemon_id = excluded.daemon_id
             WHERE tapes.site_id = excluded.site_id OR (tapes.state = 'unlabelled' AND tapes.daemon_id IS NULL)",
            (site, daemon),
        )?;
        Ok(came + went)
    }

    pub(super) fn end_labelling(&mut self, tape: TapeId) -> Result<()> {
        self.execute(
            "DELETE FROM jobs WHERE tape_id IS NOT NULL AND tape_id = $1 AND kind = 'label'
             AND lease_id IS NULL AND not_before IS NULL",
            tape,
        )?;
        Ok(())
    }
}
