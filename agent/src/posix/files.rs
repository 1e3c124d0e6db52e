//! The seam below the POSIX driver: the few file operations that it needs, and the real ones.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};
use nix::sys::stat::futimens;
use nix::sys::statfs::{
    BTRFS_SUPER_MAGIC, EXT4_SUPER_MAGIC, TMPFS_MAGIC, XFS_SUPER_MAGIC, fstatfs,
};
use nix::sys::time::TimeSpec;
use tapestead_common::{Stat, Streaming, Time};

use super::uncached::Uncached;
use crate::driver::{Sink, show_all};

/// Up to this many paths are synced one by one, so as not to wait for other programs' writes.
const FEW_PATHS: usize = 16;

pub(crate) struct Space {
    pub free_bytes: u64,
    pub total_bytes: u64,
}

pub(crate) struct Facts {
    pub size: u64,
    pub mtime: Time,
    pub mode: u16,
}

impl From<&Metadata> for Facts {
    fn from(file: &Metadata) -> Self {
        let mtime = Time::from_unix(file.mtime(), file.mtime_nsec()).unwrap_or(Time::UNIX_EPOCH);
        Self { size: file.len(), mtime, mode: file.mode() as u16 & Stat::MODE_BITS }
    }
}

/// Shows its argument all the bytes of a file that is open.
pub(crate) type Scan = Box<dyn FnOnce(&mut dyn FnMut(&[u8])) -> io::Result<()>>;

pub(crate) trait Files: Send + Sync {
    /// Makes the file if need be, and cuts it to `offset`.
    fn write(&self, path: &Path, offset: u64, mode: u16) -> io::Result<Box<dyn Sink>>;
    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>>;
    fn open_uncached(&self, path: &Path) -> io::Result<Scan> {
        let file = self.read(path, 0)?;
        Ok(Box::new(|each| show_all(file, each)))
    }
    fn length(&self, path: &Path) -> io::Result<u64>;

    /// Anything but a plain file is as if nothing were there.
    fn stat(&self, path: &Path) -> io::Result<Facts>;
    /// Never replaces anything.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn unlink(&self, path: &Path) -> io::Result<()>;
    fn make_folder(&self, path: &Path) -> io::Result<()>;
    fn remove_folder(&self, path: &Path) -> io::Result<()>;
    fn space(&self, root: &Path) -> io::Result<Space>;
    /// Call it before writing: a sync reports the write errors since then.
    fn syncer(&self, root: &Path) -> io::Result<Box<dyn Syncer>>;
}

pub(crate) trait Syncer {
    /// Makes the bytes of files and the entries of folders durable.
    fn sync(&self, paths: &[PathBuf]) -> io::Result<()>;
}

pub(crate) struct HostFiles;

impl Files for HostFiles {
    fn write(&self, path: &Path, offset: u64, mode: u16) -> io::Result<Box<dyn Sink>> {
        let mut file = File::options()
            .write(true)
            .create(true)
            .truncate(offset == 0)
            .mode(mode.into())
            .open(path)?;
        if offset > 0 {
            file.set_len(offset)?;
            file.seek(SeekFrom::Start(offset))?;
        }
        Ok(Box::new(HostFile(Streaming::new(file, offset))))
    }

    fn read(&self, path: &Path, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        let mut file = File::open(path)?;
        if offset > 0 {
            file.seek(SeekFrom::Start(offset))?;
        }
        Ok(Box::new(file))
    }

    fn open_uncached(&self, path: &Path) -> io::Result<Scan> {
        let file = Uncached::open(path)?;
        Ok(Box::new(|each| file.scan(each)))
    }

    fn length(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::symlink_metadata(path)?.len())
    }

    fn stat(&self, path: &Path) -> io::Result<Facts> {
        let found = fs::symlink_metadata(path)?;
        if found.is_file() { Ok((&found).into()) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        match renameat2(AT_FDCWD, from, AT_FDCWD, to, RenameFlags::RENAME_NOREPLACE) {
            // NFS lacks the flag. Only this agent writes to the volume, one batch at a time.
            Err(Errno::EINVAL) if fs::symlink_metadata(to).is_ok() => Err(Errno::EEXIST.into()),
            Err(Errno::EINVAL) => fs::rename(from, to),
            result => Ok(result?),
        }
    }

    fn unlink(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn make_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn remove_folder(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn space(&self, root: &Path) -> io::Result<Space> {
        let space = nix::sys::statvfs::statvfs(root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(space.fragment_size());
        Ok(Space {
            free_bytes: bytes(space.blocks_available()),
            total_bytes: bytes(space.blocks()),
        })
    }

    fn syncer(&self, root: &Path) -> io::Result<Box<dyn Syncer>> {
        let root = File::open(root)?;
        let trusted = [EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, TMPFS_MAGIC];
        Ok(Box::new(HostSyncer {
            honours_syncfs: trusted.contains(&fstatfs(&root)?.filesystem_type()),
            root,
        }))
    }
}

struct HostSyncer {
    root: File,
    honours_syncfs: bool,
}

impl Syncer for HostSyncer {
    fn sync(&self, paths: &[PathBuf]) -> io::Result<()> {
        if self.honours_syncfs && paths.len() > FEW_PATHS {
            return Ok(nix::unistd::syncfs(&self.root)?);
        }
        paths.iter().try_for_each(|path| match File::open(path) {
            // It was deleted meanwhile, and nothing will be claimed of it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            file => file?.sync_all(),
        })
    }
}

struct HostFile(Streaming);

impl Write for HostFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for HostFile {
    fn close(self: Box<Self>, mtime: Time) -> io::Result<()> {
        let (seconds, nanoseconds) = mtime.to_unix();
        // The time is a courtesy to whoever browses the volume; the manifest has it exactly.
        let file = self.0.into_inner();
        let _ = futimens(&file, &TimeSpec::UTIME_OMIT, &TimeSpec::new(seconds, nanoseconds));
        // Over NFS, this is where a write fails.
        Ok(nix::unistd::close(file)?)
    }
}
