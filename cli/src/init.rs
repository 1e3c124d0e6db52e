//! `init`: the configuration of a new archive that speaks TLS.

use std::fs;
use std::net::Ipv6Addr;
use std::path::absolute;

use anyhow::{Context, Result, bail};
use tapestead_common::config::{FORMAT, Token};
use tapestead_common::tls::{Authority, Credential, Trust};
use tapestead_common::{Clock, SystemClock, SystemEntropy};

use crate::arguments::Init;
use crate::exit::Usage;
use crate::output::{Output, note};
use crate::secret_file::SecretFile;

pub(crate) fn run(
    Init { dir, hosts, listen, database, certificate, key, ca }: Init,
    output: Output,
) -> Result<()> {
    if let Some(taken) = ["coordinator.toml", "client.toml", "ca.key", "ca.pem"]
        .iter()
        .find(|it| dir.join(it).exists())
    {
        bail!(Usage(format!("{} has a {taken} already; choose another folder", dir.display())));
    }
    let url = |host: &String| match host.parse::<Ipv6Addr>() {
        Ok(_) => format!("https://[{host}]:{}", listen.port()),
        Err(_) => format!("https://{host}:{}", listen.port()),
    };
    let (token, urls) = (Token::random(&SystemEntropy)?, Vec::from_iter(hosts.iter().map(url)));
    let (listen, digest, secret) =
        (listen.to_string(), format!("sha256:{}", token.digest()), token.reveal());
    let mut coordinator = toml::toml! {
        format = FORMAT
        listen = listen
        database = database
        admin_token = digest
    };
    let mut client = toml::toml! {
        format = FORMAT
        url = urls
        token = secret
    };

    let (mut files, wrong) = (Vec::new(), |error: std::io::Error| Usage(error.to_string()));
    let authorities = if let Some((certificate, key)) = certificate.zip(key) {
        Credential::read(&certificate, &key).map_err(wrong)?;
        for (setting, path) in [("certificate", certificate), ("key", key)] {
            coordinator.insert(
                setting.into(),
                absolute(path)?.to_str().context("the path is not UTF-8")?.into(),
            );
        }
        ca.map(|path| Trust::read(&path)).transpose().map_err(wrong)?.map(|it| it.pem().to_owned())
    } else {
        let authority = Authority::generate()?;
        coordinator.extend(toml::toml! {
            ca_key = "ca.key"
            hosts = hosts
        });
        files.push(("ca.key", authority.key_pem()));
        Some(authority.certificate(SystemClock.now())?)
    };
    fs::create_dir_all(&dir).with_context(|| format!("cannot make {}", dir.display()))?;
    if let Some(pem) = authorities {
        fs::write(dir.join("ca.pem"), pem)
            .with_context(|| format!("cannot write in {}", dir.display()))?;
        client.insert("ca".into(), "ca.pem".into());
        note("Every host needs a copy of ca.pem. The other files are secret.");
    }
    files.extend([
        ("client.toml", client.to_string()),
        ("coordinator.toml", coordinator.to_string()),
    ]);
    files.iter().try_for_each(|(name, text)| SecretFile::beside(&dir.join(name))?.finish(text))?;

    let [coordinator, client] =
        ["coordinator.toml", "client.toml"].map(|it| dir.join(it).display().to_string());
    output.result(
        &serde_json::json!({ "coordinator": coordinator, "client": client }),
        format_args!("start `tapestead coordinator --config {coordinator}`, and be its admin with --config {client}"),
    )
}
