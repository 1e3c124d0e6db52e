//! A gateway's configuration.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;
use tapestead_common::checkup::Checkup;
use tapestead_common::config::{
    Addresses, BaseUrl, Config, Token, check_listener, is_host, settle_contact, settle_key_pair,
};
use tapestead_common::http::Http;
use tapestead_common::tls::TrustFile;
use tapestead_common::units;

use crate::archive::Archive;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatewayConfig {
    #[serde(rename = "format")]
    _format: Option<u32>,
    pub(crate) coordinator: Addresses,
    pub(crate) token: Token,
    #[serde(default)]
    pub(crate) ca: TrustFile,
    #[serde(default)]
    plain_http: bool,
    /// An operator's. With none, a gateway of an archive that has TLS gets one from the coordinator.
    pub(crate) certificate: Option<PathBuf>,
    pub(crate) key: Option<PathBuf>,
    pub(crate) listen: SocketAddr,
    /// Where clients reach it, if not at `listen`.
    pub(crate) url: Option<BaseUrl>,
    /// With `s3.example.org`, a request to `lab.s3.example.org` is for the bucket `lab`.
    pub(crate) domain: Option<String>,
    /// What the tape API calls this archive.
    #[serde(default = "default_sitename")]
    pub(crate) sitename: String,
    /// Where metrics and the health routes are served, with no TLS and no token.
    pub monitor: Option<SocketAddr>,
    pub(crate) state: PathBuf,
    /// An upload in parts, or a request to stage, is forgotten when it has been left for so long.
    #[serde(default = "week", deserialize_with = "units::duration")]
    pub(crate) abandon_after: Duration,
}

fn default_sitename() -> String {
    "tapestead".into()
}

fn week() -> Duration {
    Duration::from_secs(7 * 24 * 60 * 60)
}

impl GatewayConfig {
    /// For `tapestead doctor`.
    pub fn check_up(self, http: &Http, checkup: &mut Checkup) {
        let api = checkup.contact(http, &self.coordinator, &self.token, &self.ca);
        if let Some(Err(error)) = api.map(|api| Archive::new(api).check_role()) {
            checkup.problem(
                "token",
                error,
                "make one with `tapestead token add NAME --role gateway`",
            );
        }
        self.certificate.as_deref().inspect(|path| checkup.certificate(path, Iterator::min));
        self.monitor.into_iter().chain([self.listen]).for_each(|it| checkup.listener(it));
        checkup.folder("state folder", &self.state, true);
    }

    pub(crate) fn is_secure(&self) -> bool {
        self.certificate.is_some()
            || (!self.plain_http && self.coordinator.all().iter().any(BaseUrl::is_secure))
    }
}

impl Config for GatewayConfig {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        settle_contact(&self.coordinator, &mut self.ca, self.plain_http, folder)?;
        settle_key_pair(&mut self.certificate, &mut self.key, folder)?;
        check_listener(self.listen, self.is_secure(), self.plain_http)?;
        self.state = folder.join(&self.state);
        if self.listen.ip().is_unspecified() && self.url.is_none() {
            Err(format!("clients cannot reach {}; set url to this host's address", self.listen))
        } else if self.domain.as_deref().is_some_and(|it| !is_host(it)) {
            Err("domain is a host's name, with no port".into())
        } else if self.abandon_after < Duration::from_secs(1) {
            Err("abandon_after is at least a second".into())
        } else {
            Ok(())
        }
    }
}
