//! From staged to held. The inventory notes the intent first, so a crash leaves only a landing to
//! finish or a move to sync, and the next intake does that before anything else.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::{CopyId, Generation, Kind, Record};

use super::{Result, Volume};
use crate::driver::{Changes, Object};
use crate::inventory::{InventoryError, Shelf};

impl Volume {
    /// Makes verified, staged copies durable under their names. Returns those that are held now.
    pub(super) fn commit(
        &self,
        changes: &mut dyn Changes,
        mut records: Vec<Record>,
    ) -> Result<BTreeSet<CopyId>> {
        let copies: Vec<_> = records.iter().map(|record| record.entry.copy).collect();
        self.confirm("write to", changes.sync_staged(&copies))?;

        let _still = self.still()?;
        let (staged, superseded) = self.shelf(|shelf| {
            for record in std::mem::take(&mut records) {
                if shelf.was_deleted(record.entry.copy)? {
                    self.driver.discard_staged(record.entry.copy);
                } else {
                    records.push(record);
                }
            }
            assign_paths(shelf, records)
        })?;
        self.move_aside(changes, &superseded)?;
        self.shelf(|shelf| {
            staged.iter().try_for_each(|(object, record)| {
                shelf.add_landing(&self.fresh(object.clone(), record), record)
            })
        })?;
        self.land(changes, &staged)
    }

    /// Takes copies from their paths to their ids. If that breaks off, syncing the folder that one has
    /// left could cost it its only durable name, so both are synced before any other change.
    pub(super) fn move_aside(&self, changes: &mut dyn Changes, objects: &[Object]) -> Result<()> {
        if objects.is_empty() {
            return Ok(());
        }
        self.shelf(|shelf| objects.iter().try_for_each(|it| shelf.add_move(it.copy)))?;
        self.confirm("write to", changes.move_aside(objects))?;
        self.shelf(|shelf| objects.iter().try_for_each(|it| shelf.set_aside(it.copy)))
    }

    /// The caller holds `naming`.
    pub(super) fn finish_landings(&self) -> Result<()> {
        self.check()?;
        let (moving, staged) = self.shelf(|shelf| Ok((shelf.moves()?, shelf.landings()?)))?;
        if !moving.is_empty() {
            // Their successors have not come, so they keep their claim to their paths.
            self.change("write to", |changes| {
                changes.cover(&moving);
                changes.relocate(&[])
            })?;
            self.shelf(|shelf| shelf.end_moves())?;
        }
        if !staged.is_empty() {
            self.land(&mut *self.begin()?, &staged)?;
        }
        Ok(())
    }

    fn land(
        &self,
        changes: &mut dyn Changes,
        staged: &[(Object, Record)],
    ) -> Result<BTreeSet<CopyId>> {
        let landed = self.confirm("write to", changes.land(staged))?;
        let landed: BTreeMap<_, _> =
            landed.into_iter().map(|object| (object.copy, object)).collect();
        self.shelf(|shelf| {
            for (wanted, _) in staged {
                match landed.get(&wanted.copy) {
                    Some(object) if object == wanted => {}
                    Some(object) => shelf.set_aside(object.copy)?,
                    None => shelf.forget(wanted.copy)?,
                }
            }
            shelf.end_landings()
        })?;
        Ok(landed.into_keys().collect())
    }
}

type Assignment = (Vec<(Object, Record)>, Vec<Object>);

/// A path goes to the newest copy of its name. Returns each record with the place that it is to
/// have, and the copies that must make way.
fn assign_paths(
    shelf: &Shelf<'_>,
    mut records: Vec<Record>,
) -> std::result::Result<Assignment, InventoryError> {
    let age =
        |record: &Record| -> (Generation, CopyId) { (record.entry.generation, record.entry.copy) };
    records.sort_by_key(|record| std::cmp::Reverse(record.entry.generation));
    let (mut staged, mut superseded, mut taken) = (Vec::new(), Vec::new(), BTreeSet::new());
    for record in records {
        let path = record.entry.name.to_path().filter(|_| record.entry.stat.kind == Kind::File);
        let mut path = path.filter(|path| taken.insert(path.clone()));
        match path.as_deref().map(|path| shelf.holder_of(path)).transpose()?.flatten() {
            #[cfg(feature = "simulation")]
            Some(holder) if tapestead_common::simulation::Sabotage::IgnoreAGeneration.is_on() => {
                superseded.push(holder.object)
            }
            Some(holder) if (holder.generation, holder.object.copy) < age(&record) => {
                superseded.push(holder.object)
            }
            Some(_) => path = None,
            None => {}
        }
        staged.push((Object { copy: record.entry.copy, path }, record));
    }
    Ok((staged, superseded))
}
