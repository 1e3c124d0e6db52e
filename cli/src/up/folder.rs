//! The folder of an archive that `up` runs: what it remembers, and the daemons' configurations.

use std::collections::BTreeMap;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use tapestead_common::config::{BaseUrl, Config, FORMAT, Token};
use tapestead_common::http::Method;
use tapestead_common::wire::*;
use tapestead_common::{DirectoryLock, SiteName, SystemEntropy, Uid};

use crate::arguments::Up;
use crate::client::Client;
use crate::exit::Usage;
use crate::secret_file::SecretFile;

pub(super) const POOL: &str = "default";
pub(super) const TAPE_SITE: &str = "tape";

const S3_TOKEN: &str = "up-s3";
const REMEMBERED: &str = "up.toml";
const HEADING: &str = "# `tapestead up` writes this file each time that it starts.\n";

/// What a later `up` must know.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Shape {
    format: u32,
    admin_token: Token,
    daemon_token: Token,
    listen: SocketAddr,
    #[serde(default)]
    plain_http: bool,
    database: Option<String>,
    disks: u16,
    changer: Option<String>,
    drives: u16,
    tapes: u16,
    tape_bytes: u64,
    timing: Option<String>,
    /// A catalogue that takes the place of a lost one is given this id.
    archive: Option<Uid>,
    #[serde(default)]
    adopted: BTreeMap<SiteName, PathBuf>,
}

impl Config for Shape {}

impl Shape {
    fn new() -> Result<Self> {
        Ok(Self {
            format: FORMAT,
            admin_token: Token::random(&SystemEntropy)?,
            daemon_token: Token::random(&SystemEntropy)?,
            listen: ([127, 0, 0, 1], 7420).into(),
            plain_http: false,
            database: None,
            disks: 2,
            changer: None,
            drives: 2,
            tapes: 8,
            tape_bytes: 64 << 30,
            timing: None,
            archive: None,
            adopted: BTreeMap::new(),
        })
    }

    fn changed_by(self, up: &Up) -> Result<Self, Usage> {
        let shape = Self {
            listen: up.listen.unwrap_or(self.listen),
            plain_http: up.plain_http || self.plain_http,
            database: up.database.clone().or(self.database),
            disks: up.disks.unwrap_or(self.disks),
            changer: up.changer.clone().or(self.changer),
            drives: up.drives.unwrap_or(self.drives),
            tapes: up.tapes.unwrap_or(self.tapes),
            tape_bytes: up.tape_size.unwrap_or(self.tape_bytes),
            timing: up.timing.clone().or(self.timing),
            adopted: self.adopted.into_iter().chain(up.adopted.iter().cloned()).collect(),
            ..self
        };
        tapestead_drive::check_virtual_library(shape.drives, shape.tapes, shape.tape_bytes)
            .map_err(Usage)?;
        if shape.database.as_ref().is_some_and(|url| !url.contains("://")) {
            return Err(Usage(
                "--database takes a URL such as postgres://user@host/database".into(),
            ));
        }
        let is_ours = |site: &str| {
            site == TAPE_SITE
                || site.strip_prefix("disk").is_some_and(|it| it.parse::<u16>().is_ok())
        };
        if let Some(site) = shape.adopted.keys().find(|it| is_ours(it.as_str())) {
            return Err(Usage(format!(
                "`up` keeps the name {site} for a site of its own; give --adopt another"
            )));
        }
        if shape.listen.ip().is_unspecified() {
            return Err(Usage(
                "--listen needs an address that clients can reach, such as 127.0.0.1:7420".into(),
            ));
        }
        if !shape.listen.ip().is_loopback() && !shape.plain_http {
            return Err(Usage("`up` has no TLS, so --listen is on loopback; see `tapestead init`, or pass --plain-http on a network that you trust".into()));
        }
        Ok(shape)
    }
}

pub(super) struct Folder {
    pub path: PathBuf,
    shape: Shape,
    _lock: DirectoryLock,
}

