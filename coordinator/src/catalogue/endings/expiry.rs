//! Expiry dates, and what happens to a version when its time is up.

use std::collections::BTreeMap;
use std::time::Duration;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{EventKind, Expiry, Outcome, Page, ScopeArchive};
use tapestead_common::{Generation, NameId, Time, VersionId};
use tapestead_planner::{Life, Subject, archive_name, look_again};

use super::outcome;
use crate::catalogue::columns::CONTESTED;
use crate::catalogue::events::About;
use crate::catalogue::names::{NameKind, NameRow, Succession};
use crate::catalogue::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

fields! {
    struct Due { version: VersionId, name: NameId, size: u64, life: Life, due_at: Time, archive: Option<ScopeArchive> }
}

impl Catalogue {
    pub(crate) fn set_expiry(
        &self,
        Expiry { name, at, dry_run, after }: &Expiry,
    ) -> Result<Page<Outcome>> {
        self.ending(after, *dry_run, |tx, after| {
            let row = tx.find_name(name)?;
            let Page { items, next } = tx.files_of(&row, after)?;
            let guards = tx.guards(
                &Vec::from_iter(items.iter().filter(|_| at.is_some()).map(|it| it.0)),
                None,
            )?;
            let free = items.iter().filter(|it| !dry_run && !guards.contains_key(&it.0));
            let news =
                at.map_or("it no longer expires".into(), |at| format!("it expires at {at:.0}"));
            tx.record_name_change(free.clone().map(|it| it.0), &news);
            tx.over("id BIGINT", free.map(|it| it.1.version)).execute(
                "UPDATE versions SET due_at = $1, look_at = $1 WHERE id IN (SELECT id FROM batch)",
                *at,
            )?;
            Ok(Page {
                items: items
                    .iter()
                    .map(|(id, file)| outcome(file, guards.get(id).cloned()))
                    .collect(),
                next,
            })
        })
    }

    /// One batch of the versions that expire, or whose time in the trash is over.
    pub(crate) fn end_versions(&self) -> Result<bool> {
        if self.read(|tx| tx.versions_due())?.is_empty() {
            return Ok(false);
        }
        self.alone(|tx| {
            let (due, now) = (tx.versions_due()?, tx.now);
            let (expired, trashed): (Vec<_>, Vec<_>) = due.iter().partition(|it| it.life == Life::Current);
            tx.purge_versions(&Vec::from_iter(trashed.iter().map(|it| it.version)), false)?;
            // What is not dealt with here waits.
            tx.over("version_id BIGINT, later BIGINT", due.iter().map(|it| (it.version, look_again(it.due_at, now))))
                .execute("UPDATE versions SET look_at = later FROM batch WHERE id = version_id AND look_at IS NOT NULL", ())?;
            tx.expire(&expired).map(|()| true)
        })
    }
}

impl Tx<'_, '_> {
    fn versions_due(&mut self) -> Result<Vec<Due>> {
        Ok(self.sql.all(
            "SELECT v.id, v.name_id, v.size, v.life, v.due_at, a.name, s.archive_seconds
             FROM versions v JOIN names n ON n.id = v.name_id JOIN scopes s ON s.id = n.scope_id
             LEFT JOIN scopes a ON a.id = s.archive_id WHERE v.look_at <= $1 ORDER BY v.look_at LIMIT $2",
            (self.now, BATCH_FILES),
        )?)
    }

