//! Which version a name stands for and which collections it is in, with the totals that follow.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::NAME_BYTES;
use tapestead_common::wire::Folder;
use tapestead_common::{Name, NameId, Stat, VersionId};
use tapestead_planner::Life;

use super::{NameKind, NameRow};
use crate::catalogue::columns::Mtime;
use crate::catalogue::error::{check_text, invalid};
use crate::catalogue::{Result, Tx};

/// A locked file as it was, and the version and size that it is to have.
pub(in crate::catalogue) struct Succession {
    pub row: NameRow,
    pub next: Option<(VersionId, u64)>,
}

impl Tx<'_, '_> {
    /// The caller deals with the versions that were current. A file that comes back does not rejoin
    /// a dataset that was closed meanwhile, unless it comes back `with` that dataset.
    pub(crate) fn succeed(&mut self, changes: &[Succession], with: Option<NameId>) -> Result<()> {
        self.touched.extend(changes.iter().map(|it| it.row.id));
        let old_sizes: BTreeMap<VersionId, i64> = BTreeMap::from_iter(
            self.over("id BIGINT", changes.iter().filter_map(|it| it.row.version))
                .all("SELECT v.id, v.size FROM batch JOIN versions v ON v.id = batch.id", ())?,
        );
        let growth = |Succession { row, next }: &Succession| {
            let old = row.version.and_then(|id| old_sizes.get(&id));
            let files = i64::from(next.is_some()) - i64::from(old.is_some());
            (files, next.map_or(0, |(_, size)| size.cast_signed()) - old.unwrap_or(&0))
        };
        let (mut scopes, mut datasets, mut lapsed) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
        changes.iter().for_each(|it| add(scopes.entry(it.row.scope).or_default(), growth(it)));
        let by_name: BTreeMap<_, _> = changes.iter().map(|it| (it.row.id, it)).collect();
        let memberships: Vec<(NameId, NameId, bool)> =
            self.over("id BIGINT", by_name.keys().copied()).all(
                "SELECT m.name_id, d.id, d.closed FROM batch JOIN members m ON m.name_id = batch.id
             JOIN names d ON d.id = m.parent_id",
                (),
            )?;
        for (name, dataset, closed) in memberships {
            match by_name.get(&name) {
                Some(it) if closed && it.row.version.is_none() && with != Some(dataset) => {
                    lapsed.push((dataset, name))
                }
                Some(it) => add(datasets.entry(dataset).or_default(), growth(it)),
                None => {}
            }
        }
        self.unlink(lapsed)?;
        self.over(
            "id BIGINT, version_id BIGINT",
            changes.iter().map(|it| (it.row.id, it.next.map(|it| it.0))),
        )
        .execute(
            "UPDATE names SET version_id = batch.version_id, removed_id = NULL FROM batch WHERE names.id = batch.id",
            (),
        )?;
        self.add_to_totals("names", datasets)?;
        self.add_to_totals("scopes", scopes)
    }

