//! The catalogue as a whole.

use std::path::PathBuf;

use clap::Subcommand;

#[derive(Subcommand)]
pub(crate) enum CatalogueCommand {
    /// Write a snapshot to a new file, while the archive runs; it holds the archive's secrets
    Backup { file: PathBuf },
    /// Fill the coordinator's database, which must be empty, from a backup; deleting is then frozen
    Restore { file: PathBuf },
    /// Move the catalogue to an empty database, with every coordinator stopped
    Migrate {
        /// A postgres:// URL, or the path of a SQLite file
        #[arg(long, value_name = "DATABASE")]
        to: String,
    },
}
