//! The real clock, the real source of randomness, and a lock on a folder.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use crate::{Clock, Entropy, Time};

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Time {
        Time::UNIX_EPOCH.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }
}

pub struct SystemEntropy;

impl Entropy for SystemEntropy {
    fn fill(&self, bytes: &mut [u8]) -> io::Result<()> {
        Ok(getrandom::fill(bytes)?)
    }
}

/// Keeps a second process out of a folder. The kernel lets go when its holder dies.
pub struct DirectoryLock {
    _file: File,
}

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("{0} is in use by another Tapestead process; stop that one first")]
    Taken(PathBuf),
    #[error("cannot use the folder {0}")]
    Io(PathBuf, #[source] io::Error),
}

impl DirectoryLock {
    /// A predecessor that was just killed may still be on its way out.
    const PATIENCE: Duration = Duration::from_secs(3);
    pub const FILE_NAME: &str = "lock";

    /// Makes the folder if it does not exist.
    pub fn take(folder: &Path) -> Result<Self, LockError> {
        let failed = |error| LockError::Io(folder.to_owned(), error);
        std::fs::create_dir_all(folder).map_err(failed)?;
        let path = folder.join(Self::FILE_NAME);
        let file = File::options().create(true).append(true).open(path).map_err(failed)?;
        let started = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Self { _file: file }),
                Err(TryLockError::Error(error)) => return Err(failed(error)),
                Err(TryLockError::WouldBlock) if started.elapsed() > Self::PATIENCE => {
                    return Err(LockError::Taken(folder.to_owned()));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(50)),
            }
        }
    }
}
