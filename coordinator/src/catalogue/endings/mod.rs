//! The trash: what `rm` and `undelete` do. Each request runs alone, and deals with one page of names.

mod expiry;
mod purge;

use std::collections::BTreeMap;
use std::time::Duration;

use tapestead_common::wire::*;
use tapestead_common::{NameId, Selector, Time, VersionId};
use tapestead_planner::Life;

use super::error::{check_batch, check_cursor, conflict, invalid};
use super::events::About;
use super::names::{Listing, NameKind, NameRow, Succession};
use super::{Catalogue, Result, Tx};

/// How long a dataset is sure to stay in the trash while its files are on their way there.
const BETWEEN_PAGES: Duration = Duration::from_secs(10 * 60);

fn outcome(file: &FileInfo, refused: Option<String>) -> Outcome {
    Outcome { name: file.name.clone(), version: Some(file.version), size: file.stat.size, refused }
}

fn collection_outcome(row: &NameRow, refused: Option<String>) -> Outcome {
    Outcome { name: row.name.clone(), version: None, size: 0, refused }
}

impl Catalogue {
    /// One page of a request. `body` must change nothing in a dry run.
    fn ending(
        &self,
        after: &Option<String>,
        dry_run: bool,
        mut body: impl FnMut(&mut Tx<'_, '_>, &str) -> Result<Page<Outcome>>,
    ) -> Result<Page<Outcome>> {
        let after = after.as_deref().unwrap_or_default();
        check_cursor(after)?;
        if dry_run { self.read(|tx| body(tx, after)) } else { self.alone(|tx| body(tx, after)) }
    }

    /// A dataset goes first and its files after it, so a removal that was cut short can be repeated.
    pub(crate) fn remove(&self, request: &Removal) -> Result<Page<Outcome>> {
        let Removal { name, files, dry_run, after } = request;
        self.ending(after, *dry_run, |tx, after| {
            let row = tx.name_row(name)?;
            let row = if *files && row.life == Life::Trash { row } else { tx.find_name(name)? };
            if *files && row.kind == NameKind::Container {
                return Err(invalid(format!(
                    "{name} is a container; remove each of its datasets with --files"
                )));
            }
            let mut outcomes = Vec::new();
            if row.kind != NameKind::File && row.is_current() && !after.is_empty() && !dry_run {
                return Err(conflict(format!("{name} is no longer in the trash; remove it again")));
            } else if row.kind != NameKind::File && row.is_current() && after.is_empty() {
                if let Some(reason) = tx.guards(&[row.id], None)?.remove(&row.id) {
                    return Ok(Page::whole(vec![collection_outcome(&row, Some(reason))]));
                }
                outcomes.push(collection_outcome(&row, None));
                if !dry_run {
                    tx.trash_collection(&row)?;
                }
            }
            let with = Some(row.id).filter(|_| row.kind != NameKind::File);
            let Page { items, next } = if *files || with.is_none() {
                tx.files_of(&row, after)?
            } else {
                Page::whole(Vec::new())
            };
            let guards = tx.guards(&Vec::from_iter(items.iter().map(|it| it.0)), with)?;
            outcomes.extend(items.iter().map(|(id, file)| outcome(file, guards.get(id).cloned())));
            if !dry_run {
                let rows = tx.lock_names(
                    items.iter().map(|it| it.0).filter(|id| !guards.contains_key(id)),
                )?;
                tx.trash_files(rows, with, "it is removed")?;
                if let Some(collection) = with {
                    tx.time_trash(
                        collection,
                        if next.is_some() { BETWEEN_PAGES } else { Duration::ZERO },
                    )?;
                }
            }
            Ok(Page { items: outcomes, next })
        })
    }

