//! Carrying out a run's orders. Nothing here erases a file.

use std::collections::BTreeMap;
use std::io;

use tapestead_common::wire::{Failure, Fault, Report};
use tapestead_common::worker::lock;
use tapestead_common::{CopyId, Entry, Kind, Name, Record, RunId, Time, escape};

use super::{Result, Still, Volume};
use crate::driver::{Event, HOME, Object};
use crate::inventory::Condition;

/// A file that has been read, and has a record's digest.
pub(crate) struct Proved {
    pub place: Vec<u8>,
    pub record: Record,
    /// The file's, when it was read.
    pub mtime: Time,
}

impl Volume {
    /// Looks for copies wherever they could be, and reads them against the catalogue's digests. Those
    /// that are right are entered in manifest and inventory, whatever these said.
    pub(crate) fn update(&self, records: Vec<Record>, report: &mut Report) {
        let (copies, mut found) =
            (Vec::from_iter(records.iter().map(|it| it.entry.copy)), Vec::new());
        let mut damaged = Vec::new();
        // The run that gave the order may still be moving a file back.
        drop(lock(&self.naming));
        for record in records {
            let copy = record.entry.copy;
            match self.look_for(record) {
                Ok(Some(proved)) => found.push(proved),
                Ok(None) => damaged.push(copy),
                Err(error) => report.failed.push(error.fails(copy)),
            }
        }
        let settle = || {
            let still = self.still()?;
            self.shelf(|shelf| {
                damaged.iter().try_for_each(|&copy| {
                    shelf.change(copy, |held| held.condition = Condition::Damaged)
                })
            })?;
            still.enter(&found)
        };
        match settle() {
            Ok(entered) => {
                let late =
                    found.iter().map(|it| it.record.entry.copy).filter(|it| !entered.contains(it));
                report.failed.extend(late.map(|copy| Failure {
                    copy,
                    fault: Fault::Unreachable,
                    reason: "it moved while it was read".into(),
                }));
                report.intact.extend(entered);
                report.damaged.extend(damaged);
            }
            Err(error) => report.failed.extend(copies.into_iter().map(|copy| error.fails(copy))),
        }
    }

    fn look_for(&self, record: Record) -> Result<Option<Proved>> {
        let (copy, stat) = (record.entry.copy, &record.entry.stat);
        let (was_deleted, held) =
            self.shelf(|shelf| Ok((shelf.was_deleted(copy)?, shelf.held(copy)?)))?;
        let Entry { name, datasets, .. } = &record.entry;
        let named = match stat.kind {
            // It was named after its dataset and its path.
            Kind::File if self.is_adopted() => {
                datasets.iter().filter_map(|it| Name::plain_path(name.relative_to(it))).collect()
            }
            Kind::File => Vec::from_iter(name.to_path()),
            Kind::Link | Kind::Folder => Vec::new(),
        };
        // By id comes last, since that is where a copy goes meanwhile.
        let mut places: Vec<_> = held
            .and_then(|it| it.object.path)
            .into_iter()
            .chain(named)
            .chain([Object::by_id(copy).place()])
            .collect();
        places.dedup();
        for place in places.into_iter().filter(|_| !was_deleted) {
            // One file must never count as two copies.
            let holder = self.shelf(|shelf| shelf.holder_of(&place))?;
            if holder.is_some_and(|it| it.object.copy != copy && it.sha256 == record.sha256)
                || self.stat(&place)?.is_none_or(|file| file.size != stat.size)
            {
                continue;
            }
            let unsteady =
                || self.storage("read")(io::Error::other("a file changed while it was read"));
            let (found, sha256) = self.examine(&place)?.ok_or_else(unsteady)?;
            if sha256 == record.sha256 {
                return Ok(Some(Proved { place, mtime: found.mtime, record }));
            }
        }
        Ok(None)
    }
}

impl Still<'_> {
    /// Returns those whose files are still as they were read, which are copies now.
    pub(crate) fn enter(&self, files: &[Proved]) -> Result<Vec<CopyId>> {
        let (volume, mut events, mut seen) = (self.volume, Vec::new(), BTreeMap::new());
        for Proved { place, record, mtime } in files {
            let copy = record.entry.copy;
            let is_taken = seen.contains_key(place)
                || volume.shelf(|shelf| {
                    let is_anothers = shelf
                        .holder_of(place)?
                        .is_some_and(|it| it.object.copy != copy && it.sha256 == record.sha256);
                    Ok(is_anothers || shelf.was_deleted(copy)?)
                })?;
            if !is_taken && self.is_unchanged(place, record.entry.stat.size, *mtime)? {
                events.push(Event::stored(&Object::at(copy, place.clone()), record));
                seen.insert(place, (copy, (*mtime).into()));
            }
        }
        let seen: Vec<_> = seen.into_values().collect();
        self.record(&events)?;
        volume.set_seen(&seen).map(|()| seen.into_iter().map(|it| it.0).collect())
    }

    /// For copies that have been found at other places. In an adopted tree they stay there.
    pub(crate) fn move_back(&self, found: &[(CopyId, Vec<u8>)]) -> Result<()> {
        let volume = self.volume;
        if volume.is_adopted() {
            return self.record(&Vec::from_iter(
                found.iter().map(|(copy, place)| Event::Moved { copy: *copy, path: escape(place) }),
            ));
        }
        for (copy, place) in found {
            let Some(held) = volume.shelf(|shelf| shelf.held(*copy))? else { continue };
            // Whatever is in the way at its path, its id is free.
            if self.relocate(&[(place.clone(), held.object.place())]).is_err() {
                self.relocate(&[(place.clone(), Object::by_id(*copy).place())])?;
                self.record(&[Event::moved_aside(*copy)])?;
            }
        }
        Ok(())
    }

    /// Takes copies that the catalogue does not know out of the way. A recovery brings them back.
    pub(crate) fn disown(&self, copies: &[CopyId]) -> Result<()> {
        let (volume, mut objects) = (self.volume, Vec::new());
        for &copy in copies.iter().filter(|_| !volume.is_adopted()) {
            match volume.shelf(|shelf| shelf.held(copy))? {
                Some(held) if volume.owns_its_path(&held, false)? => objects.push(held.object),
                _ => {}
            }
        }
        if !objects.is_empty() {
            volume.move_aside(&mut *volume.begin()?, &objects)?;
        }
        volume.shelf(|shelf| {
            copies.iter().try_for_each(|&copy| {
                shelf.change(copy, |held| {
                    (held.object.path, held.condition) = (None, Condition::Disowned)
                })
            })
        })
    }

    pub(crate) fn set_strays_aside(&self, run: RunId, places: Vec<Vec<u8>>) -> Result<()> {
        let folder = format!("{HOME}strays/{run}/");
        self.relocate(&Vec::from_iter(
            places.into_iter().map(|place| (place.clone(), [folder.as_bytes(), &place].concat())),
        ))
    }

    fn relocate(&self, moves: &[(Vec<u8>, Vec<u8>)]) -> Result<()> {
        if moves.is_empty() {
            return Ok(());
        }
        self.volume.change("write to", |changes| changes.relocate(moves))
    }
}
