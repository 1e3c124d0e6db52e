//! A drive daemon's configuration.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tapestead_common::config::{Addresses, Config, Token, settle_contact};
use tapestead_common::limits::LONG_POLL;
use tapestead_common::tls::TrustFile;
use tapestead_common::{DaemonName, DriveName, Media, PoolName, SiteName, units};

use crate::keys::KeySource;
use crate::serial::SerialConfig;
use crate::virtual_library::Timing;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DriveConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) name: DaemonName,
    pub(crate) coordinator: Addresses,
    pub(crate) token: Token,
    #[serde(default)]
    pub(crate) ca: TrustFile,
    #[serde(default)]
    plain_http: bool,
    /// Where metrics and the health routes are served, with no TLS and no token.
    pub monitor: Option<SocketAddr>,
    pub(crate) site: SiteName,
    pub(crate) pool: PoolName,
    /// How long a tape stays in its drive with nothing to do.
    #[serde(default = "seconds::<5>", deserialize_with = "units::duration")]
    pub(crate) linger: Duration,
    /// How much each drive reads ahead of what it writes.
    #[serde(default = "buffer", deserialize_with = "units::size")]
    pub(crate) buffer: u64,
    /// How long an agent may send nothing before a file is given up.
    #[serde(default = "seconds::<30>", deserialize_with = "units::duration")]
    pub(crate) source_wait: Duration,
    /// The changer's SCSI generic device, if this daemon owns the robot.
    pub(crate) changer: Option<String>,
    /// The daemon that owns it, if another does.
    pub(crate) library: Option<DaemonName>,
    /// The generation of tapes whose barcodes do not tell.
    pub(crate) media: Option<Media>,
    /// False for a library that cleans its drives by itself.
    pub(crate) clean: Option<bool>,
    /// How long a lone drive waits for one tape.
    #[serde(default = "seconds::<3600>", deserialize_with = "units::duration")]
    pub(crate) operator_wait: Duration,
    pub(crate) scanner: Option<SerialConfig>,
    /// With none, every drive of the changer that is attached to this host.
    #[serde(default, rename = "drive")]
    pub(crate) drives: Vec<OneDrive>,
    #[serde(default, rename = "key")]
    pub(crate) keys: Vec<KeySource>,
    #[serde(rename = "virtual")]
    pub(crate) virtual_library: Option<VirtualConfig>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct OneDrive {
    pub serial: String,
    /// If it is not to go by its serial.
    pub name: Option<DriveName>,
    /// Its element in the changer, if the changer does not tell serials.
    pub address: Option<u16>,
    /// If its model does not tell.
    pub generation: Option<u8>,
    pub diagnostics: Option<SerialConfig>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VirtualConfig {
    /// The folder of its cartridges.
    pub path: PathBuf,
    pub drives: u16,
    pub tapes: u16,
    /// For the cartridges that do not exist yet.
    #[serde(deserialize_with = "units::size")]
    pub tape_size: u64,
    /// Its first drive stands alone, with no changer.
    #[serde(default)]
    pub lone: bool,
    #[serde(default)]
    pub timing: Timing,
}

fn seconds<const COUNT: u64>() -> Duration {
    Duration::from_secs(COUNT)
}

fn buffer() -> u64 {
    64 << 20
}

fn has_twice<T: Ord>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = BTreeSet::new();
    !items.all(|item| seen.insert(item))
}

impl Config for DriveConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        settle_contact(&self.coordinator, &mut self.ca, self.plain_http, folder)?;
        if let Some(library) = &mut self.virtual_library {
            library.path = folder.join(&library.path);
            crate::virtual_library::check_shape(library.drives, library.tapes, library.tape_size)?;
            if self.changer.is_some() {
                return Err("set either changer or [virtual]".into());
            }
            self.changer = (!library.lone).then(|| crate::virtual_library::CHANGER.to_owned());
        }
        self.keys
            .iter_mut()
            .filter_map(|key| key.file.as_mut())
            .for_each(|file| *file = folder.join(&*file));
        let drives = || self.drives.iter();
        let names =
            drives().map(|it| it.name.as_ref().map_or(it.serial.as_str(), DriveName::as_str));
        let is_lone = self.changer.is_none() && self.library.is_none();
        let problem = match () {
            () if self.linger > LONG_POLL => "linger can be 20 s at most",
            () if !(32 << 20..=64 << 30).contains(&self.buffer) => {
                "buffer is from 32 MiB to 64 GiB"
            }
            () if self.source_wait < Duration::from_secs(1) => "source_wait is at least 1 s",
            () if self.changer.is_some() && self.library.is_some() => {
                "set changer on the host that owns the robot, and library on the others"
            }
            () if self.changer.is_none()
                && self.virtual_library.is_none()
                && self.drives.is_empty() =>
            {
                "set changer, or add a [[drive]] with its serial; `tapestead device ls` prints both"
            }
            () if self.scanner.is_some() && !is_lone => {
                "a scanner is for a lone drive; a changer reads barcodes itself"
            }
            () if has_twice(names)
                || has_twice(drives().map(|it| &it.serial))
                || has_twice(drives().filter_map(|it| it.address)) =>
            {
                "two drives have the same name, serial or address"
            }
            () if !self.keys.is_empty() && self.keys.iter().all(|key| key.pool != self.pool) => {
                "there are keys, but none for the pool of this daemon, which would be written unencrypted"
            }
            () if has_twice(self.keys.iter().map(|key| &key.pool)) => "a pool has two keys",
            () if self.keys.iter().any(|key| key.file.is_some() != key.command.is_empty()) => {
                "a [[key]] has either a file or a command"
            }
            () => return Ok(()),
        };
        Err(problem.into())
    }
}
