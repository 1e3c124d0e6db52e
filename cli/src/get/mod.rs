//! `get`. First come the files, then the hard links, and last the folders' times and modes.

pub(crate) mod fetch;
mod listed;
mod spool;
pub(crate) mod spot;
mod writer;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use fetch::Fetcher;
use serde::Serialize;
use spool::Spool;
use spot::{Finder, Occupant, Spot, set_metadata};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{FileDetail, FileInfo, Folder, Lookup, NameInfo};
use tapestead_common::worker::lock;
use tapestead_common::{Digest, Kind, Name};
use writer::Writer;

use crate::arguments::Get;
use crate::client::Client;
use crate::exit::Usage;
use crate::lists::bag;
use crate::output::Output;
use crate::progress::Progress;

#[derive(Clone, Serialize)]
pub(crate) struct Summary {
    /// Of what was asked for, or of its list.
    name: String,
    /// Written and verified.
    pub files: u64,
    pub bytes: u64,
    /// In DEST already.
    unchanged: u64,
    failed: u64,
}

impl Summary {
    pub(crate) fn insist_complete(&self) -> Result<()> {
        if self.failed > 0 {
            bail!("{} could not be fetched", show_count(self.failed, "file"))
        } else {
            Ok(())
        }
    }
}

pub(crate) fn run(arguments: &Get, client: &Client, output: Output) -> Result<()> {
    let summary = get(arguments, client)?;
    let Summary { name, files, bytes, unchanged, .. } = &summary;
    let already =
        if *unchanged > 0 { format!("; {unchanged} there already") } else { String::new() };
    let shown = output.result(
        &summary,
        format_args!(
            "{name}: fetched {} ({}){already}",
            show_count(*files, "file"),
            show_size(*bytes)
        ),
    );
    summary.insist_complete().and(shown)
}

fn describe(name: &Name, version: Option<i64>, client: &Client) -> Result<NameInfo> {
    let version = version.map(|id| id.to_string());
    let query = version.iter().map(|id| ("version", id.as_str())).chain([("name", name.as_str())]);
    client.get("/v1/name", &Vec::from_iter(query))
}

/// Whether a dataset is a bag as it stands.
fn is_bag(name: &Name, client: &Client) -> Result<bool> {
    let names = Vec::from_iter(name.join(bag::DECLARATION));
    Ok(client
        .post::<Vec<Option<FileDetail>>>("/v1/lookups", &Lookup { names })?
        .iter()
        .any(Option::is_some))
}

pub(crate) fn get(arguments: &Get, client: &Client) -> Result<Summary> {
    let (Get { name, dest, from, .. }, progress) = (arguments, Progress::new("get", "file"));
    let info = name.as_ref().map(|name| describe(name, arguments.version, client)).transpose()?;
    let listed = from
        .as_ref()
        .map(|list| listed::files(list, name.as_ref(), client, &progress))
        .transpose()?;
    listed.iter().try_for_each(|files| check_distinct(files, name.as_ref()))?;
    let whole = name.as_ref().filter(|_| arguments.bag && from.is_none());
    let was_a_bag = whole.map(|name| is_bag(name, client)).transpose()?.unwrap_or(false);
    let bagged = (arguments.bag && !was_a_bag).then(Mutex::default);
    let dest = &if bagged.is_some() { dest.join(bag::PAYLOAD).join("") } else { dest.clone() };
    let (folder, leaf) = match &info {
        Some(NameInfo::File(file)) if from.is_none() => split_dest(dest, file)?,
        _ => (&**dest, None),
    };
    let root = fs::create_dir_all(folder).and_then(|()| File::open(folder.join(".")));
    let root = Arc::new(
        root.with_context(|| format!("cannot use {} as a folder", folder.display()))?.into(),
    );
    let name =
        from.as_ref().map(|it| it.display().to_string()).or(name.as_ref().map(Name::to_string));
    let summary =
        Summary { name: name.unwrap_or_default(), files: 0, bytes: 0, unchanged: 0, failed: 0 }
            .into();
    let fetcher = Fetcher::new(client, arguments.site.clone(), &arguments.requester, progress);
    let getting = Getting { arguments, client, root, leaf, fetcher, summary, bagged };
    match (listed, info) {
        (None, Some(NameInfo::Collection(dataset))) => {
            getting.fetcher.progress.expect(dataset.files, dataset.size);
            // A folder that held files is the user's, and keeps its own mode.
            getting.dataset(&dataset.name, holds_no_file(folder))
        }
        (listed, info) => {
            let files =
                listed.unwrap_or_else(|| Vec::from_iter(info.and_then(NameInfo::into_file)));
            getting
                .fetcher
                .progress
                .expect(files.len() as u64, files.iter().map(|it| it.stat.size).sum());
            getting.files(files.into_iter().map(Ok))
        }
    }?;
    let Getting { root, fetcher, summary, bagged, .. } = getting;
    let summary = Summary { failed: fetcher.finish(), ..lock(&summary).clone() };
    // With a file missing, it must not pass for a bag.
    if let Some(digests) = bagged.filter(|_| summary.failed == 0) {
        bag::finish(&arguments.dest, &summary.name, |path| {
            lock(&digests).get(path.as_bytes()).copied()
        })?;
    } else if was_a_bag && summary.failed == 0 {
        bag::validate(dest)?;
    }
    nix::unistd::syncfs(&*root)
        .with_context(|| format!("cannot make {} durable", dest.display()))?;
    Ok(summary)
}

