//! Datasets, containers and metadata.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::FileInfo;
use crate::{Name, Time};

pub type Metadata = BTreeMap<String, String>;

crate::words! {
    pub enum CollectionKind {
        /// It holds files.
        Dataset = "dataset",
        /// It holds datasets and containers.
        Container = "container",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CollectionInfo {
    pub name: Name,
    pub kind: CollectionKind,
    /// Of all its files together. In a container, a file counts once for each dataset that has it.
    pub size: u64,
    pub files: u64,
    /// Its members never change again.
    pub closed: bool,
    /// It gains members, and never loses or replaces one.
    pub monotonic: bool,
    /// While it is in the trash, when it will be purged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub purge_at: Option<Time>,
}

/// What a name stands for. `kind` tells which.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum NameInfo {
    File(FileInfo),
    Collection(CollectionInfo),
}

impl NameInfo {
    pub fn name(&self) -> &Name {
        match self {
            Self::File(FileInfo { name, .. }) | Self::Collection(CollectionInfo { name, .. }) => {
                name
            }
        }
    }

    pub fn into_file(self) -> Option<FileInfo> {
        if let Self::File(file) = self { Some(file) } else { None }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCollection {
    pub name: Name,
    pub kind: CollectionKind,
}

/// Neither can be taken back.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CollectionChange {
    pub name: Name,
    #[serde(default)]
    pub closed: bool,
    #[serde(default)]
    pub monotonic: bool,
}

/// All of the children, or none of them, are attached or detached.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Attachment {
    pub parent: Name,
    pub children: Vec<Name>,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct MetadataChange {
    pub name: Name,
    /// `null` takes a key away. Those not named stay.
    pub metadata: BTreeMap<String, Option<String>>,
    /// It is refused unless this is the file's current version.
    #[serde(default)]
    pub version: Option<crate::VersionId>,
}
