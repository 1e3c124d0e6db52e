//! `verify`: the archive against a list of checksums.
//!
//! A SHA-256 is compared with the catalogue's, which audits hold the copies to. For any other
//! digest the file is read, from tape if need be.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::Mutex;

use anyhow::{Result, bail};
use serde_json::json;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::stream::{ReceiveError, Receiver};
use tapestead_common::units::show_count;
use tapestead_common::wire::{FileDetail, FileInfo, Lookup, NameInfo, Reach};
use tapestead_common::worker::lock;
use tapestead_common::{Kind, Name, Selector};

use crate::arguments::Verify;
use crate::client::Client;
use crate::exit::Difference;
use crate::get::fetch::{Fetcher, Sink};
use crate::lists::digests::{Actual, Algorithm, Hashers};
use crate::lists::{self, Purpose, Row};
use crate::output::{Output, note};
use crate::progress::Progress;

/// For each file that is listed, its rows.
type Listed<'a> = BTreeMap<Name, (&'a FileInfo, Vec<&'a Row>)>;

struct Hashing<'a> {
    listed: &'a Listed<'a>,
    results: &'a Mutex<BTreeMap<Name, Actual>>,
}

impl Sink for Hashing<'_> {
    fn receive(
        &mut self,
        file: &FileInfo,
        _: u64,
        stream: &mut Receiver<impl Read>,
        mut counted: impl FnMut(u64),
    ) -> Result<(), ReceiveError> {
        let rows = self.listed.get(&file.name).into_iter().flat_map(|it| &it.1);
        let mut hashers = Hashers::new(rows.flat_map(|it| &it.digests));
        stream.data_into(file.stat.size, |bytes| {
            counted(bytes.len() as u64);
            hashers.write_all(bytes)
        })?;
        let actual = Some(hashers.finish()).filter(|it| it.sha256() == file.sha256);
        lock(self.results).insert(file.name.clone(), actual.ok_or(ReceiveError::Digest)?);
        Ok(())
    }
}

/// The files that some row may mean, by their paths, and how many others there are.
fn candidates(
    selector: &Selector,
    rows: &[Row],
    client: &Client,
) -> Result<(BTreeMap<String, FileInfo>, u64)> {
    let spellings = std::collections::BTreeSet::from_iter(
        rows.iter().flat_map(|it| &it.spellings).map(String::as_str),
    );
    let (name, mut files, mut others) = (selector.to_string(), BTreeMap::new(), 0);
    for info in client.list::<NameInfo>("/v1/names", [("name", name.as_str()), ("files", "true")]) {
        let Some(file) = info?.into_file().filter(|it| it.stat.kind != Kind::Folder) else {
            continue;
        };
        let path = match selector {
            Selector::Name(name) if *name == file.name => {
                name.in_scope().rsplit('/').next().unwrap_or_default()
            }
            Selector::Name(dataset) => file.name.relative_to(dataset),
            Selector::Scope(_) => file.name.in_scope(),
        };
        match spellings.contains(path) {
            true => drop(files.insert(path.to_owned(), file)),
            false => others += 1,
        }
    }
    Ok((files, others))
}

fn lost(listed: &Listed<'_>, client: &Client) -> Result<Vec<Name>> {
    let mut lost = Vec::new();
    for names in Vec::from_iter(listed.keys().cloned()).chunks(BATCH_FILES) {
        let details: Vec<Option<FileDetail>> =
            client.post("/v1/lookups", &Lookup { names: names.into() })?;
        let is_lost =
            |it: &FileDetail| (it.locality.disk, it.locality.tape) == (Reach::None, Reach::None);
        lost.extend(details.into_iter().flatten().filter(is_lost).map(|it| it.file.name));
    }
    Ok(lost)
}

pub(super) fn run(arguments: &Verify, client: &Client, output: Output) -> Result<()> {
    let rows = lists::read(&arguments.manifest, Purpose::Checksums(arguments.strip.as_deref()))?;
    let (files, unlisted) = candidates(&arguments.name, &rows, client)?;
    let meant = rows
        .iter()
        .map(|row| Ok((row, row.resolve(|it| files.get(it))?.map(|it| it.1))))
        .collect::<Result<Vec<_>>>()?;
    let mut listed = Listed::new();
    for (row, file) in meant.iter().filter_map(|it| Some((it.0, it.1?))) {
        listed.entry(file.name.clone()).or_insert((file, Vec::new())).1.push(row);
    }
    let (lost, results) = (lost(&listed, client)?, Mutex::default());
    let must_be_read = |row: &&Row| row.digests.iter().any(|it| it.algorithm != Algorithm::Sha256);
    let to_read = || {
        listed
            .values()
            .filter(|it| it.1.iter().any(must_be_read) && lost.binary_search(&it.0.name).is_err())
            .map(|it| it.0)
    };
    let fetcher = Fetcher::new(client, None, &arguments.requester, Progress::new("verify", "file"));
    fetcher.progress.expect(to_read().count() as u64, to_read().map(|it| it.stat.size).sum());
    fetcher.fetch_all(to_read().cloned().map(Ok), Ok, || Hashing {
        listed: &listed,
        results: &results,
    })?;
    fetcher.finish();

    let (results, mut counts) = (lock(&results), BTreeMap::<_, u64>::new());
    for (row, file) in meant {
        let (result, reason) = match file {
            None => ("missing", Some(format!("{} has no such file", arguments.name))),
            Some(file) if lost.binary_search(&file.name).is_ok() => {
                ("lost", Some("it has no good copy".into()))
            }
            Some(file) if file.stat.kind == Kind::Link => {
                ("mismatch", Some("it is a link, and not what that leads to".into()))
            }
            Some(file) if must_be_read(&row) && !results.contains_key(&file.name) => {
                ("unread", Some("it cannot be read just now".into()))
            }
            Some(file) => {
                let difference = results
                    .get(&file.name)
                    .unwrap_or(&Actual::only(file.sha256))
                    .difference(&row.digests);
                (if difference.is_some() { "mismatch" } else { "ok" }, difference)
            }
        };
        *counts.entry(result).or_default() += 1;
        if output.json || reason.is_some() {
            let value = json!({ "line": row.line, "path": row.path(), "name": file.map(|it| &it.name), "result": result, "reason": reason });
            output.result(
                &value,
                format_args!("line {}: {}: {}", row.line, row.path(), reason.unwrap_or_default()),
            )?;
        }
    }
    if unlisted > 0 {
        note(format_args!(
            "{} has {} that the list does not",
            arguments.name,
            show_count(unlisted, "file")
        ));
    }
    let summary = format!(
        "{}: {}",
        show_count(rows.len() as u64, "row"),
        crate::output::joined(counts.iter().map(|it| format!("{} {}", it.1, it.0)))
    );
    match counts.keys().filter(|&&it| it != "ok").min() {
        None => output.line(summary),
        Some(&"unread") => bail!(summary),
        Some(_) => bail!(Difference(summary)),
    }
}
