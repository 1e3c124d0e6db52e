//! Notes bring back removals, collections, members and metadata.

use std::time::Duration;

use tapestead_common::{Generation, Name, NameId, NameState, Note, VersionId};
use tapestead_planner::{Life, Standing};

use crate::catalogue::names::{NameKind, NameRow, Succession, check_metadata};
use crate::catalogue::{Result, Tx};

impl Tx<'_, '_> {
    pub(super) fn enter_note(&mut self, note: &Note) -> Result<()> {
        let Some(row) = self.reserve_names(&[&note.name])?.into_values().next() else {
            return Ok(());
        };
        self.touched.insert(row.id);
        let noted: Option<i64> = self.one("SELECT noted FROM names WHERE id = $1", row.id)?;
        let ((before, _), is_outranked) = (self.standing(row.id)?, noted >= Some(note.serial));
        // A restored catalogue may have noted the name again, knowing less than this note does.
        if is_outranked && note.generation <= before.generation {
            return Ok(());
        }
        let is_latest = note.generation >= before.generation;
        let current =
            if let NameState::File { current, .. } = note.state { Some(current) } else { None };
        if let NameState::File { current, former: Some(former) } = &note.state {
            self.move_former(&row, *current, former)?;
        }
        self.settle_names(
            [(row.id, before.after_note(Standing { generation: note.generation, current }))].into(),
            &[],
        )?;
        let kind = match note.state {
            NameState::Collection { kind, closed, monotonic, in_trash } if is_latest => {
                self.execute(
                    "UPDATE names SET kind = $2, closed = $3, monotonic = $4 WHERE id = $1",
                    (row.id, NameKind::from(kind), closed, monotonic),
                )?;
                self.set_life(row.id, note.generation, in_trash).map(|()| kind.into())?
            }
            _ if is_latest && row.kind != NameKind::File => {
                self.set_life(row.id, note.generation, true).map(|()| row.kind)?
            }
            _ => row.kind,
        };
        let row = NameRow { kind, ..row };
        self.enter_parents(&row, &note.parents, is_latest)?;
        if check_metadata(&note.metadata).is_ok() {
            self.execute("DELETE FROM metadata WHERE name_id = $1", row.id)?;
            self.over("key TEXT, value TEXT", note.metadata.clone())
                .execute("INSERT INTO metadata SELECT $1, key, value FROM batch", row.id)?;
        }
        if is_outranked {
            self.note([row.id])?;
        } else {
            self.execute("UPDATE names SET noted = $2 WHERE id = $1", (row.id, note.serial))?;
        }
        let version = self.name_rows([row.id])?.pop().and_then(|it| it.version);
        self.reconcile_versions(version)?;
        if kind == NameKind::File { Ok(()) } else { self.review_rules_through(&row) }
    }

    fn set_life(
        &mut self,
        collection: NameId,
        generation: Generation,
        in_trash: bool,
    ) -> Result<()> {
        let life = if in_trash { Life::Trash } else { Life::Current };
        self.execute(
            "UPDATE names SET life = $2, generation = $3, purge_at = NULL WHERE id = $1",
            (collection, life, generation),
        )?;
        if in_trash { self.time_trash(collection, Duration::ZERO) } else { Ok(()) }
    }

    /// The version may have been entered under its former name already.
    fn move_former(
        &mut self,
        row: &NameRow,
        current: Generation,
        (name, generation): &(Name, Generation),
    ) -> Result<()> {
        self.execute(
            "UPDATE names SET former = $2, former_generation = $3 WHERE id = $1",
            (row.id, name.clone(), *generation),
        )?;
        let sql = "SELECT v.id, n.id FROM names n JOIN versions v ON v.name_id = n.id WHERE n.name = $1 AND v.generation = $2
                   AND NOT EXISTS (SELECT 1 FROM versions WHERE name_id = $3 AND generation = $4)";
        let Some((version, old)): Option<(VersionId, NameId)> =
            self.optional(sql, (name.clone(), *generation, row.id, current))?
        else {
            return Ok(());
        };
        let rows = self.name_rows([old])?.into_iter().filter(|it| it.version == Some(version));
        self.succeed(&Vec::from_iter(rows.map(|row| Succession { row, next: None })), None)?;
        self.execute(
            "UPDATE versions SET name_id = $2, generation = $3 WHERE id = $1",
            (version, row.id, current),
        )?;
        self.trash_versions(&[version], None, "a recovery has found that it was removed")
    }

    /// A note that a record has overtaken only adds to them.
    fn enter_parents(&mut self, row: &NameRow, names: &[Name], is_latest: bool) -> Result<()> {
        let (kind, mut parents) = (
            if row.kind == NameKind::File { NameKind::Dataset } else { NameKind::Container },
            Vec::new(),
        );
        for name in names {
            let Some(parent) = self.parent_named(name, kind)? else { continue };
            // Notes of different ages could make a cycle that never was.
            let above = self.subjects([parent])?;
            if row.kind != NameKind::Container
                || !self.coverage(&above, None)?.covers.lineage(parent).contains(&row.id)
            {
                self.join(parent, vec![row])?;
                parents.push(parent);
            }
        }
        for old in self.all("SELECT parent_id FROM members WHERE name_id = $1", row.id)? {
            if is_latest && !parents.contains(&old) {
                self.leave(old, &[row.id])?;
                if row.kind != NameKind::File {
                    self.review_rules_over(old)?;
                }
            }
        }
        Ok(())
    }
}