impl Folder {
    pub(super) fn open(up: &Up) -> Result<Self> {
        let (path, fresh) = (std::path::absolute(&up.dir)?, Shape::new()?);
        fresh.clone().changed_by(up)?;
        let is_new = !path.join(REMEMBERED).exists();
        if let Some(theirs) = ["client.toml", "coordinator.toml", "drive.toml", "gateway.toml"]
            .iter()
            .find(|it| is_new && path.join(it).exists())
        {
            bail!(Usage(format!(
                "{} holds a {theirs} that `up` did not write; choose another folder",
                path.display()
            )));
        }
        let lock = DirectoryLock::take(&path.join("state"))?;
        let shape = if is_new { fresh } else { Shape::load(&path.join(REMEMBERED))? };
        let mut folder = Self { path, shape, _lock: lock };
        if is_new {
            folder.remember()?;
        }
        folder.shape = folder.shape.changed_by(up)?;
        let next = format!("disk{}", folder.shape.disks + 1);
        if folder.path.join("state").join(&next).exists() {
            bail!(Usage(format!(
                "the archive has a site {next}, so --disks cannot be {}",
                folder.shape.disks
            )));
        }
        Ok(folder)
    }

    /// Options are remembered once they have been seen to work.
    pub(super) fn remember(&self) -> Result<()> {
        self.write(REMEMBERED, &self.shape).map(drop)
    }

