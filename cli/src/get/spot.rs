//! Places inside DEST. Each is reached one folder at a time and never through a link, so nothing
//! that a dataset or DEST holds can lead a write outside.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, RenameFlags, openat, readlinkat, renameat, renameat2};
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, fchmod, fstatat, futimens, mkdirat, utimensat};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, linkat, symlinkat, unlinkat};
use tapestead_common::limits::RESUME_BYTES;
use tapestead_common::wire::FileInfo;
use tapestead_common::{Digest, Hasher, Kind, Streaming, Time};

const NO_LINKS: OFlag = OFlag::O_NOFOLLOW.union(OFlag::O_CLOEXEC).union(OFlag::O_NONBLOCK);

fn timespec(time: Time) -> TimeSpec {
    let (seconds, nanoseconds) = time.to_unix();
    TimeSpec::new(seconds, nanoseconds)
}

pub(crate) fn set_metadata(file: impl AsFd, mtime: Time, mode: u16) -> io::Result<()> {
    match fchmod(&file, Mode::from_bits_truncate(mode.into())) {
        // A file system with no modes, such as exFAT, still gets the bytes.
        Ok(()) | Err(Errno::EPERM | Errno::EOPNOTSUPP) => {
            Ok(futimens(&file, &TimeSpec::UTIME_OMIT, &timespec(mtime))?)
        }
        Err(error) => Err(error.into()),
    }
}

/// Finds spots below a folder. It keeps the last folder open, since neighbours come in a row.
pub(crate) struct Finder {
    root: Arc<OwnedFd>,
    /// Whether a file may take the place of another.
    replace: bool,
    last: Option<(Vec<u8>, Arc<OwnedFd>)>,
}

impl Finder {
    pub(crate) fn new(root: Arc<OwnedFd>, replace: bool) -> Self {
        Self { root, replace, last: None }
    }

    /// Opens a folder by a path with no `.` or `..` in it, and makes it if need be.
    pub(crate) fn folder(&mut self, path: &[u8]) -> io::Result<Arc<OwnedFd>> {
        if let Some((_, folder)) = self.last.as_ref().filter(|(last, _)| last == path) {
            return Ok(folder.clone());
        }
        let mut folder = self.root.clone();
        for part in
            path.split(|&byte| byte == b'/').filter(|part| !part.is_empty()).map(OsStr::from_bytes)
        {
            let open = || openat(&*folder, part, OFlag::O_DIRECTORY | NO_LINKS, Mode::empty());
            let opened = match open() {
                Err(Errno::ENOENT) => {
                    match mkdirat(&*folder, part, Mode::from_bits_truncate(0o777)) {
                        Ok(()) | Err(Errno::EEXIST) => open(),
                        Err(error) => Err(error),
                    }
                }
                opened => opened,
            };
            folder = Arc::new(opened.map_err(|error| match error {
                Errno::ENOTDIR | Errno::ELOOP => io::Error::other(format!(
                    "{} is a file or a link, and should be a folder",
                    part.display()
                )),
                error => error.into(),
            })?);
        }
        self.last = Some((path.to_vec(), folder.clone()));
        Ok(folder)
    }

    pub(crate) fn spot(&mut self, path: &[u8]) -> io::Result<Spot> {
        let (parent, leaf) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |at| at + 1));
        Ok(Spot {
            folder: self.folder(parent)?,
            leaf: OsStr::from_bytes(leaf).to_owned(),
            replace: self.replace,
        })
    }
}

/// A name in an open folder.
pub(crate) struct Spot {
    folder: Arc<OwnedFd>,
    leaf: OsString,
    replace: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Occupant {
    Nothing,
    Same,
    Different,
}

/// A file that is being written under a temporary name.
pub(super) struct Partial {
    file: Streaming,
    hasher: Hasher,
}

impl Spot {
    fn temporary(file: &FileInfo) -> String {
        format!(".tapestead-{}-{:.16}.partial", file.version, file.sha256.to_string())
    }

    pub(super) fn occupant(&self, wanted: &FileInfo) -> io::Result<Occupant> {
        let (folder, leaf) = (&*self.folder, self.leaf.as_os_str());
        let stat = match fstatat(folder, leaf, AtFlags::AT_SYMLINK_NOFOLLOW) {
            Err(Errno::ENOENT) => return Ok(Occupant::Nothing),
            stat => stat?,
        };
        let digest =
            match (SFlag::from_bits_truncate(stat.st_mode) & SFlag::S_IFMT, wanted.stat.kind) {
                (SFlag::S_IFDIR, _) => return Err(io::Error::other("a folder is in its place")),
                _ if stat.st_size.cast_unsigned() != wanted.stat.size => None,
                (SFlag::S_IFLNK, Kind::Link) => {
                    Some(Digest::of(readlinkat(folder, leaf)?.as_bytes()))
                }
                (SFlag::S_IFREG, Kind::File) => Some(
                    Digest::of_reader(File::from(openat(folder, leaf, NO_LINKS, Mode::empty())?))?
                        .0,
                ),
                _ => None,
            };
        Ok(if digest == Some(wanted.sha256) { Occupant::Same } else { Occupant::Different })
    }

