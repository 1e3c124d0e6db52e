//! The coordinator's configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Deserializer};
use tapestead_common::config::{Config, Token, check_listener, is_host, settle_key_pair};
use tapestead_common::limits::CONNECTIONS;
use tapestead_common::tls::Authority;
use tapestead_common::wire::{Role, SyncSchedule};
use tapestead_common::{Digest, Uid, units};

use crate::backup::BackupConfig;
use crate::catalogue::{Caller, Standing};
use crate::sql::Location;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CoordinatorConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) listen: SocketAddr,
    /// Where metrics and the health routes are served, with no TLS and no token.
    pub monitor: Option<SocketAddr>,
    /// A `postgres://` URL, or the path of a SQLite file.
    #[serde(deserialize_with = "location")]
    pub(crate) database: Location,
    /// Either may stand as `sha256:` and its digest.
    admin_token: Token,
    /// For daemons that have not joined. It is good for every site.
    daemon_token: Option<Token>,
    /// An operator's.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    /// The key of the archive's own authority, and the names for which it certifies this coordinator.
    pub(crate) ca_key: Option<PathBuf>,
    #[serde(default)]
    pub(crate) hosts: Vec<String>,
    #[serde(default = "a_month", deserialize_with = "units::duration")]
    pub(crate) certificate_life: Duration,
    #[serde(default)]
    plain_http: bool,
    #[serde(default = "connections")]
    pub(crate) max_connections: usize,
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
    pub(crate) backup: Option<BackupConfig>,
}

fn hourly() -> SyncSchedule {
    SyncSchedule::HOURLY
}

pub(crate) fn a_day() -> Duration {
    Duration::from_secs(24 * 60 * 60)
}

fn a_week() -> Duration {
    7 * a_day()
}

fn a_month() -> Duration {
    30 * a_day()
}

fn connections() -> usize {
    CONNECTIONS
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
    String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
}

impl CoordinatorConfig {
    /// The digest of each of its tokens, and who has that.
    pub(crate) fn founders(&self) -> Arc<[(Digest, Caller)]> {
        let tokens =
            [(Some(&self.admin_token), Role::Admin), (self.daemon_token.as_ref(), Role::Daemon)];
        let founder = |(token, role): (Option<&Token>, Role)| {
            let digest = token?.stated_digest()?;
            Some((digest, Caller::unbound(role.as_str(), Standing::Role(role), Some(digest))))
        };
        tokens.into_iter().filter_map(founder).collect()
    }

    fn settle_tls(&mut self, folder: &Path) -> Result<(), String> {
        settle_key_pair(&mut self.certificate, &mut self.key, folder)?;
        if let Some(key) = &mut self.ca_key {
            *key = folder.join(&*key);
            Authority::read(key).map_err(|error| error.to_string())?;
        }
        if let Some(host) = self.hosts.iter().find(|it| !is_host(it)) {
            return Err(format!("{host:?} is neither a host's name nor its address"));
        } else if self.ca_key.is_some() && self.certificate.is_none() && self.hosts.is_empty() {
            return Err(
                "set hosts to the names and addresses by which this coordinator is reached".into(),
            );
        } else if self.certificate_life < Duration::from_secs(3) {
            return Err("certificate_life is at least 3 s".into());
        }
        check_listener(
            self.listen,
            self.certificate.is_some() || self.ca_key.is_some(),
            self.plain_http,
        )
    }
}

impl Config for CoordinatorConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if let Location::Sqlite(path) = &mut self.database {
            *path = folder.join(&*path);
        }
        self.admin_token.check_strength("admin_token")?;
        self.daemon_token.iter().try_for_each(|it| it.check_strength("daemon_token"))?;
        self.settle_tls(folder)?;
        if !(1..=1 << 20).contains(&self.max_connections) {
            return Err("max_connections is from 1 to 1048576".into());
        }
        self.backup.iter_mut().try_for_each(|backup| backup.settle(folder))?;
        if self.mount_bytes == 0 || self.mount_files == 0 {
            return Err("mount_bytes and mount_files must be above 0".into());
        }
        if self.keep_events.is_zero() || self.keep_event_batches == 0 {
            return Err("keep_events and keep_event_batches must be above 0".into());
        }
        if self.admin_token.stated_digest()
            == self.daemon_token.as_ref().and_then(Token::stated_digest)
        {
            return Err("admin_token and daemon_token must differ".into());
        }
        Ok(())
    }
}
