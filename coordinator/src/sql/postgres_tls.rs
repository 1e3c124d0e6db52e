//! Connecting to PostgreSQL. One on another host must prove who it is, unless the URL says `sslmode=disable`.

use std::net::IpAddr;
use std::time::Duration;

use postgres::config::{Host, SslMode};
use tapestead_common::tls::Trust;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::SqlError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// With the file that `sslrootcert` names. Every mode that has TLS checks the server's name.
fn parse(url: &str) -> Result<(postgres::Config, Option<&str>), postgres::Error> {
    let ((base, query), mut roots) = (url.split_once('?').unwrap_or((url, "")), None);
    let known = query.split('&').filter_map(|option| match option.split_once('=')? {
        ("sslrootcert", path) => {
            roots = Some(path).filter(|it| *it != "system");
            None
        }
        ("sslmode", "verify-ca" | "verify-full") => Some("sslmode=require"),
        _ => Some(option),
    });
    let mut config: postgres::Config =
        format!("{base}?{}", Vec::from_iter(known).join("&")).parse()?;
    let is_local = |host: &Host| match host {
        Host::Tcp(name) => {
            name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        }
        Host::Unix(_) => true,
    };
    if config.get_ssl_mode() == SslMode::Prefer {
        let is_local = config.get_hosts().iter().all(is_local)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        config.ssl_mode(if is_local && roots.is_none() {
            SslMode::Disable
        } else {
            SslMode::Require
        });
    }
    Ok((config, roots))
}

pub(super) fn connect(url: &str) -> Result<postgres::Client, SqlError> {
    let (mut config, roots) = parse(url)?;
    if config.connect_timeout(CONNECT_TIMEOUT).get_ssl_mode() == SslMode::Disable {
        return Ok(config.connect(postgres::NoTls)?);
    }
    let trust = roots.map_or_else(|| Ok(Trust::default()), |path| Trust::read(path.as_ref()));
    Ok(config.connect(MakeRustlsConnect::new(
        trust.and_then(|it| it.client()).map_err(SqlError::Tls)?,
    ))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_server_on_this_host_is_reached_with_no_tls_unless_the_url_says_so() {
        for (url, mode, roots) in [
            ("postgres://ana@%2Frun%2Fpostgresql/db", SslMode::Disable, None),
            ("postgres://127.0.0.1/db?application_name=x", SslMode::Disable, None),
            ("postgres://localhost,db2/db", SslMode::Require, None),
            ("postgres://db1/db?sslmode=prefer", SslMode::Require, None),
            ("postgres://db1/db?sslmode=disable", SslMode::Disable, None),
            (
                "postgres://localhost/db?sslrootcert=/ca.pem&sslmode=verify-full",
                SslMode::Require,
                Some("/ca.pem"),
            ),
        ] {
            let (config, found) = parse(url).unwrap();
            assert_eq!((config.get_ssl_mode(), found), (mode, roots), "{url}");
        }
    }
}
