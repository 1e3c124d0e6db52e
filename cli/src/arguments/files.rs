//! Storing, fetching, verifying, recalling and evicting.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use tapestead_common::wire::RecallOptions;
use tapestead_common::{AccountName, Name, Selector, SiteName};

use super::{any_bytes, pair, parse_bytes, seconds};
use crate::exit::Usage;

#[derive(Args)]
pub(crate) struct Put {
    pub path: PathBuf,
    #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
    pub name: Name,
    /// The disk site to land at [default: one that a rule wants, else the one with most room]
    #[arg(long)]
    pub site: Option<SiteName>,
    /// Store a file that has changed as a new version
    #[arg(long)]
    pub replace: bool,
    /// Compare the content of every file, even where size and time are as stored
    #[arg(long)]
    pub checksum: bool,
    /// Metadata for the dataset, or for the one file
    #[arg(long = "meta", value_name = "KEY=VALUE", value_parser = pair)]
    pub metadata: Vec<(String, String)>,
    /// Store only what matches these checksums: a list from sha256sum or md5sum, or CSV or TSV
    #[arg(long, value_name = "FILE")]
    pub manifest: Option<PathBuf>,
    /// Leave out this start of the manifest's paths, such as 'C:\Scans'
    #[arg(long, value_name = "PREFIX", requires = "manifest")]
    pub strip: Option<String>,
    /// Store a BagIt bag as any other folder, valid or not
    #[arg(long)]
    pub no_bag: bool,
}

impl Put {
    pub(crate) fn new(path: PathBuf, name: Name) -> Self {
        let (site, replace, checksum, metadata, manifest, strip) = Default::default();
        Self { path, name, site, replace, checksum, metadata, manifest, strip, no_bag: true }
    }
}

#[derive(Args)]
pub(crate) struct Verify {
    /// A dataset, to which the paths are relative; or a scope, or one file
    #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Selector>())]
    pub name: Selector,
    /// A list from sha256sum or md5sum, or CSV or TSV
    #[arg(long, value_name = "FILE")]
    pub manifest: PathBuf,
    /// Leave out this start of its paths, such as 'C:\Scans'
    #[arg(long, value_name = "PREFIX")]
    pub strip: Option<String>,
    #[command(flatten)]
    pub requester: Requester,
}

// With `--from`, a lone operand is DEST. Clap's own way to say that allows no option between two operands.
#[derive(Args)]
pub(crate) struct GetLine {
    /// What to fetch. With --from, the dataset to which the list's paths are relative, or left out
    #[arg(value_name = "SCOPE:NAME")]
    first: OsString,
    /// The file to write, or for a dataset the folder
    #[arg(value_name = "DEST", required_unless_present = "from")]
    second: Option<PathBuf>,
    #[command(flatten)]
    options: Get,
}

impl GetLine {
    pub(crate) fn resolve(self) -> Result<Get, Usage> {
        let Some(dest) = self.second else {
            return Ok(Get { dest: self.first.into(), ..self.options });
        };
        let name = parse_bytes(&self.first).map_err(|error| Usage(error.to_string()))?;
        Ok(Get { name: Some(name), dest, ..self.options })
    }
}

#[derive(Args, Default)]
pub(crate) struct Get {
    #[arg(skip)]
    pub name: Option<Name>,
    #[arg(skip)]
    pub dest: PathBuf,
    /// Take the bytes from this site and no other
    #[arg(long)]
    pub site: Option<SiteName>,
    /// Overwrite files in DEST that differ
    #[arg(long, visible_alias = "overwrite")]
    pub replace: bool,
    /// Fetch this version of a file, as `ls --versions` lists it
    #[arg(long, value_name = "ID")]
    pub version: Option<i64>,
    /// Fetch the names in this list, with one recall for all: one on each line, or CSV or TSV
    #[arg(long, value_name = "FILE", conflicts_with = "version")]
    pub from: Option<PathBuf>,
    /// Write a BagIt bag
    #[arg(long, conflicts_with = "version")]
    pub bag: bool,
    #[command(flatten)]
    pub requester: Requester,
}

/// What mount rules match a recall by.
#[derive(Args, Default)]
pub(crate) struct Requester {
    /// Who asks for what must come from tape [default: the scope's owner]
    #[arg(long)]
    pub account: Option<AccountName>,
    /// What it is for, which a mount rule may match
    #[arg(long, value_name = "TEXT")]
    pub activity: Option<String>,
}

impl Requester {
    pub(crate) fn options(&self, keep_seconds: Option<u64>) -> RecallOptions {
        RecallOptions {
            account: self.account.clone(),
            activity: self.activity.clone(),
            keep_seconds,
            purge: false,
        }
    }
}

#[derive(Args)]
pub(crate) struct Recall {
    #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
    pub name: Name,
    /// How long a rule keeps it on disk, from now
    #[arg(long, value_name = "DURATION", value_parser = seconds, default_value = "7 days")]
    pub lifetime: u64,
    #[command(flatten)]
    pub requester: Requester,
    /// Return once all of it is on disk, or cannot get there
    #[arg(long)]
    pub wait: bool,
}

#[derive(Args)]
pub(crate) struct Evict {
    #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
    pub name: Name,
    #[arg(long)]
    pub site: SiteName,
    /// Say what would go, and drop nothing
    #[arg(long)]
    pub dry_run: bool,
}
