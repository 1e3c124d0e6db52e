//! A file system in memory that loses, when its power fails, whatever was never synced.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use tapestead_common::Time;
use tapestead_common::worker::lock;

use super::files::{Facts, Files, Space, Syncer};
use crate::driver::Sink;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Folder,
    File(usize),
}

#[derive(Default)]
struct State {
    names: BTreeMap<PathBuf, Node>,
    synced_names: BTreeMap<PathBuf, Node>,
    bytes: Vec<Vec<u8>>,
    synced_bytes: BTreeMap<usize, Vec<u8>>,
    mtimes: BTreeMap<usize, Time>,
    /// How many more changes succeed.
    budget: Option<usize>,
}

#[derive(Clone, Default)]
pub(crate) struct CrashingFiles(Arc<Mutex<State>>);

impl CrashingFiles {
    pub(crate) const ROOT: &str = "/";

    #[cfg(test)]
    pub(crate) fn fail_after(&self, changes: usize) {
        lock(&self.0).budget = Some(changes);
    }

    /// Ends the failure, and says whether it was reached.
    #[cfg(test)]
    pub(crate) fn recover(&self) -> bool {
        lock(&self.0).budget.take() == Some(0)
    }

    /// With `keep_names` every rename turns out to have reached the disk, but no unsynced byte has.
    pub(crate) fn lose_power(&self, keep_names: bool) {
        let state = &mut *lock(&self.0);
        if !keep_names {
            state.names = state.lasting_names().map(|(path, node)| (path.clone(), *node)).collect();
        }
        state.synced_names = state.names.clone();
        for (inode, bytes) in state.bytes.iter_mut().enumerate() {
            *bytes = state.synced_bytes.get(&inode).cloned().unwrap_or_default();
        }
    }

    #[cfg(test)]
    pub(crate) fn contents(&self, path: &str) -> Option<Vec<u8>> {
        let state = lock(&self.0);
        state.inode(Path::new(path)).ok().map(|inode| state.bytes[inode].clone())
    }

    /// Shows `each` every file: its path, its inode, its synced bytes, and whether it has a name that is synced.
    #[cfg(feature = "simulation")]
    pub(crate) fn survey(&self, mut each: impl FnMut(&Path, usize, Option<&[u8]>, bool)) {
        let state = lock(&self.0);
        let lasting = Vec::from_iter(state.lasting_names().map(|it| *it.1));
        for (path, &node) in &state.names {
            if let Node::File(inode) = node {
                let bytes = state.synced_bytes.get(&inode).map(Vec::as_slice);
                each(path, inode, bytes, lasting.contains(&node));
            }
        }
    }

    /// Flips a bit of a file, and leaves its time.
    #[cfg(feature = "simulation")]
    pub(crate) fn rot(&self, inode: usize) {
        let state = &mut *lock(&self.0);
        let both = [state.bytes.get_mut(inode), state.synced_bytes.get_mut(&inode)];
        both.into_iter().filter_map(|bytes| bytes?.last_mut()).for_each(|byte| *byte ^= 1);
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = lock(&self.0);
        if let Some(budget) = &mut state.budget {
            *budget = budget.checked_sub(1).ok_or(ErrorKind::StorageFull)?;
        }
        Ok(state)
    }
}

impl State {
    fn lasting_names(&self) -> impl Iterator<Item = (&PathBuf, &Node)> {
        let lasts = |it: &Path| it.parent().is_none() || self.synced_names.contains_key(it);
        self.synced_names.iter().filter(move |(path, _)| path.ancestors().all(lasts))
    }

    fn inode(&self, path: &Path) -> io::Result<usize> {
        if let Some(&Node::File(inode)) = self.names.get(path) {
            Ok(inode)
        } else {
            Err(ErrorKind::NotFound.into())
        }
    }

    fn link(&mut self, path: &Path, node: Node) -> io::Result<()> {
        let parent = path.parent().ok_or(ErrorKind::AlreadyExists)?;
        if parent.parent().is_some() && self.names.get(parent) != Some(&Node::Folder) {
            return Err(ErrorKind::NotFound.into());
        }
        if self.names.contains_key(path) {
            return Err(ErrorKind::AlreadyExists.into());
        }
        self.names.insert(path.to_owned(), node);
        Ok(())
    }
}

impl Files for CrashingFiles {
    fn write(&self, path: &Path, offset: u64, _: u16) -> io::Result<Box<dyn Sink>> {
        let mut state = self.change()?;
        if state.inode(path).is_err() {
            let node = Node::File(state.bytes.len());
            state.link(path, node)?;
            state.bytes.push(Vec::new());
        }
        let inode = state.inode(path)?;
        state.bytes[inode].resize(offset as usize, 0);
        Ok(Box::new(OpenFile(self.clone(), inode)))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        let state = lock(&self.0);
        Ok(Box::new(Cursor::new(state.bytes[state.inode(path)?][offset as usize..].to_vec())))
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        let state = lock(&self.0);
        Ok(state.bytes[state.inode(path)?].len() as u64)
    }

    fn stat(&self, path: &Path) -> io::Result<Facts> {
        let state = lock(&self.0);
        let inode = state.inode(path)?;
        let mtime = state.mtimes.get(&inode).copied().unwrap_or(Time::UNIX_EPOCH);
        Ok(Facts { size: state.bytes[inode].len() as u64, mtime, mode: 0o644 })
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.change()?;
        let node = Node::File(state.inode(from)?);
        state.link(to, node)?;
        state.names.remove(from);
        Ok(())
    }

    fn unlink(&self, path: &Path) -> io::Result<()> {
        self.change()?.names.remove(path).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        self.change()?.link(path, Node::Folder)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        if lock(&self.0).names.keys().any(|it| it.parent() == Some(path)) {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        self.unlink(path)
    }

    fn space(&self, _: &Path) -> io::Result<Space> {
        Ok(Space { free_bytes: 1 << 30, total_bytes: 1 << 30 })
    }

    fn syncer(&self, _: &Path) -> io::Result<Box<dyn Syncer>> {
        Ok(Box::new(self.clone()))
    }
}

impl Syncer for CrashingFiles {
    fn sync(&self, paths: &[PathBuf]) -> io::Result<()> {
        let state = &mut *self.change()?;
        for path in paths {
            if let Ok(inode) = state.inode(path) {
                state.synced_bytes.insert(inode, state.bytes[inode].clone());
            }
            let inside = |name: &PathBuf| name.parent() == Some(path);
            state.synced_names.retain(|name, _| !inside(name));
            for (name, &node) in state.names.iter().filter(|(name, _)| inside(name)) {
                // A rename is atomic: with its new name durable, the old one is gone.
                state.synced_names.retain(|_, other| *other != node || node == Node::Folder);
                state.synced_names.insert(name.clone(), node);
            }
        }
        Ok(())
    }
}

struct OpenFile(CrashingFiles, usize);

impl Write for OpenFile {
    /// Takes half, so that a failure can leave part of a write.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let length = if bytes.len() > 64 { bytes.len() / 2 } else { bytes.len() };
        self.0.change()?.bytes[self.1].extend_from_slice(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for OpenFile {
    fn close(self: Box<Self>, mtime: Time) -> io::Result<()> {
        lock(&self.0.0).mtimes.insert(self.1, mtime);
        Ok(())
    }
}
