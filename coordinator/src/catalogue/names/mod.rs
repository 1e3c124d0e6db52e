//! Finding, making and locking names.

mod collections;
mod details;
mod listing;
mod members;
mod metadata;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use listing::Listing;
pub(super) use members::Succession;
pub(super) use metadata::{Relabelling, check_metadata};
use tapestead_common::wire::CollectionKind;
use tapestead_common::{Generation, Name, NameId, VersionId};
use tapestead_planner::{Life, Subject};

use super::error::{conflict, not_found};
use super::{Result, Sequence, Tx};
use crate::sql::{as_text, fields};

tapestead_common::words! {
    pub(super) enum NameKind {
        File = "file",
        Dataset = "dataset",
        Container = "container",
    }
}
as_text!(NameKind);

impl From<CollectionKind> for NameKind {
    fn from(kind: CollectionKind) -> Self {
        match kind {
            CollectionKind::Dataset => Self::Dataset,
            CollectionKind::Container => Self::Container,
        }
    }
}

const NAME_ROW: &str =
    "n.id, n.name, n.scope_id, n.kind, n.generation, n.version_id, n.life, n.closed, n.monotonic";

fields! {
    #[derive(Debug, Clone)]
    pub(super) struct NameRow {
        pub id: NameId,
        pub name: Name,
        pub scope: i64,
        pub kind: NameKind,
        pub generation: Generation,
        /// A file's current version.
        pub version: Option<VersionId>,
        /// A collection's.
        pub life: Life,
        pub closed: bool,
        pub monotonic: bool,
    }
}

impl NameRow {
    pub(super) fn collection_kind(&self) -> Option<CollectionKind> {
        CollectionKind::ALL.iter().copied().find(|&kind| self.kind == kind.into())
    }

    pub(super) fn is_current(&self) -> bool {
        if self.kind == NameKind::File {
            self.version.is_some()
        } else {
            self.life == Life::Current
        }
    }

    /// Why it gains no member.
    pub(super) fn refusal(&self) -> Option<String> {
        self.closed.then(|| format!("{} {} is closed", self.kind, self.name))
    }

    /// Why it loses no member.
    pub(super) fn seal(&self) -> Option<String> {
        self.refusal()
            .or_else(|| self.monotonic.then(|| format!("{} {} is monotonic", self.kind, self.name)))
    }
}

impl Tx<'_, '_> {
    /// Whatever its state.
    pub(super) fn name_row(&mut self, name: &Name) -> Result<NameRow> {
        self.caller.check_scope(name.scope())?;
        let row = self
            .optional(&format!("SELECT {NAME_ROW} FROM names n WHERE n.name = $1"), name.clone())?;
        row.ok_or_else(|| unknown(name))
    }

    /// A collection that is not in the trash, or a file with a current version.
    pub(super) fn find_name(&mut self, name: &Name) -> Result<NameRow> {
        match self.name_row(name)? {
            row if row.is_current() => Ok(row),
            row if self.is_in_trash(&row)? => Err(not_found(format!(
                "{name} is in the trash; `tapestead undelete` brings it back"
            ))),
            _ => Err(unknown(name)),
        }
    }

    pub(super) fn is_in_trash(&mut self, row: &NameRow) -> Result<bool> {
        let sql = "SELECT EXISTS (SELECT 1 FROM versions WHERE name_id = $1 AND life = 'trash')";
        Ok(row.life == Life::Trash || (!row.is_current() && self.one(sql, row.id)?))
    }

    pub(super) fn name_rows(
        &mut self,
        ids: impl IntoIterator<Item = NameId>,
    ) -> Result<Vec<NameRow>> {
        self.rows_by_id(ids, "")
    }

