//! A volume that is an ordinary tree: `<scope>/<name>`, beside a folder `.tapestead` of its own.

#[cfg(any(test, feature = "simulation"))]
pub(crate) mod crashing;
pub(crate) mod files;
mod uncached;
mod walk;

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub(crate) use files::HostFiles;
use files::{Facts, Files, Syncer};
use tapestead_common::{CopyId, Record, Stat};

use crate::driver::{Changes, Driver, Event, Listed, Object, Sink};

const MARKER: &str = ".tapestead/volume.json";
const NEW_MARKER: &str = ".tapestead/volume.json.new";
const MANIFEST: &str = ".tapestead/manifest.jsonl";
const INCOMING: &str = ".tapestead/incoming";
const LONGEST_MARKER_BYTES: u64 = 4096;

/// Copies leave this much free at most, for the manifest and for a database on the same disk.
const LARGEST_RESERVE_BYTES: u64 = 1 << 30;

pub(crate) struct Posix {
    root: PathBuf,
    files: Arc<dyn Files>,
}

fn by_id(copy: CopyId) -> PathBuf {
    as_path(&Object::by_id(copy).place()).to_owned()
}

fn as_path(place: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(place))
}

fn staged(copy: CopyId) -> PathBuf {
    format!("{INCOMING}/{copy}").into()
}

fn plain(object: &Object) -> Option<&Path> {
    object.path.as_deref().map(as_path)
}

/// Makes the absence of a file a value.
fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        result => result.map(Some),
    }
}

impl Posix {
    pub(crate) fn new(root: PathBuf, files: Arc<dyn Files>) -> Self {
        Self { root, files }
    }

    fn length(&self, path: &Path) -> io::Result<Option<u64>> {
        present(self.files.length(&self.root.join(path)))
    }

    fn open<T>(&self, object: &Object, open: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
        let open = |path: &Path| present(open(&self.root.join(path)));
        // In this order, a file that has gone aside is never taken for its successor at the path.
        let at_path = plain(object).map(open).transpose()?.flatten();
        open(&by_id(object.copy))?
            .or(at_path)
            .ok_or_else(|| io::Error::new(ErrorKind::NotFound, "the file is missing"))
    }

    fn changes(&self) -> io::Result<PosixChanges<'_>> {
        Ok(PosixChanges {
            posix: self,
            syncer: self.files.syncer(&self.root)?,
            touched: BTreeSet::new(),
        })
    }
}

impl Driver for Posix {
    fn describe(&self) -> String {
        self.root.display().to_string()
    }

    fn identity(&self) -> io::Result<String> {
        let system = nix::sys::statvfs::statvfs(&self.root)?.filesystem_id();
        Ok(format!("file system {system:x}, inode {}", std::fs::metadata(&self.root)?.ino()))
    }

    fn marker(&self) -> io::Result<Option<Vec<u8>>> {
        let Some(file) = present(self.files.read(&self.root.join(MARKER), 0))? else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        file.take(LONGEST_MARKER_BYTES).read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }

    fn format(&self, marker: &[u8]) -> io::Result<()> {
        let mut changes = self.changes()?;
        changes.make_parents(&staged(CopyId(0)))?;
        self.files.write(&self.root.join(NEW_MARKER), 0, 0o644)?.write_all(marker)?;
        changes.touch(Path::new(INCOMING));
        changes.touch(Path::new(NEW_MARKER));
        changes.touched.insert(NEW_MARKER.into());
        changes.sync()?;
        changes.rename(Path::new(NEW_MARKER), Path::new(MARKER))?;
        changes.sync()
    }

    fn has_history(&self) -> io::Result<bool> {
        Ok(self.length(Path::new(MANIFEST))?.is_some())
    }

