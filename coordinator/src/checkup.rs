//! What `tapestead doctor` checks of a coordinator.

use tapestead_common::Chain;
use tapestead_common::checkup::Checkup;

use crate::CoordinatorConfig;
use crate::sql::{Database, Location};

impl CoordinatorConfig {
    pub fn check_up(self, checkup: &mut Checkup) {
        self.certificate.as_deref().inspect(|path| checkup.certificate(path, Iterator::min));
        self.monitor.into_iter().chain([self.listen]).for_each(|it| checkup.listener(it));
        match &self.database {
            Location::Sqlite(path) => {
                _ = checkup.folder("catalogue in", path.parent().unwrap_or(path), false)
            }
            postgres => match Database::reach(postgres) {
                Ok(()) => checkup.ok("database", "PostgreSQL answers"),
                Err(error) => checkup.problem(
                    "database",
                    Chain(&error),
                    "start PostgreSQL, and check the URL, the password and pg_hba.conf",
                ),
            },
        }
        match &self.backup {
            Some(backup) => _ = checkup.folder("backups in", &backup.folder, true),
            None => checkup.warning(
                "backups",
                "none is scheduled, and only the catalogue holds the rules",
                "add a [backup] with a folder on another disk",
            ),
        }
    }
}