fn relative<'n>(name: &'n Name, base: Option<&Name>) -> &'n str {
    base.map_or(name.in_scope(), |base| name.relative_to(base))
}

fn check_distinct(files: &[FileInfo], base: Option<&Name>) -> Result<()> {
    let mut paths = BTreeMap::new();
    for FileInfo { name, .. } in files {
        if let Some(other) = paths.insert(relative(name, base), name) {
            bail!(Usage(format!(
                "{other} and {name} would get the same path; fetch them into two folders"
            )));
        }
    }
    Ok(())
}

/// A run that could fetch nothing leaves empty folders behind.
fn holds_no_file(folder: &Path) -> bool {
    let is_hollow = |entry: fs::DirEntry| {
        entry.file_type().is_ok_and(|it| it.is_dir()) && holds_no_file(&entry.path())
    };
    fs::read_dir(folder).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_hollow)))
}

/// The folder and the name that one file gets. Into a folder that exists, it goes by its own name.
fn split_dest<'a>(dest: &'a Path, file: &FileInfo) -> Result<(&'a Path, Option<Vec<u8>>)> {
    let own = || Name::plain_path(file.name.in_scope().rsplit('/').next()?);
    let into_folder = file.stat.kind != Kind::Folder
        && (dest.is_dir() || dest.as_os_str().as_bytes().ends_with(b"/"));
    let (folder, leaf) = match dest.parent() {
        Some(parent) if !into_folder => {
            (parent, dest.file_name().map(|leaf| leaf.as_bytes().to_vec()))
        }
        _ => (dest, own()),
    };
    let leaf = leaf
        .ok_or_else(|| Usage(format!("{} is a folder; name the file to write", dest.display())))?;
    Ok((if folder.as_os_str().is_empty() { Path::new(".") } else { folder }, Some(leaf)))
}

struct Getting<'a> {
    arguments: &'a Get,
    client: &'a Client,
    root: Arc<OwnedFd>,
    /// The name in `root`, when one file is fetched.
    leaf: Option<Vec<u8>>,
    fetcher: Fetcher<'a>,
    summary: Mutex<Summary>,
    /// For a bag that is being made, the digest of each path in `root`.
    bagged: Option<Mutex<BTreeMap<Vec<u8>, Digest>>>,
}

