//! Entering in the catalogue what storage holds already, and the freeze that follows a recovery.

mod adoption;
mod notes;
mod records;
mod tapes;

use tapestead_common::limits::REASON_BYTES;
use tapestead_common::wire::*;
use tapestead_common::{Name, Note, Record, RunId, SiteId};
use tapestead_planner::{Medium, raised_epoch};

use super::error::{check_batch, check_text, conflict};
use super::events::About;
use super::runs::NewFinding;
use super::{Catalogue, Result, Sequence, Tx, page};

impl Catalogue {
    pub(crate) fn freeze(&self, Freeze { reason }: &Freeze) -> Result<()> {
        check_text("the reason", reason.as_deref().unwrap_or_default(), REASON_BYTES)?;
        self.alone(|tx| match reason {
            Some(reason) => tx.freeze(reason),
            None => {
                let sql = "SELECT r.request FROM parts p JOIN runs r ON r.id = p.run_id WHERE p.state = 'surveying'";
                if tx.all::<NewRun>(sql, ())?.iter().any(|it| it.kind == RunKind::Recover) {
                    return Err(conflict("a recovery is under way; see `tapestead run ls`".into()));
                } else if tx.execute("UPDATE catalogue SET frozen = NULL WHERE frozen IS NOT NULL", ())? > 0 {
                    tx.record_event(EventKind::Unfrozen, About::default(), "deleting is allowed again")?;
                }
                tx.start_revival()
            }
        })
    }

    /// The files that notes call current, and of which a recovery has found no copy.
    pub(crate) fn unrecovered(&self, after: &str) -> Result<Page<Name>> {
        let sql =
            "SELECT name FROM names WHERE awaited IS NOT NULL AND name > $1 ORDER BY name LIMIT $2";
        self.read(|tx| {
            Ok(page(
                tx.all(sql, (after.to_owned(), tapestead_common::limits::BATCH_FILES))?,
                Name::to_string,
            ))
        })
    }

    pub(crate) fn volume_contents(
        &self,
        VolumeContents { part, records, notes }: &VolumeContents,
    ) -> Result<()> {
        check_batch("records and notes", records.len() + notes.len())?;
        self.alone(|tx| {
            let topology = tx.topology()?;
            let part = tx.open_part(*part, &topology)?;
            if part.request.kind != RunKind::Recover {
                return Err(conflict(format!("run {} is no recovery", part.run)));
            }
            let found: Vec<_> =
                records.iter().map(|it| (Medium::Volume(part.volume.id), it.clone())).collect();
            tx.recover((part.run, part.volume.id.0), part.volume.site, found, notes)
        })
    }
}

impl Tx<'_, '_> {
    fn freeze(&mut self, reason: &str) -> Result<()> {
        if self
            .execute("UPDATE catalogue SET frozen = $1 WHERE frozen IS NULL", reason.to_owned())?
            > 0
        {
            self.record_event(
                EventKind::Frozen,
                About::default(),
                &format!("deleting is frozen: {reason}"),
            )?;
        }
        Ok(())
    }

    /// Makes all that is handed out from now on outrank an id, a serial or a generation from elsewhere.
    fn outrank(&mut self, foreign: i64) -> Result<()> {
        self.epoch = raised_epoch(self.epoch, foreign)
            .ok_or_else(|| conflict("the archive has used up its epochs".into()))?;
        let epoch = self.epoch.0;
        self.execute("UPDATE catalogue SET epoch = $1 WHERE epoch < $1", epoch)?;
        Ok(())
    }

    pub(super) fn begin_recovery(&mut self) -> Result<()> {
        self.begin_epoch(
            "the catalogue has been recovered, and may lack rules that protected copies",
        )
    }

    /// For a catalogue that may not know all that has happened, and is frozen for that reason.
    pub(super) fn begin_epoch(&mut self, reason: &str) -> Result<()> {
        self.outrank(self.epoch.stamp(0))?;
        self.execute("UPDATE catalogue SET frozen = NULL", ())?;
        self.freeze(reason)
    }

    /// A catalogue that has been restored from a backup would hand out ids again that copies have,
    /// and its orders would then hit those.
    pub(super) fn check_not_behind(&mut self, volume: &VolumeStatus) -> Result<()> {
        let (copy, note) = volume.newest;
        let sql = "SELECT $1 > (SELECT COALESCE(MAX(id), 0) FROM copies), $2 > (SELECT COALESCE(MAX(noted), 0) FROM names WHERE noted IS NOT NULL)";
        let (new_copy, new_note): (bool, bool) = self.one(sql, volume.newest)?;
        if (new_copy && self.new_id::<i64>(Sequence::Copies)? <= copy)
            || (new_note && self.new_id::<i64>(Sequence::Notes)? <= note)
        {
            self.outrank(copy.max(note))?;
            self.freeze(&format!(
                "site {} is newer than the catalogue; run `tapestead recover`",
                volume.site
            ))?;
        }
        Ok(())
    }

    /// For a part, given as its run and its medium.
    fn recover(
        &mut self,
        part: (RunId, i64),
        site: SiteId,
        records: Vec<(Medium, Record)>,
        notes: &[Note],
    ) -> Result<()> {
        let stamps = records.iter().flat_map(|(_, it)| [it.entry.copy.0, it.entry.generation.0]);
        let newest = stamps
            .chain(notes.iter().flat_map(|it| [it.serial, it.generation.0]))
            .max()
            .unwrap_or(0);
        self.outrank(newest)?;
        notes.iter().try_for_each(|note| self.enter_note(note))?;
        let refusals = self.enter_records(part, site, &records)?;
        let refused = refusals.into_iter().map(|(index, reason)| {
            let entry = &records[index].1.entry;
            NewFinding {
                name: Some(entry.name.clone()),
                reason: Some(reason),
                ..NewFinding::new(entry.copy, FindingKind::Refused, Order::Nothing)
            }
        });
        self.record_findings(part.0, part.1, refused.collect())
    }
}