    /// For a coordinator that no daemon has reached yet. A new catalogue has a small write earn a mount
    /// after a second, and not after minutes; its policies are the user's from then on.
    pub(super) fn meet(&mut self, client: &Client) -> Result<()> {
        let ArchiveInfo { id, .. } = client.get("/v1/archive", &[])?;
        self.shape.archive = Some(id);
        if client.list::<SiteInfo>("/v1/sites", None).next().transpose()?.is_none() {
            let change = MountPolicyChange {
                archive_min_age_seconds: Some(1),
                ..MountPolicyChange::default()
            };
            for name in ["default", "background"] {
                client.once::<MountPolicy>(
                    Method::PATCH,
                    &format!("/v1/mount-policies/{name}"),
                    &change,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn disks(&self) -> impl Iterator<Item = String> + use<> {
        (1..=self.shape.disks).map(|number| format!("disk{number}"))
    }

    pub(super) fn is_virtual(&self) -> bool {
        self.shape.changer.is_none()
    }

    fn write(&self, name: &str, config: &impl Serialize) -> Result<PathBuf> {
        let (path, text) = (self.path.join(name), HEADING.to_owned() + &toml::to_string(config)?);
        if fs::read(&path).ok().is_none_or(|old| old != text.as_bytes()) {
            SecretFile::beside(&path)?.finish(&text)?;
        }
        Ok(path)
    }

    pub(super) fn coordinator(&self, bound: Option<SocketAddr>) -> Result<PathBuf> {
        let (listen, database) = (
            bound.unwrap_or(self.shape.listen).to_string(),
            self.shape.database.as_deref().unwrap_or("state/catalogue.sqlite"),
        );
        let (admin_token, daemon_token) =
            (self.shape.admin_token.reveal(), self.shape.daemon_token.reveal());
        let mut config = toml::toml! {
            format = FORMAT
            listen = listen
            database = database
            admin_token = admin_token
            daemon_token = daemon_token
        };
        config.extend(self.shape.archive.map(|id| ("archive".into(), id.to_string().into())));
        self.write("coordinator.toml", &self.exposed(config))
    }

    fn daemon(&self, name: &str, coordinator: &BaseUrl) -> toml::Table {
        let (coordinator, token) = (coordinator.as_str(), self.shape.daemon_token.reveal());
        self.exposed(toml::toml! {
            format = FORMAT
            name = name
            coordinator = coordinator
            token = token
        })
    }

    /// The configuration of each.
    pub(super) fn agents(&self, coordinator: &BaseUrl) -> Result<Vec<PathBuf>> {
        let disks = self.disks().map(|site| {
            // The folder of a volume that has been in use is not made again: its disk may be away.
            if !self.path.join("state").join(&site).exists() {
                fs::create_dir_all(self.path.join(&site))
                    .with_context(|| format!("cannot make the volume {site}"))?;
            }
            let site = site.as_str();
            self.agent(site, toml::toml! { site = site  path = site }, coordinator)
        });
        let adopted = self.shape.adopted.iter().map(|(site, path)| {
            let (site, path) = (site.as_str(), path.to_string_lossy().into_owned());
            self.agent(
                &format!("adopted-{site}"),
                toml::toml! { site = site  path = path  adopted = true },
                coordinator,
            )
        });
        disks.chain(adopted).collect()
    }

    fn agent(&self, name: &str, volume: toml::Table, coordinator: &BaseUrl) -> Result<PathBuf> {
        let (listen, state) =
            (SocketAddr::new(self.shape.listen.ip(), 0).to_string(), format!("state/{name}"));
        let mut config = self.daemon(name, coordinator);
        config.extend(toml::toml! {
            listen = listen
            state = state
            volume = [volume]
        });
        self.write(&format!("{name}.toml"), &config)
    }

    pub(super) fn drive(&self, coordinator: &BaseUrl) -> Result<PathBuf> {
        let Shape { changer, drives, tapes, tape_bytes, timing, .. } = self.shape.clone();
        let timing = timing.unwrap_or("off".into());
        let (mut config, tape_size) = (self.daemon(TAPE_SITE, coordinator), tape_bytes.to_string());
        config.extend(toml::toml! {
            site = TAPE_SITE
            pool = POOL
        });
        config.extend(match changer {
            Some(changer) => toml::toml! {
                changer = changer
                linger = "2s"
            },
            None => toml::toml! {
                linger = "250ms"
                virtual = { path = "tapes", drives = drives, tapes = tapes, tape_size = tape_size, timing = timing }
            },
        });
        self.write("drive.toml", &config)
    }

    pub(super) fn gateway(
        &self,
        coordinator: &BaseUrl,
        bound: Option<SocketAddr>,
    ) -> Result<PathBuf> {
        let listen = bound.unwrap_or_else(|| next_to(self.shape.listen)).to_string();
        let coordinator = coordinator.as_str();
        let token = self.shape.admin_token.reveal();
        let config = toml::toml! {
            format = FORMAT
            coordinator = coordinator
            token = token
            listen = listen
            state = "state/gateway"
        };
        self.write("gateway.toml", &self.exposed(config))
    }

    fn write_client(&self, url: &BaseUrl, more: toml::Table) -> Result<PathBuf> {
        let (url, token) = (url.as_str(), self.shape.admin_token.reveal());
        let mut config = toml::toml! {
            format = FORMAT
            url = url
            token = token
        };
        config.extend(more);
        self.write("client.toml", &self.exposed(config))
    }

    pub(super) fn client(&self, url: &BaseUrl) -> Result<Client> {
        Client::open(&self.write_client(url, toml::Table::new())?)
    }

    /// Adds its address and an admin's access key to client.toml. The key is made if there is none.
    pub(super) fn announce_gateway(
        &self,
        url: &BaseUrl,
        s3_url: &str,
        client: &Client,
    ) -> Result<()> {
        let tokens = client.list("/v1/tokens", None).collect::<Result<Vec<TokenInfo>>>()?;
        let key: TokenInfo = match tokens.iter().find(|it| it.name.as_str() == S3_TOKEN) {
            Some(TokenInfo { access_key: Some(key), .. }) => {
                client.get(&format!("/v1/gateway/access-keys/{key}"), &[])?
            }
            Some(_) => {
                bail!("`up` keeps the name {S3_TOKEN} for its access key, and another token has it")
            }
            None => {
                let (scopes, account, sites, hosts) = Default::default();
                let permit = Permit { role: Role::Admin, scopes, account, sites, hosts };
                let token =
                    NewToken { name: S3_TOKEN.parse()?, permit, lifetime_seconds: None, s3: true };
                client.once(Method::POST, "/v1/tokens", &token)?
            }
        };
        let (access_key, secret_key) =
            key.access_key.zip(key.token).context("the coordinator gave no access key")?;
        let more = toml::toml! {
            s3_url = s3_url
            s3_access_key = access_key
            s3_secret_key = secret_key
        };
        self.write_client(url, more).map(drop)
    }

    fn exposed(&self, mut config: toml::Table) -> toml::Table {
        config.extend(self.shape.plain_http.then(|| ("plain_http".into(), true.into())));
        config
    }
}

/// The next port if that is free, and otherwise any.
fn next_to(address: SocketAddr) -> SocketAddr {
    let next = SocketAddr::new(address.ip(), address.port().wrapping_add(1));
    let is_free = address.port() != 0 && std::net::TcpListener::bind(next).is_ok();
    if is_free { next } else { SocketAddr::new(address.ip(), 0) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gateway_takes_any_port_if_the_next_is_in_use() {
        let other = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let taken = other.local_addr().unwrap();
        assert_eq!(next_to(SocketAddr::new(taken.ip(), taken.port() - 1)).port(), 0);
    }
}
