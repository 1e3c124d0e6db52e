//! From paths to files.

use std::collections::BTreeMap;

use tapestead_common::Name;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::FileDetail;

use crate::archive::Archive;
use crate::error::{Code, Result};
use crate::exchange::decoded;

/// A path's file, or why it has none.
pub(super) type Found = Result<FileDetail, String>;

/// Repeated slashes count as one.
pub(super) fn collapse(path: &str) -> String {
    let mut collapsed = Vec::from_iter(path.chars());
    collapsed.dedup_by(|a, b| (*a, *b) == ('/', '/'));
    String::from_iter(collapsed)
}

pub(super) fn name(path: &str) -> Result<Name> {
    let parts = path.strip_prefix('/').unwrap_or(path).split_once('/');
    let parts = parts.filter(|(scope, rest)| !scope.contains(':') && !rest.is_empty());
    let (scope, rest) =
        parts.ok_or_else(|| Code::InvalidArgument.because("a file's path is /<scope>/<name>"))?;
    format!("{scope}:{rest}").parse().map_err(|error| Code::InvalidArgument.because(error))
}

/// Each path once, with its slashes collapsed. One that is refused does not fail the others.
pub(super) fn resolve(archive: &Archive, paths: &[String]) -> Result<BTreeMap<String, Found>> {
    let paths = paths.iter().map(|path| collapse(path));
    let mut found = look_up(archive, paths.map(|path| (path.clone(), path)))?;
    // gfal2 sends the path of an address as it stands there.
    let missing = found.iter().filter(|(path, found)| found.is_err() && path.contains('%'));
    let again =
        Vec::from_iter(missing.filter_map(|(path, _)| Some((path.clone(), decoded(path).ok()?))));
    found.extend(look_up(archive, again.into_iter())?.into_iter().filter(|it| it.1.is_ok()));
    Ok(found)
}

/// For pairs of a path as it is to be shown, and as it is meant.
fn look_up(
    archive: &Archive,
    paths: impl Iterator<Item = (String, String)>,
) -> Result<BTreeMap<String, Found>> {
    let (mut found, mut scopes) = (BTreeMap::new(), BTreeMap::<_, Vec<_>>::new());
    for (shown, meant) in paths {
        match name(&meant) {
            Ok(name) => scopes.entry(name.scope().to_owned()).or_default().push((shown, name)),
            Err(error) => drop(found.insert(shown, Err(error.message))),
        }
    }
    for batch in scopes.values().flat_map(|it| it.chunks(BATCH_FILES)) {
        let details = match archive.look_up(batch.iter().map(|it| it.1.clone()).collect()) {
            Ok(details) => {
                details.into_iter().map(|it| it.ok_or("there is no such file".into())).collect()
            }
            Err(error) if error.code == Code::AccessDenied => vec![Err(error.message); batch.len()],
            Err(error) => return Err(error),
        };
        found.extend(batch.iter().map(|it| it.0.clone()).zip(details));
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_path_stands_for_a_name_in_its_first_folder_or_for_none(path in "/[ab/:é.]{0,10}") {
            let path = collapse(&path);
            prop_assert!(!path.contains("//"));
            if let Ok(name) = name(&path) {
                prop_assert_eq!(format!("/{}/{}", name.scope(), name.in_scope()), path);
            }
        }
    }
}
