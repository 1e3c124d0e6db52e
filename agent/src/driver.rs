//! What a kind of storage must do in order to be a volume.
//!
//! A copy is first *staged* under its id. Once that is verified and durable it *lands*: at its
//! path if that can be had, and else by id. A driver keeps no state; the inventory does.

use std::io::{self, Read, Write};

use serde::{Deserialize, Serialize};
use tapestead_common::{CopyId, Record, SiteName, Stat, Time, Uid};

/// The format of a volume: its marker, its manifest and its layout.
pub(crate) const FORMAT: u32 = 1;

/// Says that the storage is there, and whose it is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Marker {
    pub format: u32,
    pub archive: Uid,
    pub volume: Uid,
    pub site: SiteName,
}

/// A copy, and the path `<scope>/<name>` if it has been given that.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Object {
    pub copy: CopyId,
    pub path: Option<Vec<u8>>,
}

/// A line of a volume's manifest. Reading all lines in order gives what the volume holds.
#[derive(Debug, Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event<'a> {
    Stored {
        path: String,
        #[serde(flatten)]
        record: &'a Record,
    },
    Moved {
        copy: CopyId,
        path: String,
    },
    Deleted {
        copy: CopyId,
    },
}

pub(crate) trait Driver: Send + Sync {
    /// Where it is, for an operator.
    fn describe(&self) -> String;
    fn marker(&self) -> io::Result<Option<Vec<u8>>>;
    /// Makes the storage a volume. Fails if it is not there.
    fn format(&self, marker: &[u8]) -> io::Result<()>;
    /// Whether its manifest shows that it has ever held a copy.
    fn has_history(&self) -> io::Result<bool>;
    /// What copies may still take up.
    fn free_bytes(&self) -> io::Result<u64>;

    /// The bytes from `offset` on. It finds a copy that has been moved aside meanwhile.
    fn read(&self, object: &Object, offset: u64) -> io::Result<Box<dyn Read + Send>>;
    /// Zero if nothing is staged.
    fn staged_bytes(&self, copy: CopyId) -> u64;
    fn read_staged(&self, copy: CopyId) -> io::Result<Box<dyn Read + Send>>;
    fn discard_staged(&self, copy: CopyId);

    fn begin(&self) -> io::Result<Box<dyn Changes + '_>>;
}

/// Changes that share their syncs. All but `stage` are durable when they return, and safe to repeat.
pub(crate) trait Changes {
    /// Keeps the first `offset` bytes that are staged, and takes the rest.
    fn stage(&mut self, copy: CopyId, offset: u64, stat: &Stat) -> io::Result<Box<dyn Sink>>;
    fn sync_staged(&mut self, copies: &[CopyId]) -> io::Result<()>;
    /// Moves copies from their paths to their ids.
    fn move_aside(&mut self, objects: &[Object]) -> io::Result<()>;
    /// Returns where each has landed. One whose bytes are nowhere to be found is left out.
    fn land(&mut self, staged: &[(Object, Record)]) -> io::Result<Vec<Object>>;
    /// The only way in which a landed copy's bytes go.
    fn delete(&mut self, objects: &[Object]) -> io::Result<()>;
}

pub(crate) trait Sink: Write + Send {
    fn close(self: Box<Self>, mtime: Time) -> io::Result<()>;
}
