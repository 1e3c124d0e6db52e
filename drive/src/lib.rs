//! The drive daemon: it runs tape drives and their changer by SCSI commands, writes bundles and
//! recalls files. It knows nothing of rules or of the catalogue's schema.

mod checkup;
mod config;
mod daemon;
#[cfg(test)]
mod fault_tests;
mod format;
mod hardware;
mod keys;
mod library;
mod metrics;
mod mount;
mod scsi;
mod serial;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod station;
mod tape_drive;
pub mod tools;
mod virtual_library;

use std::error::Error;

pub use config::DriveConfig;
pub use daemon::run;
use tapestead_common::link::LinkError;
pub use virtual_library::check_shape as check_virtual_library;

#[derive(Debug, thiserror::Error)]
pub enum DriveError {
    #[error("cannot use {0}")]
    Device(String, #[source] Box<dyn Error + Send + Sync>),
    #[error("no tape drive can be used{}", .0.iter().map(|it| format!("\n    {it}")).collect::<String>())]
    NoDrives(Vec<String>),
    #[error(transparent)]
    Key(Box<dyn Error + Send + Sync>),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    #[error("cannot start a thread")]
    Thread(#[from] std::io::Error),
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
