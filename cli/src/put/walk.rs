//! Walking a local tree, in an order that is the same each time, without following links.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, Metadata, ReadDir};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use tapestead_common::limits::NAME_BYTES;
use tapestead_common::wire::Folder;
use tapestead_common::{Kind, Name, Stat, Time, escape};

/// A folder's entries are sorted so many at a time.
const ENTRIES_AT_ONCE: usize = 50_000;
/// Beyond so many files with links yet to come, further ones are stored as unrelated.
const MOST_LINKED_FILES: usize = 500_000;

#[derive(Debug)]
pub(crate) struct Local {
    pub path: PathBuf,
    pub name: Name,
    pub stat: Stat,
}

#[derive(Debug)]
pub(crate) enum Found {
    File(Local),
    Folder(Folder),
    /// What cannot be stored, and why.
    Trouble(PathBuf, String),
}

pub(crate) fn stat_of(metadata: &Metadata) -> Result<Stat, String> {
    let (kind, size) = match metadata.file_type() {
        kind if kind.is_file() => (Kind::File, metadata.len()),
        kind if kind.is_symlink() => (Kind::Link, metadata.len()),
        kind if kind.is_dir() => (Kind::Folder, 0),
        kind => {
            let what = if kind.is_socket() {
                "socket"
            } else if kind.is_fifo() {
                "named pipe"
            } else {
                "device"
            };
            return Err(format!("it is a {what}, which has no content to store"));
        }
    };
    let mtime = Time::from_unix(metadata.mtime(), metadata.mtime_nsec())
        .ok_or("its time is outside the years 0 to 9999")?;
    Ok(Stat { kind, size, mtime, mode: metadata.mode() as u16 & Stat::MODE_BITS, hard_link: None })
}

struct Level {
    relative: PathBuf,
    /// The last is next.
    sorted: Vec<OsString>,
    unread: Option<ReadDir>,
}

impl Level {
    fn refill(&mut self) -> io::Result<()> {
        if let Some(mut entries) = self.unread.take_if(|_| self.sorted.is_empty()) {
            self.sorted = entries
                .by_ref()
                .take(ENTRIES_AT_ONCE)
                .map(|it| Ok(it?.file_name()))
                .collect::<io::Result<_>>()?;
            self.sorted.sort_unstable_by(|a, b| b.cmp(a));
            self.unread = (self.sorted.len() == ENTRIES_AT_ONCE).then_some(entries);
        }
        Ok(())
    }
}

pub(crate) struct Walk {
    root: PathBuf,
    dataset: Name,
    started: bool,
    levels: Vec<Level>,
    /// By device and inode: the first name, and how many links are still to be met.
    linked: HashMap<(u64, u64), (Name, u64)>,
}

impl Walk {
    pub(crate) fn new(root: &Path, dataset: &Name) -> Self {
        Self {
            root: root.to_owned(),
            dataset: dataset.clone(),
            started: false,
            levels: Vec::new(),
            linked: HashMap::new(),
        }
    }

    fn visit(&mut self, relative: PathBuf) -> Option<Found> {
        // For the root this ends in a slash, which makes a link to a folder count as the folder.
        let path = self.root.join(&relative);
        self.examine(&path, relative).unwrap_or_else(|reason| Some(Found::Trouble(path, reason)))
    }

    fn examine(&mut self, path: &Path, relative: PathBuf) -> Result<Option<Found>, String> {
        let metadata = fs::symlink_metadata(path).map_err(|error| error.to_string())?;
        let (mut stat, mut text) = (stat_of(&metadata)?, escape(relative.as_os_str().as_bytes()));
        if stat.kind == Kind::Folder {
            let unreadable = |error| format!("cannot list the folder: {error}");
            let mut level = Level {
                relative,
                sorted: Vec::new(),
                unread: Some(fs::read_dir(path).map_err(unreadable)?),
            };
            level.refill().map_err(unreadable)?;
            if !level.sorted.is_empty() || text.is_empty() {
                self.levels.push(level);
                // If its path is too long, so is that of everything in it, and each will be named.
                return Ok((text.len() <= NAME_BYTES).then_some(Found::Folder(Folder {
                    path: text,
                    mtime: stat.mtime,
                    mode: stat.mode,
                })));
            }
            text.push('/');
        }
        let name = self
            .dataset
            .join(&text)
            .map_err(|error| format!("its name is too long: {}", error.reason()))?;
        if stat.kind == Kind::File && metadata.nlink() > 1 {
            stat.hard_link = self.first_link(&metadata, &name);
        }
        Ok(Some(Found::File(Local { path: path.to_owned(), name, stat })))
    }

    fn first_link(&mut self, metadata: &Metadata, name: &Name) -> Option<Name> {
        let inode = (metadata.dev(), metadata.ino());
        let known = self.linked.remove(&inode);
        let (first, left) = known.clone().unwrap_or_else(|| (name.clone(), metadata.nlink()));
        if left > 1 && self.linked.len() < MOST_LINKED_FILES {
            self.linked.insert(inode, (first, left - 1));
        }
        known.map(|(first, _)| first)
    }
}

impl Iterator for Walk {
    type Item = Found;

    fn next(&mut self) -> Option<Found> {
        if !std::mem::replace(&mut self.started, true) {
            return self.visit(PathBuf::new());
        }
        loop {
            let level = self.levels.last_mut()?;
            if let Err(error) = level.refill() {
                return Some(Found::Trouble(
                    self.root.join(&level.relative),
                    format!("cannot list all of the folder: {error}"),
                ));
            }
            let Some(relative) = level.sorted.pop().map(|entry| level.relative.join(entry)) else {
                self.levels.pop();
                continue;
            };
            if let Some(found) = self.visit(relative) {
                return Some(found);
            }
        }
    }
}
