//! Between a daemon and the coordinator: sessions, and an agent's jobs.
//!
//! A copy has at most one job, so orders and reports name the copy.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Access, LibraryStatus, WorkerStatus};
use crate::ticket::TicketKey;
use crate::{
    AccountName, CopyId, DaemonName, Digest, LeaseId, PeerName, Record, SessionId, SiteName, Time,
    Uid,
};

/// Starts a session, and ends the leases and mounts of the one before.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Hello {
    pub protocol: u32,
    pub name: DaemonName,
    /// Where an agent takes requests.
    pub url: Option<String>,
    pub presence: Presence,
}

/// What a daemon serves, and how that is doing.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Presence {
    pub volumes: Vec<VolumeStatus>,
    pub library: Option<LibraryStatus>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VolumeStatus {
    pub id: Uid,
    pub site: SiteName,
    pub free_bytes: u64,
    /// Why it cannot be used.
    pub fault: Option<String>,
    /// It is someone else's tree, which is only read.
    #[serde(default)]
    pub adopted: bool,
    /// The highest id among its copies and the highest serial among its notes. A catalogue that has
    /// not got so far is older than the volume.
    #[serde(default)]
    pub newest: (i64, i64),
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Welcome {
    pub session: SessionId,
    pub now: Time,
    /// One for each volume, in the order of the hello.
    pub ticket_keys: Vec<TicketKey>,
    /// As in a pulse.
    pub bandwidth: BTreeMap<SiteName, u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Heartbeat {
    pub session: SessionId,
    /// The leases that the daemon is working on. Any other of its leases runs out.
    pub leases: Vec<LeaseId>,
    pub presence: Presence,
    /// The daemon is stopping, and is offline from now on.
    pub leaving: bool,
    #[serde(default)]
    pub workers: Vec<WorkerStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Pulse {
    pub now: Time,
    /// The daemon's share of each limit on its sites, in bytes a second.
    pub bandwidth: BTreeMap<SiteName, u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ClaimRequest {
    pub session: SessionId,
    pub volume: Uid,
    /// How long to hold the request open while there is no work.
    pub wait_ms: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Claim {
    pub lease: LeaseId,
    pub pulls: Vec<Pull>,
    pub verifies: Vec<CopyId>,
    /// Copies to look for and read, whatever the inventory says, and to enter there if they are right.
    pub updates: Vec<Record>,
    pub deletes: Vec<CopyId>,
    #[serde(default)]
    pub jobs: Vec<LeasedJob>,
}

/// Orders and reports name copies. This is so that a daemon's log can name their jobs.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct LeasedJob {
    pub job: crate::JobId,
    pub copy: CopyId,
}

/// Copies to make from one source.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Pull {
    pub source: Access,
    /// The archive that the source is of, if it is not this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub peer: Option<PeerName>,
    pub files: Vec<PullFile>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct PullFile {
    pub source_copy: CopyId,
    /// The copy to make.
    pub record: Record,
}

crate::words! {
    pub enum Fault {
        /// The other end did not answer, or went away. It often comes back.
        Unreachable = "unreachable",
        Failed = "failed",
        /// The source gave wrong bytes, or none. That proves nothing until its holder has looked.
        Source = "source",
        /// Trying again would only use up another tape.
        Hopeless = "hopeless",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Failure {
    pub copy: CopyId,
    pub fault: Fault,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Stored {
    pub copy: CopyId,
    pub sha256: Digest,
}

/// What happened on a volume. Safe to send twice.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Report {
    pub volume: Uid,
    /// The lease that this ends; none for an upload. Its jobs that are not named are queued again.
    pub lease: Option<LeaseId>,
    /// Verified and durable.
    pub stored: Vec<Stored>,
    /// Read again and found right.
    pub intact: Vec<CopyId>,
    /// Read again and found wrong or missing.
    pub damaged: Vec<CopyId>,
    pub deleted: Vec<CopyId>,
    pub failed: Vec<Failure>,
}

impl Report {
    pub fn new(volume: Uid, lease: Option<LeaseId>) -> Self {
        let (intact, damaged, deleted) = Default::default();
        Self { volume, lease, stored: Vec::new(), intact, damaged, deleted, failed: Vec::new() }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct ReportReceipt {
    /// Stored copies that the catalogue no longer waits for. They must not be acknowledged.
    pub refused: Vec<CopyId>,
}

/// Copies that an agent has sent to a reader.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Reads {
    pub volume: Uid,
    pub account: AccountName,
    pub copies: Vec<CopyId>,
}
