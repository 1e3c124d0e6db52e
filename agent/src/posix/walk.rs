//! The plain files of a tree, in the order of their paths' bytes. No link is followed.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::files::Facts;
use super::{as_path, present};
use crate::driver::{BY_ID, HOME, Listed};

fn listed(place: Vec<u8>, metadata: &Metadata) -> Listed {
    let Facts { size, mtime, .. } = metadata.into();
    Listed { place, size, mtime }
}

/// Memory grows with the largest folder, and not with the tree.
pub(super) fn walk(
    root: &Path,
    prefix: &[u8],
    after: &[u8],
    each: &mut dyn FnMut(Listed) -> io::Result<()>,
) -> io::Result<()> {
    // Last first. A folder ends in a slash, and so sorts as its files do.
    let mut ahead = entries(root, b"", prefix, after)?;
    while let Some(entry) = ahead.pop() {
        if entry.place.ends_with(b"/") {
            ahead.extend(present(entries(root, &entry.place, prefix, after))?.unwrap_or_default());
        } else {
            each(entry)?;
        }
    }
    Ok(())
}

fn is_wanted(place: &[u8], prefix: &[u8], after: &[u8]) -> bool {
    let leads_to = |other: &[u8]| place.ends_with(b"/") && other.starts_with(place);
    let is_ours = place.starts_with(HOME.as_bytes())
        && !place.starts_with(BY_ID.as_bytes())
        && !leads_to(BY_ID.as_bytes());
    (place.starts_with(prefix) || leads_to(prefix))
        && (place > after || leads_to(after))
        && !is_ours
        && place != b"lost+found/"
}

fn entries(root: &Path, folder: &[u8], prefix: &[u8], after: &[u8]) -> io::Result<Vec<Listed>> {
    let (path, mut found) = (root.join(as_path(folder)), Vec::new());
    let named =
        |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
    for entry in fs::read_dir(&path).map_err(named)? {
        let entry = entry.map_err(named)?;
        let Some(kind) = present(entry.file_type())?.filter(|it| it.is_dir() || it.is_file())
        else {
            continue;
        };
        let place = [folder, &entry.file_name().into_vec(), if kind.is_dir() { b"/" } else { b"" }]
            .concat();
        if is_wanted(&place, prefix, after) {
            found.extend(present(entry.metadata()).map_err(named)?.map(|it| listed(place, &it)));
        }
    }
    found.sort_unstable_by(|a, b| b.place.cmp(&a.place));
    Ok(found)
}