    pub(crate) fn remove_files(
        &self,
        FileRemovals { files }: &FileRemovals,
    ) -> Result<Page<Outcome>> {
        check_batch("files", files.len())?;
        files.iter().try_for_each(|it| self.caller.check_scope(it.name.scope()))?;
        self.alone(|tx| {
            let rows = tx.rows_named(files.iter().map(|it| &it.name))?;
            let rows = Vec::from_iter(rows.into_values().filter(|row| row.version.is_some()));
            let mut refusals = tx.guards(&Vec::from_iter(rows.iter().map(|row| row.id)), None)?;
            let sql = "SELECT v.name_id, v.size FROM batch JOIN versions v ON v.id = batch.id";
            let versions = rows.iter().filter_map(|row| row.version);
            let sizes =
                BTreeMap::<NameId, u64>::from_iter(tx.over("id BIGINT", versions).all(sql, ())?);
            let expected =
                BTreeMap::from_iter(files.iter().filter_map(|it| Some((&it.name, it.version?))));
            for row in rows
                .iter()
                .filter(|it| expected.get(&it.name).is_some_and(|&id| Some(id) != it.version))
            {
                refusals.insert(row.id, "another version has taken its place".into());
            }
            let doomed =
                tx.lock_names(rows.iter().map(|it| it.id).filter(|id| !refusals.contains_key(id)))?;
            tx.trash_files(doomed, None, "it is removed")?;
            let outcome = |row: NameRow| Outcome {
                name: row.name,
                version: row.version,
                size: sizes.get(&row.id).copied().unwrap_or(0),
                refused: refusals.remove(&row.id),
            };
            Ok(Page::whole(rows.into_iter().map(outcome).collect()))
        })
    }