    /// How much an earlier attempt has left of a large file.
    pub(super) fn resume_point(&self, file: &FileInfo) -> u64 {
        let kept =
            || fstatat(&*self.folder, &*Self::temporary(file), AtFlags::AT_SYMLINK_NOFOLLOW).ok();
        (file.stat.size >= RESUME_BYTES)
            .then(kept)
            .flatten()
            .map_or(0, |it| it.st_size.cast_unsigned().min(file.stat.size))
    }

    pub(super) fn begin(&self, file: &FileInfo, offset: u64) -> io::Result<Partial> {
        let open = |flags| {
            openat(
                &*self.folder,
                &*Self::temporary(file),
                flags | OFlag::O_RDWR | NO_LINKS,
                Mode::S_IRUSR | Mode::S_IWUSR,
            )
        };
        let mut hasher = Hasher::default();
        if offset == 0 {
            let create = || open(OFlag::O_CREAT | OFlag::O_EXCL);
            let created = create().or_else(|_| {
                self.discard(file);
                create()
            });
            return Ok(Partial { file: Streaming::new(created?.into(), 0), hasher });
        }
        let mut kept = File::from(open(OFlag::empty())?);
        kept.set_len(offset)?;
        hasher.read_from(&kept)?;
        kept.seek(io::SeekFrom::Start(offset))?;
        Ok(Partial { file: Streaming::new(kept, offset), hasher })
    }

    pub(super) fn discard(&self, file: &FileInfo) {
        // Usually there is none.
        let _ = unlinkat(&*self.folder, &*Self::temporary(file), UnlinkatFlags::NoRemoveDir);
    }

    /// Gives the temporary file its name. That was free when it was looked at, perhaps hours ago.
    fn publish(&self, file: &FileInfo) -> io::Result<()> {
        let (folder, from, to) = (&*self.folder, &*Self::temporary(file), self.leaf.as_os_str());
        let flags = if self.replace { RenameFlags::empty() } else { RenameFlags::RENAME_NOREPLACE };
        let renamed = match renameat2(folder, from, folder, to, flags) {
            // NFS lacks the flag.
            Err(Errno::EINVAL) if fstatat(folder, to, AtFlags::AT_SYMLINK_NOFOLLOW).is_err() => {
                renameat(folder, from, folder, to)
            }
            Err(Errno::EINVAL) => Err(Errno::EEXIST),
            renamed => renamed,
        };
        Ok(renamed.inspect_err(|_| self.discard(file))?)
    }

    /// Says whether the bytes were right. If not, the file does not get its name.
    pub(super) fn finish(&self, file: &FileInfo, partial: Partial) -> io::Result<bool> {
        if partial.hasher.finish() != file.sha256 {
            return Ok(false);
        }
        let written = partial.file.into_inner();
        set_metadata(&written, file.stat.mtime, file.stat.mode)?;
        nix::unistd::close(written)?;
        self.publish(file).map(|()| true)
    }

    pub(crate) fn make_symbolic_link(&self, file: &FileInfo, target: &[u8]) -> io::Result<()> {
        let (folder, temporary) = (&*self.folder, &*Self::temporary(file));
        self.discard(file);
        symlinkat(OsStr::from_bytes(target), folder, temporary)?;
        utimensat(
            folder,
            temporary,
            &TimeSpec::UTIME_OMIT,
            &timespec(file.stat.mtime),
            UtimensatFlags::NoFollowSymlink,
        )?;
        self.publish(file)
    }

    /// Moves a whole file here from elsewhere on the same file system.
    pub(crate) fn move_in(&self, from: &std::path::Path) -> io::Result<()> {
        Ok(renameat(nix::fcntl::AT_FDCWD, from, &*self.folder, self.leaf.as_os_str())?)
    }

    pub(super) fn make_hard_link(&self, file: &FileInfo, first: &Self) -> io::Result<()> {
        self.discard(file);
        linkat(
            &*first.folder,
            first.leaf.as_os_str(),
            &*self.folder,
            &*Self::temporary(file),
            AtFlags::empty(),
        )?;
        self.publish(file)
    }
}

impl Partial {
    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.file.write_all(bytes)
    }
}
