//! The files that `get --from` names.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use tapestead_common::Name;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::link::LinkError;
use tapestead_common::wire::{FileDetail, FileInfo, Lookup, NameInfo, ProblemCode};

use crate::client::Client;
use crate::lists::{self, Purpose, Row};
use crate::progress::Progress;

/// Each once. A row that stands for nothing fails, by its line. One for a dataset stands for its files.
pub(super) fn files(
    list: &Path,
    base: Option<&Name>,
    client: &Client,
    progress: &Progress,
) -> Result<Vec<FileInfo>> {
    let names = |spelling: &str| {
        let within = base.and_then(|base| base.join(spelling).ok());
        within.into_iter().chain(
            spelling
                .parse::<Name>()
                .ok()
                .filter(|it| base.is_none_or(|base| base.scope() == it.scope())),
        )
    };
    let mut files = BTreeMap::new();
    // A row has up to twelve spellings, and each of them two names.
    for rows in lists::read(list, Purpose::Names)?.chunks(BATCH_FILES / 24) {
        let asked = rows.iter().flat_map(|row| &row.spellings).flat_map(|it| names(it)).collect();
        let found: Vec<Option<FileDetail>> =
            client.post("/v1/lookups", &Lookup { names: asked })?;
        let found = BTreeMap::from_iter(
            found.into_iter().flatten().map(|it| (it.file.name.clone(), it.file)),
        );
        for row in rows {
            let meant = match row.resolve(|it| names(it).find_map(|name| found.get(&name)))? {
                Some((_, file)) => Some(vec![file.clone()]),
                None => collection(row, names, client)?,
            };
            if meant.is_none() {
                let hint = if base.is_none() && !row.path().contains(':') {
                    "; write it as SCOPE:NAME, or name its dataset before DEST"
                } else {
                    ""
                };
                progress.fail(
                    format_args!("{}, line {}: {}", list.display(), row.line, row.path()),
                    format_args!("there is no such file or dataset{hint}"),
                );
            }
            files.extend(meant.into_iter().flatten().map(|it| (it.name.clone(), it)));
        }
    }
    Ok(files.into_values().collect())
}

fn collection<N: Iterator<Item = Name>>(
    row: &Row,
    names: impl Fn(&str) -> N,
    client: &Client,
) -> Result<Option<Vec<FileInfo>>> {
    for name in row.spellings.iter().flat_map(|it| names(it)) {
        let members = client.list("/v1/names", [("name", name.as_str()), ("files", "true")]);
        match members
            .filter_map(|it| it.map(NameInfo::into_file).transpose())
            .collect::<Result<_>>()
        {
            Err(error)
                if error.downcast_ref().and_then(LinkError::code)
                    == Some(ProblemCode::NotFound) => {}
            result => return result.map(Some),
        }
    }
    Ok(None)
}
