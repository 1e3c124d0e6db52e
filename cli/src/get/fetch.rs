//! Fetching a batch of files from whichever copies can be read.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use tapestead_common::stream::{ReceiveError, Receiver, cut_off};
use tapestead_common::wire::*;
use tapestead_common::worker::lock;
use tapestead_common::{Chain, CopyId, RuleId, SiteName, VersionId};

use super::spool::Spool;
use crate::arguments::Requester;
use crate::client::Client;
use crate::commands::rules;
use crate::progress::Progress;
use crate::workers::{batches, for_each};

/// How long an agent gets to come back before its copies are passed over.
const RESTART: Duration = Duration::from_secs(5);

/// Where the bytes of one batch go.
pub(crate) trait Sink {
    /// How much it has of a file already.
    fn resume_point(&mut self, _file: &FileInfo) -> u64 {
        0
    }

    /// Takes a file from `offset` on, and checks its SHA-256.
    fn receive(
        &mut self,
        file: &FileInfo,
        offset: u64,
        stream: &mut Receiver<impl Read>,
        counted: impl FnMut(u64),
    ) -> Result<(), ReceiveError>;
}

/// What the batches of one command share.
pub(crate) struct Fetcher<'a> {
    client: &'a Client,
    site: Option<SiteName>,
    recall: RecallOptions,
    pub progress: Progress,
    silent_since: Mutex<BTreeMap<SiteName, Instant>>,
    /// It holds the recalled files until they are read.
    rule: Mutex<Option<RuleId>>,
}

struct Wanted {
    file: FileInfo,
    /// Why the last copy failed.
    setback: Option<String>,
}

/// Why an agent could not be read to the end.
struct Break {
    reason: String,
    /// Whether it had begun to send.
    answered: bool,
}

impl Break {
    fn new(error: &dyn std::error::Error, answered: bool) -> Self {
        Self { reason: Chain(error).to_string(), answered }
    }
}

struct Batch<'a, S> {
    fetcher: &'a Fetcher<'a>,
    sink: S,
    wanted: BTreeMap<VersionId, Wanted>,
    avoid: Vec<CopyId>,
    /// Those of them that gave wrong bytes or none, until the coordinator is told.
    mismatched: Vec<CopyId>,
}

impl<'a> Fetcher<'a> {
    pub(crate) fn new(
        client: &'a Client,
        site: Option<SiteName>,
        requester: &Requester,
        progress: Progress,
    ) -> Self {
        let (silent_since, rule) = Default::default();
        Self { client, site, recall: requester.options(None), progress, silent_since, rule }
    }

    /// Returns how many files have failed.
    pub(crate) fn finish(self) -> u64 {
        // A rule that is not removed expires.
        drop(lock(&self.rule).map(|rule| rules::remove(rule, self.client)));
        self.progress.finish()
    }

    pub(crate) fn fail(&self, file: &FileInfo, reason: impl std::fmt::Display) {
        self.progress.fail(format_args!("cannot fetch {}", file.name), reason);
    }

    /// A first pass takes what is on disk and asks for every recall, so that each tape is read once.
    /// `sift` keeps those of a batch whose bytes are needed.
    pub(crate) fn fetch_all<S: Sink>(
        &self,
        files: impl Iterator<Item = Result<FileInfo>> + Send,
        sift: impl Fn(Vec<FileInfo>) -> Result<Vec<FileInfo>> + Sync,
        sink: impl Fn() -> S + Sync,
    ) -> Result<()> {
        let (recalled, size) = (Spool::default(), |file: &FileInfo| file.stat.size);
        for_each(batches(files, size), |batch| {
            self.fetch(sift(batch)?, sink(), false)?.iter().try_for_each(|file| recalled.push(file))
        })?;
        for_each(batches(recalled.drain()?, size), |batch| {
            self.fetch(batch, sink(), true).map(drop)
        })
    }

    /// One at a time, so that all recalls come under one rule.
    fn plan(
        &self,
        versions: Vec<VersionId>,
        avoid: Vec<CopyId>,
        mismatched: Vec<CopyId>,
    ) -> Result<DownloadPlan> {
        let (mut rule, site, recall) = (lock(&self.rule), self.site.clone(), self.recall.clone());
        let plan: DownloadPlan = self.client.post(
            "/v1/downloads",
            &DownloadRequest {
                versions,
                site,
                avoid,
                mismatched,
                unchecked: false,
                rule: *rule,
                recall,
            },
        )?;
        if plan.rule.is_some_and(|new| rule.replace(new) != Some(new)) {
            self.client.watch(plan.rule);
        }
        Ok(plan)
    }

