//! Finding, making and locking names.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::{Generation, Name, VersionId};

use super::error::{conflict, not_found};
use super::{Result, Sequence, Tx};
use crate::sql::{as_integer, as_text, fields};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NameId(i64);
as_integer!(NameId => |id| id.0, |number| Some(NameId(number)));

impl From<i64> for NameId {
    fn from(number: i64) -> Self {
        Self(number)
    }
}

tapestead_common::words! {
    pub(super) enum NameKind {
        File = "file",
        Dataset = "dataset",
    }
}
as_text!(NameKind);

const NAME_ROW: &str = "n.id, n.name, n.scope_id, n.kind, n.generation, n.version_id";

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
    }
}

impl Tx<'_, '_> {
    /// A dataset, or a file whose upload has been acknowledged.
    pub(super) fn find_name(&mut self, name: &Name) -> Result<NameRow> {
        let row = self
            .optional(&format!("SELECT {NAME_ROW} FROM names n WHERE n.name = $1"), name.clone())?;
        row.filter(|row: &NameRow| row.kind == NameKind::Dataset || row.version.is_some())
            .ok_or_else(|| {
                not_found(format!(
                    "there is no file or dataset {name}; see `tapestead ls {}:`",
                    name.scope()
                ))
            })
    }

    pub(super) fn lock_names(
        &mut self,
        ids: impl IntoIterator<Item = NameId>,
    ) -> Result<Vec<NameRow>> {
        let sql = format!(
            "SELECT {NAME_ROW} FROM batch JOIN names n ON n.id = batch.id ORDER BY n.id FOR NO KEY UPDATE OF n"
        );
        Ok(self.over("id BIGINT", ids.into_iter().collect::<BTreeSet<_>>()).all(&sql, ())?)
    }

    /// Locks some names. Those that are new are made as files with no version, and their scopes too.
    pub(super) fn reserve_names(&mut self, names: &[&Name]) -> Result<BTreeMap<Name, NameRow>> {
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
        for (name, id) in missing.iter().zip(self.new_ids(Sequence::Names, missing.len())?) {
            let scope = match scopes.get(name.scope()) {
                Some(&scope) => scope,
                None => *scopes.entry(name.scope()).or_insert(self.reserve_scope(name.scope())?),
            };
            let (name, kind, generation) = ((*name).clone(), NameKind::File, Generation(0));
            made.push((id, scope, name.clone(), kind));
            rows.insert(name.clone(), NameRow { id, name, scope, kind, generation, version: None });
        }
        // If another transaction makes one of them first, this one fails and is run again.
        self.over("id BIGINT, scope_id BIGINT, name TEXT, kind TEXT", made)
            .execute("INSERT INTO names (id, scope_id, name, kind) SELECT * FROM batch", ())?;
        Ok(rows)
    }

    fn reserve_scope(&mut self, scope: &str) -> Result<i64> {
        if let Some(id) =
            self.optional("SELECT id FROM scopes WHERE name = $1", scope.to_owned())?
        {
            return Ok(id);
        }
        let id = self.new_id(Sequence::Others)?;
        self.execute("INSERT INTO scopes (id, name) VALUES ($1, $2)", (id, scope.to_owned()))?;
        Ok(id)
    }

    /// Locks a dataset, and makes it if its name is free.
    pub(super) fn reserve_dataset(&mut self, name: &Name) -> Result<NameId> {
        match self.reserve_names(&[name])?.into_values().next() {
            Some(row) if row.kind == NameKind::Dataset => Ok(row.id),
            Some(row) if row.version.is_none() => {
                self.abandon_uploads([row.id])?;
                let generation = row.generation.next(self.identity.epoch);
                self.execute(
                    "UPDATE names SET kind = $2, generation = $3 WHERE id = $1",
                    (row.id, NameKind::Dataset, generation),
                )?;
                Ok(row.id)
            }
            _ => Err(conflict(format!(
                "{name} is a file, so a folder cannot have that name; choose another"
            ))),
        }
    }
}
