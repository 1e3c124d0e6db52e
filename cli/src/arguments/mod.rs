//! The command line.

mod access;
mod accounts;
mod audits;
mod catalogue;
mod files;
mod names;
#[cfg(test)]
mod parser_tests;
mod peers;
mod rules;
mod runs;
mod sites;
mod tape;
mod tape_policy;

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

pub(crate) use access::*;
pub(crate) use accounts::*;
pub(crate) use audits::*;
pub(crate) use catalogue::*;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};
pub(crate) use files::*;
pub(crate) use names::*;
pub(crate) use peers::*;
pub(crate) use rules::*;
pub(crate) use runs::*;
pub(crate) use sites::*;
pub(crate) use tape::*;
pub(crate) use tape_policy::*;
use tapestead_common::units::{parse_duration, parse_size};
use tapestead_common::{Clock, ParseError, Selector, SiteName, SystemClock, Time, escape};

const EXIT_STATUS: &str = "Exit status: 0 done; 1 failed or timed out; 2 wrong usage or configuration; 3 found damage or a difference.";

/// Keeps files safe across disk sites and tape.
#[derive(Parser)]
#[command(name = "tapestead", version, after_help = EXIT_STATUS)]
pub(crate) struct Arguments {
    /// The configuration [default for a client: $TAPESTEAD_CONFIG, then ~/.config/tapestead/client.toml]
    #[arg(long, global = true, value_name = "FILE", display_order = 100)]
    pub config: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long, global = true, display_order = 101)]
    pub json: bool,
    /// Do not ask before doing what cannot be undone
    #[arg(long, global = true, display_order = 102)]
    pub yes: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Send a folder to two disks and a virtual tape, and bring it back from tape alone
    Demo {
        /// It is only read [default: a sample]
        folder: Option<PathBuf>,
    },
    /// Run a whole archive on this machine, in the foreground
    Up(Up),
    /// Write the configuration of a new archive for several machines, with its own authority for TLS
    Init(Init),
    /// Exchange a daemon's one-time token for its own; --config names the daemon's configuration, which gets it
    Join {
        /// From `token add --role daemon`, or - to read it from standard input
        token: String,
    },
    #[command(flatten)]
    Client(ClientCommand),
    /// This host's drives and changers, with no coordinator
    #[command(subcommand)]
    Device(DeviceCommand),
    /// What runs have seen of this host's volumes; --config names the agent's configuration
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Back up, restore or migrate the catalogue; --config names the coordinator's configuration
    #[command(subcommand)]
    Catalogue(CatalogueCommand),
    /// Tape drives; with no subcommand, run a drive daemon
    Drive {
        #[command(subcommand)]
        command: Option<DriveCommand>,
    },
    /// Run the coordinator, which holds the catalogue and the rules
    Coordinator,
    /// Run an agent, which holds the bytes of this host's volumes
    Agent,
    /// Run a gateway, which speaks S3 and the WLCG Tape REST API
    Gateway,
    /// Check a configuration and all that it names, and say how to fix what is wrong [default: each one on this host]
    Doctor,
    /// Print the script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
    /// Write a man page for each command
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

