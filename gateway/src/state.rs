//! The gateway's own folder: one more inside it for each upload in parts and each request to stage.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use tapestead_common::{Clock, SystemClock, SystemEntropy, Uid};
use tempfile::NamedTempFile;

const FORMAT: u32 = 1;
const RECORD: &str = "record.json";
/// Uploads leave this much of the disk to whatever else is on it.
const RESERVE_BYTES: u64 = 256 << 20;

pub(crate) struct State {
    root: PathBuf,
    pub uploads: Dossiers,
    pub stages: Dossiers,
}

/// All those of one kind.
pub(crate) struct Dossiers(PathBuf);

/// A folder with a record, and perhaps other files.
#[derive(Clone)]
pub(crate) struct Dossier {
    /// Those of later ones sort later.
    pub id: Uid,
    pub path: PathBuf,
}

pub(crate) fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}

fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let mut draft = NamedTempFile::new_in(folder)?;
    draft.write_all(bytes)?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

impl State {
    pub(crate) fn open(root: &Path) -> io::Result<Self> {
        match present(fs::read_to_string(root.join("format")))?.map(|it| it.trim().parse()) {
            None => replace(&root.join("format"), format!("{FORMAT}\n").as_bytes())?,
            Some(Ok(FORMAT)) => {}
            Some(_) => {
                return Err(io::Error::other("it has a newer format; use a newer Tapestead"));
            }
        }
        let dossiers = |name| {
            let path = root.join(name);
            fs::DirBuilder::new().recursive(true).mode(0o700).create(&path).map(|()| Dossiers(path))
        };
        Ok(Self { root: root.into(), uploads: dossiers("uploads")?, stages: dossiers("stages")? })
    }

    pub(crate) fn check_room(&self, bytes: u64) -> io::Result<()> {
        let space = nix::sys::statvfs::statvfs(&self.root)?;
        let free = space.blocks_available().saturating_mul(space.fragment_size());
        if free < bytes.saturating_add(RESERVE_BYTES) {
            Err(ErrorKind::StorageFull.into())
        } else {
            Ok(())
        }
    }

    /// Keeps a body of unknown length, since the archive must be told a file's size first.
    pub(crate) fn spool(&self, mut body: impl io::Read) -> io::Result<(File, u64)> {
        const STRETCH_BYTES: u64 = 16 << 20;
        let (mut file, mut size) = (tempfile::tempfile_in(&self.root)?, 0);
        loop {
            self.check_room(STRETCH_BYTES)?;
            match io::copy(&mut io::Read::take(&mut body, STRETCH_BYTES), &mut file)? {
                0 => return io::Seek::rewind(&mut file).map(|()| (file, size)),
                more => size += more,
            }
        }
    }

    /// Removes what has not been touched for `age`, and is not in use.
    pub(crate) fn sweep(&self, age: Duration) -> io::Result<()> {
        for dossier in self.uploads.all()?.chain(self.stages.all()?) {
            let dossier = dossier?;
            let Some(folder) = present(File::open(&dossier.path))? else { continue };
            let is_left = || {
                Ok::<_, io::Error>(
                    folder.metadata()?.modified()?.elapsed().is_ok_and(|it| it > age),
                )
            };
            if is_left()? && folder.try_lock().is_ok() {
                dossier.remove()?;
            }
        }
        Ok(())
    }
}

impl Dossiers {
    pub(crate) fn add(&self, record: &impl Serialize) -> io::Result<Dossier> {
        let mut id = Uid::random(&SystemEntropy)?;
        id.0[..6].copy_from_slice(&SystemClock.now().millis().to_be_bytes()[2..]);
        let dossier = self.named(id);
        fs::create_dir(&dossier.path)?;
        dossier.save(record)?;
        File::open(&self.0)?.sync_all().map(|()| dossier)
    }

    /// It may not exist.
    pub(crate) fn named(&self, id: Uid) -> Dossier {
        Dossier { id, path: self.0.join(id.to_string()) }
    }

    pub(crate) fn all(&self) -> io::Result<impl Iterator<Item = io::Result<Dossier>>> {
        let dossier =
            |entry: fs::DirEntry| Some(self.named(entry.file_name().to_str()?.parse().ok()?));
        Ok(fs::read_dir(&self.0)?.filter_map(move |entry| entry.map(dossier).transpose()))
    }
}

impl Dossier {
    pub(crate) fn load<T: DeserializeOwned>(&self) -> io::Result<Option<T>> {
        let bytes = present(fs::read(self.path.join(RECORD)))?;
        Ok(bytes.map(|it| serde_json::from_slice(&it)).transpose()?)
    }

    pub(crate) fn save(&self, record: &impl Serialize) -> io::Result<()> {
        replace(&self.path.join(RECORD), &serde_json::to_vec(record)?)
    }

    /// Waits until no other request has it, and counts as a sign of life. Absent if it is gone.
    pub(crate) fn lock(&self) -> io::Result<Option<File>> {
        let Some(folder) = present(File::open(&self.path))? else { return Ok(None) };
        folder.lock()?;
        folder.set_modified(SystemTime::now()).map(|()| Some(folder))
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        // With its record it ends. If a part is just being added, the sweeper gets the rest.
        present(fs::remove_file(self.path.join(RECORD)))?;
        match present(fs::remove_dir_all(&self.path)) {
            Err(error) if error.kind() != ErrorKind::DirectoryNotEmpty => Err(error),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_was_left_long_ago_and_is_not_in_use_is_swept_away() {
        let folder = tempfile::tempdir().unwrap();
        let (state, hour) = (State::open(folder.path()).unwrap(), Duration::from_secs(3600));
        let [left, busy, fresh] = [(); 3].map(|()| state.uploads.add(&1).unwrap());
        let _busy = busy.lock().unwrap();
        for dossier in [&left, &busy] {
            File::open(&dossier.path).unwrap().set_modified(SystemTime::now() - 2 * hour).unwrap();
        }
        state.sweep(hour).unwrap();
        assert_eq!([left, busy, fresh].map(|it| it.load().unwrap()), [None, Some(1), Some(1)]);

        fs::write(folder.path().join("format"), "2\n").unwrap();
        assert!(State::open(folder.path()).is_err_and(|it| it.to_string().contains("newer")));
    }
}
