//! Lists from a spreadsheet: CSV or TSV, with a header or with just two columns.

use std::cmp::Reverse;

use super::digests::{Algorithm, Stated};
use super::sums::has_digest;
use super::{Flaw, Parsed, Written, flaw};

const DELIMITERS: [u8; 4] = *b"\t;,|";
/// How far down a header may be.
const MOST_TITLE_ROWS: usize = 50;
/// What a column of paths may be called. One of the first kind is taken before one of the second.
const PATHS: [&[&str]; 2] = [
    &["path", "filepath", "relativepath", "relpath", "fullpath", "fullname"],
    &["file", "files", "filename", "name", "names"],
];
/// Besides an algorithm's name, or after it.
const DIGESTS: [&str; 6] = ["checksum", "hash", "digest", "sum", "hashvalue", "fixity"];

type Record = (u64, Vec<String>);

/// Those that have something in them.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Record> {
    let mut builder = csv::ReaderBuilder::new();
    let reader =
        builder.has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes());
    // Text that is in memory and is UTF-8 gives no error.
    let all = reader.into_records().flatten().map(move |record| {
        // A position is before the empty lines that were passed over.
        let (line, start) = record.position().map_or((0, 0), |it| (it.line(), it.byte() as usize));
        let empty = text
            .as_bytes()
            .get(start..)
            .unwrap_or_default()
            .iter()
            .take_while(|&&it| it == b'\n')
            .count();
        (line + empty as u64, Vec::from_iter(record.iter().map(str::to_owned)))
    });
    all.filter(|it| it.1.iter().any(|cell| !cell.trim().is_empty()))
}

struct Columns {
    path: usize,
    digests: Vec<(usize, Option<Algorithm>)>,
    /// How many the header has.
    count: usize,
}

/// Absent if the record is no header.
fn columns((line, cells): &Record, needs_digests: bool) -> Option<Result<Columns, Flaw>> {
    let plain = |cell: &String| cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let names = Vec::from_iter(cells.iter().map(plain));
    let digest = |(column, name): (usize, &String)| {
        let bare = DIGESTS
            .iter()
            .find_map(|it| name.strip_suffix(it).or(name.strip_prefix(it)))
            .unwrap_or(name);
        let algorithm = Algorithm::named(bare);
        (algorithm.is_some() || DIGESTS.contains(&name.as_str())).then_some((column, algorithm))
    };
    let digests =
        Vec::from_iter(names.iter().enumerate().filter_map(digest).filter(|_| needs_digests));
    let called = |kind: &[&str]| {
        Vec::from_iter((0..names.len()).filter(|&it| kind.contains(&names[it].as_str())))
    };
    let paths = PATHS.into_iter().map(called).find(|it| !it.is_empty());
    let others = || {
        Vec::from_iter(
            (0..names.len())
                .filter(|&it| !names[it].is_empty() && digests.iter().all(|d| d.0 != it)),
        )
    };
    let paths = match paths {
        _ if needs_digests && (digests.is_empty() || others().is_empty()) => return None,
        None if needs_digests && !cells.iter().any(|it| has_digest(it)) => others(),
        paths => paths?,
    };
    Some(match paths[..] {
        [path] => Ok(Columns { path, digests, count: cells.len() }),
        _ => {
            let names = Vec::from_iter(paths.iter().map(|&it| cells[it].trim())).join(", ");
            Err(flaw(
                *line,
                format_args!(
                    "the paths could be in any of the columns {names}; call one of them `path`"
                ),
            ))
        }
    })
}

