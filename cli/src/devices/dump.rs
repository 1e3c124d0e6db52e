//! `tape dump`.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::FileInfo;
use tapestead_common::{Kind, Name, Record, VersionId, escape};
use tapestead_drive::tools::{Dumped, DumpedFile};

use crate::arguments::Dump;
use crate::exit::{Difference, Usage};
use crate::get::spot::{Finder, set_metadata};
use crate::output::{Output, note, printable};

#[derive(Serialize)]
struct Line<'a> {
    bundle: u64,
    intact: bool,
    #[serde(flatten)]
    record: &'a Record,
}

pub(crate) fn run(
    Dump { barcode, extract, key_file, devices }: Dump,
    output: Output,
) -> Result<()> {
    let workshop = super::open(devices, key_file)?;
    let mut target = extract.as_deref().map(prepare).transpose()?;
    let staging = target.as_ref().map(|(_, staging)| staging.path().to_owned());
    let (mut damaged, mut unwritten, mut shown) = (0, 0, Ok(()));
    workshop.dump(&barcode, staging.as_deref(), |found| {
        match found {
            Dumped::Unfinished { bundle } => note(format_args!(
                "bundle {bundle} was cut short while it was written, and is passed over"
            )),
            Dumped::Unreadable { bundle, reason } => {
                damaged += 1;
                note(format_args!("bundle {bundle} cannot be read: {reason}"));
            }
            Dumped::File(file) => {
                let (DumpedFile { bundle, intact, record, .. }, entry) =
                    (&*file, &file.record.entry);
                damaged += u64::from(!intact);
                if let Some(Err(error)) =
                    target.as_mut().filter(|_| *intact).map(|(finder, _)| place(&file, finder))
                {
                    unwritten += 1;
                    note(printable(format_args!("cannot extract {}: {error}", entry.name)));
                }
                let (verdict, size) =
                    (if *intact { "ok" } else { "DAMAGED" }, show_size(entry.stat.size));
                let text = format_args!(
                    "{bundle:>6}  {verdict:<7}  {:<6}  {size:>10}  {}",
                    entry.stat.kind, entry.name
                );
                shown = output.result(&Line { bundle: *bundle, intact: *intact, record }, text);
            }
        }
        shown.is_ok() || target.is_some()
    })?;
    match (damaged, unwritten) {
        (0, 0) => shown,
        (0, _) => bail!("{} could not be extracted", show_count(unwritten, "file")),
        _ => bail!(Difference(format!(
            "tape {barcode} is damaged in {}",
            show_count(damaged, "place")
        ))),
    }
}

fn prepare(folder: &Path) -> Result<(Finder, tempfile::TempDir)> {
    let cannot = || format!("cannot use {} as a folder", folder.display());
    fs::create_dir_all(folder).with_context(cannot)?;
    if fs::read_dir(folder).with_context(cannot)?.next().is_some() {
        bail!(Usage(format!("{} is not empty; extract into a new folder", folder.display())));
    }
    let staging =
        tempfile::Builder::new().prefix(".tapestead-").tempdir_in(folder).with_context(cannot)?;
    Ok((Finder::new(Arc::new(File::open(folder).with_context(cannot)?.into()), true), staging))
}

/// Of several versions of a name, the one that was written last stays.
fn place(
    DumpedFile { path, record, staged, .. }: &DumpedFile,
    finder: &mut Finder,
) -> io::Result<()> {
    let outside = || io::Error::other("its path leads out of the folder");
    let (path, staged) =
        Name::plain_path(&escape(path)).zip(staged.as_ref()).ok_or_else(outside)?;
    let (Record { entry, sha256 }, stat) = (record.clone(), &record.entry.stat);
    let file = FileInfo {
        name: entry.name,
        stat: entry.stat,
        sha256,
        version: VersionId(entry.copy.0),
        generation: entry.generation,
        expires_at: None,
        purge_at: None,
        contested: false,
    };
    match stat.kind {
        Kind::Folder => set_metadata(&*finder.folder(&path)?, stat.mtime, stat.mode),
        Kind::Link => finder.spot(&path)?.make_symbolic_link(&file, &fs::read(staged)?),
        Kind::File => set_metadata(File::open(staged)?, stat.mtime, stat.mode)
            .and_then(|()| finder.spot(&path)?.move_in(staged)),
    }
}
