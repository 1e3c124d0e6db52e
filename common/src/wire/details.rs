//! Files in full: with their metadata, and whether they can be read without a recall.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{FileInfo, Metadata, RuleState};
use crate::{Name, RuleId, Scope, Time, VersionId};

/// The key and value of metadata for which a scope's *cold rule* takes a file to tape and off disk.
pub const COLD: (&str, &str) = ("tapestead:class", "cold");

crate::words! {
    /// What one kind of medium has of a version.
    pub enum Reach {
        None = "none",
        /// A copy, but its agent, drive or tape is away, or on tape it is in doubt.
        Offline = "offline",
        Online = "online",
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Locality {
    pub disk: Reach,
    pub tape: Reach,
    /// It is on tape, and on disk only as far as it has been recalled.
    pub cold: bool,
}

/// A recall's lock on a version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Hold {
    pub rule: RuleId,
    pub activity: Option<String>,
    pub state: RuleState,
    pub expires_at: Option<Time>,
}

/// The current version of a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct FileDetail {
    #[serde(flatten)]
    pub file: FileInfo,
    /// When this archive acknowledged it.
    pub stored_at: Time,
    pub metadata: Metadata,
    pub locality: Locality,
    pub holds: Vec<Hold>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Lookup {
    pub names: Vec<Name>,
}

/// Asks for the files of a scope. All texts are of what follows the colon.
#[derive(Debug, Clone, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Browse {
    pub scope: Scope,
    #[serde(default)]
    pub prefix: String,
    /// Names that have this after the prefix are listed as one folder, up to and with it.
    #[serde(default)]
    pub delimiter: String,
    /// Only files and folders that come after this.
    #[serde(default)]
    pub after: String,
    /// Of files and folders together. If absent, a full page.
    pub limit: Option<u32>,
}

/// Each in the order of their bytes.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Browsed {
    pub files: Vec<FileDetail>,
    pub folders: Vec<String>,
    /// Pass this as `after` for more. Absent if there is no more.
    pub next: Option<String>,
}

/// Ends the holds of recalls on some versions. What is on tape and has no lock then leaves disk: for
/// a reader, only what was recalled.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Release {
    pub versions: Vec<VersionId>,
    /// If absent, every recall of the caller's account.
    pub rule: Option<RuleId>,
    /// Only ends the holds. What they had recalled goes or stays as their rules say.
    #[serde(default)]
    pub holds_only: bool,
}
