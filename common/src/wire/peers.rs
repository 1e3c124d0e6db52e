//! Peers as an operator sees them: what is received and sent, tasks, and conflicts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{FileInfo, JobClass, SyncSchedule};
use crate::{Name, PeerName, PeerTaskId, Prefixes, Time, Uid, VersionId};

/// Starts to receive from another archive.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPeer {
    pub name: PeerName,
    /// It must have `url` and `token`.
    pub settings: PeerChange,
}

/// What is left out stays as it is.
#[derive(Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PeerChange {
    /// Its coordinators, with commas between them.
    pub url: Option<String>,
    /// That may have no TLS, though it is not on loopback.
    pub plain_http: bool,
    /// The authorities of its certificates, in PEM form. Empty for those of each host.
    pub ca: Option<String>,
    /// From that archive's share. Its admin token is exchanged for such a one, and is not kept.
    pub token: Option<String>,
    /// Everything stands for all that the token allows.
    pub prefixes: Option<Prefixes>,
    pub realtime: Option<bool>,
    pub schedule: Option<SyncSchedule>,
    /// How many batches may be on their way here at once, before more urgent ones.
    pub workers: Option<u32>,
    pub receiving_suspended: Option<bool>,
    /// This and the next are of what we share.
    pub sending_suspended: Option<bool>,
    pub queue_limit: Option<u64>,
}

/// Lets another archive receive from this one, or changes what it may.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Share {
    /// If absent, the peer that is `archive`, or a new one that is named after it.
    pub name: Option<PeerName>,
    pub archive: Option<Uid>,
    pub prefixes: Option<Prefixes>,
    /// The most changes that wait for it in each class.
    pub queue_limit: Option<u64>,
    /// The token that it had stops working.
    pub new_token: bool,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct PeerInfo {
    pub name: PeerName,
    /// Known once the two have met.
    pub archive: Option<Uid>,
    pub receiving: Option<Receiving>,
    pub sending: Option<Sending>,
    /// Told once, when it is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Receiving {
    pub url: String,
    pub schedule: SyncSchedule,
    /// Slots that passed while a full-sync was still running.
    pub skipped_slots: u64,
    pub workers: u32,
    /// Why the last exchange failed.
    pub error: Option<String>,
    #[serde(flatten)]
    pub flow: Flow,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Sending {
    /// What its token allows.
    pub shared: Prefixes,
    pub queue_limit: u64,
    #[serde(flatten)]
    pub flow: Flow,
}

/// One direction between two peers.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Flow {
    /// What the receiver has asked for.
    pub prefixes: Prefixes,
    pub realtime: bool,
    /// By this archive.
    pub suspended: bool,
    pub heard_at: Option<Time>,
    /// The receiver shows it as it was last told.
    #[serde(flatten)]
    pub backlog: Backlog,
    pub last_sync: Option<SyncSummary>,
}

/// The changes that a receiver has yet to take and confirm.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Backlog {
    pub queues: BTreeMap<JobClass, PeerQueue>,
    /// The discards that no full-sync has made good.
    pub missed: u64,
    /// Changes that keep failing, and why one of them does.
    pub stuck: u64,
    pub obstacle: Option<String>,
    /// Why the sender hands out nothing.
    pub paused: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PeerQueue {
    pub depth: u64,
    /// How long its oldest change has waited.
    pub lag_ms: u64,
    /// Ever, because it was full.
    pub discarded: u64,
}

impl Backlog {
    pub fn queue(&self, class: JobClass) -> PeerQueue {
        self.queues.get(&class).copied().unwrap_or_default()
    }

    pub fn depth(&self) -> u64 {
        self.queues.values().fold(0, |sum, it| sum.saturating_add(it.depth))
    }

    pub fn discarded(&self) -> u64 {
        self.queues.values().fold(0, |sum, it| sum.saturating_add(it.discarded))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SyncSummary {
    pub ended_at: Time,
    pub dry_run: bool,
    /// It compared all that is received, and not a part or a span of time.
    pub whole: bool,
    /// Names on which the receiver was behind. Unless it was a dry run, they are repaired.
    pub behind: u64,
}

crate::words! {
    pub enum PeerTaskKind {
        /// Compares hash trees with a peer, and has the side that is ahead send.
        Sync = "sync",
        /// Queues names for a peer, behind all else.
        Send = "send",
        /// Puts files in the trash.
        Erase = "erase",
        /// Drops the tombstones that every peer and site has seen.
        Reap = "reap",
    }
}

crate::words! {
    pub enum PeerTaskState {
        Running = "running",
        Done = "done",
        Failed = "failed",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewPeerTask {
    pub kind: PeerTaskKind,
    /// For a sync or a send.
    pub peer: Option<PeerName>,
    pub prefixes: Prefixes,
    /// Bounds on when a name last changed. A sync takes only the first.
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// The most names a second, for any but a sync.
    pub rate: Option<u32>,
    #[serde(default)]
    pub dry_run: bool,
}

impl NewPeerTask {
    /// Over all names and all time.
    pub fn new(kind: PeerTaskKind, peer: Option<PeerName>) -> Self {
        let (since, until, rate, dry_run) = Default::default();
        Self { kind, peer, prefixes: Prefixes::everything(), since, until, rate, dry_run }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct PeerTaskCounts {
    /// Queued, erased or reaped.
    pub names: u64,
    /// Left as they are by an erase or a reap, or kept from being as their history says.
    pub held: u64,
    /// Of a sync: the names for which the peer has news, and those for which this archive has.
    pub behind: u64,
    pub ahead: u64,
    /// The bodies of the requests and replies that found them.
    pub exchange_bytes: u64,
    /// The first few that differ or are held.
    pub examples: Vec<Example>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Example {
    pub name: Name,
    pub reason: String,
}

impl PeerTaskCounts {
    const EXAMPLES: usize = 20;

    pub fn mention(&mut self, name: &Name, reason: &str) {
        if self.examples.len() < Self::EXAMPLES {
            self.examples.push(Example { name: name.clone(), reason: reason.to_owned() });
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct PeerTaskInfo {
    pub id: PeerTaskId,
    pub request: NewPeerTask,
    pub state: PeerTaskState,
    /// Why it failed.
    pub reason: Option<String>,
    pub started_at: Time,
    pub ended_at: Option<Time>,
    #[serde(flatten)]
    pub counts: PeerTaskCounts,
}

/// A name that was written in two archives at once, or to which a peer's change was not applied.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Conflict {
    pub name: Name,
    pub reason: String,
    /// The current one first.
    pub versions: Vec<Contender>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Contender {
    #[serde(flatten)]
    pub file: FileInfo,
    /// The archive in which it was made, and its name if it is a peer.
    pub origin: Uid,
    pub peer: Option<PeerName>,
}

/// Ends a conflict everywhere. The other versions go to the trash.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Resolution {
    pub name: Name,
    /// If absent, the name stays as it is here.
    pub version: Option<VersionId>,
}
