//! A backup's file: a SQLite database, and after its last page a line with the format and a digest.
//!
//! SQLite ignores the line. Without it, a changed byte within a value would pass every check.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use tapestead_common::Digest;
use tempfile::NamedTempFile;

use super::{BackupError, Result};

const FORMAT: u32 = 1;
const SEAL: &str = "\nTapestead backup ";
/// With three digits of the format, a space, the digest and the line's end.
const SEAL_BYTES: usize = SEAL.len() + 3 + 1 + 64 + 1;

const DRAFT_PREFIX: &str = ".tapestead-backup-";

/// A private file that gets its name only once it is whole and durable. Dropping it removes it.
pub(super) struct Draft {
    file: NamedTempFile,
    name: PathBuf,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

impl Draft {
    pub(super) fn beside(name: &Path) -> Result<Self> {
        if name.symlink_metadata().is_ok() {
            return Err(BackupError::Exists(name.into()));
        }
        let failed = |error| BackupError::File("write", name.into(), error);
        remove_abandoned(folder_of(name));
        let file = tempfile::Builder::new().prefix(DRAFT_PREFIX).tempfile_in(folder_of(name));
        let file = file.map_err(failed)?;
        Ok(Self { file, name: name.into() })
    }

    pub(super) fn path(&self) -> &Path {
        self.file.path()
    }

    pub(super) fn seal(self) -> Result<()> {
        let Self { mut file, name } = self;
        let seal = || {
            let (digest, _) = Digest::of_reader(file.as_file())?;
            file.write_all(format!("{SEAL}{FORMAT:03} {digest}\n").as_bytes())?;
            file.as_file().sync_all()?;
            file.persist_noclobber(&name)?;
            File::open(folder_of(&name))?.sync_all()
        };
        seal().map_err(|error| BackupError::File("write", name.clone(), error))
    }
}

/// The drafts of processes that were killed. One that is being written has changed within the hour.
fn remove_abandoned(folder: &Path) {
    let is_abandoned = |entry: &fs::DirEntry| {
        let age = || entry.metadata().ok()?.modified().ok()?.elapsed().ok();
        entry.file_name().as_encoded_bytes().starts_with(DRAFT_PREFIX.as_bytes())
            && age().is_some_and(|age| age.as_secs() > 60 * 60)
    };
    for entry in fs::read_dir(folder).into_iter().flatten().flatten().filter(is_abandoned) {
        // One that stays only takes up room, and the next backup tries again.
        drop(fs::remove_file(entry.path()));
    }
}

fn parse_seal(seal: &[u8]) -> Option<(u32, Digest)> {
    let line = str::from_utf8(seal).ok()?.strip_prefix(SEAL)?.strip_suffix('\n')?;
    let (format, digest) = line.split_once(' ')?;
    Some((format.parse().ok()?, digest.parse().ok()?))
}

pub(super) fn verify(path: &Path) -> Result<()> {
    let failed = |error: io::Error| BackupError::File("read", path.into(), error);
    let (file, mut seal) = (File::open(path).map_err(failed)?, [0; SEAL_BYTES]);
    let length = file.metadata().map_err(failed)?.len().checked_sub(SEAL_BYTES as u64);
    let length = length.ok_or_else(|| BackupError::Unsealed(path.into()))?;
    file.read_exact_at(&mut seal, length).map_err(failed)?;
    let (format, digest) = parse_seal(&seal).ok_or_else(|| BackupError::Unsealed(path.into()))?;
    if format > FORMAT {
        Err(BackupError::Newer(path.into(), format, FORMAT))
    } else if format < FORMAT || Digest::of_reader(file.take(length)).map_err(failed)?.0 != digest {
        Err(BackupError::Damaged(path.into()))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_changed_byte_and_any_cut_is_noticed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("backup");
        let draft = Draft::beside(&path).unwrap();
        fs::write(draft.path(), "pages").unwrap();
        assert!(!path.exists());
        draft.seal().unwrap();
        verify(&path).unwrap();
        let whole = fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            for bytes in [&changed, &whole[..at]] {
                fs::write(&path, bytes).unwrap();
                assert!(verify(&path).is_err(), "{}", bytes.escape_ascii());
            }
        }
    }

    #[test]
    fn only_a_draft_that_nobody_is_writing_is_cleared_away() {
        let folder = tempfile::tempdir().unwrap();
        let live = Draft::beside(&folder.path().join("a")).unwrap();
        let [dead, other] = [&format!("{DRAFT_PREFIX}x"), "other"].map(|it| folder.path().join(it));
        for path in [&dead, &other] {
            File::create(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        drop(Draft::beside(&folder.path().join("b")).unwrap());
        assert!(live.path().exists() && other.exists());
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    }
}
