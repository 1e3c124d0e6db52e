//! The catalogue's side of a volume's hash tree, and the leaves of any tree.

use std::collections::BTreeMap;
use std::ops::Range;

use tapestead_common::tree::{Children, Marked, Question, Store, Sum, View, ids_of, leaf_of};
use tapestead_common::wire::TreeRequest;
use tapestead_common::{CopyId, Digest, Generation, Name, VolumeId};

use super::columns::Mtime;
use super::error::invalid;
use super::{Catalogue, CatalogueError, Result, Tx};
use crate::sql::fields;

const ROWS_AT_ONCE: usize = 10_000;

fields!(Marked { name: Name, generation: Generation, sha256: Digest, damaged: bool });

/// Is told each id or leaf, with its sum.
pub(super) type Each<'a> = &'a mut dyn FnMut(i64, Sum);

/// What is to be added to some leaves of some trees.
#[derive(Default)]
pub(super) struct Growth(BTreeMap<(i64, i64), [i64; 4]>);

impl Growth {
    /// Counts the mark of an id or a key in with a `sign` of 1, or out with -1.
    pub(super) fn count(&mut self, tree: i64, id: i64, mark: Sum, sign: i64) {
        let parts = self.0.entry((tree, leaf_of(id))).or_default();
        parts.iter_mut().zip(mark.0).for_each(|(part, more)| *part += sign * i64::from(more));
    }
}

struct VolumeTree<'a, 't, 'c> {
    tx: &'a mut Tx<'t, 'c>,
    volume: VolumeId,
    drifted: Vec<i64>,
}

pub(super) fn check_question(question: &Question) -> Result<()> {
    if question.is_fair() {
        Ok(())
    } else {
        Err(invalid("the question has too many nodes, one twice, or one that no tree has"))
    }
}

impl Catalogue {
    pub(crate) fn tree(
        &self,
        TreeRequest { volume, question }: &TreeRequest,
    ) -> Result<Vec<Children>> {
        check_question(question)?;
        let (answer, volume, drifted) = self.read(|tx| {
            let mut tree = VolumeTree { volume: tx.volume_id(*volume)?, tx, drifted: Vec::new() };
            Ok((question.answer(&mut tree)?, tree.volume, tree.drifted))
        })?;
        for leaf in drifted {
            self.write(|tx| {
                tx.mend_leaf(volume.0, leaf, |tx, ids, each| {
                    VolumeTree { tx, volume, drifted: Vec::new() }.marks(
                        ids,
                        &View::default(),
                        each,
                    )
                })
            })?;
        }
        Ok(answer)
    }
}

impl Store for VolumeTree<'_, '_, '_> {
    type Error = CatalogueError;

    fn leaves(&mut self, leaves: Range<i64>, each: &mut dyn FnMut(i64, Sum)) -> Result<()> {
        self.tx.leaves(self.volume.0, leaves, each)
    }

    fn marks(
        &mut self,
        ids: Range<i64>,
        view: &View,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<()> {
        let those = "c.volume_id = $1 AND c.id >= $2 AND c.id < $3 AND c.mark IS NOT NULL ORDER BY c.id LIMIT $4";
        if view.is_whole() {
            return self.tx.pages(
                self.volume.0,
                &format!("SELECT c.id, c.mark FROM copies c WHERE {those}"),
                ids,
                each,
            );
        }
        let sql = format!(
            "SELECT c.id, n.name, v.generation, v.sha256, c.state = 'bad', v.mtime_seconds, v.mtime_nanoseconds
             FROM copies c JOIN versions v ON v.id = c.version_id JOIN names n ON n.id = v.name_id WHERE {those}"
        );
        self.tx.pages(self.volume.0, &sql, ids, |id, (marked, Mtime(mtime)): (Marked, _)| {
            if view.admits(CopyId(id), marked.name.as_str(), mtime) {
                each(id, marked.mark(CopyId(id), view.salt));
            }
        })
    }

    fn drifted(&mut self, leaf: i64) -> Result<()> {
        self.drifted.push(leaf);
        Ok(())
    }
}

impl Tx<'_, '_> {
    /// `sql` takes the tree, a range and a limit, and gives rows in the order of their first column.
    fn pages<T: crate::sql::Columns>(
        &mut self,
        tree: i64,
        sql: &str,
        mut range: Range<i64>,
        mut each: impl FnMut(i64, T),
    ) -> Result<()> {
        while !range.is_empty() {
            let rows: Vec<(i64, T)> =
                self.all(sql, (tree, range.start, range.end, ROWS_AT_ONCE))?;
            range.start = rows.get(ROWS_AT_ONCE - 1).map_or(range.end, |last| last.0 + 1);
            rows.into_iter().for_each(|(key, row)| each(key, row));
        }
        Ok(())
    }

    pub(super) fn leaves(&mut self, tree: i64, leaves: Range<i64>, each: Each<'_>) -> Result<()> {
        let sql = "SELECT leaf, a, b, c, d FROM leaves WHERE tree_id = $1 AND leaf >= $2 AND leaf < $3 ORDER BY leaf LIMIT $4";
        self.pages(tree, sql, leaves, |leaf, (a, b, c, d)| each(leaf, Sum::wrapping([a, b, c, d])))
    }

    pub(super) fn add_to_leaves(&mut self, growth: Growth) -> Result<()> {
        let rows = growth.0.into_iter().map(|(key, [a, b, c, d])| (key, a, b, c, d));
        self.over("tree_id BIGINT, leaf BIGINT, a BIGINT, b BIGINT, c BIGINT, d BIGINT", rows).execute(
            "INSERT INTO leaves (tree_id, leaf, a, b, c, d) SELECT * FROM batch WHERE true
             ON CONFLICT (tree_id, leaf) DO UPDATE SET
                 a = leaves.a + excluded.a, b = leaves.b + excluded.b, c = leaves.c + excluded.c, d = leaves.d + excluded.d",
            (),
        )?;
        Ok(())
    }

    /// The leaf is locked first, so a change to its `marks` is either seen here or added afterwards.
    pub(super) fn mend_leaf(
        &mut self,
        tree: i64,
        leaf: i64,
        marks: impl FnOnce(&mut Self, Range<i64>, Each<'_>) -> Result<()>,
    ) -> Result<()> {
        self.add_to_leaves(Growth([((tree, leaf), [0; 4])].into()))?;
        let mut sum = Sum::default();
        marks(self, ids_of(leaf), &mut |_, mark| sum = sum + mark)?;
        let Sum([a, b, c, d]) = sum;
        tracing::warn!("leaf {leaf} of hash tree {tree} had drifted, and is made anew");
        self.execute(
            "UPDATE leaves SET a = $3, b = $4, c = $5, d = $6 WHERE tree_id = $1 AND leaf = $2",
            (tree, leaf, a, b, c, d),
        )?;
        Ok(())
    }
}