    pub(crate) fn restore(
        &self,
        Restoration { name, after }: &Restoration,
    ) -> Result<Page<Outcome>> {
        self.ending(after, false, |tx, after| {
            let (row, mut outcomes) = (tx.name_row(name)?, Vec::new());
            if row.version.is_some() {
                return Err(conflict(format!("{name} is not in the trash; `tapestead get --version` fetches an older version")));
            } else if row.life == Life::Trash {
                tx.restore_collection(&row)?;
                outcomes.push(collection_outcome(&row, None));
            }
            let listing = Listing { versions: true, ..Listing::default() };
            let Page { items, next } = tx.list(&Selector::Name(name.clone()), &listing, after)?;
            let members = items.iter().map(|it| it.0).filter(|&id| id != row.id).collect();
            let with = Some(row.id).filter(|_| row.kind != NameKind::File);
            let files: Vec<_> = items.into_iter().filter_map(|(id, info): (_, NameInfo)| Some((id, info.into_file().filter(|it| it.purge_at.is_some())?))).collect();
            let newest: Vec<VersionId> = tx.over("id BIGINT", files.iter().map(|it| it.1.version)).all(
                "SELECT v.id FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id
                 WHERE n.version_id IS NULL AND ($1 = 0 OR v.ended_with = $2) AND (v.id = n.removed_id OR NOT EXISTS (
                     SELECT 1 FROM versions w WHERE w.name_id = n.id AND (w.generation > v.generation OR w.id = n.removed_id) AND w.life = 'trash'))",
                (with.is_some(), with),
            )?;
            let files: Vec<_> = files.into_iter().filter(|it| newest.contains(&it.1.version)).collect();
            tx.restore_files(&files, with)?;
            tx.restate_members(&row, members)?;
            outcomes.extend(files.iter().map(|it| outcome(&it.1, None)));
            Ok(Page { items: outcomes, next })
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn trash_collection(&mut self, row: &NameRow) -> Result<()> {
        self.execute("UPDATE names SET life = 'trash' WHERE id = $1", row.id)?;
        self.record_name_change([row.id], &format!("the {} is removed", row.kind));
        self.next_generations([row])
    }

    /// Starts a collection's time in the trash, which lasts at least `shortest`.
    pub(super) fn time_trash(&mut self, collection: NameId, shortest: Duration) -> Result<()> {
        let sql = "SELECT s.trash_seconds FROM names n JOIN scopes s ON s.id = n.scope_id WHERE n.id = $1";
        let stay = Duration::from_secs(self.one(sql, collection)?).max(shortest);
        self.purge_at(collection, self.now.plus(stay))
    }

    fn purge_at(&mut self, collection: NameId, at: Time) -> Result<()> {
        self.execute("UPDATE names SET purge_at = $2 WHERE id = $1", (collection, at))?;
        Ok(())
    }

    /// Those of some files that went to the trash with a closed or monotonic dataset. It must come
    /// back as it was, so they are neither purged nor stored anew while it is there.
    pub(super) fn sealed_in_trash(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeMap<NameId, String>> {
        let sql = "SELECT v.name_id, v.ended_with FROM batch JOIN versions v ON v.name_id = batch.id WHERE v.ended_with IS NOT NULL";
        let links: Vec<(NameId, NameId)> = self.over("id BIGINT", names).all(sql, ())?;
        let datasets = self.name_rows(links.iter().map(|it| it.1))?;
        let seal = |(name, dataset)| {
            let reason =
                datasets.iter().find(|it| it.id == dataset && it.life == Life::Trash)?.seal()?;
            Some((name, format!("{reason}, and is in the trash; undelete it, or purge all of it")))
        };
        Ok(links.into_iter().filter_map(seal).collect())
    }

    pub(super) fn restore_collection(&mut self, row: &NameRow) -> Result<()> {
        self.execute("UPDATE names SET life = 'current', purge_at = NULL WHERE id = $1", row.id)?;
        self.record_name_change([row.id], &format!("the {} is back from the trash", row.kind));
        self.next_generations([row])
    }

    /// Leaves some locked files with no version, and a tombstone.
    fn vacate(&mut self, rows: Vec<NameRow>) -> Result<()> {
        self.abandon_uploads(rows.iter().map(|row| row.id))?;
        self.next_generations(&rows)?;
        self.succeed(
            &Vec::from_iter(rows.into_iter().map(|row| Succession { row, next: None })),
            None,
        )
    }

    pub(super) fn trash_files(
        &mut self,
        rows: Vec<NameRow>,
        with: Option<NameId>,
        why: &str,
    ) -> Result<()> {
        self.trash_versions(&Vec::from_iter(rows.iter().filter_map(|row| row.version)), with, why)?;
        let removed = Vec::from_iter(rows.iter().map(|row| (row.id, row.version)));
        self.vacate(rows)?;
        let sql =
            "UPDATE names SET removed_id = batch.version FROM batch WHERE names.id = batch.id";
        Ok(self.over("id BIGINT, version BIGINT", removed).execute(sql, ()).map(drop)?)
    }

    /// For versions that their names cease to stand for.
    pub(super) fn trash_versions(
        &mut self,
        versions: &[VersionId],
        with: Option<NameId>,
        why: &str,
    ) -> Result<()> {
        self.record_version_events(EventKind::FileRemoved, versions, why)?;
        // A rule whose pass has yet to come would find them in the trash, and pass them over.
        if self.one("SELECT EXISTS (SELECT 1 FROM passes)", ())? {
            self.reconcile_versions(versions.iter().copied())?;
        }
        let now = self.now;
        self.over("version_id BIGINT", versions.iter().copied()).execute(
            "UPDATE versions SET life = 'trash', ended_with = $2,
                                 due_at = $1 + 1000 * s.trash_seconds, look_at = $1 + 1000 * s.trash_seconds
             FROM batch, names n, scopes s
             WHERE versions.id = batch.version_id AND n.id = versions.name_id AND s.id = n.scope_id",
            (now, with),
        )?;
        self.reconcile_versions(versions.iter().copied())
    }

    fn record_version_events(
        &mut self,
        kind: EventKind,
        versions: &[VersionId],
        why: &str,
    ) -> Result<()> {
        let sql = "SELECT v.name_id FROM batch JOIN versions v ON v.id = batch.id";
        let names = self.over("id BIGINT", versions.iter().copied()).all(sql, ())?;
        self.record_events(kind, About::default(), names, why);
        Ok(())
    }

    fn restore_files(&mut self, files: &[(NameId, FileInfo)], with: Option<NameId>) -> Result<()> {
        let (rows, versions) =
            (self.lock_names(files.iter().map(|it| it.0))?, || files.iter().map(|it| it.1.version));
        self.abandon_uploads(rows.iter().map(|row| row.id))?;
        self.next_generations(&rows)?;
        let next =
            |id| files.iter().find(|it| it.0 == id).map(|(_, file)| (file.version, file.stat.size));
        self.succeed(
            &Vec::from_iter(rows.into_iter().map(|row| Succession { next: next(row.id), row })),
            with,
        )?;
        self.restore_versions(&Vec::from_iter(versions()))
    }

    /// For versions that their names have come to stand for again.
    pub(super) fn restore_versions(&mut self, versions: &[VersionId]) -> Result<()> {
        self.record_version_events(EventKind::FileRestored, versions, "it is current again")?;
        self.over("id BIGINT", versions.iter().copied()).execute(
            "UPDATE versions SET life = 'current', ended_with = NULL, due_at = NULL, look_at = NULL
             WHERE id IN (SELECT id FROM batch)",
            (),
        )?;
        self.reconcile_versions(versions.iter().copied())
    }
}
