//! `put`: announce a batch to the coordinator, and send what it lacks to an agent.

mod source;
pub(crate) mod walk;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use serde::Serialize;
use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::link::LinkError;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::*;
use tapestead_common::worker::{Backoff, Flag, lock};
use tapestead_common::{Chain, CopyId, Digest, Kind, Name, SiteName, escape};
use walk::{Found, Local, Walk, stat_of};

use crate::arguments::Put;
use crate::client::{Client, PATIENCE};
use crate::exit::{Difference, Usage};
use crate::lists::check::Checked;
use crate::lists::{self, Purpose, bag};
use crate::output::{Output, note, printable};
use crate::progress::Progress;
use crate::workers;

/// A `put` that takes no longer is not worth counting its files for.
const SOON_DONE: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize)]
pub(crate) struct Summary {
    name: Name,
    /// Where the files that were sent have landed.
    pub site: Option<SiteName>,
    /// Sent and acknowledged.
    pub files: u64,
    pub bytes: u64,
    /// In the archive already.
    unchanged: u64,
    failed: u64,
    /// Rows of the manifest that the files do not match.
    mismatched: u64,
    /// Whether a rule covers them.
    pub covered: bool,
}

impl Summary {
    pub(crate) fn insist_complete(&self) -> Result<()> {
        if self.mismatched > 0 {
            let (rows, failed) =
                (show_count(self.mismatched, "row"), show_count(self.failed, "other file"));
            bail!(Difference(format!(
                "the files do not match {rows} of the manifest, and those were not stored; {failed} failed"
            )))
        } else if self.failed > 0 {
            bail!("{} could not be stored", show_count(self.failed, "file"))
        } else {
            Ok(())
        }
    }
}

pub(crate) fn run(arguments: &Put, client: &Client, output: Output) -> Result<()> {
    let summary = put(arguments, client)?;
    let Summary { name, site, files, bytes, unchanged, covered, .. } = &summary;
    let at =
        site.as_ref().filter(|_| *files > 0).map(|site| format!(" at {site}")).unwrap_or_default();
    let already =
        if *unchanged > 0 { format!("; {unchanged} stored already") } else { String::new() };
    let shown = output.result(
        &summary,
        format_args!(
            "{name}: stored {} ({}){at}{already}",
            show_count(*files, "file"),
            show_size(*bytes)
        ),
    );
    if !covered && files + unchanged > 0 {
        let quoted = format!("'{}'", printable(name).replace('\'', r"'\''"));
        note(format_args!(
            "warning: no rule covers {quoted}, so there is one copy. For two:\n    tapestead rule add {quoted} --copies 2 --sites media=disk"
        ));
    }
    summary.insist_complete().and(shown)
}

/// Reads the files that a manifest or a bag has digests for, before any is sent.
fn check(path: &Path, arguments: &Put) -> Result<Checked> {
    let bagged = match bag::is_bag(path) && !arguments.no_bag {
        true => {
            bag::validate(path).context("nothing is stored; --no-bag would store it as it is")?
        }
        false => Checked::default(),
    };
    let Some(manifest) = &arguments.manifest else { return Ok(bagged) };
    let (rows, name) = (
        lists::read(manifest, Purpose::Checksums(arguments.strip.as_deref()))?,
        manifest.display().to_string(),
    );
    lists::check::check(path, &Vec::from_iter(rows.into_iter().map(|row| (name.as_str(), row))))
}

