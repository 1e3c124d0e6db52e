//! Between two archives. The one that receives asks, and the one that shares answers from its *feed*.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Backlog, Folder, JobClass, SyncSummary};
use crate::history::{Content, History, Vector};
use crate::tree::{Question, Sum};
use crate::{CopyId, LeaseId, Name, Prefixes, Time, Uid, VersionId};

/// What a token is good for.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct FeedInfo {
    pub archive: Uid,
    pub shared: Prefixes,
}

/// Says what is wanted. It opens each full-sync too.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Subscription {
    pub protocol: u32,
    pub archive: Uid,
    /// Everything stands for all that is shared.
    pub prefixes: Prefixes,
    pub realtime: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct FeedTerms {
    pub archive: Uid,
    pub prefixes: Prefixes,
    /// Its hash trees of those are complete.
    pub ready: bool,
    /// By the sender's clock.
    pub now: Time,
    pub backlog: Backlog,
}

/// Ends some batches, and asks for the next.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Take {
    pub receipts: Vec<Receipt>,
    /// The batches that are still on their way. Any other that was handed out is queued again.
    pub holding: Vec<LeaseId>,
    /// The least urgent class that there is room for.
    pub class: Option<JobClass>,
    /// How long to hold the request open while there is nothing.
    pub wait_ms: u32,
}

/// The changes of the batch that it does not name are durable at the receiver.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Receipt {
    pub lease: LeaseId,
    /// Their bytes are coming from tape, or with another batch.
    pub waiting: Vec<Name>,
    pub failed: Vec<FailedChange>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FailedChange {
    pub name: Name,
    pub reason: String,
    /// The sender's copy that was tried, and whether it gave wrong bytes.
    pub copy: Option<CopyId>,
    pub mismatched: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Taken {
    pub offer: Option<Offer>,
    pub backlog: Backlog,
}

/// A batch of changes.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Offer {
    pub lease: LeaseId,
    pub class: JobClass,
    pub changes: Vec<Change>,
    /// The collections that those are in, which must be there first.
    pub context: Vec<Change>,
    /// Those above the files, by dataset.
    pub folders: Vec<DatasetFolders>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DatasetFolders {
    pub dataset: Name,
    pub folders: Vec<Folder>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Change {
    pub name: Name,
    pub history: History,
    /// The archives that it has come through, and that need not be told.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub via: Vec<Uid>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<OfferedVersion>,
}

/// What to ask for, to get a content of a history.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OfferedVersion {
    pub version: VersionId,
    pub origin: Uid,
    pub content: Content,
}

/// Asks for tickets, and recalls what is on tape alone.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Fetch {
    pub versions: Vec<VersionId>,
}

/// About the sum of the hash trees of some prefixes that were subscribed to.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct NameQuestion {
    pub prefixes: Prefixes,
    pub question: Question,
}

/// Asks about the names that have some keys in a hash tree.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OutlineRequest {
    pub prefixes: Prefixes,
    pub keys: Vec<i64>,
    /// What has changed within so long is `recent`. Each side goes by its own clock.
    pub within_seconds: Option<u64>,
}

/// Enough of a history to tell which side is ahead.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Outline {
    pub name: Name,
    pub vector: Vector,
    pub look: Sum,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reaped: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub recent: bool,
}

/// Asks for names to be queued as repairs.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Repairs {
    pub names: Vec<Name>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RepairsQueued {
    /// The queue had no room for these.
    pub left: Vec<Name>,
    pub backlog: Backlog,
}

/// A full-sync has ended.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Synced {
    pub summary: SyncSummary,
    /// From the terms with which it began: the time, and how many changes had ever been discarded.
    pub began_at: Time,
    pub discarded: u64,
}