    /// Those of `names` that `parent` has.
    pub(crate) fn members_among(
        &mut self,
        parent: NameId,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeSet<NameId>> {
        // The sum keeps the parent's members from being read instead.
        let sql = "SELECT m.name_id FROM batch JOIN members m ON m.name_id = batch.id AND m.parent_id + 0 = $1";
        Ok(self.over("id BIGINT", names).all(sql, parent)?.into_iter().collect())
    }

    /// Makes locked names members, and returns those that were not. The caller sees to their locks.
    pub(crate) fn join<'r>(
        &mut self,
        parent: NameId,
        mut rows: Vec<&'r NameRow>,
    ) -> Result<Vec<&'r NameRow>> {
        let known = self.members_among(parent, rows.iter().map(|row| row.id))?;
        rows.retain(|row| !known.contains(&row.id));
        self.touched.extend(rows.iter().map(|row| row.id));
        self.count_in(parent, rows.iter().map(|row| row.id), 1)?;
        self.over("name TEXT, name_id BIGINT", rows.iter().map(|row| (row.name.clone(), row.id)))
            .execute(
            "INSERT INTO members (parent_id, name, name_id) SELECT $1, name, name_id FROM batch",
            parent,
        )?;
        Ok(rows)
    }

    /// For members of `parent`. The caller sees to their locks.
    pub(crate) fn leave(&mut self, parent: NameId, names: &[NameId]) -> Result<()> {
        self.count_in(parent, names.iter().copied(), -1)?;
        self.note(names.iter().copied())?;
        self.unlink(names.iter().map(|&name| (parent, name)))
    }

    fn count_in(
        &mut self,
        parent: NameId,
        names: impl Iterator<Item = NameId>,
        sign: i64,
    ) -> Result<()> {
        let sql = "SELECT v.size FROM batch JOIN names n ON n.id = batch.id JOIN versions v ON v.id = n.version_id";
        let mut total = (0, 0);
        self.over("id BIGINT", names)
            .all::<i64>(sql, ())?
            .iter()
            .for_each(|size| add(&mut total, (sign, sign * size)));
        self.add_to_totals("names", (total.0 != 0).then_some((parent, total)))
    }

    fn unlink(&mut self, links: impl IntoIterator<Item = (NameId, NameId)>) -> Result<()> {
        let sql =
            "DELETE FROM members WHERE (parent_id, name_id) IN (SELECT parent, child FROM batch)";
        Ok(self.over("parent BIGINT, child BIGINT", links).execute(sql, ()).map(drop)?)
    }

    /// A dataset itself, or those in a container at any depth, with their files and bytes. What is
    /// in the trash is left out.
    pub(crate) fn datasets_under(&mut self, top: NameId) -> Result<BTreeMap<NameId, (u64, u64)>> {
        const COLUMNS: &str = "n.id, n.kind, n.life, n.files, n.bytes";
        let (mut datasets, mut seen) = (BTreeMap::new(), BTreeSet::new());
        let mut level: Vec<(NameId, NameKind, Life, (u64, u64))> =
            self.all(&format!("SELECT {COLUMNS} FROM names n WHERE n.id = $1"), top)?;
        while !level.is_empty() {
            level.retain(|&(id, _, life, _)| {
                (id == top || life == Life::Current) && seen.insert(id)
            });
            let of_kind = |kind| level.iter().filter(move |it| it.1 == kind);
            datasets.extend(of_kind(NameKind::Dataset).map(|it| (it.0, it.3)));
            level = self.over("id BIGINT", of_kind(NameKind::Container).map(|it| it.0)).all(
                &format!("SELECT {COLUMNS} FROM batch JOIN members m ON m.parent_id = batch.id JOIN names n ON n.id = m.name_id"),
                (),
            )?;
        }
        Ok(datasets)
    }

    /// The files and bytes of a collection's datasets.
    pub(crate) fn totals_under(&mut self, top: NameId) -> Result<(u64, u64)> {
        let totals = self.datasets_under(top)?.into_values();
        Ok(totals.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1.saturating_add(it.1))))
    }

    pub(crate) fn record_folders(&mut self, dataset: NameId, folders: &[Folder]) -> Result<()> {
        for Folder { path, mode, .. } in folders {
            check_text("a folder's path", path, NAME_BYTES)?;
            if *mode > Stat::MODE_BITS || !(path.is_empty() || Name::plain_path(path).is_some()) {
                return Err(invalid(format!(
                    "{path:?} is not a folder within the dataset, or has no valid mode"
                )));
            }
        }
        let distinct: BTreeMap<_, _> =
            folders.iter().map(|it| (it.path.clone(), (Mtime(it.mtime), it.mode))).collect();
        self.over("path TEXT, seconds BIGINT, nanoseconds BIGINT, mode BIGINT", distinct).execute(
            "INSERT INTO folders (dataset_id, path, mtime_seconds, mtime_nanoseconds, mode)
             SELECT $1, path, seconds, nanoseconds, mode FROM batch WHERE true
             ON CONFLICT (dataset_id, path) DO UPDATE SET mode = excluded.mode,
                 mtime_seconds = excluded.mtime_seconds, mtime_nanoseconds = excluded.mtime_nanoseconds",
            dataset,
        )?;
        Ok(())
    }
}

fn add(total: &mut (i64, i64), more: (i64, i64)) {
    *total = (total.0 + more.0, total.1 + more.1);
}
