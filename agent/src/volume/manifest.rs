//! Reading a volume's manifest, and adding to it what no landing or deletion does.

use std::io::{BufRead, BufReader, Read};

use tapestead_common::limits::{BATCH_FILES, BODY_BYTES};
use tapestead_common::{CopyId, Name, Note};

use super::{Result, Still, Volume, VolumeError};
use crate::driver::{Event, Object};
use crate::inventory::{InventoryError, Shelf};

/// A batch ends once it has this much, and no line is read further.
const BATCH_BYTES: usize = BODY_BYTES / 4;

/// `None` for a path that would lead out of the volume.
fn object_at(copy: CopyId, path: &str) -> Option<Object> {
    Name::plain_path(path).map(|place| Object::at(copy, place))
}

impl Volume {
    /// Oldest first, a batch at a time. A line that cannot be understood is passed over: a crash
    /// leaves such, and a copy that it hides is found by a run.
    pub(crate) fn read_manifest<E: From<VolumeError>>(
        &self,
        mut each: impl FnMut(Vec<Event<'static>>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        self.check()?;
        let mut lines = BufReader::new(self.driver.manifest().map_err(self.storage("read"))?);
        let (mut line, mut batch, mut bytes) = (Vec::new(), Vec::new(), 0);
        loop {
            line.clear();
            bytes += lines
                .by_ref()
                .take(BATCH_BYTES as u64)
                .read_until(b'\n', &mut line)
                .map_err(self.storage("read"))?;
            batch.extend(serde_json::from_slice(&line).ok());
            if line.is_empty() {
                return each(batch).and_then(|()| Ok(self.check()?));
            } else if batch.len() == BATCH_FILES || bytes >= BATCH_BYTES {
                each(std::mem::take(&mut batch))?;
                bytes = 0;
            }
        }
    }

    /// Digests come from the manifest, so a file that has rotted meanwhile is not taken for right.
    pub(super) fn replay_manifest(&self) -> Result<()> {
        self.shelf(|shelf| shelf.clear())?;
        self.read_manifest(|events| {
            self.shelf(|shelf| events.iter().try_for_each(|event| self.replay(shelf, event)))
        })?;
        self.shelf(|shelf| shelf.set_whole())
    }

    fn replay(
        &self,
        shelf: &Shelf<'_>,
        event: &Event<'_>,
    ) -> std::result::Result<(), InventoryError> {
        match event {
            Event::Stored { path, record } => object_at(record.entry.copy, path)
                .map_or(Ok(()), |object| shelf.enter(&self.fresh(object, record))),
            Event::Moved { copy, path } => object_at(*copy, path)
                .map_or(Ok(()), |object| shelf.change(*copy, |held| held.object = object)),
            Event::Deleted { copy } => shelf.forget(*copy),
            Event::Note(note) => shelf.set_noted(note.serial),
        }
    }
}

impl Still<'_> {
    /// For notes that follow the one with serial `after`. They are dropped if the manifest has
    /// been started afresh since they were asked for.
    pub(crate) fn add_notes(&self, after: i64, notes: Vec<Note>) -> Result<()> {
        if self.volume.shelf(|shelf| shelf.newest())?.1 != after {
            return Ok(());
        }
        self.record(&Vec::from_iter(notes.into_iter().map(Event::Note)))
    }

    /// Adds events to the manifest, and then has the inventory follow them.
    pub(super) fn record(&self, events: &[Event<'_>]) -> Result<()> {
        let volume = self.volume;
        if events.is_empty() {
            return Ok(());
        }
        volume.change("write to", |changes| changes.note(events))?;
        volume.shelf(|shelf| events.iter().try_for_each(|event| volume.replay(shelf, event)))
    }
}
