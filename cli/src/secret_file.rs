//! A file that is written whole or not at all, for its owner's eyes only.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

pub(crate) struct SecretFile {
    path: PathBuf,
    file: NamedTempFile,
}

impl SecretFile {
    /// It gets the owner of any file that it replaces. Call it before making a secret that is told once.
    pub(crate) fn beside(path: &Path) -> Result<Self> {
        let begin = || -> Result<Self> {
            let path = std::fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
            let file = NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
            if let Ok(old) = path.metadata() {
                fchown(file.as_file(), Some(old.uid()), None)?;
            }
            Ok(Self { path, file })
        };
        begin().with_context(|| format!("cannot write {}", path.display()))
    }

    pub(crate) fn finish(self, text: &str) -> Result<()> {
        let Self { path, mut file } = self;
        let write = || -> Result<()> {
            file.write_all(text.as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(&path)?;
            Ok(std::fs::File::open(path.parent().unwrap_or(&path))?.sync_all()?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }
}
