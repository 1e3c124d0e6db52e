//! `peer`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand};
use tapestead_common::units::parse_duration;
use tapestead_common::wire::SyncSchedule;
use tapestead_common::{Name, ParseError, PeerName, Prefixes, Scope, Selector, Time};

use super::{any_bytes, time};

fn some_names() -> ArgGroup {
    ArgGroup::new("names").args(["all", "scopes", "prefixes"]).multiple(true).required(true)
}

#[derive(Subcommand)]
pub(crate) enum PeerCommand {
    /// Let another archive receive from this one, and print its token; or change what it may receive
    #[command(group = some_names().arg("new_token"))]
    Share {
        name: PeerName,
        #[command(flatten)]
        range: Range,
        /// Make it a new token; the old one stops working
        #[arg(long)]
        new_token: bool,
    },
    /// Receive from another archive; with no scope or prefix, all that the token allows
    #[command(mut_arg("url", |it| it.required(true)), mut_arg("token", |it| it.required(true)))]
    Add {
        name: PeerName,
        #[command(flatten)]
        settings: PeerSettings,
    },
    /// Change a peer's settings
    #[command(arg_required_else_help = true)]
    Set {
        name: PeerName,
        #[command(flatten)]
        settings: PeerSettings,
        /// Take changes as they happen, after --no-realtime
        #[arg(long, conflicts_with = "no_realtime")]
        realtime: bool,
        /// The most changes that wait here for the peer, in each class [at first: 300000]
        #[arg(long, value_name = "N")]
        queue_limit: Option<u64>,
    },
    /// Stop sending to a peer and receiving from it; all files stay
    Rm { name: PeerName },
    /// List each direction of each peer, with its lag, queues, discards and last full-sync
    Ls,
    /// Stop sending, receiving or both for a while; changes are queued meanwhile
    Suspend(Directions),
    /// Undo `peer suspend`
    Resume(Directions),
    /// Compare hash trees with a peer now, and have the side that is ahead send
    Sync {
        name: PeerName,
        #[command(flatten)]
        range: Range,
        /// Only the names that have changed within so long, such as 1h or 1d
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        last: Option<Duration>,
        /// Send nothing, and wait; the exit status is 3 unless the two agree
        #[arg(long)]
        dry_run: bool,
        /// Return once the repairs have arrived
        #[arg(long)]
        wait: bool,
    },
    /// Queue names for a peer, behind real-time changes and repairs
    Send {
        name: PeerName,
        #[command(flatten)]
        walk: Walk,
    },
    /// Put all files of a range in the trash, here and at every peer
    #[command(group = some_names())]
    Erase(Walk),
    /// Take out of full-syncs the tombstones that every peer and site has seen
    #[command(group = some_names())]
    Reap(Walk),
    /// List the syncs, sends, erases and reaps that run or have ended
    Tasks,
    /// Stop a task; what it has done or queued stands
    Cancel { id: i64 },
    /// List the names that were written in two archives at once, or whose changes are held back
    Conflicts,
    /// End a conflict everywhere, with the name as it is here
    Resolve {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        /// With this version instead, as `peer conflicts` lists it
        #[arg(long, value_name = "ID")]
        version: Option<i64>,
    },
}

#[derive(Args)]
pub(crate) struct Range {
    /// A whole scope; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<Scope>,
    /// The names that start so; may be repeated
    #[arg(long = "prefix", value_name = "SCOPE:PREFIX", value_parser = any_bytes::<Selector>())]
    prefixes: Vec<Selector>,
    /// Every scope
    #[arg(long, conflicts_with_all = ["scopes", "prefixes"])]
    all: bool,
}

impl Range {
    /// `None` if it was not given.
    pub(crate) fn given(&self) -> Result<Option<Prefixes>, ParseError> {
        let scopes = self.scopes.iter().map(|scope| format!("{scope}:"));
        let given = scopes
            .chain(self.prefixes.iter().map(ToString::to_string))
            .chain(self.all.then(String::new));
        Prefixes::try_from(Vec::from_iter(given)).map(|it| Some(it).filter(|it| !it.is_empty()))
    }
}

#[derive(Args)]
pub(crate) struct PeerSettings {
    /// The other archive's coordinator, such as https://host:7420, or several with commas between them
    #[arg(long)]
    pub url: Option<String>,
    /// Its ca.pem [at first: the authorities that each host trusts]
    #[arg(long, value_name = "FILE")]
    pub ca: Option<PathBuf>,
    /// Allow an http:// address beyond loopback
    #[arg(long, requires = "url")]
    pub plain_http: bool,
    /// From `peer share` there, or - to read it from standard input. An admin token is exchanged for such a one
    #[arg(long)]
    pub token: Option<String>,
    #[command(flatten)]
    pub range: Range,
    /// Take changes only with full-syncs and sends
    #[arg(long)]
    pub no_realtime: bool,
    /// Full-syncs a day, like all=2,day=4,hour=12,idle=6, or none [at first: the coordinator's peer_schedule]
    #[arg(long, value_name = "SLOTS")]
    pub schedule: Option<SyncSchedule>,
    /// How many batches may be on their way here at once [at first: 2]
    #[arg(long, value_name = "N")]
    pub workers: Option<u32>,
}

#[derive(Args)]
pub(crate) struct Directions {
    pub name: PeerName,
    /// Only what this archive sends
    #[arg(long)]
    pub sending: bool,
    /// Only what it receives
    #[arg(long)]
    pub receiving: bool,
}

#[derive(Args)]
pub(crate) struct Walk {
    #[command(flatten)]
    pub range: Range,
    /// Only names that last changed from then on: a time such as 2026-03-01T00:00:00Z, or an age such as 7d
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub since: Option<Time>,
    /// Only before then
    #[arg(long, value_name = "TIME", value_parser = time)]
    pub until: Option<Time>,
    /// The most names a second [default: 5000]
    #[arg(long, value_name = "N")]
    pub rate: Option<u32>,
    /// Only count, and wait for that
    #[arg(long)]
    pub dry_run: bool,
    /// Return once the task has ended here
    #[arg(long)]
    pub wait: bool,
}
