//! A disk in memory that can be unmounted, and that tells the simulator before each thing it does.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tapestead_common::Time;
use tapestead_common::worker::lock;

use crate::driver::Sink;
use crate::posix::crashing::CrashingFiles;
use crate::posix::files::{Facts, Files, Space, Syncer};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Touch {
    Look,
    /// It asks for the free space. `StorageFull` says that there is none.
    Measure,
    /// A change that needs room.
    Grow,
    Change,
}

type Hook = dyn Fn(Touch) -> io::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct Disk {
    files: CrashingFiles,
    /// The folder that shows while the disk is away.
    mount_point: Arc<Mutex<Option<CrashingFiles>>>,
    before: Arc<Hook>,
}

impl Disk {
    /// An error from `before` is that of the operation, which is not done.
    pub fn new(before: impl Fn(Touch) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self { files: Default::default(), mount_point: Arc::default(), before: Arc::new(before) }
    }

    pub fn set_mounted(&self, mounted: bool) {
        *lock(&self.mount_point) = (!mounted).then(CrashingFiles::default);
    }

    /// With `keep_names` every rename turns out to have reached the disk, but no unsynced byte has.
    pub fn lose_power(&self, keep_names: bool) {
        self.files.lose_power(keep_names);
    }

    /// Shows `each` every file: its path, its inode, its synced bytes, and whether it has a name that is synced.
    pub fn survey(&self, each: impl FnMut(&Path, usize, Option<&[u8]>, bool)) {
        self.files.survey(each);
    }

    pub fn rot(&self, inode: usize) {
        self.files.rot(inode);
    }

    fn reach(&self, touch: Touch) -> io::Result<CrashingFiles> {
        (self.before)(touch)?;
        Ok(lock(&self.mount_point).as_ref().unwrap_or(&self.files).clone())
    }
}

impl Files for Disk {
    fn write(&self, path: &Path, offset: u64, mode: u16) -> io::Result<Box<dyn Sink>> {
        let file = self.reach(Touch::Grow)?.write(path, offset, mode)?;
        Ok(Box::new(OpenFile(file, self.before.clone())))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        self.reach(Touch::Look)?.read(path, offset)
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        self.reach(Touch::Look)?.length(path)
    }

    fn stat(&self, path: &Path) -> io::Result<Facts> {
        self.reach(Touch::Look)?.stat(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.reach(Touch::Change)?.rename(from, to)
    }

    fn unlink(&self, path: &Path) -> io::Result<()> {
        self.reach(Touch::Change)?.unlink(path)
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        self.reach(Touch::Grow)?.make_folder(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        self.reach(Touch::Change)?.remove_folder(path)
    }

    fn space(&self, root: &Path) -> io::Result<Space> {
        match self.reach(Touch::Measure) {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                Ok(Space { free_bytes: 0, ..self.files.space(root)? })
            }
            files => files?.space(root),
        }
    }

    fn syncer(&self, _: &Path) -> io::Result<Box<dyn Syncer>> {
        Ok(Box::new(self.clone()))
    }
}

impl Syncer for Disk {
    fn sync(&self, paths: &[PathBuf]) -> io::Result<()> {
        self.reach(Touch::Change)?.sync(paths)
    }
}

struct OpenFile(Box<dyn Sink>, Arc<Hook>);

impl Write for OpenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (self.1)(Touch::Grow).and_then(|()| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Sink for OpenFile {
    fn close(self: Box<Self>, mtime: Time) -> io::Result<()> {
        self.0.close(mtime)
    }
}