fn row((line, cells): Record, columns: &Columns) -> Result<Written, Flaw> {
    let cell = |column: usize| cells.get(column).map_or("", String::as_str);
    // In a list of names, any line could be a row.
    let is_row = |text| columns.digests.is_empty() || has_digest(text);
    if cells.iter().any(|it| it.contains('\n') && is_row(it)) {
        return Err(flaw(line, "a quotation mark is not closed, and takes in the next rows"));
    } else if cells.iter().skip(columns.count).any(|it| !it.trim().is_empty()) {
        return Err(flaw(
            line,
            "it has more cells than the first row; put quotation marks round a path that has the separator",
        ));
    } else if cell(columns.path).trim().is_empty() {
        return Err(flaw(line, "it has no path"));
    }
    let filled = columns.digests.iter().filter(|it| !cell(it.0).trim().is_empty());
    let digests = filled.map(|&(column, named)| {
        Stated::parse(cell(column), named).map_err(|cause| flaw(line, cause))
    });
    match digests.collect::<Result<Vec<_>, _>>()? {
        digests if digests.is_empty() && !columns.digests.is_empty() => {
            Err(flaw(line, "it has no digest"))
        }
        digests => Ok(Written { line, path: cell(columns.path).into(), digests }),
    }
}

/// Absent if it has no header.
pub(super) fn with_header(text: &str, needs_digests: bool) -> Option<Result<Parsed, Flaw>> {
    let header = |delimiter| {
        let above = records(text, delimiter)
            .take(MOST_TITLE_ROWS)
            .take_while(|it| !it.1.iter().any(|it| has_digest(it)));
        let mut headers = above.enumerate().filter(|it| columns(&it.1, needs_digests).is_some());
        // A title may name an algorithm too.
        let (place, header) = if needs_digests { headers.last() } else { headers.next() }?;
        // A plain list of names may have a file that is called `name`.
        (needs_digests || place == 0 || header.1.len() > 1).then_some((delimiter, place, header))
    };
    let found = DELIMITERS.into_iter().filter_map(header);
    let (delimiter, place, header) = found.min_by_key(|(_, place, (line, cells))| {
        (Reverse((needs_digests.then_some(*line), cells.len())), *place)
    })?;
    Some(columns(&header, needs_digests)?.and_then(|columns| {
        let mut records = records(text, delimiter);
        let mut titles = Vec::from_iter(records.by_ref().take(place).map(|it| it.0));
        // One word alone might have been a name.
        titles.extend((header.1.len() == 1).then_some(header.0));
        let rows = records.filter(|it| it.1 != header.1).map(|record| row(record, &columns));
        Ok((rows.collect::<Result<_, _>>()?, titles))
    }))
}

pub(super) fn without_header(text: &str) -> Result<Parsed, Flaw> {
    let is_digest = |cell: &String| Stated::parse(cell, None).is_ok();
    let first = |delimiter| {
        let (place, record) = records(text, delimiter)
            .enumerate()
            .take(MOST_TITLE_ROWS)
            .find(|it| it.1.1.iter().any(is_digest))?;
        (record.1.len() > 1).then_some((delimiter, place, record))
    };
    let unknown = || {
        flaw(
            1,
            "it is neither a list of digests and paths, nor a table with the columns `path` and `sha256` or `md5`",
        )
    };
    let (delimiter, place, (line, cells)) =
        DELIMITERS.into_iter().find_map(first).ok_or_else(unknown)?;
    let filled = (0..cells.len()).filter(|&it| !cells[it].trim().is_empty());
    let (digests, others): (Vec<_>, Vec<_>) = filled.partition(|&it| is_digest(&cells[it]));
    let [path] = others[..] else {
        return Err(flaw(
            line,
            "it is unclear which column has the paths; add a header that calls it `path`, and the digests `sha256` or `md5`",
        ));
    };
    let columns = Columns {
        path,
        digests: digests.into_iter().map(|it| (it, None)).collect(),
        count: cells.len(),
    };
    let is_title = |(index, record): &(usize, Record)| {
        *index < place && !record.1.iter().any(|it| has_digest(it) || it.contains("E+"))
    };
    let (titles, rows): (Vec<_>, Vec<_>) = records(text, delimiter).enumerate().partition(is_title);
    let rows = rows.into_iter().map(|it| row(it.1, &columns)).collect::<Result<_, _>>()?;
    Ok((rows, titles.into_iter().map(|it| it.1.0).collect()))
}