    /// Returns the files that are on their way from tape, unless it is told to wait for them.
    fn fetch(
        &self,
        files: Vec<FileInfo>,
        sink: impl Sink,
        wait_for_tape: bool,
    ) -> Result<Vec<FileInfo>> {
        let wanted =
            files.into_iter().map(|file| (file.version, Wanted { file, setback: None })).collect();
        let mut batch =
            Batch { fetcher: self, sink, wanted, avoid: Vec::new(), mismatched: Vec::new() };
        if !batch.wanted.is_empty() {
            self.client.poll(|| {
                let only_recalls = batch.round()?;
                // What has been learnt about bad copies is not kept, so such a batch waits here.
                let can_leave = only_recalls && !wait_for_tape && batch.avoid.is_empty();
                Ok((batch.wanted.is_empty() || can_leave).then_some(()))
            })?;
        }
        Ok(batch.wanted.into_values().map(|wanted| wanted.file).collect())
    }
}

impl<S: Sink> Batch<'_, S> {
    /// Says whether all that is left is being recalled.
    fn round(&mut self) -> Result<bool> {
        let (versions, mismatched) =
            (self.wanted.keys().copied().collect(), std::mem::take(&mut self.mismatched));
        let plan = self.fetcher.plan(versions, self.avoid.clone(), mismatched)?;
        for Unavailable { version, reason } in plan.unavailable {
            let setback = self.wanted.get(&version).and_then(|wanted| wanted.setback.as_ref());
            self.give_up(
                version,
                setback.map_or(reason.clone(), |setback| format!("{setback}; {reason}")),
            );
        }
        for source in &plan.sources {
            let (started, outcome) = (Instant::now(), self.read(source));
            let mut silent = lock(&self.fetcher.silent_since);
            // An agent that has sent for a good while was not silent all along.
            if outcome.as_ref().is_err_and(|it| it.answered) && started.elapsed() > RESTART {
                silent.remove(&source.access.site);
            }
            match outcome {
                Ok(()) => drop(silent.remove(&source.access.site)),
                Err(Break { reason, .. })
                    if silent
                        .entry(source.access.site.clone())
                        .or_insert_with(Instant::now)
                        .elapsed()
                        > RESTART =>
                {
                    source.files.iter().for_each(|&file| self.pass_over(file, source, &reason));
                }
                Err(_) => {}
            }
        }
        Ok(self.wanted.len() == plan.recalling.len())
    }

    fn give_up(&mut self, version: VersionId, reason: impl std::fmt::Display) {
        if let Some(Wanted { file, .. }) = self.wanted.remove(&version) {
            self.fetcher.fail(&file, reason);
        }
    }

    fn pass_over(&mut self, file: Readable, source: &DownloadSource, reason: &str) {
        if let Some(wanted) = self.wanted.get_mut(&file.version) {
            wanted.setback = Some(format!("from {}: {reason}", source.access.site));
            self.avoid.push(file.copy);
        }
    }

    fn read(&mut self, source: &DownloadSource) -> Result<(), Break> {
        let mut tail = |it: &Readable| {
            let file = self.wanted.get(&it.version).map(|wanted| &wanted.file);
            Tail { copy: it.copy, offset: file.map_or(0, |file| self.sink.resume_point(file)) }
        };
        let tails: Vec<_> = source.files.iter().map(&mut tail).collect();
        let body = self.fetcher.client.agents().read(&source.access, tails.clone());
        let mut stream = Receiver::new(body.map_err(|error| Break::new(&error, false))?);
        for (&readable, tail) in source.files.iter().zip(tails) {
            let begun = stream.next_file().and_then(|next| {
                next.filter(|&it| it == (tail.copy, tail.offset)).ok_or_else(cut_off)
            });
            begun.map_err(|error| Break::new(&error, false))?;
            let Some(Wanted { file, .. }) = self.wanted.get(&readable.version) else { continue };
            let (progress, mut counted) = (&self.fetcher.progress, tail.offset);
            progress.advance(0, counted);
            let received = self.sink.receive(file, tail.offset, &mut stream, |bytes| {
                counted += bytes;
                progress.advance(0, bytes);
            });
            let Err(error) = received else {
                self.wanted.remove(&readable.version);
                continue;
            };
            progress.take_back(counted);
            match error {
                ReceiveError::Broken(_) => return Err(Break::new(&error, true)),
                ReceiveError::Write(_) => self.give_up(readable.version, Chain(&error)),
                // What an earlier attempt had left may be at fault, and it is gone now.
                _ if tail.offset > 0 => {}
                _ => {
                    self.mismatched.push(readable.copy);
                    self.pass_over(readable, source, &Chain(&error).to_string());
                }
            }
        }
        Ok(())
    }
}
