//! A drive daemon's configuration.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tapestead_common::config::{BaseUrl, Config, Token};
use tapestead_common::limits::LONG_POLL;
use tapestead_common::{DaemonName, PoolName, SiteName, units};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DriveConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) name: DaemonName,
    pub(crate) coordinator: BaseUrl,
    pub(crate) token: Token,
    pub(crate) site: SiteName,
    pub(crate) pool: PoolName,
    /// How long a tape stays in its drive with nothing to do.
    #[serde(default = "five_seconds", deserialize_with = "units::duration")]
    pub(crate) linger: Duration,
    /// The changer's SCSI generic device.
    pub(crate) changer: Option<String>,
    #[serde(rename = "virtual")]
    pub(crate) virtual_library: Option<VirtualConfig>,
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
}

fn five_seconds() -> Duration {
    Duration::from_secs(5)
}

impl Config for DriveConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if self.linger > LONG_POLL {
            return Err(format!("linger can be {} s at most", LONG_POLL.as_secs()));
        }
        match (&self.changer, &mut self.virtual_library) {
            (Some(_), None) => Ok(()),
            (None, Some(library)) => {
                library.path = folder.join(&library.path);
                crate::virtual_library::check_shape(
                    library.drives,
                    library.tapes,
                    library.tape_size,
                )
            }
            _ => Err("set either changer or [virtual]".into()),
        }
    }
}
