//! The inventory's side of a volume's hash tree.

use std::ops::Range;

use tapestead_common::tree::{Store, Sum, View, ids_of, leaf_of};

use super::{Held, InventoryError, Result, Shelf};

impl Shelf<'_> {
    pub(super) fn count(&self, held: &Held, signed: fn(Sum) -> Sum) {
        let (copy, mut growth) = (held.object.copy, self.growth.borrow_mut());
        if let Some(marked) = held.marked() {
            let leaf = growth.entry(leaf_of(copy.0)).or_default();
            *leaf = *leaf + signed(marked.mark(copy, None));
        }
    }

    pub(super) fn save_leaves(mut self: &Self) -> Result<()> {
        for (leaf, mut sum) in self.growth.take() {
            self.leaves(leaf..leaf + 1, &mut |_, stored| sum = sum + stored)?;
            self.set_leaf(leaf, sum)?;
        }
        Ok(())
    }

    fn set_leaf(&self, leaf: i64, sum: Sum) -> Result<()> {
        let mut statement =
            self.tx.prepare_cached("INSERT OR REPLACE INTO leaves VALUES (?1, ?2, ?3)")?;
        statement.execute((self.volume, leaf, sum.to_bytes()))?;
        Ok(())
    }
}

impl Store for &Shelf<'_> {
    type Error = InventoryError;

    fn leaves(&mut self, leaves: Range<i64>, each: &mut dyn FnMut(i64, Sum)) -> Result<()> {
        let sql = "SELECT leaf, sum FROM leaves WHERE volume = ?1 AND leaf >= ?2 AND leaf < ?3";
        let mut statement = self.tx.prepare_cached(sql)?;
        for row in
            statement.query_map((self.volume, leaves.start, leaves.end), |row| row.try_into())?
        {
            let (leaf, sum): (i64, Vec<u8>) = row?;
            each(leaf, Sum::from_bytes(&sum).unwrap_or_default());
        }
        Ok(())
    }

    fn marks(
        &mut self,
        ids: Range<i64>,
        view: &View,
        each: &mut dyn FnMut(i64, Sum),
    ) -> Result<()> {
        self.each(ids, u32::MAX, |held| {
            let copy = held.object.copy;
            if let Some(marked) =
                held.marked().filter(|_| view.admits(copy, held.name.as_str(), held.mtime))
            {
                each(copy.0, marked.mark(copy, view.salt));
            }
        })
    }

    fn drifted(&mut self, leaf: i64) -> Result<()> {
        tracing::warn!("a leaf of the inventory's hash tree had drifted, and is made anew");
        let mut sum = Sum::default();
        self.marks(ids_of(leaf), &View::default(), &mut |_, mark| sum = sum + mark)?;
        self.set_leaf(leaf, sum)
    }
}
