//! `join`: a daemon exchanges its one-time token for its own, which goes into its configuration.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::Deserialize;
use tapestead_common::DaemonName;
use tapestead_common::config::{self, Addresses, Config, settle_contact};
use tapestead_common::http::Method;
use tapestead_common::tls::TrustFile;
use tapestead_common::wire::{Join, TokenInfo};

use crate::client::Client;
use crate::commands::tokens::given_token;
use crate::exit::Usage;
use crate::output::{Output, joined};
use crate::secret_file::SecretFile;

/// What the configurations of an agent and of a drive daemon share.
#[derive(Deserialize)]
struct Daemon {
    name: DaemonName,
    coordinator: Addresses,
    token: Option<toml::Spanned<String>>,
    #[serde(default)]
    ca: TrustFile,
    #[serde(default)]
    plain_http: bool,
}

impl Config for Daemon {
    fn settle(&mut self, folder: &Path) -> Result<(), String> {
        settle_contact(&self.coordinator, &mut self.ca, self.plain_http, folder)
    }
}

pub(crate) fn run(token: String, config: Option<PathBuf>, output: Output) -> Result<()> {
    let path =
        config.ok_or_else(|| Usage("name the daemon's configuration with --config FILE".into()))?;
    let (Daemon { name, coordinator, token: old, ca, .. }, mut text) =
        (Daemon::load(&path)?, config::text(&path)?);
    let token = given_token(token)?.parse().map_err(|error: &str| Usage(error.into()))?;
    let (file, client) = (SecretFile::beside(&path)?, Client::new(coordinator, token, ca.trust)?);
    let mut info: TokenInfo = client.once(Method::POST, "/v1/join", &Join { name })?;
    let own = toml::Value::from(info.token.take().context("the coordinator has made no token")?);
    match old.map(|it| it.span()).filter(|span| text.get(span.clone()).is_some()) {
        Some(span) => text.replace_range(span, &own.to_string()),
        None => text.insert_str(0, &format!("token = {own}\n")),
    }
    file.finish(&text)?;
    output.result(
        &info,
        format_args!(
            "{} has joined for {}; its token is in {}",
            info.name,
            joined(&info.permit.sites),
            path.display()
        ),
    )
}