    fn expire(&mut self, due: &[&Due]) -> Result<()> {
        let mut due: BTreeMap<_, _> = due.iter().map(|&it| (it.name, it)).collect();
        // Its end would be that of a peer's version too, which nobody has chosen against.
        let sql = format!(
            "SELECT v.name_id FROM batch JOIN versions v ON v.name_id = batch.id WHERE {CONTESTED}"
        );
        for name in self.over("id BIGINT", due.keys().copied()).all(&sql, ())? {
            due.remove(&name);
        }
        let guards = self.guards(&Vec::from_iter(due.keys().copied()), None)?;
        let (mut trashed, mut moved) = (Vec::new(), Vec::new());
        for row in self.lock_names(due.keys().copied().filter(|id| !guards.contains_key(id)))? {
            match due.get(&row.id).and_then(|&it| Some((it, it.archive.as_ref()?))) {
                Some((due, archive)) => {
                    moved.extend(self.archive(&row, due, archive)?.then_some(row))
                }
                None => trashed.push(row),
            }
        }
        for (rows, fate) in [(&trashed, "goes to the trash"), (&moved, "moves to an archive scope")]
        {
            let names = rows.iter().map(|row| row.id).collect();
            self.record_events(
                EventKind::FilesExpired,
                About::default(),
                names,
                &format!("it has expired, and {fate}"),
            );
        }
        self.trash_files(trashed, None, "it has expired")?;
        self.vacate(moved.clone())?;
        self.forget_files(moved.iter().map(|row| row.id))?;
        self.reconcile_versions(moved.iter().filter_map(|row| row.version))
    }

    /// Whether a version has locks now, and would have none under another name.
    fn would_lose_cover(
        &mut self,
        row: &NameRow,
        version: VersionId,
        target: &NameRow,
    ) -> Result<bool> {
        let subject = Subject { id: target.id, name: target.name.clone(), arrival: Some(i64::MAX) };
        let mut covers = self.coverage(std::slice::from_ref(&subject), None)?.covers;
        covers.metadata.extend(self.metadata_of([row.id])?.into_values().map(|it| (target.id, it)));
        Ok(covers.of(&subject).is_empty()
            && self.one("SELECT EXISTS (SELECT 1 FROM locks WHERE version_id = $1)", version)?)
    }

    /// Gives a version a name in an archive scope, where it arrives as if it were new. Says whether
    /// it did; if not, the file stays and no longer expires.
    fn archive(&mut self, row: &NameRow, due: &Due, archive: &ScopeArchive) -> Result<bool> {
        let mut target = None;
        for name in [None, Some(due.version)]
            .into_iter()
            .flat_map(|it| archive_name(&archive.scope, &row.name, it))
        {
            let is_free =
                |it: &NameRow| it.kind == NameKind::File && it.generation == Generation(0);
            target = if target.is_none() {
                self.reserve_names(&[&name])?.into_values().find(is_free)
            } else {
                target
            };
        }
        let target = match target {
            Some(target) if !self.would_lose_cover(row, due.version, &target)? => target,
            target => {
                self.execute(
                    "UPDATE versions SET due_at = NULL, look_at = NULL WHERE id = $1",
                    due.version,
                )?;
                let why = if target.is_some() {
                    "no default rule would cover it"
                } else {
                    "its name would be too long, or is taken"
                };
                let message =
                    format!("it has expired, but stays: in scope {} {why}", archive.scope);
                self.record_event(
                    EventKind::FilesExpired,
                    About { name: Some(&row.name), ..About::default() },
                    &message,
                )?;
                return Ok(false);
            }
        };
        let (arrival, generation): (i64, _) =
            (self.new_id(Sequence::Arrivals)?, target.generation.next(self.epoch));
        let former: Generation =
            self.one("SELECT generation FROM versions WHERE id = $1", due.version)?;
        let expires_at =
            archive.lifetime_seconds.map(|seconds| self.now.plus(Duration::from_secs(seconds)));
        self.sql.execute(
            "UPDATE versions SET name_id = $2, generation = $3, arrival = $4, arrived_at = $5, due_at = $6, look_at = $6
             WHERE id = $1",
            (due.version, target.id, generation, arrival, self.now, expires_at),
        )?;
        self.execute(
            "INSERT INTO metadata SELECT $2, key, value FROM metadata WHERE name_id = $1",
            (row.id, target.id),
        )?;
        let sql = "UPDATE names SET (former, former_generation) = ($2, $3) WHERE id = $1";
        self.execute(sql, (target.id, row.name.clone(), former))?;
        self.next_generations([&target])?;
        self.record_events(
            EventKind::FileStored,
            About::default(),
            vec![target.id],
            &format!("it has expired as {}", row.name),
        );
        self.succeed(&[Succession { row: target, next: Some((due.version, due.size)) }], None)
            .map(|()| true)
    }
}