pub(crate) fn put(arguments: &Put, client: &Client) -> Result<Summary> {
    let Put { path, name, .. } = arguments;
    // What the user names is followed, unless it leads nowhere.
    let path = &if path.is_symlink() {
        fs::canonicalize(path).unwrap_or_else(|_| path.clone())
    } else {
        path.clone()
    };
    let metadata =
        fs::symlink_metadata(path).with_context(|| format!("cannot read {}", path.display()))?;
    let name: Name = match name.as_str().trim_end_matches('/') {
        bare if metadata.is_dir() => bare.parse().map_err(|error| Usage(format!("{error}")))?,
        bare if bare == name.as_str() => name.clone(),
        _ => bail!(Usage(format!(
            "a file's name cannot end in a slash; give it in full, such as {name}a.jpg"
        ))),
    };
    let checked = check(path, arguments)?;
    let (site, dataset) = (arguments.site.clone(), metadata.is_dir().then(|| name.clone()));
    let summary = Summary {
        name: name.clone(),
        site,
        files: 0,
        bytes: 0,
        unchanged: 0,
        failed: 0,
        mismatched: checked.differences,
        covered: true,
    };
    let putting = Putting {
        arguments,
        client,
        dataset,
        checked: checked.files,
        unlisted: 0.into(),
        progress: Progress::new("put", "file"),
        summary: summary.into(),
    };

    if metadata.is_dir() {
        let size = |found: &Found| if let Found::File(file) = found { file.stat.size } else { 0 };
        let finished = Flag::default();
        std::thread::scope(|scope| {
            // A walk of its own runs ahead, so that the bar knows the total.
            scope.spawn(|| {
                finished.wait(SOON_DONE);
                let ahead = Walk::new(path, &name).take_while(|_| !finished.is_raised());
                ahead.for_each(|found| {
                    putting.progress.expect(matches!(found, Found::File(_)).into(), size(&found))
                });
            });
            let result = workers::for_each(
                workers::batches(Walk::new(path, &name).map(Ok), size),
                |batch| putting.batch(batch),
            );
            finished.raise();
            result
        })?;
    } else {
        putting.progress.expect(1, metadata.len());
        let found =
            stat_of(&metadata).map(|stat| Found::File(Local { path: path.clone(), name, stat }));
        putting.batch(vec![found.unwrap_or_else(|reason| Found::Trouble(path.clone(), reason))])?;
    }
    if let Some((manifest, count @ 1..)) =
        arguments.manifest.as_ref().zip(Some(putting.unlisted.load(Relaxed)))
    {
        note(format_args!(
            "warning: {} not in {}, and so not checked",
            show_count(count, "file"),
            manifest.display()
        ));
    }
    let summary = lock(&putting.summary).clone();
    Ok(Summary { failed: putting.progress.finish(), ..summary })
}

struct Putting<'a> {
    arguments: &'a Put,
    client: &'a Client,
    dataset: Option<Name>,
    /// The files that a manifest has, each with its digest if it matches.
    checked: BTreeMap<PathBuf, Option<Digest>>,
    unlisted: AtomicU64,
    progress: Progress,
    summary: Mutex<Summary>,
}

/// A file that is still to be stored, with its digest if that has been worked out.
type Open = (Local, Option<Digest>);

