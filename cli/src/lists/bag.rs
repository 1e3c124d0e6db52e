//! BagIt bags (RFC 8493): validating one, and writing the tag files of another.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};
use tapestead_common::units::show_count;
use tapestead_common::{Clock, Digest, Kind, Name, SystemClock, unescape};

use super::check::{self, Checked, below};
use super::digests::{Algorithm, Hashers, Stated};
use super::text::Text;
use super::{Row, read_bytes};
use crate::exit::Difference;
use crate::output::{note, printable};
use crate::put::walk::{Found, Local, Walk};

pub(crate) const DECLARATION: &str = "bagit.txt";
pub(crate) const PAYLOAD: &str = "data";
const INFO: &str = "bag-info.txt";
const MANIFEST: &str = "manifest-sha256.txt";

pub(crate) fn is_bag(folder: &Path) -> bool {
    folder.join(DECLARATION).is_file()
}

fn tag_file(bag: &Path, name: &str) -> Result<Text> {
    Text::decode(&read_bytes(&bag.join(name))?)
        .map_err(|flaw| Difference(format!("{name}, {flaw}")).into())
}

fn tag<'a>(text: &'a Text, label: &str) -> Option<&'a str> {
    let mut pairs = text.text.lines().filter_map(|line| line.split_once(':'));
    pairs.find(|it| it.0.trim().eq_ignore_ascii_case(label)).map(|it| it.1.trim())
}

fn manifest(bag: &Path, name: &str, algorithm: Algorithm) -> Result<Vec<Row>> {
    let text = tag_file(bag, name)?;
    let row = |(line, written): (u64, &str)| {
        let (digest, path) = written.trim_start().split_once([' ', '\t']).unwrap_or((written, ""));
        let digest = Stated::parse(digest, Some(algorithm))
            .map_err(|why| Difference(format!("{name}, line {line}: {why}")))?;
        let path =
            path.trim_start_matches([' ', '\t']).trim_start_matches('*').trim_start_matches("./");
        let path = [("%0A", "\n"), ("%0a", "\n"), ("%0D", "\r"), ("%0d", "\r")]
            .iter()
            .fold(path.to_owned(), |path, it| path.replace(it.0, it.1));
        // Only version 1.0 escapes the percent sign, and not every tool follows it.
        let mut spellings = Vec::from_iter(
            [path.replace("%25", "%"), path.clone()].into_iter().chain(text.as_raw(&path)),
        );
        spellings.dedup();
        Ok(Row { line, spellings, digests: vec![digest] })
    };
    (1..).zip(text.text.lines()).filter(|it| !it.1.trim().is_empty()).map(row).collect()
}

/// Its files and links, each with its path in the bag.
fn payload(bag: &Path) -> Result<impl Iterator<Item = Result<(String, Local)>>> {
    let root: Name = "bag:data".parse()?;
    Ok(Walk::new(&bag.join(PAYLOAD), &root).filter_map(|found| match found {
        Found::File(file) if file.stat.kind != Kind::Folder => {
            Some(Ok((file.name.in_scope().to_owned(), file)))
        }
        Found::Trouble(path, reason) => {
            Some(Err(Difference(format!("{}: {reason}", path.display())).into()))
        }
        _ => None,
    }))
}