    fn manifest(&self) -> io::Result<Box<dyn Read + Send + '_>> {
        Ok(present(self.files.read(&self.root.join(MANIFEST), 0))?
            .unwrap_or_else(|| Box::new(io::empty())))
    }

    fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        each: &mut dyn FnMut(Listed) -> io::Result<()>,
    ) -> io::Result<()> {
        walk::walk(&self.root, prefix, after, each)
    }

    fn stat(&self, place: &[u8]) -> io::Result<Option<Listed>> {
        let found = present(self.files.stat(&self.root.join(as_path(place))))?;
        Ok(found.map(|Facts { size, mtime, .. }| Listed { place: place.to_vec(), size, mtime }))
    }

    fn mode(&self, place: &[u8]) -> io::Result<u16> {
        Ok(self.files.stat(&self.root.join(as_path(place)))?.mode)
    }

    fn read_place(&self, place: &[u8]) -> io::Result<Box<dyn Read + Send>> {
        self.files.read(&self.root.join(as_path(place)), 0)
    }

    fn scan_place(&self, place: &[u8], each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.files.open_uncached(&self.root.join(as_path(place)))?(each)
    }

    fn keeps_mtime(&self) -> bool {
        true
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let space = self.files.space(&self.root)?;
        Ok(space.free_bytes.saturating_sub((space.total_bytes / 50).min(LARGEST_RESERVE_BYTES)))
    }

    fn read(&self, object: &Object, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        self.open(object, |path| self.files.read(path, offset))
    }

    fn scan(&self, object: &Object, each: &mut dyn FnMut(&[u8])) -> io::Result<()> {
        self.open(object, |path| self.files.open_uncached(path))?(each)
    }

    fn staged_bytes(&self, copy: CopyId) -> u64 {
        self.length(&staged(copy)).ok().flatten().unwrap_or(0)
    }

    fn read_staged(&self, copy: CopyId) -> io::Result<Box<dyn Read + Send>> {
        self.files.read(&self.root.join(staged(copy)), 0)
    }

    fn discard_staged(&self, copy: CopyId) {
        // What stays is overwritten by the next attempt, or deleted with the copy.
        drop(self.files.unlink(&self.root.join(staged(copy))));
    }

    fn begin(&self) -> io::Result<Box<dyn Changes + '_>> {
        Ok(Box::new(self.changes()?))
    }
}

struct PosixChanges<'a> {
    posix: &'a Posix,
    syncer: Box<dyn Syncer>,
    /// What the next sync must cover.
    touched: BTreeSet<PathBuf>,
}

impl PosixChanges<'_> {
    /// Notes every folder on the way to `path`: a killed predecessor may have made one unsynced.
    fn touch(&mut self, path: &Path) {
        for folder in path.ancestors().skip(1) {
            if self.touched.contains(folder) {
                break;
            }
            self.touched.insert(folder.to_owned());
        }
    }

    fn sync(&mut self) -> io::Result<()> {
        let paths: Vec<_> = std::mem::take(&mut self.touched)
            .iter()
            .map(|path| self.posix.root.join(path))
            .collect();
        self.syncer.sync(&paths)
    }

    fn make_parents(&self, path: &Path) -> io::Result<()> {
        let parents: Vec<_> =
            path.ancestors().skip(1).filter(|it| !it.as_os_str().is_empty()).collect();
        parents.iter().rev().try_for_each(|folder| {
            match self.posix.files.make_folder(&self.posix.root.join(folder)) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
                result => result,
            }
        })
    }

    /// Says whether there was a file to move.
    fn rename(&mut self, from: &Path, to: &Path) -> io::Result<bool> {
        let Posix { root, files } = self.posix;
        let rename = || files.rename(&root.join(from), &root.join(to));
        match rename() {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if self.posix.length(from)?.is_none() {
                    return Ok(false);
                }
                self.make_parents(to)?;
                rename()?;
            }
            result => result?,
        }
        self.touch(to);
        Ok(true)
    }

    /// Where a copy is once it has landed. An earlier attempt may have moved it already.
    fn land_one(&mut self, object: &Object) -> io::Result<Option<Object>> {
        let (from, aside) = (staged(object.copy), by_id(object.copy));
        // Whatever keeps it from its path, such as a file where a folder should be, its id is free.
        if plain(object).is_some_and(|path| self.rename(&from, path).unwrap_or(false)) {
            return Ok(Some(object.clone()));
        }
        if self.posix.length(&aside)?.is_some() || self.rename(&from, &aside)? {
            self.touch(&aside);
            return Ok(Some(Object { path: None, ..*object }));
        }
        let Some(path) = plain(object) else { return Ok(None) };
        self.touch(path);
        Ok(self.posix.length(path)?.map(|_| object.clone()))
    }

    /// Appends to the manifest, and syncs that with all that was touched.
    fn record<'r>(
        &mut self,
        events: impl Iterator<Item = impl Borrow<Event<'r>>>,
    ) -> io::Result<()> {
        let Posix { root, files } = self.posix;
        let (path, length) =
            (root.join(MANIFEST), self.posix.length(Path::new(MANIFEST))?.unwrap_or(0));
        let mut lines = Vec::new();
        if length > 0 {
            // A line that a crash cut short must not swallow the next.
            let mut last = [0];
            files.read(&path, length - 1)?.read_exact(&mut last)?;
            lines.extend((last != *b"\n").then_some(b'\n'));
        }
        for event in events {
            serde_json::to_writer(&mut lines, event.borrow())?;
            lines.push(b'\n');
        }
        files.write(&path, length, 0o644)?.write_all(&lines)?;
        self.touch(Path::new(MANIFEST));
        self.touched.insert(MANIFEST.into());
        self.sync()
    }

    fn unlink(&mut self, path: &Path) -> io::Result<bool> {
        self.touch(path);
        Ok(present(self.posix.files.unlink(&self.posix.root.join(path)))?.is_some())
    }
}

