//! An agent's configuration.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tapestead_common::config::{BaseUrl, Config, Token};
use tapestead_common::{DaemonName, SiteName};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AgentConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) name: DaemonName,
    pub(crate) coordinator: BaseUrl,
    pub(crate) token: Token,
    pub(crate) listen: SocketAddr,
    /// Where others reach this agent, if not at `listen`.
    pub(crate) url: Option<BaseUrl>,
    /// The folder of the inventory, on a local disk.
    pub(crate) state: PathBuf,
    #[serde(default, rename = "volume")]
    pub(crate) volumes: Vec<VolumeConfig>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct VolumeConfig {
    pub site: SiteName,
    pub path: PathBuf,
}

impl Config for AgentConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if self.listen.ip().is_unspecified() && self.url.is_none() {
            return Err(format!(
                "others cannot reach {}; set url to this host's address",
                self.listen
            ));
        }
        self.state = folder.join(&self.state);
        let mut sites = BTreeSet::new();
        for volume in &mut self.volumes {
            volume.path = folder.join(&volume.path);
            if !sites.insert(volume.site.clone()) {
                return Err(format!(
                    "site {} has two volumes, and an agent serves one for each site",
                    volume.site
                ));
            }
        }
        if sites.is_empty() {
            Err("add a [[volume]] with a site and a path".into())
        } else {
            Ok(())
        }
    }
}
