//! `rm`, `undelete`, `purge` and `expire`.

use std::time::Duration;

use anyhow::{Result, bail};
use serde::Serialize;
use tapestead_common::http::Method;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{Expiry, Outcome, Purge, Removal, Restoration};
use tapestead_common::{Clock, Selector, SystemClock};

use crate::arguments::EndingCommand;
use crate::client::{Client, pages};
use crate::output::{Output, note};
use crate::progress::Progress;

/// What keeps one file of a dataset mostly keeps them all.
const REFUSALS_NAMED: u64 = 10;

#[derive(Serialize)]
struct Summary {
    name: Selector,
    /// Versions of files.
    files: u64,
    bytes: u64,
    /// Datasets and containers.
    collections: u64,
    refused: u64,
    dry_run: bool,
}

pub(super) fn run(command: EndingCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        EndingCommand::Rm { name, files, dry_run } => {
            let request = |after| Removal { name: name.clone(), files, dry_run, after };
            let summary =
                carry_out("/v1/removals", request, Selector::Name(name.clone()), dry_run, client)?;
            if summary.collections > 0 && !files {
                note(
                    "Its members stay. Its rules keep them until it leaves the trash, and then no longer.",
                );
            }
            summary.show(["would put in the trash:", "put in the trash:"], output)
        }
        EndingCommand::Undelete { name } => {
            let request = |after| Restoration { name: name.clone(), after };
            let summary = carry_out(
                "/v1/restorations",
                request,
                Selector::Name(name.clone()),
                false,
                client,
            )?;
            if summary.is_empty() {
                bail!("{name} is not in the trash; see `tapestead ls --trash {}:`", name.scope());
            }
            summary.show(["", "brought back"], output)
        }
        EndingCommand::Purge { name, dry_run } => {
            let purge = |dry_run| {
                carry_out(
                    "/v1/purges",
                    |after| Purge { name: name.clone(), dry_run, after },
                    name.clone(),
                    dry_run,
                    client,
                )
            };
            let mut summary = purge(dry_run || !output.yes)?;
            if !dry_run && !output.yes && !summary.is_empty() {
                output.confirm(format_args!("This deletes {} for good.", summary.what()))?;
                summary = purge(false)?;
            }
            Summary { dry_run, ..summary }.show(["would purge", "purged"], output)
        }
        EndingCommand::Expire { name, when, dry_run } => {
            let at = when.at.or(when
                .seconds
                .map(|seconds| SystemClock.now().plus(Duration::from_secs(seconds))));
            let request = |after| Expiry { name: name.clone(), at, dry_run, after };
            let what =
                at.map_or("no expiry for".to_owned(), |at| format!("the expiry {at:.0} for"));
            carry_out("/v1/expiries", request, Selector::Name(name.clone()), dry_run, client)?
                .show([&format!("would set {what}"), &format!("set {what}")], output)
        }
    }
}

fn carry_out<R: Serialize>(
    path: &str,
    request: impl Fn(Option<String>) -> R,
    name: Selector,
    dry_run: bool,
    client: &Client,
) -> Result<Summary> {
    let mut summary = Summary { name, files: 0, bytes: 0, collections: 0, refused: 0, dry_run };
    let progress = Progress::new("names", "file");
    for outcome in pages(|after| client.once(Method::POST, path, &request(after))) {
        let Outcome { name, version, size, refused } = outcome?;
        progress.expect(1, size);
        progress.advance(1, size);
        match (refused, version) {
            (Some(reason), _) => {
                summary.refused += 1;
                if summary.refused <= REFUSALS_NAMED {
                    progress.fail(format_args!("{name} stays as it is"), reason);
                }
            }
            (None, Some(_)) => {
                (summary.files, summary.bytes) = (summary.files + 1, summary.bytes + size)
            }
            (None, None) => summary.collections += 1,
        }
    }
    Ok(summary)
}

impl Summary {
    fn is_empty(&self) -> bool {
        self.files + self.collections == 0
    }

    fn what(&self) -> String {
        let files = format!("{} ({})", show_count(self.files, "file"), show_size(self.bytes));
        let collections = match (&self.name, self.collections) {
            (_, 0) => return files,
            (Selector::Name(name), _) => name.to_string(),
            (_, 1) => "1 dataset or container".to_owned(),
            (_, count) => format!("{count} datasets and containers"),
        };
        if self.files == 0 { collections } else { format!("{collections} and {files}") }
    }

    fn show(&self, [would, did]: [&str; 2], output: Output) -> Result<()> {
        let shown = match self.is_empty() && self.refused > 0 && !output.json {
            true => Ok(()),
            false => output.result(
                self,
                format_args!("{} {}", if self.dry_run { would } else { did }, self.what()),
            ),
        };
        if self.refused > 0 {
            bail!("{} had to stay unchanged", show_count(self.refused, "name"));
        }
        shown
    }
}
