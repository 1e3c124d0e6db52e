//! What a kind of storage must do in order to be a volume.
//!
//! A copy is first *staged* under its id. Once that is verified and durable it *lands*: at its
//! path if that can be had, and else by id. A driver keeps no state; the inventory does.

use std::borrow::Cow;
use std::io::{self, BufRead, Read, Write};

use serde::{Deserialize, Serialize};
use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::{CopyId, Note, Record, SiteName, Stat, Time, Uid, escape};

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

/// The folder of a volume's own files.
pub(crate) const HOME: &str = ".tapestead/";
/// The part of it that holds copies.
pub(crate) const BY_ID: &str = ".tapestead/copies/";

impl Object {
    pub(crate) fn by_id(copy: CopyId) -> Self {
        Self { copy, path: None }
    }

    pub(crate) fn at(copy: CopyId, place: Vec<u8>) -> Self {
        Self { copy, path: (Self::kept_at(&place) != Some(copy)).then_some(place) }
    }

    /// The copy for which a place is the one by id.
    pub(crate) fn kept_at(place: &[u8]) -> Option<CopyId> {
        let (_, id) =
            str::from_utf8(place.strip_prefix(BY_ID.as_bytes())?).ok()?.split_once('/')?;
        Some(CopyId(id.parse().ok()?)).filter(|&copy| Self::by_id(copy).place() == place)
    }

    /// Where its bytes are, from the root of the volume.
    pub(crate) fn place(&self) -> Vec<u8> {
        self.path
            .clone()
            .unwrap_or_else(|| format!("{BY_ID}{}/{}", self.copy.0 / 10_000, self.copy).into())
    }
}

/// A line of a volume's manifest. Reading all lines in order gives what the volume holds.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event<'a> {
    Stored {
        path: String,
        #[serde(flatten)]
        record: Cow<'a, Record>,
    },
    Moved {
        copy: CopyId,
        path: String,
    },
    Deleted {
        copy: CopyId,
    },
    Note(Note),
}

impl<'a> Event<'a> {
    pub(crate) fn stored(object: &Object, record: &'a Record) -> Self {
        Self::Stored { path: escape(&object.place()), record: Cow::Borrowed(record) }
    }

    pub(crate) fn moved_aside(copy: CopyId) -> Self {
        Self::Moved { copy, path: escape(&Object::by_id(copy).place()) }
    }
}

/// A file as the storage sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Listed {
    pub place: Vec<u8>,
    pub size: u64,
    /// It changes whenever the file is written.
    pub mtime: Time,
}

/// A file's time, for telling whether it is the same as before and for nothing else.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stamp(pub i64);

impl From<Time> for Stamp {
    fn from(time: Time) -> Self {
        let (seconds, nanoseconds) = time.to_unix();
        Self(seconds.wrapping_mul(1_000_000_000).wrapping_add(nanoseconds))
    }
}

pub(crate) fn show_all(reader: impl Read, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
    let mut reader = io::BufReader::with_capacity(CHUNK_BYTES, reader);
    while let bytes @ [_, ..] = reader.fill_buf()? {
        let length = bytes.len();
        each(bytes);
        reader.consume(length);
    }
    Ok(())
}

pub(crate) trait Driver: Send + Sync {
    /// Where it is, for an operator.
    fn describe(&self) -> String;
    /// What tells this storage from another that has taken its place, with no marker to go by.
    fn identity(&self) -> io::Result<String> {
        Ok(self.describe())
    }
    /// Whether it is someone else's, and is only read.
    fn is_adopted(&self) -> bool {
        false
    }
    fn marker(&self) -> io::Result<Option<Vec<u8>>>;
    /// Makes the storage a volume. Fails if it is not there.
    fn format(&self, marker: &[u8]) -> io::Result<()>;
    /// Whether its manifest shows that it has ever held a copy.
    fn has_history(&self) -> io::Result<bool>;
    /// Every line, oldest first. Empty if there is none.
    fn manifest(&self) -> io::Result<Box<dyn Read + Send + '_>>;
    /// What copies may still take up.
    fn free_bytes(&self) -> io::Result<u64>;

    /// The bytes from `offset` on. It finds a copy that has been moved aside meanwhile.
    fn read(&self, object: &Object, offset: u64) -> io::Result<Box<dyn Read + Send>>;
    /// Shows `each` all the bytes, as the medium has them and not as any cache does.
    fn scan(&self, object: &Object, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        show_all(self.read(object, 0)?, each)
    }
    /// Zero if nothing is staged.
    fn staged_bytes(&self, copy: CopyId) -> u64;
    fn read_staged(&self, copy: CopyId) -> io::Result<Box<dyn Read + Send>>;
    fn discard_staged(&self, copy: CopyId);

    /// Shows `each` the files whose places start with `prefix` and come after `after`, in the order
    /// of their bytes. Of [`HOME`] it shows only [`BY_ID`]. A listing that is not whole is an error.
    fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        each: &mut dyn FnMut(Listed) -> io::Result<()>,
    ) -> io::Result<()>;
    fn stat(&self, place: &[u8]) -> io::Result<Option<Listed>>;
    /// A file's permission bits.
    fn mode(&self, _place: &[u8]) -> io::Result<u16> {
        Ok(0o644)
    }
    /// Reads a file that need not be a copy.
    fn read_place(&self, place: &[u8]) -> io::Result<Box<dyn Read + Send>>;
    /// Is to [`Self::read_place`] as [`Self::scan`] is to [`Self::read`].
    fn scan_place(&self, place: &[u8], each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        show_all(self.read_place(place)?, each)
    }
    /// Whether a copy is listed with its record's modification time, and not with that of its arrival.
    fn keeps_mtime(&self) -> bool;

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
    /// Adds to the manifest, for changes that were not made here.
    fn note(&mut self, events: &[Event<'_>]) -> io::Result<()>;
    /// Moves files from place to place, and never onto another. One that is gone is passed over.
    fn relocate(&mut self, moves: &[(Vec<u8>, Vec<u8>)]) -> io::Result<()>;
    /// The only way in which a landed copy's bytes go.
    fn delete(&mut self, objects: &[Object]) -> io::Result<()>;

    /// The next change also makes durable what has become of these copies, which a change that broke
    /// off may have moved or deleted.
    fn cover(&mut self, _objects: &[Object]) {}
}

pub(crate) trait Sink: Write + Send {
    fn close(self: Box<Self>, mtime: Time) -> io::Result<()>;
}