/// Options that are left out are as they were the last time.
#[derive(Args, Default)]
pub(crate) struct Up {
    /// The archive's folder; it is made or reopened
    pub dir: PathBuf,
    /// Disk sites [default: 2]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=64))]
    pub disks: Option<u16>,
    /// Virtual drives [default: 2]
    #[arg(long, value_name = "N", conflicts_with = "changer")]
    pub drives: Option<u16>,
    /// Virtual tapes [default: 8]
    #[arg(long, value_name = "N", conflicts_with = "changer")]
    pub tapes: Option<u16>,
    /// The size of each new virtual tape [default: 64 GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "changer")]
    pub tape_size: Option<u64>,
    /// Make the virtual library as slow as a real one, or only log how slow that would be [default: off]
    #[arg(long, value_parser = ["off", "real", "simulated"], conflicts_with = "changer")]
    pub timing: Option<String>,
    /// The coordinator's address, with the gateway on the next port; port 0 picks free ones [default: 127.0.0.1:7420]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// Allow --listen beyond loopback, with no TLS
    #[arg(long)]
    pub plain_http: bool,
    /// A postgres:// URL [default: SQLite in DIR]
    #[arg(long, value_name = "URL")]
    pub database: Option<String>,
    /// Use this real tape library, and not a virtual one
    #[arg(long, value_name = "/dev/sgN")]
    pub changer: Option<String>,
    /// Serve an existing folder as a site that is only read, for `site adopt`; may be repeated
    #[arg(long = "adopt", value_name = "SITE=FOLDER", value_parser = adopted)]
    pub adopted: Vec<(SiteName, PathBuf)>,
}

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Store a file, or a folder as a dataset; run again, it sends only what is missing
    Put(Put),
    /// Fetch a file or a dataset, from tape if need be, and verify it
    Get(GetLine),
    /// Bring a file or a dataset from tape to disk, and keep it there for a while
    Recall(Recall),
    /// List a scope, the members of a dataset or container, or one file
    Ls(Ls),
    /// List the copies of a file, or of each file of a dataset
    Where {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Selector>())]
        name: Selector,
    },
    #[command(flatten)]
    Names(NameCommand),
    #[command(flatten)]
    Endings(EndingCommand),
    /// Scopes: their owners, trash periods and archive scopes
    #[command(subcommand)]
    Scope(ScopeCommand),
    /// Accounts: their quotas and usage
    #[command(subcommand)]
    Account(AccountCommand),
    /// Tokens: who may do what
    #[command(subcommand)]
    Token(TokenCommand),
    /// Groups of accounts
    #[command(subcommand)]
    Group(GroupCommand),
    /// Say why each site was chosen or passed over, what is waited for, and until when
    Explain {
        #[arg(value_name = "SCOPE:NAME|RULE|BARCODE", value_parser = any_bytes::<Explained>())]
        subject: Explained,
    },
    /// Set sites, pools, policies and default rules from one TOML file
    Apply(Apply),
    /// Print the file that `apply` takes, as things are now
    Export,
    /// Check the archive against checksums that were made earlier; the exit status is 3 on a mismatch
    Verify(Verify),
    /// Recompute locks, counters and usage, and list what differs
    Check,
    #[command(flatten)]
    Runs(RunCommand),
    /// Sites: the places that hold copies
    #[command(subcommand)]
    Site(SiteCommand),
    /// Rules: how many copies, and where
    #[command(subcommand)]
    Rule(RuleCommand),
    /// Jobs: the work that is queued or running
    #[command(subcommand)]
    Job(JobCommand),
    /// Tapes
    #[command(subcommand)]
    Tape(TapeCommand),
    #[command(flatten)]
    TapePolicy(TapePolicyCommand),
    /// Tape libraries
    #[command(subcommand)]
    Library(LibraryCommand),
    /// Mounts: each stay of a tape in a drive
    #[command(subcommand)]
    Mount(MountCommand),
    /// Read copies again now, and heal those that are damaged
    Audit(Audit),
    /// Show a dataset's copies, when each was last verified, and what was ever repaired
    Report(Report),
    /// Search what has happened, oldest first
    Events(Events),
    /// Webhooks: URLs that are sent events
    #[command(subcommand)]
    Webhook(WebhookCommand),
    /// Peers: other archives that keep chosen names in step with this one
    #[command(subcommand)]
    Peer(PeerCommand),
    /// Wait until no job is left and every rule is ok
    Wait {
        /// Give up after this long, such as 90s or 2h
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        timeout: Option<Duration>,
    },
    /// Drop the copies at a site that no rule holds and that another site can stand in for
    Evict(Evict),
    /// Say whether the data is safe; the exit status is 3 if it is not
    Status {
        /// List all files that are lost, and nothing else
        #[arg(long)]
        lost: bool,
    },
}

#[derive(Args)]
pub(crate) struct Apply {
    pub file: PathBuf,
    /// Show the difference, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Also remove what the file does not have, but for sites
    #[arg(long)]
    pub prune: bool,
}

#[derive(Subcommand)]
pub(crate) enum JobCommand {
    /// List the jobs that are queued or running
    Ls,
    /// Try the jobs that have failed again now
    Retry,
}

/// Takes a name that is not UTF-8 as `put` would have spelled it.
fn any_bytes<T: FromStr<Err = ParseError> + Clone + Send + Sync + 'static>()
-> impl TypedValueParser<Value = T> {
    OsStringValueParser::new().try_map(|text: OsString| parse_bytes(&text))
}

fn parse_bytes<T: FromStr<Err = ParseError>>(text: &std::ffi::OsStr) -> Result<T, ParseError> {
    text.to_str().map_or_else(|| escape(text.as_bytes()).parse(), str::parse)
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
    Ok((key.trim().to_owned(), value.to_owned()))
}

fn adopted(text: &str) -> anyhow::Result<(SiteName, PathBuf)> {
    let (site, folder) =
        text.split_once('=').ok_or_else(|| anyhow::anyhow!("write it as SITE=FOLDER"))?;
    let folder = std::fs::canonicalize(folder)?;
    anyhow::ensure!(folder.is_dir(), "that is not a folder");
    Ok((site.parse()?, folder))
}

fn time(text: &str) -> Result<Time, ParseError> {
    let age = |_| parse_duration(text).map(|age| SystemClock.now().minus(age));
    let hint = "write a time like 2026-03-01T00:00:00Z, or an age like 7d";
    text.parse().or_else(age).map_err(|_| ParseError::new("time", text, hint))
}

/// In whole seconds, rounded up.
fn seconds(text: &str) -> Result<u64, ParseError> {
    parse_duration(text).map(|it| it.as_secs() + u64::from(it.subsec_nanos() > 0))
}

/// A value, or the word for having none.
#[derive(Clone, Copy)]
pub(crate) struct OrNone<T>(pub Option<T>);

fn or_none<T>(
    parse: fn(&str) -> Result<T, ParseError>,
) -> impl Fn(&str) -> Result<OrNone<T>, ParseError> + Clone {
    move |text| Ok(OrNone((text != "none").then(|| parse(text)).transpose()?))
}
