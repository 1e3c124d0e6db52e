//! Backing the catalogue up, restoring it, and migrating it to another database. Each goes straight
//! to the database that a coordinator's configuration names.

mod file;
mod schedule;

use std::io;
use std::path::{Path, PathBuf};

pub use schedule::Store;
pub(crate) use schedule::{BackupConfig, spawn};
use tapestead_common::{Clock, SystemClock};

use crate::CoordinatorConfig;
pub use crate::catalogue::Contents;
use crate::catalogue::{self, CatalogueError};
pub use crate::sql::Location;
use crate::sql::{Direct, SqlError};

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("cannot use the {0}")]
    Database(&'static str, #[source] SqlError),
    #[error(transparent)]
    Catalogue(CatalogueError),
    #[error("cannot {0} {1}")]
    File(&'static str, PathBuf, #[source] io::Error),
    #[error("{0} exists, and a backup replaces nothing; give it a new name")]
    Exists(PathBuf),
    #[error("{0} is cut short, or was not made by `tapestead catalogue backup`")]
    Unsealed(PathBuf),
    #[error("{0} is damaged: its bytes do not match its digest; use another backup")]
    Damaged(PathBuf),
    #[error(
        "{0} is a backup of format {1}, and this release reads up to {2}; use a newer Tapestead"
    )]
    Newer(PathBuf, u32, u32),
    #[error("{0} is made, and not kept in the archive: {1}")]
    Unstored(PathBuf, String),
}

impl From<CatalogueError> for BackupError {
    fn from(error: CatalogueError) -> Self {
        match error {
            CatalogueError::Sql(error @ SqlError::Occupied) => Self::Database(TARGET, error),
            other => Self::Catalogue(other),
        }
    }
}

type Result<T> = std::result::Result<T, BackupError>;

const TARGET: &str = "database that is to get the catalogue";

fn using(what: &'static str) -> impl Fn(SqlError) -> BackupError {
    move |error| BackupError::Database(what, error)
}

/// Writes one snapshot to a new file, while coordinators go on serving.
pub fn back_up(config: &CoordinatorConfig, path: &Path) -> Result<Contents> {
    write(&config.database, path)
}

pub(crate) fn write(database: &Location, path: &Path) -> Result<Contents> {
    let mut source = Direct::shared(database).map_err(using("catalogue"))?;
    let draft = file::Draft::beside(path)?;
    let mut target = Direct::scratch(draft.path()).map_err(using("backup's file"))?;
    let contents = catalogue::back_up(&mut source, &mut target).map_err(|error| match error {
        CatalogueError::Sql(error) => {
            BackupError::File("copy the catalogue to", path.into(), io::Error::other(error))
        }
        other => other.into(),
    })?;
    drop(target);
    draft.seal().map(|()| contents)
}

/// Fills the configuration's database, which must be empty, in a new epoch and frozen.
pub fn restore(config: &CoordinatorConfig, path: &Path) -> Result<Contents> {
    file::verify(path)?;
    let mut source = Direct::read_only(path).map_err(using("backup"))?;
    source.read(|_| Ok(())).map_err(using("backup"))?;
    let mut target = Direct::target(&config.database).map_err(using(TARGET))?;
    Ok(catalogue::restore(&mut source, &mut target, config.archive, SystemClock.now())?)
}

/// Moves a catalogue that no coordinator has open to an empty database.
pub fn migrate(config: &CoordinatorConfig, to: &Location) -> Result<Contents> {
    let mut source = Direct::alone(&config.database).map_err(using("catalogue"))?;
    let mut target = Direct::target(to).map_err(using(TARGET))?;
    Ok(catalogue::migrate(&mut source, &mut target)?)
}
