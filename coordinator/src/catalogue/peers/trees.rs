//! Hash trees over histories, one for each prefix that is sent or received.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use tapestead_common::history::History;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::tree::{Children, Store, Sum, View, key_of};
use tapestead_common::wire::{NameQuestion, Outline, OutlineRequest};
use tapestead_common::{Name, NameId, Prefixes, Time};

use super::histories::Unrecorded;
use crate::catalogue::error::{check_batch, conflict, invalid};
use crate::catalogue::tree::{Each, Growth, check_question};
use crate::catalogue::{Catalogue, CatalogueError, Result, Sequence, Tx};
use crate::sql::fields;

fields! {
    #[derive(Clone)]
    pub(super) struct Tree { pub id: i64, prefix: String, after: Option<String> }
}

impl Tree {
    pub(super) fn admits(&self, name: &Name) -> bool {
        name.as_str().starts_with(&self.prefix)
    }

    /// Whether its leaves count a name yet.
    pub(super) fn has(&self, name: &Name) -> bool {
        self.admits(name) && self.after.as_deref().is_none_or(|after| name.as_str() <= after)
    }
}

/// The sum of some trees that share no name.
struct Forest<'a, 't, 'c> {
    tx: &'a mut Tx<'t, 'c>,
    trees: &'a [Tree],
    drifted: Vec<i64>,
}

impl Store for Forest<'_, '_, '_> {
    type Error = CatalogueError;

    fn leaves(&mut self, leaves: Range<i64>, each: Each<'_>) -> Result<()> {
        self.trees.iter().try_for_each(|tree| self.tx.leaves(tree.id, leaves.clone(), each))
    }

    fn marks(&mut self, keys: Range<i64>, _: &View, each: Each<'_>) -> Result<()> {
        let sql = "SELECT h.key, n.name, h.mark FROM histories h JOIN names n ON n.id = h.name_id WHERE h.key >= $1 AND h.key < $2";
        for (key, name, mark) in self.tx.all::<(i64, Name, Sum)>(sql, (keys.start, keys.end))? {
            if self.trees.iter().any(|tree| tree.has(&name)) {
                each(key, mark);
            }
        }
        Ok(())
    }

    fn drifted(&mut self, leaf: i64) -> Result<()> {
        self.drifted.push(leaf);
        Ok(())
    }
}

impl Catalogue {
    pub(crate) fn has_trees(&self, prefixes: &Prefixes) -> Result<bool> {
        self.read(|tx| Ok(tx.whole_trees(prefixes)?.is_some()))
    }

    pub(crate) fn name_tree(
        &self,
        NameQuestion { prefixes, question }: &NameQuestion,
    ) -> Result<Vec<Children>> {
        check_question(question)?;
        if !question.view.is_whole() {
            return Err(invalid("a tree over names is compared whole"));
        }
        let (answer, drifted, trees) = self.read(|tx| {
            let missing = || conflict(format!("there is no hash tree of {prefixes} yet"));
            let trees = tx.whole_trees(prefixes)?.ok_or_else(missing)?;
            let mut forest = Forest { tx, trees: &trees, drifted: Vec::new() };
            Ok((question.answer(&mut forest)?, forest.drifted, trees))
        })?;
        for (leaf, tree) in drifted.iter().flat_map(|&leaf| trees.iter().map(move |it| (leaf, it)))
        {
            self.write(|tx| {
                tx.mend_leaf(tree.id, leaf, |tx, keys, each| {
                    let trees = std::slice::from_ref(tree);
                    Forest { tx, trees, drifted: Vec::new() }.marks(keys, &View::default(), each)
                })
            })?;
        }
        Ok(answer)
    }

