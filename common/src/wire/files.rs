//! Storing, listing, fetching and evicting files.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Access, Metadata};
use crate::{
    AccountName, Barcode, CopyId, Digest, Generation, Name, RuleId, SiteName, Stat, Time, VersionId,
};

/// A version of a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FileInfo {
    pub name: Name,
    #[serde(flatten)]
    pub stat: Stat,
    pub sha256: Digest,
    pub version: VersionId,
    pub generation: Generation,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Time>,
    /// While it is in the trash, when it will be purged at the earliest.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purge_at: Option<Time>,
    /// It is not current, and is kept until a conflict is resolved.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub contested: bool,
}

crate::words! {
    /// Only `good` counts.
    pub enum CopyState {
        Pending = "pending",
        Good = "good",
        Suspect = "suspect",
        Bad = "bad",
        Deleting = "deleting",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CopyInfo {
    pub name: Name,
    pub site: SiteName,
    pub state: CopyState,
    pub verified_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub barcode: Option<Barcode>,
    /// The number of the tape file that holds it, as `mt asf` takes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bundle: Option<u64>,
    pub copy: CopyId,
}

/// The time and mode of a folder of a dataset that is not empty, and so is not stored as a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Folder {
    /// Relative to the dataset. Empty for the dataset's own folder.
    pub path: String,
    pub mtime: Time,
    pub mode: u16,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct NewFile {
    pub name: Name,
    #[serde(flatten)]
    pub stat: Stat,
    /// If given, it decides whether the archive has this content already. If not, size and
    /// modification time do.
    pub sha256: Option<Digest>,
    /// When it arrives, the name gets this in place of all the metadata that it has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metadata: Option<Metadata>,
    /// It is stored only in place of this version, or with `null` only under a name that is free.
    #[serde(default, deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Option<VersionId>>,
}

impl NewFile {
    pub fn new(name: Name, stat: Stat, sha256: Option<Digest>) -> Self {
        Self { name, stat, sha256, metadata: None, replaces: None }
    }
}

/// Gives an upload that is under way what only its bytes could tell.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct UploadChange {
    pub name: Name,
    pub copy: CopyId,
    /// As in [`NewFile`].
    pub metadata: Metadata,
}

/// Announces a batch of files. None is part of the archive before its agent has acknowledged it.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UploadRequest {
    /// The dataset that the files join. It is made if it does not exist.
    pub dataset: Option<Name>,
    pub site: Option<SiteName>,
    /// Whether other content may take a name that is in use.
    pub replace: bool,
    pub files: Vec<NewFile>,
    pub folders: Vec<Folder>,
    /// For the dataset, or without one for each file.
    pub metadata: Metadata,
    /// Refuses a file for which a quota has no room. Otherwise it is stored, and its rule is stuck.
    pub within_quota: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "verdict", rename_all = "snake_case")]
pub enum UploadVerdict {
    /// Send the bytes to the target as this copy.
    Send {
        copy: CopyId,
    },
    /// The archive has it already.
    Stored,
    /// Only the content can tell. Ask again with `sha256`.
    Compare,
    Refused {
        reason: String,
    },
    /// The name does not stand for what `replaces` says.
    Changed,
    /// Only with `within_quota`.
    OverQuota {
        reason: String,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct UploadPlan {
    /// One for each file, in the order of the request.
    pub verdicts: Vec<UploadVerdict>,
    /// Absent when nothing is to be sent.
    pub target: Option<Access>,
    /// Whether some rule covers every file of the request.
    pub covered: bool,
}

/// Asks where versions can be read, and recalls those that must come from tape.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DownloadRequest {
    pub versions: Vec<VersionId>,
    /// Take the bytes from this site and no other.
    pub site: Option<SiteName>,
    /// Copies that have failed the caller.
    pub avoid: Vec<CopyId>,
    /// Copies that have given it wrong bytes, or none, since it last asked. They become suspect.
    pub mismatched: Vec<CopyId>,
    /// The caller reads only a part, and cannot check the digest. So it gets no copy that is suspect.
    pub unchecked: bool,
    /// From an earlier plan. Passing it back renews its lifetime.
    pub rule: Option<RuleId>,
    /// For the rule that is made if there is none.
    pub recall: RecallOptions,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RecallOptions {
    /// The requester. If absent, the scope's owner.
    pub account: Option<AccountName>,
    pub activity: Option<String>,
    /// Holds every file on disk for this long. If absent, each is held until a plan offers it.
    pub keep_seconds: Option<u64>,
    /// Whether what is recalled is dropped when it is no longer held, and not left as cache.
    pub purge: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct DownloadPlan {
    pub sources: Vec<DownloadSource>,
    /// On their way from tape to disk. Ask again.
    pub recalling: Vec<VersionId>,
    pub unavailable: Vec<Unavailable>,
    /// The rule that holds the recalled copies.
    pub rule: Option<RuleId>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DownloadSource {
    pub access: Access,
    pub files: Vec<Readable>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
pub struct Readable {
    pub version: VersionId,
    pub copy: CopyId,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Unavailable {
    pub version: VersionId,
    pub reason: String,
}

/// Drops the copies of one page of files at a site. Repeat it until none is in progress.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct EvictionRequest {
    pub name: Name,
    pub site: SiteName,
    #[serde(default)]
    pub after: Option<String>,
    /// From the first reply. A copy on disk counts as a survivor if it was read again since.
    #[serde(default)]
    pub since: Option<Time>,
    #[serde(default)]
    pub dry_run: bool,
}

crate::words! {
    pub enum EvictionState {
        /// It must stay.
        Kept = "kept",
        /// It goes once another copy's holder has read that copy again.
        Confirming = "confirming",
        Dropping = "dropping",
        Dropped = "dropped",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Eviction {
    pub name: Name,
    pub site: SiteName,
    pub size: u64,
    pub state: EvictionState,
    pub reason: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EvictionReply {
    /// One for each file of the page that still has a copy at the site.
    pub items: Vec<Eviction>,
    pub next: Option<String>,
    pub since: Time,
}
