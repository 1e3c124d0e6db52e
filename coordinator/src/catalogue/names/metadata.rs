//! The keys and values that users give a name.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::{Filter, Metadata, MetadataChange};
use tapestead_common::{Name, NameId, RuleId};

use super::{NameKind, NameRow};
use crate::catalogue::error::{check_text, conflict, invalid};
use crate::catalogue::judge::Pass;
use crate::catalogue::{Catalogue, Result, Tx};

const MOST_KEYS: usize = 100;
const KEY_BYTES: usize = 255;
const VALUE_BYTES: usize = 2048;

/// A locked name, with all the metadata that it has and all that it is to have.
pub(in crate::catalogue) struct Relabelling {
    pub row: NameRow,
    pub before: Metadata,
    pub after: Metadata,
}

impl Relabelling {
    /// Those that change.
    fn keys(&self) -> impl Iterator<Item = &str> {
        let all = BTreeSet::from_iter(self.before.keys().chain(self.after.keys())).into_iter();
        all.filter(|&key| self.before.get(key) != self.after.get(key)).map(String::as_str)
    }
}

impl Catalogue {
    pub(crate) fn metadata(&self, name: &Name) -> Result<Metadata> {
        self.read(|tx| {
            let id = tx.find_name(name)?.id;
            Ok(tx.metadata_of([id])?.remove(&id).unwrap_or_default())
        })
    }

    pub(crate) fn change_metadata(&self, change: &MetadataChange) -> Result<Metadata> {
        self.alone(|tx| {
            let row = tx.find_name(&change.name)?;
            if change.version.is_some_and(|it| Some(it) != row.version) {
                return Err(conflict(format!("{} has another version now", row.name)));
            }
            tx.set_metadata(&row, &change.metadata)
        })
    }
}

pub(in crate::catalogue) fn check_metadata(metadata: &Metadata) -> Result<()> {
    if metadata.len() > MOST_KEYS {
        return Err(invalid(format!("a name may have {MOST_KEYS} keys of metadata")));
    }
    metadata.iter().try_for_each(|(key, value)| {
        if key.is_empty()
            || key.len() > KEY_BYTES
            || key.contains(|c: char| c == '=' || c.is_control())
        {
            return Err(invalid(format!(
                "a key of metadata has 1 to {KEY_BYTES} bytes on one line, and no '='"
            )));
        }
        check_text(&format!("the value of {key}"), value, VALUE_BYTES)
    })
}

impl Tx<'_, '_> {
    pub(crate) fn metadata_of(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeMap<NameId, Metadata>> {
        let sql =
            "SELECT d.name_id, d.key, d.value FROM batch JOIN metadata d ON d.name_id = batch.id";
        let mut found = BTreeMap::<NameId, Metadata>::new();
        for (name, key, value) in self.over("id BIGINT", names).all(sql, ())? {
            found.entry(name).or_default().insert(key, value);
        }
        Ok(found)
    }

    /// For a locked name. Returns all that it has now.
    pub(crate) fn set_metadata(
        &mut self,
        row: &NameRow,
        changes: &BTreeMap<String, Option<String>>,
    ) -> Result<Metadata> {
        let before = self.metadata_of([row.id])?.remove(&row.id).unwrap_or_default();
        let mut after = before.clone();
        after.retain(|key, _| !changes.contains_key(key));
        after.extend(changes.iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?))));
        check_metadata(&after)?;
        let change = Relabelling { row: row.clone(), before, after: after.clone() };
        self.relabel(vec![change]).map(|()| after)
    }

    pub(crate) fn relabel(&mut self, mut changes: Vec<Relabelling>) -> Result<()> {
        changes.retain(|it| it.before != it.after);
        if changes.is_empty() {
            return Ok(());
        }
        let names = || changes.iter().map(|it| it.row.id);
        self.note(names())?;
        let mut alike = BTreeMap::<_, Vec<_>>::new();
        for change in &changes {
            alike.entry(Vec::from_iter(change.keys()).join(", ")).or_default().push(change.row.id);
        }
        for (keys, names) in alike {
            self.record_name_change(names, &format!("its metadata has changed: {keys}"));
        }
        self.over("id BIGINT", names())
            .execute("DELETE FROM metadata WHERE name_id IN (SELECT id FROM batch)", ())?;
        let pairs = changes
            .iter()
            .flat_map(|it| it.after.clone().into_iter().map(|pair| (it.row.id, pair)));
        self.over("name_id BIGINT, key TEXT, value TEXT", pairs)
            .execute("INSERT INTO metadata (name_id, key, value) SELECT * FROM batch", ())?;

        changes.retain(|it| it.row.is_current() && it.row.kind != NameKind::Container);
        let sql = "SELECT id, filter FROM rules WHERE name_id IS NULL AND filter IS NOT NULL AND removed = 0";
        let defaults: Vec<(RuleId, Filter)> =
            if changes.is_empty() { Vec::new() } else { self.all(sql, ())? };
        let mut passes = Vec::new();
        for change in &changes {
            let minds =
                |it: &&(_, Filter)| change.keys().any(|key| it.1.metadata.contains_key(key));
            let pass = |it: &(RuleId, _)| (it.0, Pass::over(change.row.id, change.row.kind));
            passes.extend(defaults.iter().filter(minds).map(pass));
        }
        self.queue(passes)
    }
}
