//! An agent's configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use tapestead_common::config::{
    Addresses, BaseUrl, Config, Token, check_listener, settle_contact, settle_key_pair,
};
use tapestead_common::tls::TrustFile;
use tapestead_common::{DaemonName, SiteName};

use crate::s3::S3Config;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AgentConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) name: DaemonName,
    pub(crate) coordinator: Addresses,
    pub(crate) token: Token,
    #[serde(default)]
    pub(crate) ca: TrustFile,
    #[serde(default)]
    plain_http: bool,
    /// An operator's. With none, an agent of an archive that has TLS gets one from the coordinator.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) listen: SocketAddr,
    /// Where others reach this agent, if not at `listen`.
    pub(crate) url: Option<BaseUrl>,
    /// Where metrics and the health routes are served, with no TLS and no token.
    pub monitor: Option<SocketAddr>,
    /// The folder of the inventory, on a local disk.
    pub(crate) state: PathBuf,
    #[serde(default, rename = "volume")]
    pub(crate) volumes: Vec<VolumeConfig>,
}

#[derive(Deserialize)]
#[serde(try_from = "VolumeTable")]
pub(crate) struct VolumeConfig {
    pub site: SiteName,
    pub storage: Storage,
    /// It is someone else's, and is only read.
    pub adopted: bool,
}

pub(crate) enum Storage {
    Posix(PathBuf),
    S3(S3Config),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct VolumeTable {
    site: SiteName,
    path: Option<PathBuf>,
    s3: Option<S3Config>,
    #[serde(default)]
    adopted: bool,
}

impl TryFrom<VolumeTable> for VolumeConfig {
    type Error = String;

    fn try_from(VolumeTable { site, path, s3, adopted }: VolumeTable) -> Result<Self, String> {
        match (path, s3) {
            (Some(path), None) => Ok(Self { site, adopted, storage: Storage::Posix(path) }),
            (None, Some(s3)) => Ok(Self { site, adopted, storage: Storage::S3(s3) }),
            (None, None) => Err(format!("the volume of site {site} needs either path or s3")),
            _ => Err(format!("the volume of site {site} has both path and s3; keep one")),
        }
    }
}

impl AgentConfig {
    pub(crate) fn is_secure(&self) -> bool {
        self.certificate.is_some()
            || (!self.plain_http && self.coordinator.all().iter().any(BaseUrl::is_secure))
    }
}

impl Config for AgentConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if self.listen.ip().is_unspecified() && self.url.is_none() {
            return Err(format!(
                "others cannot reach {}; set url to this host's address",
                self.listen
            ));
        }
        settle_contact(&self.coordinator, &mut self.ca, self.plain_http, folder)?;
        settle_key_pair(&mut self.certificate, &mut self.key, folder)?;
        check_listener(self.listen, self.is_secure(), self.plain_http)?;
        if self.is_secure() && self.url.as_ref().is_some_and(|url| !url.is_secure()) {
            return Err("the agent speaks TLS, so its url starts with https://".into());
        }
        self.state = folder.join(&self.state);
        let mut places: Vec<PathBuf> = Vec::new();
        for volume in &mut self.volumes {
            let place = match &mut volume.storage {
                Storage::Posix(path) => {
                    *path = folder.join(&path);
                    path.clone()
                }
                // Addresses nest as paths do.
                Storage::S3(s3) => s3.address().into(),
            };
            if places.iter().any(|it| place.starts_with(it) || it.starts_with(&place)) {
                return Err(format!("the volume at {} overlaps another", place.display()));
            }
            if self.state.starts_with(&place) {
                return Err(format!(
                    "the state folder must not be inside the volume at {}",
                    place.display()
                ));
            }
            places.push(place);
        }
        if places.is_empty() {
            Err("add a [[volume]] with a site, and a path or s3".into())
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::Chain;

    use super::*;

    const S3: &str = r#"s3 = { endpoint = "http://127.0.0.1:1", bucket = "b", prefix = "p", access_key = "hidden", secret_key = "hidden" }"#;

    fn load(volumes: &[&str]) -> Result<AgentConfig, String> {
        let mut text = "name = 'a'\ncoordinator = 'http://127.0.0.1:1'\ntoken = 't'\n".to_owned();
        text += "listen = '127.0.0.1:0'\nstate = 'state'\n";
        for (number, volume) in volumes.iter().enumerate() {
            text += &format!("[[volume]]\nsite = 'site{number}'\n{volume}\n");
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        AgentConfig::load(file.path()).map_err(|error| Chain(&error).to_string())
    }

    #[test]
    fn a_bucket_has_one_address_however_it_is_spelled() {
        let other =
            S3.replace("http://127.0.0.1:1", "HTTPS://LocalHost:443/").replace("\"p\"", "'/p/q/'");
        let config = load(&[S3, &other, &S3.replace("\"p\"", "'pq'"), "path = 'disk'"]).unwrap();
        let Storage::S3(s3) = &config.volumes[1].storage else { panic!() };
        assert_eq!(s3.address(), "https://localhost/b/p/q/");
        assert!(!format!("{s3:?}").contains("hidden"));
    }

    #[test]
    fn a_mistake_in_a_volume_is_named_and_no_key_is_shown() {
        let cases: [(&[&str], &str); 11] = [
            (&[""], "needs either path or s3"),
            (&[&format!("path = 'disk'\n{S3}")], "has both"),
            (&[&S3.replace(r#", secret_key = "hidden""#, "")], "missing field `secret_key`"),
            (&[&S3.replace(r#"endpoint = "http://127.0.0.1:1","#, "")], "missing field `endpoint`"),
            (&[&S3.replace("//", "//me:hidden@")], "endpoint is like"),
            (&[&S3.replace(":1", ":1/b")], "endpoint is like"),
            (&[&S3.replace(":1", ":99999")], "endpoint is like"),
            (&[&S3.replace("\"b\"", "'b/c'")], "bucket is a name"),
            (&[&S3.replace("\"p\"", "'p/../q'")], "prefix is a path"),
            (&[S3, &S3.replace("\"p\"", "'p/q'")], "overlaps another"),
            (&["path = 'disk/a'", "path = 'disk'"], "overlaps another"),
        ];
        for (volumes, complaint) in cases {
            let error = load(volumes).err().unwrap();
            assert!(error.contains(complaint) && !error.contains("hidden"), "{error}");
        }
    }
}
