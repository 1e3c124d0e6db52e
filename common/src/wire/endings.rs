//! Ending files: the trash, expiry and purging. Each request deals with one page of names.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Name, Selector, Time, VersionId};

/// Puts a file, dataset or container in the trash.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    pub name: Name,
    /// A dataset's files go with it.
    #[serde(default)]
    pub files: bool,
    #[serde(default)]
    pub dry_run: bool,
    pub after: Option<String>,
}

/// Puts files in the trash. A name that stands for no file is passed over.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FileRemovals {
    pub files: Vec<FileRemoval>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FileRemoval {
    pub name: Name,
    /// It is refused unless this is its current version.
    pub version: Option<VersionId>,
}

/// Takes a name out of the trash, and with a dataset the files that went with it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Restoration {
    pub name: Name,
    pub after: Option<String>,
}

/// Ends for good what a scope, a dataset or a file has in the trash.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    pub name: Selector,
    #[serde(default)]
    pub dry_run: bool,
    pub after: Option<String>,
}

/// Sets the expiry of a file, or of each file that is under a name now.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Expiry {
    pub name: Name,
    /// If absent, never.
    pub at: Option<Time>,
    #[serde(default)]
    pub dry_run: bool,
    pub after: Option<String>,
}

/// What such a request did with one name or version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Outcome {
    pub name: Name,
    /// Absent for a dataset or a container.
    pub version: Option<VersionId>,
    pub size: u64,
    /// Why it was left as it is.
    pub refused: Option<String>,
}
