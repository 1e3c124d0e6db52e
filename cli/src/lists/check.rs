//! Local files against the rows of a list.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{fs, io};

use anyhow::Result;
use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::worker::lock;
use tapestead_common::{Digest, Name};

use super::Row;
use super::digests::{Actual, Hashers};
use crate::progress::Progress;
use crate::workers::for_each;

#[derive(Default)]
pub(crate) struct Checked {
    /// Of each file that is listed: its SHA-256, unless it does not match.
    pub files: BTreeMap<PathBuf, Option<Digest>>,
    /// Each has been named.
    pub differences: u64,
}

pub(super) fn below(root: &Path, relative: &str) -> Option<PathBuf> {
    Some(root.join(OsStr::from_bytes(&Name::plain_path(relative)?)))
}

pub(super) fn read(path: &Path, mut hashers: Hashers) -> io::Result<Actual> {
    match fs::symlink_metadata(path)?.file_type() {
        kind if kind.is_file() => {}
        kind if kind.is_symlink() => {
            return Err(io::Error::other(
                "it is a link, and what it leads to would not be stored under its name",
            ));
        }
        _ => return Err(io::Error::other("it is not a file")),
    }
    io::copy(&mut io::BufReader::with_capacity(CHUNK_BYTES, fs::File::open(path)?), &mut hashers)?;
    Ok(hashers.finish())
}

/// Reads each listed file once. The rows come with the names of their lists. `root` may be one file.
pub(crate) fn check(root: &Path, rows: &[(&str, Row)]) -> Result<Checked> {
    let (progress, mut listed) = (Progress::new("check", "file"), BTreeMap::<_, Vec<_>>::new());
    let find = |spelling: &str| match root.is_dir() {
        true => below(root, spelling).filter(|it| it.symlink_metadata().is_ok()),
        false => Some(root.to_owned())
            .filter(|it| below(Path::new(""), spelling).is_some_and(|path| it.ends_with(path))),
    };
    for (list, row) in rows {
        match row.resolve(find)? {
            Some((_, path)) => listed.entry(path).or_default().push((list, row)),
            // A list for a whole folder serves for one of its files.
            None if !root.is_dir() => {}
            None => progress.fail(
                format_args!("{list}, line {}: {}", row.line, row.path()),
                "there is no such file",
            ),
        }
    }
    if !root.is_dir() && listed.is_empty() {
        progress.fail(root.display(), "the list does not have it");
        return Ok(Checked {
            files: [(root.to_owned(), None)].into(),
            differences: progress.finish(),
        });
    }
    progress.expect(
        listed.len() as u64,
        listed.keys().filter_map(|it| it.metadata().ok()).map(|it| it.len()).sum(),
    );
    let files = Mutex::new(BTreeMap::new());
    for_each(listed.into_iter().map(Ok), |(path, rows)| {
        let mut folders =
            path.ancestors().skip(1).take_while(|it| it.starts_with(root) && *it != root);
        let actual = match folders.any(Path::is_symlink) {
            true => {
                Err(io::Error::other("it is behind a link to a folder, and would not be stored"))
            }
            false => read(&path, Hashers::new(rows.iter().flat_map(|it| &it.1.digests))),
        };
        let mut sha256 = actual.as_ref().ok().map(Actual::sha256);
        for (list, row) in rows {
            if let Some(difference) = actual
                .as_ref()
                .map_or_else(|it| Some(it.to_string()), |it| it.difference(&row.digests))
            {
                progress
                    .fail(format_args!("{list}, line {}: {}", row.line, row.path()), difference);
                sha256 = None;
            }
        }
        progress.advance(1, path.metadata().map_or(0, |it| it.len()));
        lock(&files).insert(path, sha256);
        Ok(())
    })?;
    Ok(Checked { files: std::mem::take(&mut lock(&files)), differences: progress.finish() })
}
