//! The lists that people bring: of checksums and of names, as programs and spreadsheets save them.
//!
//! A row is read, or is named with its line. One that makes no sense stops the command before it begins.

pub(crate) mod bag;
pub(crate) mod check;
pub(crate) mod digests;
mod sums;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::path::Path;

use anyhow::{Context, Result};
use digests::Stated;
use tapestead_common::units::show_size;
use unicode_normalization::UnicodeNormalization;

use crate::exit::Usage;
use crate::output::note;

/// A list is held in memory. This is about two million rows.
const LARGEST_BYTES: u64 = 256 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Row {
    pub line: u64,
    /// What its path may stand for, the most literal first. It has at least one.
    pub spellings: Vec<String>,
    pub digests: Vec<Stated>,
}

/// A row's path as it is written.
struct Written {
    line: u64,
    path: String,
    digests: Vec<Stated>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
struct Flaw {
    line: u64,
    cause: String,
}

fn flaw(line: u64, cause: impl ToString) -> Flaw {
    Flaw { line, cause: cause.to_string() }
}

#[derive(Clone, Copy)]
pub(crate) enum Purpose<'a> {
    /// With the start of the paths that is to be left out.
    Checksums(Option<&'a str>),
    Names,
}

/// Its rows, and the lines that were taken for a title.
type Parsed = (Vec<Written>, Vec<u64>);

impl Row {
    pub(crate) fn path(&self) -> &str {
        self.spellings.first().map_or("", String::as_str)
    }

    /// The one thing that it stands for.
    pub(crate) fn resolve<T>(
        &self,
        find: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<(&str, T)>, Usage> {
        let mut found = self.spellings.iter().filter_map(|it| Some((it.as_str(), find(it)?)));
        match (found.next(), found.next()) {
            // A name that is there exactly as it is written is meant.
            (Some(first), Some(second)) if first.0 != self.path() => Err(Usage(format!(
                "line {}: the path could be {} or {}; write it exactly",
                self.line, first.0, second.0
            ))),
            (first, _) => Ok(first),
        }
    }
}

fn is_absolute(path: &str) -> bool {
    path.starts_with('/')
        || matches!(path.as_bytes(), [letter, b':', b'/', ..] if letter.is_ascii_alphabetic())
}

/// With no `./`, and none of `strip`. Absent if it is not relative then.
fn relative(path: &str, strip: Option<&str>) -> Option<String> {
    let strip = strip.map(|it| format!("{}/", it.replace('\\', "/").trim_end_matches('/')));
    let start =
        strip.filter(|it| path.get(..it.len()).is_some_and(|start| start.eq_ignore_ascii_case(it)));
    let mut path = &path[start.map_or(0, |it| it.len())..];
    while let Some(rest) = path.strip_prefix("./") {
        path = rest.trim_start_matches('/');
    }
    (!is_absolute(path)).then(|| path.to_owned())
}

fn spell(
    Written { line, path, digests }: Written,
    text: &text::Text,
    purpose: Purpose<'_>,
) -> Result<Row, Flaw> {
    let strip = if let Purpose::Checksums(strip) = purpose { strip } else { None };
    let (mut spellings, windows) = (Vec::new(), path.trim().replace('\\', "/"));
    if relative(&windows, strip).is_none() {
        return Err(flaw(
            line,
            match purpose {
                Purpose::Checksums(_) => format!(
                    "{path} is an absolute path; say with --strip where the dataset's folder is"
                ),
                Purpose::Names => format!("{path} is an absolute path, and no name"),
            },
        ));
    }
    for form in [path.clone(), path.trim().to_owned(), windows] {
        // macOS writes a letter and its accent apart.
        let accents = [form.nfc().collect(), form.nfd().collect()];
        for spelling in [form.clone()].into_iter().chain(text.as_raw(&form)).chain(accents) {
            spellings.extend(relative(&spelling, strip).filter(|it| !spellings.contains(it)));
        }
    }
    Ok(Row { line, spellings, digests })
}

fn parse(bytes: &[u8], purpose: Purpose<'_>) -> Result<(Vec<Row>, Vec<u64>), Flaw> {
    let text = text::Text::decode(bytes)?;
    let needs_digests = matches!(purpose, Purpose::Checksums(_));
    let (written, titles) = match table::with_header(&text.text, needs_digests) {
        Some(Ok(parsed)) => parsed,
        _ if sums::is_list(&text.text) => sums::parse(&text.text)?,
        Some(Err(flaw)) => return Err(flaw),
        None if needs_digests => table::without_header(&text.text)?,
        None => (sums::names(&text.text), Vec::new()),
    };
    if written.is_empty() {
        return Err(flaw(1, "the list has no rows"));
    }
    Ok((written.into_iter().map(|it| spell(it, &text, purpose)).collect::<Result<_, _>>()?, titles))
}

fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST_BYTES).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 == LARGEST_BYTES {
        return Err(Usage(format!(
            "{} is over {}; split it",
            path.display(),
            show_size(LARGEST_BYTES)
        ))
        .into());
    }
    Ok(bytes)
}

pub(crate) fn read(path: &Path, purpose: Purpose<'_>) -> Result<Vec<Row>> {
    let parsed = parse(&read_bytes(path)?, purpose);
    let (rows, titles) =
        parsed.map_err(|flaw| Usage(format!("cannot use {}: {flaw}", path.display())))?;
    if !titles.is_empty() {
        note(format_args!(
            "{}: taken for a title, a header or a comment: line {}",
            path.display(),
            crate::output::joined(titles)
        ));
    }
    Ok(rows)
}