impl Putting<'_> {
    fn fail(&self, path: &Path, reason: impl std::fmt::Display) {
        self.progress.fail(
            format_args!("cannot store {}", escape(path.as_os_str().as_encoded_bytes())),
            reason,
        );
    }

    fn with_digest(&self, file: Local) -> Option<Open> {
        file.digest()
            .inspect_err(|error| self.fail(&file.path, error))
            .ok()
            .map(|digest| (file, Some(digest)))
    }

    fn batch(&self, batch: Vec<Found>) -> Result<()> {
        let (mut open, mut folders) = (Vec::new(), Vec::new());
        for found in batch {
            if matches!(&found, Found::File(it) if it.stat.kind == Kind::File && !self.checked.contains_key(&it.path))
            {
                self.unlisted.fetch_add(1, Relaxed);
            }
            match found {
                // The agent refuses it if it has changed since it was checked.
                Found::File(file) if let Some(&digest) = self.checked.get(&file.path) => {
                    open.extend(digest.map(|it| (file, Some(it))))
                }
                Found::File(file) if self.arguments.checksum => open.extend(self.with_digest(file)),
                Found::File(file) => open.push((file, None)),
                Found::Folder(folder) => folders.push(folder),
                Found::Trouble(path, reason) => self.fail(&path, reason),
            }
        }
        let (mut backoff, mut troubled_since) = (Backoff::default(), None);
        while !open.is_empty() || !folders.is_empty() {
            let plan = self.announce(&open, std::mem::take(&mut folders))?;
            let mut wanted = Vec::new();
            for ((file, digest), verdict) in
                std::mem::take(&mut open).into_iter().zip(plan.verdicts)
            {
                match verdict {
                    UploadVerdict::Send { copy } => wanted.push((copy, (file, digest))),
                    UploadVerdict::Compare => open.extend(self.with_digest(file)),
                    UploadVerdict::Refused { reason } | UploadVerdict::OverQuota { reason } => {
                        self.fail(&file.path, reason)
                    }
                    UploadVerdict::Changed => self.fail(&file.path, "its name has changed"),
                    UploadVerdict::Stored => {
                        self.progress.advance(1, file.stat.size);
                        lock(&self.summary).unchanged += 1;
                    }
                }
            }
            let Some(target) = plan.target else { continue };
            let started = Instant::now();
            if let Some(reason) = self.upload(&target, wanted, &mut open)? {
                // An attempt that ran for long was getting somewhere.
                troubled_since = troubled_since.filter(|_| started.elapsed() < PATIENCE);
                if troubled_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                    bail!(
                        "cannot send to site {}: {reason}\nRun the same command again to send what is missing.",
                        target.site
                    );
                }
                std::thread::sleep(backoff.pause());
            }
        }
        Ok(())
    }

    fn announce(&self, open: &[Open], folders: Vec<Folder>) -> Result<UploadPlan> {
        let files = open
            .iter()
            .map(|(file, sha256)| NewFile::new(file.name.clone(), file.stat.clone(), *sha256));
        // Until a site has been chosen, one batch asks at a time, so that all land together.
        let summary = lock(&self.summary);
        let site = summary.site.clone();
        let choosing = site.is_none().then_some(summary);
        let request = UploadRequest {
            dataset: self.dataset.clone(),
            site,
            replace: self.arguments.replace,
            files: files.collect(),
            folders,
            metadata: self.arguments.metadata.iter().cloned().collect(),
            within_quota: false,
        };
        let plan: UploadPlan = match self.client.post("/v1/uploads", &request) {
            // The site of the first batch may be unwilling to take this one.
            Err(error)
                if request.site != self.arguments.site
                    && error.downcast_ref().and_then(LinkError::code)
                        == Some(ProblemCode::Conflict) =>
            {
                self.client.post("/v1/uploads", &UploadRequest { site: None, ..request.clone() })?
            }
            result => result?,
        };
        let mut summary = choosing.unwrap_or_else(|| lock(&self.summary));
        summary.site =
            request.site.or_else(|| plan.target.as_ref().map(|target| target.site.clone()));
        summary.covered &= plan.covered || open.is_empty();
        Ok(plan)
    }

    /// Puts what is worth sending again back into `open`, and says why if there is any.
    fn upload(
        &self,
        target: &Access,
        files: Vec<(CopyId, Open)>,
        open: &mut Vec<Open>,
    ) -> Result<Option<String>> {
        let (agents, mut counted) = (self.client.agents(), 0);
        let receipt = agents
            .resume_points(target, files.iter().map(|(_, (file, _))| file.stat.size))
            .and_then(|resume_at| {
                agents.upload(target, |sender| {
                    let mut buffer = vec![0; CHUNK_BYTES];
                    files.iter().try_for_each(|(copy, (file, _))| {
                        file.send((*copy, resume_at(*copy)), sender, &mut buffer, |bytes| {
                            counted += bytes;
                            self.progress.advance(0, bytes);
                        })
                    })
                })
            });
        let (UploadReceipt { stored, failed }, mut trouble) = match receipt {
            Ok(receipt) => (receipt, None),
            Err(error) if error.is_passing() => {
                (UploadReceipt::default(), Some(Chain(&error).to_string()))
            }
            Err(error) => {
                return Err(error).with_context(|| format!("cannot send to site {}", target.site));
            }
        };
        let mut files = BTreeMap::from_iter(files);
        let (mut count, mut bytes) = (0, 0);
        for (file, _) in stored.iter().filter_map(|copy| files.remove(copy)) {
            (count, bytes) = (count + 1, bytes + file.stat.size);
        }
        for Failure { copy, fault, reason } in failed {
            if fault == Fault::Unreachable {
                trouble = Some(reason);
            } else if let Some((file, _)) = files.remove(&copy) {
                self.fail(&file.path, reason);
            }
        }
        self.progress.take_back(counted.saturating_sub(bytes));
        self.progress.advance(count, 0);
        let mut summary = lock(&self.summary);
        (summary.files, summary.bytes) = (summary.files + count, summary.bytes + bytes);
        let trouble = (!files.is_empty())
            .then(|| trouble.unwrap_or_else(|| "its agent did not take the files".into()));
        open.extend(files.into_values());
        Ok(trouble)
    }
}
