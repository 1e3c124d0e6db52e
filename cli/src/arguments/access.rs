//! `init` and `token`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Subcommand};
use tapestead_common::config::is_host;
use tapestead_common::wire::Role;
use tapestead_common::{AccountName, Scope, SiteName, TokenName};

use super::{OrNone, or_none, seconds};

fn host(text: &str) -> Result<String, &'static str> {
    is_host(text).then(|| text.to_lowercase()).ok_or("give a host's name or address, with no port")
}

#[derive(Args)]
pub(crate) struct Init {
    /// The folder for the configurations and keys; it is made
    pub dir: PathBuf,
    /// The name or address of a coordinator; may be repeated
    #[arg(long = "host", value_name = "HOST", required = true, value_parser = host)]
    pub hosts: Vec<String>,
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:7420")]
    pub listen: SocketAddr,
    /// A postgres:// URL, or a SQLite file
    #[arg(long, value_name = "URL", default_value = "catalogue.sqlite")]
    pub database: String,
    /// Use this certificate, and make no authority
    #[arg(long, value_name = "FILE", requires = "key")]
    pub certificate: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    pub key: Option<PathBuf>,
    /// Its authority [default: those that each host trusts]
    #[arg(long, value_name = "FILE", requires = "certificate")]
    pub ca: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum TokenCommand {
    /// Make a token, and print it
    Add {
        /// What events call its user; for a daemon, the name in its configuration
        name: TokenName,
        #[arg(long, value_parser = PossibleValuesParser::new(Role::ALL.iter().map(|it| it.as_str())).try_map(|it| it.parse::<Role>()))]
        role: Role,
        /// Of a reader or a writer; may be repeated
        #[arg(long = "scope", value_name = "SCOPE")]
        scopes: Vec<Scope>,
        /// Whose quota its rules and recalls use [default: one of the token's name, which is made]
        #[arg(long)]
        account: Option<AccountName>,
        /// Of a daemon; may be repeated
        #[arg(long = "site", value_name = "SITE")]
        sites: Vec<SiteName>,
        /// A name or address for which an agent or a gateway may get a certificate; may be repeated
        #[arg(long = "host", value_name = "HOST", value_parser = host)]
        hosts: Vec<String>,
        /// How long it lasts, or none [default: 365 days; for a daemon to join, 1 day; for a gateway, none]
        #[arg(long, value_name = "DURATION", value_parser = or_none(seconds))]
        lifetime: Option<OrNone<u64>>,
        /// Give it an access key for the gateway's S3; the token is the secret key
        #[arg(long)]
        s3: bool,
    },
    /// List the tokens, but for those of the coordinator's configuration
    Ls,
    /// Revoke a token
    Rm { name: TokenName },
}