    /// Those that have a row, whatever their state.
    pub(super) fn rows_named<'n>(
        &mut self,
        names: impl IntoIterator<Item = &'n Name>,
    ) -> Result<BTreeMap<Name, NameRow>> {
        let sql = format!("SELECT {NAME_ROW} FROM batch JOIN names n ON n.name = batch.name");
        let names = BTreeSet::from_iter(names).into_iter().cloned();
        let rows: Vec<NameRow> = self.over("name TEXT", names).all(&sql, ())?;
        Ok(rows.into_iter().map(|row| (row.name.clone(), row)).collect())
    }

    /// In order, whatever their state.
    pub(super) fn rows_with_prefix(
        &mut self,
        prefix: &str,
        after: &str,
        most: usize,
    ) -> Result<Vec<NameRow>> {
        let sql = format!(
            "SELECT {NAME_ROW} FROM names n WHERE n.name >= $1 AND n.name <> $2 ORDER BY n.name LIMIT $3"
        );
        let mut rows: Vec<NameRow> =
            self.all(&sql, (prefix.max(after).to_owned(), after.to_owned(), most))?;
        rows.retain(|row| row.name.as_str().starts_with(prefix));
        Ok(rows)
    }

    pub(super) fn lock_names(
        &mut self,
        ids: impl IntoIterator<Item = NameId>,
    ) -> Result<Vec<NameRow>> {
        self.rows_by_id(ids, "FOR NO KEY UPDATE OF n")
    }

    fn rows_by_id(
        &mut self,
        ids: impl IntoIterator<Item = NameId>,
        locking: &str,
    ) -> Result<Vec<NameRow>> {
        let sql = format!(
            "SELECT {NAME_ROW} FROM batch JOIN names n ON n.id = batch.id ORDER BY n.id {locking}"
        );
        Ok(self.over("id BIGINT", ids.into_iter().collect::<BTreeSet<_>>()).all(&sql, ())?)
    }

    /// Some names as they are now.
    pub(super) fn subjects(
        &mut self,
        ids: impl IntoIterator<Item = NameId>,
    ) -> Result<Vec<Subject>> {
        let sql = "SELECT n.id, n.name, v.arrival FROM batch JOIN names n ON n.id = batch.id
                   LEFT JOIN versions v ON v.id = n.version_id";
        Ok(self.over("id BIGINT", ids).all(sql, ())?)
    }

    /// Locks some names. Those that are new are made as files with no version, and their scopes too.
    pub(super) fn reserve_names(&mut self, names: &[&Name]) -> Result<BTreeMap<Name, NameRow>> {
        names.iter().try_for_each(|name| self.caller.check_scope(name.scope()))?;
        let sql = format!(
            "SELECT {NAME_ROW} FROM batch JOIN names n ON n.name = batch.name ORDER BY n.id FOR NO KEY UPDATE OF n"
        );
        let known: Vec<NameRow> =
            self.over("name TEXT", names.iter().copied().cloned()).all(&sql, ())?;
        let mut rows: BTreeMap<_, _> =
            known.into_iter().map(|row| (row.name.clone(), row)).collect();

        let missing: Vec<&Name> =
            names.iter().copied().filter(|name| !rows.contains_key(name)).collect();
        let (mut scopes, mut made) = (BTreeMap::new(), Vec::new());
        for scope in BTreeSet::from_iter(names.iter().map(|name| name.scope())) {
            scopes.insert(scope, self.reserve_scope(scope)?);
        }
        for (name, id) in missing.iter().zip(self.new_ids(Sequence::Names, missing.len())?) {
            let scope = *scopes.get(name.scope()).ok_or_else(|| unknown(name))?;
            let (name, kind, generation) = ((*name).clone(), NameKind::File, Generation(0));
            let (version, life, closed, monotonic) = (None, Life::Current, false, false);
            made.push((id, scope, name.clone(), kind));
            rows.insert(
                name.clone(),
                NameRow { id, name, scope, kind, generation, version, life, closed, monotonic },
            );
        }
        // If another transaction makes one of them first, this one fails and is run again.
        self.over("id BIGINT, scope_id BIGINT, name TEXT, kind TEXT", made)
            .execute("INSERT INTO names (id, scope_id, name, kind) SELECT * FROM batch", ())?;
        Ok(rows)
    }

    /// Locks a collection, and makes it if its name is free. Says whether it did.
    pub(super) fn reserve_collection(
        &mut self,
        name: &Name,
        kind: NameKind,
    ) -> Result<(NameRow, bool)> {
        let row = self.reserve_names(&[name])?.into_values().next().ok_or_else(|| unknown(name))?;
        let taken = |what: &str| {
            Err(conflict(format!(
                "{name} is a {}{what}, so a new {kind} cannot have that name",
                row.kind
            )))
        };
        if row.life == Life::Purged {
            return taken(" that is still being purged");
        } else if row.kind == kind {
            return Ok((row, false));
        } else if row.is_current() {
            return taken("");
        } else if self.is_in_trash(&row)? {
            return taken(" in the trash");
        }
        self.abandon_uploads([row.id])?;
        self.execute("DELETE FROM members WHERE name_id = $1", row.id)?;
        self.execute("DELETE FROM metadata WHERE name_id = $1", row.id)?;
        self.execute("UPDATE names SET kind = $2 WHERE id = $1", (row.id, kind))?;
        self.next_generations([&row])?;
        self.record_name_change([row.id], &format!("it is a new {kind}"));
        Ok((NameRow { kind, ..row }, true))
    }

    /// For a change to some locked names that is not an upload.
    pub(super) fn next_generations<'r>(
        &mut self,
        rows: impl IntoIterator<Item = &'r NameRow> + Clone,
    ) -> Result<()> {
        self.note(rows.clone().into_iter().map(|row| row.id))?;
        let epoch = self.epoch;
        self.set_generations(rows.into_iter().map(|row| (row.id, row.generation.next(epoch))))
    }

    pub(super) fn set_generations(
        &mut self,
        generations: impl IntoIterator<Item = (NameId, Generation)>,
    ) -> Result<()> {
        self.over("id BIGINT, generation BIGINT", generations)
        .execute(
            "UPDATE names SET generation = batch.generation, awaited = NULL FROM batch WHERE names.id = batch.id",
            (),
        )?;
        Ok(())
    }
}

fn unknown(name: &Name) -> super::CatalogueError {
    not_found(format!("there is no file or dataset {name}; see `tapestead ls {}:`", name.scope()))
}
