//! The description of a stored file, as it goes into tickets, orders and manifests.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::wire::{CollectionKind, Metadata};
use crate::{CopyId, Digest, Generation, Name, Time, Uid};

crate::words! {
    pub enum Kind {
        File = "file",
        /// A symbolic link. Its bytes are its target.
        Link = "link",
        /// An empty folder. It has no bytes, and its name ends in a slash.
        Folder = "folder",
    }
}

/// What a file system says of a file, as far as a version keeps it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Stat {
    pub kind: Kind,
    pub size: u64,
    pub mtime: Time,
    /// The permission bits, with set-user-id, set-group-id and sticky.
    pub mode: u16,
    /// The file that this one was a hard link to. Each of the two is stored whole.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hard_link: Option<Name>,
}

impl Stat {
    pub const MODE_BITS: u16 = 0o7777;
}

/// One copy of one version, but for the digest, which an upload knows only at its end.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Entry {
    pub copy: CopyId,
    pub name: Name,
    pub generation: Generation,
    /// The archive in which the version was made.
    pub origin: Uid,
    #[serde(flatten)]
    pub stat: Stat,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub datasets: Vec<Name>,
}

/// All that a catalogue needs in order to know a copy again.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Record {
    #[serde(flatten)]
    pub entry: Entry,
    pub sha256: Digest,
}

/// What has become of a name, which no copy's record can tell: a removal above all. Every volume
/// and every pool gets each note, so that a catalogue can be rebuilt from any of them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Note {
    /// Of two notes, the later has the higher.
    pub serial: i64,
    pub name: Name,
    /// A record with a higher one is newer than the note.
    pub generation: Generation,
    #[serde(flatten)]
    pub state: NameState,
    /// The datasets or containers that it is in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parents: Vec<Name>,
    #[serde(default, skip_serializing_if = "Metadata::is_empty")]
    pub metadata: Metadata,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum NameState {
    /// A tombstone.
    Removed,
    File {
        /// That of its current version.
        current: Generation,
        /// The name and generation in the records of its copies, if it has been moved since.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        former: Option<(Name, Generation)>,
    },
    Collection {
        kind: CollectionKind,
        closed: bool,
        monotonic: bool,
        in_trash: bool,
    },
}
