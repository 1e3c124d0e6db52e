//! Scheduled backups. The schedule is in the catalogue, so that of several coordinators one makes each.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tapestead_common::worker::{Pace, Workers};
use tapestead_common::{Chain, Name, units};

use super::{BackupError, Result};
use crate::catalogue::{Catalogue, CatalogueError};
use crate::sql::Location;

const LOOK_EVERY: Duration = Duration::from_secs(10);

/// Stores a file as a new version of a name, as the client with that configuration would.
/// The coordinator itself knows no way to an agent.
pub type Store = fn(client: &Path, file: &Path, name: &Name) -> std::result::Result<(), String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BackupConfig {
    pub folder: PathBuf,
    #[serde(default = "crate::config::a_day", deserialize_with = "units::duration")]
    every: Duration,
    #[serde(default = "a_weeks_worth")]
    keep: usize,
    /// Each backup is also stored in the archive under this name, with a client's configuration.
    store_as: Option<Name>,
    client: Option<PathBuf>,
}

fn a_weeks_worth() -> usize {
    7
}

impl BackupConfig {
    pub(crate) fn settle(&mut self, folder: &Path) -> std::result::Result<(), String> {
        for path in self.client.iter_mut().chain([&mut self.folder]) {
            *path = folder.join(&*path);
        }
        if self.every.is_zero() || self.keep == 0 {
            Err("a backup's `every` and `keep` must be above 0".into())
        } else if self.store_as.is_some() != self.client.is_some() {
            Err("a backup's `store_as` and `client` go together".into())
        } else {
            Ok(())
        }
    }
}

/// Nobody waits for its thread: a backup may take long, and is safe to cut off.
pub(crate) fn spawn(
    config: Option<BackupConfig>,
    database: Location,
    store: Store,
    catalogue: &Catalogue,
    workers: &Workers,
) -> io::Result<()> {
    let Some(config) = config else { return Ok(()) };
    let schedule = Schedule { config, database, store, catalogue: catalogue.in_the_background() };
    let rest = Pace::After((schedule.config.every / 4).min(LOOK_EVERY));
    workers.spawn("backups".into(), move || schedule.round().map(|()| rest)).map(drop)
}

struct Schedule {
    config: BackupConfig,
    database: Location,
    store: Store,
    catalogue: Catalogue,
}

impl Schedule {
    fn round(&self) -> std::result::Result<(), CatalogueError> {
        let BackupConfig { folder, every, store_as, .. } = &self.config;
        let ((clock, unstored), now) = (self.catalogue.backup_clock()?, self.catalogue.now());
        let is_due = clock.is_due(now, *every);
        // Only the storing is tried again, or a day of failures would push out every older backup.
        let unstored =
            unstored.map(|it| folder.join(it)).filter(|it| store_as.is_some() && it.exists());
        if !clock.is_free(now)
            || !(is_due || unstored.is_some())
            || !self.catalogue.hold_backups(clock, *every)?
        {
            return Ok(());
        }
        let outcome = if is_due { self.make() } else { Ok(unstored) };
        let outcome = outcome.and_then(|path| path.map_or(Ok(()), |path| self.store(&path)));
        let error = outcome.err().map(|error| Chain(&error).to_string());
        error.iter().for_each(|error| tracing::error!("the scheduled backup has failed: {error}"));
        self.catalogue.release_backups(error.as_deref(), *every)
    }

    /// Returns its file, if that is to be stored.
    fn make(&self) -> Result<Option<PathBuf>> {
        let BackupConfig { folder, keep, store_as, .. } = &self.config;
        let unusable = |error| BackupError::File("use the folder", folder.clone(), error);
        let prefix = format!("catalogue-{:.8}-", self.catalogue.archive().id.to_string());
        // Not its parents: they may be on a disk that is away.
        match DirBuilder::new().mode(0o700).create(folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(unusable(error))?,
            _ => {}
        }
        let (older, now) = (listing(folder, &prefix).map_err(unusable)?, self.catalogue.now());
        let number = older.last().map_or(1, |it| it.0.saturating_add(1));
        let time = format!("{now:.0}").replace(['-', ':'], "");
        let name = format!("{prefix}{number:06}-{time}.sqlite");
        // A frozen catalogue may know less than the backups that this one would displace.
        let is_trusted = !super::write(&self.database, &folder.join(&name))?.frozen;
        tracing::info!("the catalogue is backed up in {}", folder.join(&name).display());
        let unstored = Some(name).filter(|_| is_trusted && store_as.is_some());
        self.catalogue.record_backup(now, unstored.as_deref())?;
        for (_, path) in older.iter().rev().skip(keep - 1).filter(|_| is_trusted) {
            fs::remove_file(path)
                .map_err(|error| BackupError::File("remove", path.clone(), error))?;
        }
        Ok(unstored.map(|name| folder.join(name)))
    }

    fn store(&self, path: &Path) -> Result<()> {
        let target = self.config.client.as_ref().zip(self.config.store_as.as_ref());
        let stored = target.map_or(Ok(()), |(client, name)| (self.store)(client, path, name));
        stored.map_err(|reason| BackupError::Unstored(path.into(), reason))
    }
}

/// This archive's backups by their numbers, which unlike their times never go back.
fn listing(folder: &Path, prefix: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let number = |name: &str| {
        name.strip_prefix(prefix)?.strip_suffix("Z.sqlite")?.split_once('-')?.0.parse().ok()
    };
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        found.extend(entry.file_name().to_str().and_then(number).map(|it| (it, entry.path())));
    }
    found.sort();
    Ok(found)
}