/// Names all that is wrong with it, and fails if anything is.
pub(crate) fn validate(bag: &Path) -> Result<Checked> {
    let (declaration, mut faults) = (tag_file(bag, DECLARATION)?, 0);
    let mut fault = |message: String| {
        note(printable(message));
        faults += 1;
    };
    for label in ["BagIt-Version", "Tag-File-Character-Encoding"]
        .into_iter()
        .filter(|it| tag(&declaration, it).is_none())
    {
        fault(format!("{DECLARATION} has no {label}"));
    }
    let names = fs::read_dir(bag)?
        .map(|it| Ok(it?.file_name().to_string_lossy().into_owned()))
        .collect::<Result<BTreeSet<_>>>()?;
    let (mut rows, mut payloads) = (Vec::new(), Vec::new());
    for name in &names {
        let Some((kind @ ("" | "tag"), rest)) =
            name.strip_suffix(".txt").and_then(|it| it.split_once("manifest-"))
        else {
            continue;
        };
        let Some(algorithm) = Algorithm::named(rest) else {
            fault(format!("{name} has an algorithm that is not known here"));
            continue;
        };
        let listed = manifest(bag, name, algorithm)?;
        if kind.is_empty() {
            listed.iter().filter(|it| !it.path().starts_with("data/")).for_each(|it| {
                fault(format!("{name}, line {}: {} is not under data/", it.line, it.path()))
            });
            let exists =
                |spelling: &str| below(bag, spelling).filter(|it| it.symlink_metadata().is_ok());
            let paths = listed.iter().filter_map(|row| Some(row.resolve(exists).ok()??.1));
            payloads.push((name, BTreeSet::from_iter(paths)));
        }
        rows.extend(listed.into_iter().map(|row| (name.as_str(), row)));
    }
    if payloads.is_empty() {
        fault("it has no manifest-ALGORITHM.txt".into());
    }
    let (mut bytes, mut count) = (0, 0);
    for file in payload(bag)? {
        let (path, file) = file?;
        (bytes, count) = (bytes + file.stat.size, count + 1);
        payloads
            .iter()
            .filter(|it| !it.1.contains(&file.path))
            .for_each(|it| fault(format!("{} does not have {path}", it.0)));
    }
    let info = names.contains(INFO).then(|| tag_file(bag, INFO)).transpose()?;
    if let Some(oxum) = info
        .as_ref()
        .and_then(|it| tag(it, "Payload-Oxum"))
        .filter(|&it| it != format!("{bytes}.{count}"))
    {
        fault(format!(
            "{INFO} has the Payload-Oxum {oxum}, and the payload has {bytes} bytes in {count} files"
        ));
    }
    let checked = check::check(bag, &rows)?;
    match faults + checked.differences {
        0 => Ok(checked),
        faults => bail!(Difference(format!(
            "{} is no valid bag: {}",
            bag.display(),
            show_count(faults, "fault")
        ))),
    }
}

/// For a payload that is in place. `known` has the digest of what was just fetched, and so verified.
///
/// It says version 0.97, as the Library of Congress's tool does: in 1.0 a percent sign must be
/// escaped, and that tool does not read it so.
pub(crate) fn finish(
    bag: &Path,
    source: &str,
    known: impl Fn(&str) -> Option<Digest>,
) -> Result<()> {
    let mut manifest = BufWriter::new(File::create(bag.join(MANIFEST))?);
    let (mut bytes, mut count) = (0, 0);
    for file in payload(bag)? {
        let (path, file) = file?;
        let is_fit = unescape(&path) == path.as_bytes()
            && path.trim_end() == path
            && !path.to_uppercase().contains("%0A")
            && !path.to_uppercase().contains("%0D");
        let digest = match known(&path[PAYLOAD.len() + 1..]) {
            _ if !is_fit => bail!("no manifest can name {path}; fetch it without --bag"),
            Some(digest) if file.stat.kind == Kind::File => digest,
            _ => bail!(
                "{} is no file that was fetched; give the bag a folder of its own",
                file.path.display()
            ),
        };
        writeln!(manifest, "{digest}  {}", path.replace('\n', "%0A").replace('\r', "%0D"))?;
        (bytes, count) = (bytes + file.stat.size, count + 1);
    }
    manifest.flush()?;
    let (today, release, source) =
        (SystemClock.now().to_string(), env!("CARGO_PKG_VERSION"), printable(source));
    let info = format!(
        "Bag-Software-Agent: Tapestead {release}\nBagging-Date: {today:.10}\nExternal-Identifier: {source}\nPayload-Oxum: {bytes}.{count}\n"
    );
    fs::write(bag.join(INFO), info)?;
    fs::write(bag.join(DECLARATION), "BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n")?;
    let line = |name| {
        Ok(format!("{}  {name}\n", check::read(&bag.join(name), Hashers::new([]))?.sha256()))
    };
    let tags = [INFO, DECLARATION, MANIFEST].into_iter().map(line).collect::<Result<String>>()?;
    fs::write(bag.join("tagmanifest-sha256.txt"), tags).context("cannot write the bag's tag files")
}
