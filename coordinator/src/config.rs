//! The coordinator's configuration.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use tapestead_common::config::{Config, Token};
use tapestead_common::wire::SyncSchedule;
use tapestead_common::{Uid, units};

use crate::sql::Location;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CoordinatorConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) listen: SocketAddr,
    /// A `postgres://` URL, or the path of a SQLite file.
    #[serde(deserialize_with = "location")]
    pub(crate) database: Location,
    pub(crate) admin_token: Token,
    pub(crate) daemon_token: Token,
    /// The archive's id, for a catalogue that is to take the place of a lost one.
    pub(crate) archive: Option<Uid>,
    /// Zero for never.
    #[serde(default = "a_week", deserialize_with = "units::duration")]
    pub(crate) reconcile_every: Duration,
    /// How long the judge takes to look at every version. Zero for never.
    #[serde(default = "a_day", deserialize_with = "units::duration")]
    pub(crate) sweep_every: Duration,
    /// Events go once they are this old, or have so many batches after them.
    #[serde(default = "a_year", deserialize_with = "units::duration")]
    pub(crate) keep_events: Duration,
    #[serde(default = "event_batches")]
    pub(crate) keep_event_batches: u64,
    /// A queue with this much, or this many files, earns a mount at any age.
    #[serde(default = "mount_bytes", deserialize_with = "units::size")]
    pub(crate) mount_bytes: u64,
    #[serde(default = "mount_files")]
    pub(crate) mount_files: u64,
    /// For a peer that is added with none.
    #[serde(default = "hourly")]
    pub(crate) peer_schedule: SyncSchedule,
}

fn hourly() -> SyncSchedule {
    SyncSchedule::HOURLY
}

fn a_day() -> Duration {
    Duration::from_secs(24 * 60 * 60)
}

fn a_week() -> Duration {
    7 * a_day()
}

fn a_year() -> Duration {
    365 * a_day()
}

fn event_batches() -> u64 {
    1_000_000
}

fn mount_bytes() -> u64 {
    500_000_000_000
}

fn mount_files() -> u64 {
    10_000
}

fn location<'de, D: Deserializer<'de>>(from: D) -> Result<Location, D::Error> {
    let text = String::deserialize(from)?;
    match text.split_once("://") {
        Some(("postgres" | "postgresql", _)) => Ok(Location::Postgres(text)),
        None if !text.is_empty() => Ok(Location::Sqlite(text.into())),
        _ => Err(serde::de::Error::custom(
            "the database is a postgres:// URL or the path of a SQLite file",
        )),
    }
}

impl Config for CoordinatorConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if let Location::Sqlite(path) = &mut self.database {
            *path = folder.join(&*path);
        }
        self.admin_token.check_strength("admin_token")?;
        self.daemon_token.check_strength("daemon_token")?;
        if self.mount_bytes == 0 || self.mount_files == 0 {
            return Err("mount_bytes and mount_files must be above 0".into());
        }
        if self.keep_events.is_zero() || self.keep_event_batches == 0 {
            return Err("keep_events and keep_event_batches must be above 0".into());
        }
        if self.admin_token == self.daemon_token {
            return Err("admin_token and daemon_token must differ".into());
        }
        Ok(())
    }
}
