//! What the catalogue shows of some names, in the terms of a history.

use std::collections::BTreeMap;

use tapestead_common::history::{Content, Fact, Facts};
use tapestead_common::{Generation, NameId, Uid, VersionId};
use tapestead_planner::Life;
use tapestead_planner::peering::Stock;

use crate::catalogue::columns::{CONTESTED, STAT};
use crate::catalogue::names::NameRow;
use crate::catalogue::{Result, Tx};
use crate::sql::fields;

fields!(Stock {
    version: VersionId,
    generation: Generation,
    origin: Uid,
    content: Content,
    life: Life,
    is_contested: bool,
    is_lost: bool,
});

/// The versions of some names.
pub(super) struct Stocks(BTreeMap<NameId, Vec<Stock>>);

impl Stocks {
    pub(super) fn of(&self, name: NameId) -> &[Stock] {
        self.0.get(&name).map_or(&[], Vec::as_slice)
    }
}

impl Tx<'_, '_> {
    /// Those that are not current have none, and are left out.
    pub(super) fn facts_of<'r>(
        &mut self,
        rows: impl IntoIterator<Item = &'r NameRow>,
    ) -> Result<BTreeMap<NameId, Facts>> {
        let rows = Vec::from_iter(rows.into_iter().filter(|row| row.is_current()));
        let flags = |row: &NameRow| {
            let flags = [(row.closed, Fact::Closed), (row.monotonic, Fact::Monotonic)];
            let set = flags.into_iter().filter_map(|(is_set, fact)| is_set.then_some(fact));
            (row.id, set.chain(row.collection_kind().map(Fact::Collection)).collect())
        };
        let mut facts: BTreeMap<_, Facts> = rows.iter().copied().map(flags).collect();
        let mut add = |name, fact| facts.entry(name).or_default().insert(fact);
        let (names, versions) =
            (rows.iter().map(|row| row.id), rows.iter().filter_map(|row| row.version));

        let sql = format!(
            "SELECT v.name_id, {STAT}, v.sha256 FROM batch JOIN versions v ON v.id = batch.id"
        );
        for (name, content) in self.over("id BIGINT", versions).all(&sql, ())? {
            add(name, Fact::File(content));
        }
        let sql = "SELECT m.name_id, p.name FROM batch JOIN members m ON m.name_id = batch.id JOIN names p ON p.id = m.parent_id";
        for (name, parent) in self.over("id BIGINT", names.clone()).all(sql, ())? {
            add(name, Fact::In(parent));
        }
        for (name, metadata) in self.metadata_of(names)? {
            for (key, value) in metadata {
                add(name, Fact::Meta { key, value });
            }
        }
        Ok(facts)
    }

    pub(super) fn stocks(&mut self, names: impl IntoIterator<Item = NameId>) -> Result<Stocks> {
        let sql = format!(
            "SELECT v.name_id, v.id, v.generation, a.uid, {STAT}, v.sha256, v.life, {CONTESTED},
                    EXISTS (SELECT 1 FROM losses WHERE version_id = v.id)
             FROM batch JOIN versions v ON v.name_id = batch.id JOIN archives a ON a.id = v.origin_id
             WHERE v.sha256 IS NOT NULL AND v.life <> 'purged'"
        );
        let mut stocks = BTreeMap::<_, Vec<_>>::new();
        for (name, stock) in self.over("id BIGINT", names).all(&sql, ())? {
            stocks.entry(name).or_default().push(stock);
        }
        Ok(Stocks(stocks))
    }
}
