//! Keeps each volume's hash tree in step with its copies.

use std::collections::BTreeMap;

use tapestead_common::tree::{Marked, Sum};
use tapestead_common::wire::CopyState;
use tapestead_common::{CopyId, Digest, VersionId, VolumeId};
use tapestead_planner::{Copy, Holding};

use crate::catalogue::tree::Growth;
use crate::catalogue::{Result, Tx};

#[derive(Default)]
pub(super) struct Marks {
    old: Vec<CopyId>,
    /// Each with whether it is damaged.
    new: BTreeMap<CopyId, (VersionId, VolumeId, Digest, bool)>,
}

/// A copy is in the tree for as long as its agent should have it, once it has been good.
fn standing(copy: Option<&Copy>) -> Option<(VolumeId, bool)> {
    let copy = copy.filter(|it| it.used_at.is_some())?;
    Some((copy.volume()?, copy.state == CopyState::Bad))
}

impl Marks {
    pub(super) fn add(&mut self, before: &Holding, after: &Holding) {
        let changed = |id| standing(before.copy(id)) != standing(after.copy(id));
        self.old.extend(
            before
                .copies
                .iter()
                .filter(|it| standing(Some(it)).is_some() && changed(it.id))
                .map(|it| it.id),
        );
        for copy in after.copies.iter().filter(|it| changed(it.id)) {
            if let Some(((volume, damaged), sha256)) = standing(Some(copy)).zip(after.sha256) {
                self.new.insert(copy.id, (after.version, volume, sha256, damaged));
            }
        }
    }

    /// Call it before the copies' rows change. Returns the marks that they are to have.
    pub(super) fn write(self, tx: &mut Tx<'_, '_>) -> Result<BTreeMap<CopyId, Sum>> {
        let (mut leaves, mut marks) = (Growth::default(), BTreeMap::new());
        let mut count =
            |volume: VolumeId, copy: CopyId, mark, sign| leaves.count(volume.0, copy.0, mark, sign);
        let sql = "SELECT c.volume_id, c.id, c.mark FROM batch JOIN copies c ON c.id = batch.id WHERE c.mark IS NOT NULL";
        for (volume, copy, mark) in tx.over("id BIGINT", self.old).all(sql, ())? {
            count(volume, copy, mark, -1);
        }
        let sql = "SELECT batch.copy, n.name, v.generation FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id";
        for (copy, name, generation) in tx
            .over("copy BIGINT, id BIGINT", self.new.iter().map(|(&copy, it)| (copy, it.0)))
            .all(sql, ())?
        {
            let Some(&(_, volume, sha256, damaged)) = self.new.get(&copy) else { continue };
            count(
                volume,
                copy,
                *marks
                    .entry(copy)
                    .or_insert(Marked { name, generation, sha256, damaged }.mark(copy, None)),
                1,
            );
        }
        tx.add_to_leaves(leaves).map(|()| marks)
    }
}
