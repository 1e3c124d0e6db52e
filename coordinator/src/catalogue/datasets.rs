//! The members of datasets, and the totals of both datasets and scopes.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::NAME_BYTES;
use tapestead_common::wire::Folder;
use tapestead_common::{Name, Stat, VersionId};

use super::columns::Mtime;
use super::error::{check_text, invalid};
use super::names::{NameId, NameRow};
use super::{Result, Tx};

/// A locked file that gets a version, or joins a dataset, or both.
pub(super) struct Arrival {
    /// As it was before.
    pub row: NameRow,
    pub version: VersionId,
    pub size: u64,
    pub dataset: Option<NameId>,
}

impl Tx<'_, '_> {
    /// Makes each version its name's current one, and a member of its dataset. Returns, for each
    /// version, the names whose rules are new to it.
    pub(super) fn admit(&mut self, arrivals: &[Arrival]) -> Result<Vec<(VersionId, NameId)>> {
        let replaced =
            arrivals.iter().filter_map(|it| it.row.version.filter(|&old| old != it.version));
        let now = self.now;
        let old_sizes: Vec<(VersionId, i64)> = self.over("id BIGINT", replaced).all(
            "UPDATE versions SET ended_at = $1 WHERE id IN (SELECT id FROM batch) RETURNING id, size",
            now,
        )?;
        let old_sizes = BTreeMap::from_iter(old_sizes);
        let known = arrivals.iter().filter(|it| it.row.version.is_some()).map(|it| it.row.id);
        let memberships: Vec<(NameId, NameId)> = self.over("id BIGINT", known).all(
            "SELECT m.name_id, m.dataset_id FROM batch JOIN members m ON m.name_id = batch.id",
            (),
        )?;
        let mut datasets_of = BTreeMap::<NameId, BTreeSet<NameId>>::new();
        for (name, dataset) in memberships {
            datasets_of.entry(name).or_default().insert(dataset);
        }

        let (mut scopes, mut datasets) = (BTreeMap::new(), BTreeMap::new());
        let (mut current, mut members, mut covers) = (Vec::new(), Vec::new(), Vec::new());
        for Arrival { row, version, size, dataset } in arrivals {
            let earlier = datasets_of.remove(&row.id).unwrap_or_default();
            if row.version != Some(*version) {
                let old_size = row.version.and_then(|old| old_sizes.get(&old));
                let growth = size.cast_signed() - old_size.unwrap_or(&0);
                current.push((row.id, *version));
                add(scopes.entry(row.scope).or_default(), old_size.is_none().into(), growth);
                earlier
                    .iter()
                    .for_each(|&dataset| add(datasets.entry(dataset).or_default(), 0, growth));
                // A name with no version before has had no rule made on it.
                let own = old_size.map(|_| &row.id);
                covers.extend(earlier.iter().chain(own).map(|&name| (*version, name)));
            }
            if let Some(dataset) = dataset.filter(|dataset| !earlier.contains(dataset)) {
                members.push((dataset, row.name.clone(), row.id));
                add(datasets.entry(dataset).or_default(), 1, size.cast_signed());
                covers.push((*version, dataset));
            }
        }

        // With the dataset locked, a new rule either is seen by this transaction or sees its files.
        self.lock_names(datasets.keys().copied())?;
        self.over("id BIGINT, version_id BIGINT", current).execute(
            "UPDATE names SET version_id = batch.version_id FROM batch WHERE names.id = batch.id",
            (),
        )?;
        self.over("dataset_id BIGINT, name TEXT, name_id BIGINT", members)
            .execute("INSERT INTO members (dataset_id, name, name_id) SELECT * FROM batch", ())?;
        self.add_to_totals("names", datasets)?;
        self.add_to_totals("scopes", scopes)?;
        Ok(covers)
    }

    pub(super) fn record_folders(&mut self, dataset: NameId, folders: &[Folder]) -> Result<()> {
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

fn add(total: &mut (i64, i64), files: i64, bytes: i64) {
    *total = (total.0 + files, total.1 + bytes);
}