    pub(crate) fn outlines(&self, request: &OutlineRequest) -> Result<Vec<Outline>> {
        check_batch("keys", request.keys.len())?;
        self.read(|tx| {
            let since = request.within_seconds.map(|it| tx.now.minus(Duration::from_secs(it)));
            let rows: Vec<(Name, History, Time)> = tx.over("key BIGINT", BTreeSet::from_iter(request.keys.iter().copied())).all(
                "SELECT n.name, h.history, h.changed_at FROM batch JOIN histories h ON h.key = batch.key JOIN names n ON n.id = h.name_id",
                (),
            )?;
            let outline = |(name, history, changed_at): (Name, History, Time)| Outline {
                name,
                vector: history.vector().clone(),
                look: history.look(),
                reaped: history.is_reaped(),
                recent: since.is_some_and(|since| changed_at >= since),
            };
            Ok(rows.into_iter().filter(|it| request.prefixes.admits(&it.0)).map(outline).collect())
        })
    }

    /// Adds one batch of names to a tree that is being made. Says whether there was one.
    pub(in crate::catalogue) fn grow_trees(&self) -> Result<bool> {
        Ok(self.read(|tx| tx.trees())?.iter().any(|it| it.after.is_some())
            && self.alone(|tx| tx.grow_tree())?)
    }
}

impl Tx<'_, '_> {
    pub(super) fn trees(&mut self) -> Result<Vec<Tree>> {
        Ok(self.all("SELECT id, prefix, after FROM trees ORDER BY id", ())?)
    }

    /// If there is one for each prefix.
    pub(super) fn whole_trees(&mut self, prefixes: &Prefixes) -> Result<Option<Vec<Tree>>> {
        let trees = self.trees()?;
        let find =
            |prefix| trees.iter().find(|it| it.prefix == prefix && it.after.is_none()).cloned();
        Ok(prefixes.iter().map(find).collect())
    }

    /// For a transaction that runs alone, and has changed what is sent or received.
    pub(super) fn plant_trees(&mut self) -> Result<()> {
        let flows: Vec<Prefixes> =
            self.all("SELECT prefixes FROM feeds UNION SELECT prefixes FROM subscriptions", ())?;
        let mut wanted = BTreeSet::from_iter(flows.iter().flat_map(Prefixes::iter));
        for tree in self.trees()? {
            if !wanted.remove(tree.prefix.as_str()) {
                self.execute("DELETE FROM leaves WHERE tree_id = $1", tree.id)?;
                self.execute("DELETE FROM trees WHERE id = $1", tree.id)?;
            }
        }
        for prefix in wanted {
            let id: i64 = self.new_id(Sequence::Others)?;
            self.execute("INSERT INTO trees VALUES ($1, $2, '')", (id, prefix.to_owned()))?;
            self.grow_tree()?;
        }
        Ok(())
    }

    fn grow_tree(&mut self) -> Result<bool> {
        let growing =
            self.trees()?.into_iter().rev().find_map(|it| Some((it.id, it.prefix, it.after?)));
        let Some((tree, prefix, after)) = growing else { return Ok(false) };
        let rows = self.rows_with_prefix(&prefix, &after, BATCH_FILES)?;
        let next = rows.get(BATCH_FILES - 1).map(|row| row.name.to_string());
        let sql = "SELECT v.name_id, v.arrived_at FROM batch JOIN versions v ON v.id = batch.id WHERE v.arrived_at IS NOT NULL";
        let arrivals = BTreeMap::<NameId, Time>::from_iter(
            self.over("id BIGINT", rows.iter().filter_map(|row| row.version)).all(sql, ())?,
        );
        let (mut chronicles, mut growth) =
            (self.open_chronicles(rows, Unrecorded::Old)?, Growth::default());
        for chronicle in &mut chronicles {
            chronicle.changed_at = arrivals.get(&chronicle.row.id).copied().unwrap_or(self.now);
            growth.count(tree, key_of(&chronicle.row.name), chronicle.mark(), 1);
        }
        self.save_chronicles(&chronicles)?;
        self.add_to_leaves(growth)?;
        self.execute("UPDATE trees SET after = $2 WHERE id = $1", (tree, next))?;
        Ok(true)
    }
}
