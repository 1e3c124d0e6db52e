//! The coordinator's configuration.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use tapestead_common::config::{Config, Token};
use tapestead_common::units;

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
    /// How long a small queue waits for more before it gets a mount.
    #[serde(default = "ten_minutes", deserialize_with = "units::duration")]
    pub(crate) mount_wait: Duration,
}

fn ten_minutes() -> Duration {
    Duration::from_secs(10 * 60)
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
        if self.admin_token == self.daemon_token {
            return Err("admin_token and daemon_token must differ".into());
        }
        Ok(())
    }
}
