//! Notes: what manifests must be told of a name, beyond the records of its copies.
//!
//! A name keeps only the serial of its latest note, whose text is made when it is asked for.

use std::collections::BTreeMap;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{CollectionKind, NotesRequest};
use tapestead_common::{Generation, Name, NameId, NameState, Note};
use tapestead_planner::{Life, Topology};

use super::names::NameKind;
use super::{Catalogue, Result, Sequence, Tx};

/// A note with all its metadata is far larger than a record, and a reply has a limit.
const NOTES_BYTES: usize = 4 << 20;

impl Catalogue {
    pub(crate) fn notes(&self, request: &NotesRequest) -> Result<Option<Vec<Note>>> {
        let (known, notes) = self.read(|tx| {
            let daemon = tx.daemon_in(request.session)?;
            let sql = "SELECT noted FROM volumes WHERE uid = $1 AND daemon_id = $2";
            Ok((
                tx.optional::<Option<i64>>(sql, (request.volume, daemon))?,
                tx.notes_after(request.after)?,
            ))
        })?;
        if known.is_some_and(|noted| noted != Some(request.after)) {
            self.write(|tx| {
                Ok(tx.execute(
                    "UPDATE volumes SET noted = $2 WHERE uid = $1",
                    (request.volume, request.after),
                )?)
            })?;
        }
        Ok(Some(notes).filter(|it| !it.is_empty()))
    }
}

impl Tx<'_, '_> {
    /// For some locked names that have changed.
    pub(super) fn note(&mut self, names: impl IntoIterator<Item = NameId>) -> Result<()> {
        let names: Vec<_> = names.into_iter().collect();
        self.touched.extend(&names);
        if !names.is_empty() {
            // Under this lock notes commit in the order of their serials, so a manifest misses none.
            self.one::<i64>("SELECT id FROM catalogue FOR NO KEY UPDATE", ())?;
            let serials: Vec<i64> = self.new_ids(Sequence::Notes, names.len())?;
            self.over("id BIGINT, serial BIGINT", names.into_iter().zip(serials)).execute(
                "UPDATE names SET noted = batch.serial FROM batch WHERE names.id = batch.id",
                (),
            )?;
        }
        Ok(())
    }

    pub(super) fn notes_after(&mut self, after: i64) -> Result<Vec<Note>> {
        type Facts = (NameKind, Life, bool, bool, Option<Generation>, Option<(Name, Generation)>);
        let rows: Vec<(NameId, i64, Name, Generation, Facts)> = self.all(
            "SELECT n.id, n.noted, n.name, n.generation, n.kind, n.life, n.closed, n.monotonic,
                    COALESCE(n.awaited, v.generation), n.former, n.former_generation
             FROM names n LEFT JOIN versions v ON v.id = n.version_id
             WHERE n.noted IS NOT NULL AND n.noted > $1 ORDER BY n.noted LIMIT $2",
            (after, BATCH_FILES),
        )?;
        let (mut metadata, mut parents) =
            (self.metadata_of(rows.iter().map(|row| row.0))?, BTreeMap::<NameId, Vec<Name>>::new());
        let sql = "SELECT m.name_id, p.name FROM batch JOIN members m ON m.name_id = batch.id JOIN names p ON p.id = m.parent_id";
        for (name, parent) in self.over("id BIGINT", rows.iter().map(|row| row.0)).all(sql, ())? {
            parents.entry(name).or_default().push(parent);
        }
        let note = |(
            id,
            serial,
            name,
            generation,
            (kind, life, closed, monotonic, current, former),
        ): (_, _, _, _, Facts)| {
            let collection = |kind| NameState::Collection {
                kind,
                closed,
                monotonic,
                in_trash: life != Life::Current,
            };
            let state = match kind {
                NameKind::File => current
                    .map_or(NameState::Removed, |current| NameState::File { current, former }),
                NameKind::Dataset => collection(CollectionKind::Dataset),
                NameKind::Container => collection(CollectionKind::Container),
            };
            let (parents, metadata) =
                (parents.remove(&id).unwrap_or_default(), metadata.remove(&id).unwrap_or_default());
            Note { serial, name, generation, state, parents, metadata }
        };
        let mut bytes = 0;
        let fits = |note: &Note| {
            let before = bytes;
            bytes += serde_json::to_vec(note).map_or(0, |it| it.len());
            before < NOTES_BYTES
        };
        Ok(rows.into_iter().map(note).take_while(fits).collect())
    }

    /// Whether a volume that is online has yet to get some note.
    pub(super) fn is_noting(&mut self, topology: &Topology) -> Result<bool> {
        let sql = "SELECT id FROM volumes WHERE noted < (SELECT MAX(noted) FROM names WHERE noted IS NOT NULL)";
        let mut behind = self.all(sql, ())?.into_iter().filter_map(|id| topology.volume(id));
        Ok(behind.any(|volume| volume.obstacle(topology.now).is_none()))
    }
}
