//! Datasets and containers, as users make them, fill them and close them.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::CONTAINER_DEPTH;
use tapestead_common::wire::{
    Attachment, CollectionChange, CollectionInfo, NameInfo, NewCollection,
};
use tapestead_common::{Name, NameId};
use tapestead_planner::Life;

use super::{NameKind, NameRow};
use crate::catalogue::error::{check_batch, conflict};
use crate::catalogue::judge::Pass;
use crate::catalogue::{Catalogue, Result, Tx};

impl Catalogue {
    pub(crate) fn add_collection(
        &self,
        NewCollection { name, kind }: &NewCollection,
    ) -> Result<CollectionInfo> {
        self.write(|tx| match tx.reserve_collection(name, (*kind).into())? {
            (row, true) => tx.collection(&row),
            (row, _) if row.life == Life::Trash => Err(conflict(format!(
                "{kind} {name} is in the trash; undelete it, or purge it first"
            ))),
            _ => Err(conflict(format!("{kind} {name} exists already"))),
        })
    }

    pub(crate) fn change_collection(&self, change: &CollectionChange) -> Result<CollectionInfo> {
        self.alone(|tx| {
            let row = tx.find_collection(&change.name)?;
            tx.seal_collection(
                &row,
                (row.closed || change.closed, row.monotonic || change.monotonic),
            )?;
            tx.collection(&row)
        })
    }

    pub(crate) fn attach(&self, request: &Attachment) -> Result<CollectionInfo> {
        self.alone(|tx| {
            let (parent, children) = tx.family(request)?;
            let lineage = tx.lineage(&parent)?;
            let members = tx.members_among(parent.id, children.keys().copied())?;
            for child in children.values().filter(|child| !members.contains(&child.id)) {
                if let Some(reason) = parent
                    .misfit(child, &lineage)
                    .or_else(|| parent.refusal())
                    .or(tx.too_deep(&parent, child)?)
                {
                    return Err(conflict(format!(
                        "cannot attach {} to {}: {reason}",
                        child.name, parent.name
                    )));
                }
            }
            if !request.dry_run {
                let joined = tx.attach(&parent, children.values().collect())?;
                tx.reconcile_versions(joined.iter().filter_map(|row| row.version))?;
            }
            tx.collection(&parent)
        })
    }

    pub(crate) fn detach(&self, request: &Attachment) -> Result<CollectionInfo> {
        self.alone(|tx| {
            let (parent, children) = tx.family(request)?;
            let above = tx.subjects([parent.id])?;
            let guard = parent.seal().or(tx.locked(&above)?.into_values().next());
            let members = tx.members_among(parent.id, children.keys().copied())?;
            for child in children.values() {
                let stranger =
                    (!members.contains(&child.id)).then(|| "it is not attached there".to_owned());
                if let Some(reason) = stranger.or_else(|| guard.clone()) {
                    return Err(conflict(format!(
                        "cannot detach {} from {}: {reason}",
                        child.name, parent.name
                    )));
                }
            }
            if !request.dry_run {
                tx.detach(&parent, &Vec::from_iter(members))?;
                tx.reconcile_versions(children.values().filter_map(|row| row.version))?;
            }
            tx.collection(&parent)
        })
    }
}

impl NameRow {
    /// Why it could never hold `child`. `lineage` is its own.
    pub(crate) fn misfit(&self, child: &Self, lineage: &BTreeSet<NameId>) -> Option<String> {
        match (self.kind, child.kind) {
            (NameKind::Dataset, NameKind::File) => None,
            (NameKind::Dataset, kind) => {
                Some(format!("a dataset holds files, and that is a {kind}; use a container"))
            }
            (_, NameKind::File) => {
                Some("a container holds datasets and containers, and that is a file".into())
            }
            _ => lineage.contains(&child.id).then(|| "that would make a cycle".into()),
        }
    }
}

impl Tx<'_, '_> {
    /// Sets whether it is closed, and whether it is monotonic.
    pub(crate) fn seal_collection(&mut self, row: &NameRow, flags: (bool, bool)) -> Result<()> {
        if flags != (row.closed, row.monotonic) {
            self.execute(
                "UPDATE names SET closed = $2, monotonic = $3 WHERE id = $1",
                (row.id, flags),
            )?;
            self.next_generations([row])?;
            let news = [
                (flags.0 && !row.closed, "it is closed"),
                (flags.1 && !row.monotonic, "it is monotonic"),
            ];
            news.iter().filter(|it| it.0).for_each(|it| self.record_name_change([row.id], it.1));
        }
        Ok(())
    }

