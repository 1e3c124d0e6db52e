//! `catalogue`, which goes straight to a coordinator's database.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use tapestead_common::Name;
use tapestead_common::config::Config;
use tapestead_common::units::show_count;
use tapestead_coordinator::backup::{self, BackupError, Contents};

use crate::arguments::{CatalogueCommand, Put};
use crate::client::Client;
use crate::exit::{Difference, Usage};
use crate::output::{Output, note};

pub(crate) fn run(
    command: CatalogueCommand,
    config: Option<PathBuf>,
    output: Output,
) -> Result<()> {
    let path = config
        .ok_or_else(|| Usage("pass the coordinator's configuration as --config FILE".into()))?;
    let config = Config::load(&path)?;
    let (done, contents, next) = match command {
        CatalogueCommand::Backup { file } => ("backed up", backup::back_up(&config, &file)?, None),
        CatalogueCommand::Restore { file } => {
            let next = "Deleting is frozen. Start the coordinator and the daemons, and run `tapestead recover --wait` for what came after the backup.";
            match backup::restore(&config, &file) {
                Err(error @ BackupError::Damaged(_)) => bail!(Difference(error.to_string())),
                result => ("restored", result?, Some(next)),
            }
        }
        CatalogueCommand::Migrate { to } => {
            // The parser of arguments would quote it, password and all.
            let to = to.parse().map_err(|error| Usage(format!("--to: {error}")))?;
            output.confirm("No coordinator will serve the old database again.")?;
            let next =
                "Name the new database in each coordinator's configuration, or as `up --database`.";
            ("migrated", backup::migrate(&config, &to)?, Some(next))
        }
    };
    let Contents { archive, files, rules, changed_at, .. } = &contents;
    let (files, rules) = (show_count(*files, "file"), show_count(*rules, "rule"));
    let changed = changed_at.map(|at| format!(", last changed at {at:.0}")).unwrap_or_default();
    next.into_iter().for_each(note);
    output.result(
        &contents,
        format_args!("{done} the catalogue of archive {archive}: {files}, {rules}{changed}"),
    )
}

/// Stores a scheduled backup. The version before it goes to the trash.
pub(crate) fn store(client: &Path, file: &Path, name: &Name) -> Result<(), String> {
    let put = Put { replace: true, ..Put::new(file.into(), name.clone()) };
    let stored = Client::find(Some(client.into())).and_then(|it| crate::put::put(&put, &it));
    match stored.and_then(|summary| summary.insist_complete().map(|()| summary.covered)) {
        Ok(true) => Ok(()),
        Ok(false) => Err(format!("no rule covers {name}, so it has one copy; add one")),
        Err(error) => Err(format!("{error:#}")),
    }
}