impl Changes for PosixChanges<'_> {
    fn stage(&mut self, copy: CopyId, offset: u64, stat: &Stat) -> io::Result<Box<dyn Sink>> {
        // As private as its original, but never closed to the agent, and never set-user-id.
        self.posix.files.write(
            &self.posix.root.join(staged(copy)),
            offset,
            stat.mode & 0o777 | 0o600,
        )
    }

    fn sync_staged(&mut self, copies: &[CopyId]) -> io::Result<()> {
        #[cfg(feature = "simulation")]
        if tapestead_common::simulation::Sabotage::SkipTheSync.is_on() {
            return Ok(());
        }
        self.touched.extend(copies.iter().copied().map(staged).chain([INCOMING.into()]));
        self.sync()
    }

    fn move_aside(&mut self, objects: &[Object]) -> io::Result<()> {
        for (object, path) in objects.iter().filter_map(|object| Some((object, plain(object)?))) {
            let aside = by_id(object.copy);
            if self.posix.length(&aside)?.is_none() {
                self.rename(path, &aside)?;
            }
        }
        self.cover(objects);
        self.record(objects.iter().map(|it| Event::moved_aside(it.copy)))
    }

    fn note(&mut self, events: &[Event<'_>]) -> io::Result<()> {
        self.record(events.iter())
    }

    fn relocate(&mut self, moves: &[(Vec<u8>, Vec<u8>)]) -> io::Result<()> {
        for (from, to) in moves {
            self.rename(as_path(from), as_path(to))?;
            self.touch(as_path(from));
        }
        self.sync()
    }

    fn land(&mut self, staged: &[(Object, Record)]) -> io::Result<Vec<Object>> {
        let mut landed = Vec::new();
        for (object, record) in staged {
            landed.extend(self.land_one(object)?.map(|object| (object, record)));
        }
        self.record(landed.iter().map(|(object, record)| Event::stored(object, record)))?;
        Ok(landed.into_iter().map(|(object, _)| object).collect())
    }

    fn delete(&mut self, objects: &[Object]) -> io::Result<()> {
        let mut emptied = BTreeSet::new();
        for object in objects {
            self.unlink(&staged(object.copy))?;
            if !self.unlink(&by_id(object.copy))?
                && let Some(path) = plain(object)
            {
                self.unlink(path)?;
                emptied.extend(path.ancestors().skip(1).filter(|it| !it.as_os_str().is_empty()));
            }
        }
        for folder in emptied.into_iter().rev() {
            // It fails for one that still holds something.
            drop(self.posix.files.remove_folder(&self.posix.root.join(folder)));
        }
        self.record(objects.iter().map(|object| Event::Deleted { copy: object.copy }))
    }

    fn cover(&mut self, objects: &[Object]) {
        for (object, path) in objects.iter().filter_map(|object| Some((object, plain(object)?))) {
            self.touch(&by_id(object.copy));
            self.touch(path);
        }
    }
}