impl Getting<'_> {
    fn files(&self, files: impl Iterator<Item = Result<FileInfo>> + Send) -> Result<()> {
        let (last, writer) = (Spool::default(), || Writer { getting: self, finder: self.finder() });
        let sift = |batch: Vec<FileInfo>| {
            let (later, now): (Vec<_>, _) = batch
                .into_iter()
                .partition(|it| it.stat.hard_link.is_some() || it.stat.kind == Kind::Folder);
            later.iter().try_for_each(|file| last.push(file)).map(|()| self.missing(now))
        };
        self.fetcher.fetch_all(files, sift, writer)?;
        self.fetcher.fetch_all(last.drain()?, |batch| Ok(self.missing(batch)), writer)
    }

    fn dataset(&self, name: &Name, owns_root: bool) -> Result<()> {
        let filter = Some(("name", name.as_str()));
        let members = self.client.list("/v1/names", filter.into_iter().chain([("files", "true")]));
        self.files(members.filter_map(|item| item.map(NameInfo::into_file).transpose()))?;

        // A folder that was made read-only now would keep a second run from finishing.
        if self.fetcher.progress.has_failures() {
            return Ok(());
        }
        let mut finder = self.finder();
        for folder in self.client.list("/v1/folders", filter) {
            let Folder { path, mtime, mode } = folder?;
            let Some(bytes) =
                Name::plain_path(&path).or_else(|| (path.is_empty() && owns_root).then(Vec::new))
            else {
                continue;
            };
            if let Err(error) =
                finder.folder(&bytes).and_then(|folder| set_metadata(&*folder, mtime, mode))
            {
                self.fetcher.progress.fail(format_args!("cannot restore the folder {path}"), error);
            }
        }
        Ok(())
    }

    /// Deals with what needs no bytes from the archive, and returns the rest.
    fn missing(&self, mut files: Vec<FileInfo>) -> Vec<FileInfo> {
        let mut finder = self.finder();
        files.retain(|file| {
            self.needs_bytes(file, &mut finder)
                .inspect_err(|error| self.fetcher.fail(file, error))
                .unwrap_or(false)
        });
        files
    }

    fn needs_bytes(&self, file: &FileInfo, finder: &mut Finder) -> io::Result<bool> {
        if file.stat.kind == Kind::Folder {
            set_metadata(
                &*finder.folder(&self.path(&file.name)?)?,
                file.stat.mtime,
                file.stat.mode,
            )?;
            self.written(file);
            return Ok(false);
        }
        if let Some(digests) = &self.bagged {
            if file.stat.kind == Kind::Link {
                return Err(io::Error::other(
                    "a bag holds no links; fetch the rest with --from, or all without --bag",
                ));
            }
            lock(digests).insert(self.path(&file.name)?, file.sha256);
        }
        let spot = self.spot(&file.name, finder)?;
        match spot.occupant(file)? {
            Occupant::Same => {
                self.fetcher.progress.advance(1, file.stat.size);
                lock(&self.summary).unchanged += 1;
                return Ok(false);
            }
            Occupant::Different if !self.arguments.replace => {
                return Err(io::Error::other(
                    "a different file is in its place; use --replace to overwrite it",
                ));
            }
            _ => {}
        }
        // The other name may have been replaced since, or lie outside this dataset.
        let first = file
            .stat
            .hard_link
            .as_ref()
            .filter(|it| self.leaf.is_none() && self.relative(it) != it.in_scope());
        let first = first
            .and_then(|name| self.spot(name, finder).ok())
            .filter(|it| it.occupant(file).ok() == Some(Occupant::Same));
        let linked = first.is_some_and(|first| spot.make_hard_link(file, &first).is_ok());
        if linked {
            self.fetcher.progress.advance(0, file.stat.size);
            self.written(file);
        }
        Ok(!linked)
    }

    fn finder(&self) -> Finder {
        Finder::new(self.root.clone(), self.arguments.replace)
    }

    fn relative<'n>(&self, name: &'n Name) -> &'n str {
        relative(name, self.arguments.name.as_ref())
    }

    fn path(&self, name: &Name) -> io::Result<Vec<u8>> {
        let path = self.leaf.clone().or_else(|| Name::plain_path(self.relative(name)));
        path.ok_or_else(|| {
            io::Error::other("its name is no path inside a folder; fetch it by itself")
        })
    }

    fn spot(&self, name: &Name, finder: &mut Finder) -> io::Result<Spot> {
        finder.spot(&self.path(name)?)
    }

    fn written(&self, file: &FileInfo) {
        self.fetcher.progress.advance(1, 0);
        let mut summary = lock(&self.summary);
        (summary.files, summary.bytes) = (summary.files + 1, summary.bytes + file.stat.size);
    }
}
