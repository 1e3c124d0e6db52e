//! Lists with one file on each line: as `sha256sum` and its kin write them, or only names.

use super::digests::{Algorithm, Stated};
use super::{Flaw, Parsed, Written, flaw};

fn lines(text: &str) -> impl Iterator<Item = (u64, &str)> {
    (1..).zip(text.split('\n')).filter(|it| !it.1.trim().is_empty())
}

/// GNU's tools put a backslash before a line whose name has one, or a line break.
fn unescaped(path: &str) -> String {
    let parts = path.split("\\\\").map(|it| it.replace("\\n", "\n").replace("\\r", "\r"));
    Vec::from_iter(parts).join("\\")
}

/// `SHA256 (path) = digest`, which OpenSSL writes with fewer spaces.
fn bsd(line: &str) -> Option<(&str, &str, Option<Algorithm>)> {
    let (name, rest) = line.split_once('(')?;
    let (path, digest) = rest.rsplit_once(')')?;
    Some((path, digest.trim_start().strip_prefix('=')?, Some(Algorithm::named(name)?)))
}

/// `digest  path`, with `*` for the second space or with only one.
fn gnu(line: &str) -> Option<(&str, &str, Option<Algorithm>)> {
    let (digest, path) =
        line.split_once(' ').filter(|it| !it.0.contains([',', ';', '\t', '|', '"']))?;
    Some((path.strip_prefix([' ', '*']).unwrap_or(path), digest, None))
}

fn row(line: u64, text: &str) -> Result<Written, Flaw> {
    let (is_escaped, text) =
        text.trim_start().strip_prefix('\\').map_or((false, text.trim_start()), |it| (true, it));
    let parts = bsd(text).or_else(|| gnu(text)).filter(|it| !it.0.is_empty());
    let (path, digest, named) =
        parts.ok_or_else(|| flaw(line, "it is not a digest and a path, as the other lines are"))?;
    let digests = vec![Stated::parse(digest, named).map_err(|cause| flaw(line, cause))?];
    Ok(Written { line, path: if is_escaped { unescaped(path) } else { path.into() }, digests })
}

pub(super) fn is_list(text: &str) -> bool {
    lines(text).any(|(line, text)| row(line, text).is_ok())
}

/// Whether some text has what is a digest, or was one before it was damaged.
pub(super) fn has_digest(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_hexdigit()).any(|it| it.len() >= 16)
}

pub(super) fn parse(text: &str) -> Result<Parsed, Flaw> {
    let (mut rows, mut titles) = (Vec::new(), Vec::new());
    for (line, text) in lines(text) {
        match row(line, text) {
            Ok(row) => rows.push(row),
            Err(_)
                if text.trim_start().starts_with('#') || (rows.is_empty() && !has_digest(text)) =>
            {
                titles.push(line)
            }
            Err(flaw) => return Err(flaw),
        }
    }
    Ok((rows, titles))
}

pub(super) fn names(text: &str) -> Vec<Written> {
    // A spreadsheet puts quotes round a cell that has a comma.
    let bare = |text: &str| match text.strip_prefix('"').and_then(|it| it.strip_suffix('"')) {
        Some(quoted) => quoted.replace("\"\"", "\""),
        None => text.to_owned(),
    };
    let rows =
        lines(text).map(|(line, text)| Written { line, path: bare(text), digests: Vec::new() });
    rows.filter(|it| !it.path.is_empty()).collect()
}