    fn too_deep(&mut self, parent: &NameRow, child: &NameRow) -> Result<Option<String>> {
        const UP: &str = "SELECT m.parent_id FROM batch JOIN members m ON m.name_id = batch.id";
        const DOWN: &str = "SELECT m.name_id FROM batch JOIN names p ON p.id = batch.id JOIN members m ON m.parent_id = p.id WHERE p.kind = 'container'";
        let mut depth = 0;
        for (start, sql) in
            [(parent.id, UP), (child.id, DOWN)].into_iter().filter(|_| child.kind != NameKind::File)
        {
            let mut level = BTreeSet::from([start]);
            while !level.is_empty() && depth <= CONTAINER_DEPTH {
                (level, depth) =
                    (self.over("id BIGINT", level).all(sql, ())?.into_iter().collect(), depth + 1);
            }
        }
        Ok((depth > CONTAINER_DEPTH)
            .then(|| format!("collections may be nested {CONTAINER_DEPTH} deep")))
    }

    /// A collection, and those above it.
    pub(crate) fn lineage(&mut self, collection: &NameRow) -> Result<BTreeSet<NameId>> {
        let subjects = self.subjects([collection.id])?;
        Ok(self.coverage(&subjects, None)?.covers.lineage(collection.id))
    }

    /// Returns those that were no members. The caller sees to the locks of files.
    pub(crate) fn attach<'r>(
        &mut self,
        parent: &NameRow,
        children: Vec<&'r NameRow>,
    ) -> Result<Vec<&'r NameRow>> {
        let joined = self.join(parent.id, children)?;
        self.note(joined.iter().map(|row| row.id))?;
        self.record_name_change(
            joined.iter().map(|row| row.id),
            &format!("it is attached to {}", parent.name),
        );
        if parent.kind == NameKind::Container {
            let above = self.subjects([parent.id])?;
            let coverage = self.coverage(&above, None)?;
            let rules = above.iter().flat_map(|it| coverage.covers.of(it));
            self.queue(rules.flat_map(|it| {
                joined.iter().map(move |row| (it.rule, Pass::over(row.id, row.kind)))
            }))?;
        }
        Ok(joined)
    }

    /// For members. The caller sees to the locks of files.
    pub(crate) fn detach(&mut self, parent: &NameRow, members: &[NameId]) -> Result<()> {
        self.record_name_change(
            members.iter().copied(),
            &format!("it is detached from {}", parent.name),
        );
        self.leave(parent.id, members)?;
        if parent.kind == NameKind::Container { self.review_rules_over(parent.id) } else { Ok(()) }
    }

    fn find_collection(&mut self, name: &Name) -> Result<NameRow> {
        match self.find_name(name)? {
            row if row.kind == NameKind::File => {
                Err(conflict(format!("{name} is a file, and not a dataset or a container")))
            }
            row => Ok(row),
        }
    }

    fn family(&mut self, request: &Attachment) -> Result<(NameRow, BTreeMap<NameId, NameRow>)> {
        check_batch("children", request.children.len())?;
        let parent = self.find_collection(&request.parent)?;
        let children =
            request.children.iter().map(|name| self.find_name(name).map(|row| (row.id, row)));
        Ok((parent, children.collect::<Result<_>>()?))
    }

    fn collection(&mut self, row: &NameRow) -> Result<CollectionInfo> {
        match self.describe_name(row)? {
            NameInfo::Collection(info) => Ok(info),
            NameInfo::File(_) => Err(super::unknown(&row.name)),
        }
    }

    /// For when a collection may have come under other rules.
    pub(crate) fn review_rules_through(&mut self, collection: &NameRow) -> Result<()> {
        let subjects = self.subjects([collection.id])?;
        let coverage = self.coverage(&subjects, None)?;
        let rules = subjects.iter().flat_map(|it| coverage.covers.of(it));
        self.queue(rules.map(|it| (it.rule, Pass::over(collection.id, collection.kind))))
    }

    /// For when a collection has lost another. The rules' own locks are walked, since what was
    /// detached may have changed again before the judge gets there.
    pub(crate) fn review_rules_over(&mut self, collection: NameId) -> Result<()> {
        let above = self.subjects([collection])?;
        let coverage = self.coverage(&above, None)?;
        self.queue(
            above.iter().flat_map(|it| coverage.covers.of(it)).map(|it| (it.rule, Pass::HELD)),
        )
    }
}
