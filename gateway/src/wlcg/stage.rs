//! Requests to stage. Each is a recall, and a record here of what became of its paths.
//!
//! A file's state moves on when the request is polled. It is `COMPLETED` only once an agent has read
//! from its copy, since the catalogue may not know yet that a disk has gone.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::units::parse_duration;
use tapestead_common::wire::*;
use tapestead_common::{Clock, CopyId, RuleId, Scope, SystemClock, Uid, VersionId};

use super::{MOST_PATHS, Paths, paths};
use crate::archive::Archive;
use crate::error::{Code, Result};
use crate::state::{Dossier, Dossiers};

/// For mount rules to match.
const ACTIVITY: &str = "stage";
const USUAL_LIFETIME_SECONDS: u64 = 24 * 60 * 60;
const LONGEST_LIFETIME_SECONDS: u64 = 3650 * USUAL_LIFETIME_SECONDS;
/// Of a name and its scope, even with every byte escaped.
const LONGEST_PATH_BYTES: usize = 4096;
/// What gfal2 releases under when it has no request.
const PLACEHOLDER: &str = "gfal2-placeholder-id";

#[derive(Deserialize)]
pub(super) struct Submission {
    files: Vec<Submitted>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Submitted {
    path: String,
    disk_lifetime: Option<String>,
}

/// Times are seconds since 1970.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Staging {
    created_at: i64,
    lifetime_seconds: u64,
    /// Whoever asks about it must be able to read these.
    scopes: BTreeSet<Scope>,
    rule: Option<RuleId>,
    files: BTreeMap<String, Staged>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Staged {
    version: Option<VersionId>,
    size: u64,
    /// Copies on disk that could not be read.
    avoid: Vec<CopyId>,
    /// With its time. Absent while it is on its way.
    end: Option<(End, i64)>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum End {
    Completed,
    Failed(String),
    Cancelled,
}

fn now() -> i64 {
    SystemClock.now().to_unix().0
}

impl Staging {
    fn describe(&self, id: Uid) -> Value {
        let file = |(path, file): (&String, &Staged)| {
            let mut value =
                json!({ "path": path, "state": "STARTED", "startedAt": self.created_at });
            if let Some((end, time)) = &file.end {
                value["finishedAt"] = json!(time);
                value["state"] = json!(match end {
                    End::Completed => "COMPLETED",
                    End::Failed(_) => "FAILED",
                    // As gfal2 spells it. The specification has two Ls.
                    End::Cancelled => "CANCELED",
                });
            }
            if let Some((End::Failed(reason), _)) = &file.end {
                value["error"] = json!(reason);
            }
            value
        };
        let (files, time) = (Vec::from_iter(self.files.iter().map(file)), self.created_at);
        let mut value = json!({ "id": id, "createdAt": time, "startedAt": time, "files": files });
        let ends: Option<Vec<_>> = self.files.values().map(|it| Some(it.end.as_ref()?.1)).collect();
        if let Some(last) = ends.and_then(|it| it.into_iter().max()) {
            value["completedAt"] = json!(last);
        }
        value
    }

    /// Each must be one of its own.
    fn own(&self, Paths { paths }: Paths) -> Result<Vec<String>> {
        let own = |path: &String| match paths::collapse(path) {
            path if self.files.contains_key(&path) => Ok(path),
            path => {
                Err(Code::InvalidRequest.because(format_args!("the request has no file {path}")))
            }
        };
        paths.iter().map(own).collect()
    }
}

pub(super) struct Stager<'a> {
    pub archive: &'a Archive,
    pub requests: &'a Dossiers,
}

impl Stager<'_> {
    pub(super) fn submit(&self, Submission { files }: Submission) -> Result<Uid> {
        if !(1..=MOST_PATHS).contains(&files.len()) {
            return Err(Code::InvalidRequest
                .because(format_args!("a request names 1 to {MOST_PATHS} files")));
        }
        if files.iter().any(|it| it.path.len() > LONGEST_PATH_BYTES) {
            return Err(Code::InvalidRequest.because("a path is longer than that of any file"));
        }
        let lifetime = |it: &Submitted| match it.disk_lifetime.as_deref().map(parse_duration) {
            Some(Err(_)) => {
                Err(Code::InvalidRequest.because("diskLifetime is a duration such as PT1H or P7D"))
            }
            Some(Ok(lifetime)) => Ok(lifetime.as_secs().clamp(1, LONGEST_LIFETIME_SECONDS)),
            None => Ok(USUAL_LIFETIME_SECONDS),
        };
        let lifetime_seconds =
            files.iter().try_fold(0, |most, it| lifetime(it).map(|it| it.max(most)))?;
        let found =
            paths::resolve(self.archive, &Vec::from_iter(files.into_iter().map(|it| it.path)))?;
        let scopes =
            found.values().flatten().filter_map(|it| it.file.name.scope().parse().ok()).collect();
        let staged = |(path, found): (String, paths::Found)| {
            let file = found.and_then(|it| match it.file.stat.size {
                0 => Err("an empty file or a folder has nothing to stage".to_owned()),
                _ => Ok(it.file),
            });
            let (version, size) =
                file.as_ref().map_or((None, 0), |it| (Some(it.version), it.stat.size));
            let end = file.err().map(|reason| (End::Failed(reason), now()));
            (path, Staged { version, size, avoid: Vec::new(), end })
        };
        let files = found.into_iter().map(staged).collect();
        let mut staging =
            Staging { created_at: now(), lifetime_seconds, scopes, rule: None, files };
        self.advance(&mut staging)?;
        Ok(self.requests.add(&staging)?.id)
    }

    fn advance(&self, staging: &mut Staging) -> Result<()> {
        // The rule is renewed when half of its time is left, so a file is kept for at least that.
        let keep_seconds = Some(2 * staging.lifetime_seconds);
        let recall = RecallOptions {
            account: None,
            activity: Some(ACTIVITY.into()),
            keep_seconds,
            purge: true,
        };
        let mut waiting = Vec::from_iter(staging.files.values_mut().filter(|it| it.end.is_none()));
        for batch in waiting.chunks_mut(BATCH_FILES) {
            // A second round starts the recall of what the first could not read.
            for _ in 0..2 {
                let open = || batch.iter().filter(|it| it.end.is_none());
                let plan = self.archive.plan(&DownloadRequest {
                    versions: BTreeSet::from_iter(open().filter_map(|it| it.version))
                        .into_iter()
                        .collect(),
                    avoid: open().flat_map(|it| it.avoid.iter().copied()).collect(),
                    rule: staging.rule,
                    recall: recall.clone(),
                    ..DownloadRequest::default()
                })?;
                staging.rule = plan.rule.or(staging.rule);
                if self.settle(plan, batch) {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Says whether every copy that the plan offers could be read.
    fn settle(&self, plan: DownloadPlan, files: &mut [&mut Staged]) -> bool {
        let sizes = BTreeMap::from_iter(files.iter().filter_map(|it| Some((it.version?, it.size))));
        let failed =
            plan.unavailable.into_iter().map(|it| (it.version, Ok(End::Failed(it.reason))));
        let mut outcomes = BTreeMap::from_iter(failed);
        for DownloadSource { access, files } in plan.sources {
            let copies = files.iter().filter_map(|it| Some((it.copy, *sizes.get(&it.version)?)));
            let read = self.archive.probe(&access, copies.collect());
            let outcome = |copy| if read.contains(&copy) { Ok(End::Completed) } else { Err(copy) };
            outcomes.extend(files.iter().map(|it| (it.version, outcome(it.copy))));
        }
        for file in files {
            match file.version.and_then(|it| outcomes.get(&it)) {
                Some(Ok(end)) => file.end = Some((end.clone(), now())),
                Some(Err(copy)) => file.avoid.push(*copy),
                None => {}
            }
        }
        outcomes.values().all(Result::is_ok)
    }

    fn open(&self, id: &str) -> Result<(Dossier, Staging, Option<File>)> {
        let unknown = || Code::NoSuchUpload.because(format_args!("there is no request {id}"));
        let dossier = self.requests.named(id.parse().map_err(|_| unknown())?);
        let lock = dossier.lock()?;
        let staging: Staging = dossier.load()?.ok_or_else(unknown)?;
        for scope in &staging.scopes {
            self.archive
                .scope(scope)
                .map(drop)
                .or_else(|it| if it.code == Code::NoSuchBucket { Ok(()) } else { Err(it) })?;
        }
        Ok((dossier, staging, lock))
    }

    pub(super) fn poll(&self, id: &str) -> Result<Value> {
        let (dossier, mut staging, _lock) = self.open(id)?;
        let (before, advanced) = (staging.clone(), self.advance(&mut staging));
        if staging != before {
            dossier.save(&staging)?;
        }
        advanced.map(|()| staging.describe(dossier.id))
    }

    fn let_go(
        &self,
        versions: Vec<VersionId>,
        rule: Option<RuleId>,
        holds_only: bool,
    ) -> Result<()> {
        let release = |batch: &[_]| {
            self.archive.release(&Release { versions: batch.into(), rule, holds_only })
        };
        versions.chunks(BATCH_FILES).try_for_each(release)
    }

    /// Ends the holds on some of its files, and cancels those that are still on their way.
    fn end(&self, staging: &mut Staging, paths: &[String], holds_only: bool) -> Result<()> {
        let versions = paths.iter().filter_map(|path| staging.files.get(path)?.version).collect();
        if staging.rule.is_some() {
            self.let_go(versions, staging.rule, holds_only)?;
        }
        for path in paths {
            staging.files.get_mut(path).map(|it| it.end.get_or_insert((End::Cancelled, now())));
        }
        Ok(())
    }

    pub(super) fn cancel(&self, id: &str, paths: Paths) -> Result<()> {
        let (dossier, mut staging, _lock) = self.open(id)?;
        let paths = staging.own(paths)?;
        self.end(&mut staging, &paths, true)?;
        Ok(dossier.save(&staging)?)
    }

    pub(super) fn delete(&self, id: &str) -> Result<()> {
        let (dossier, mut staging, _lock) = self.open(id)?;
        let paths = Vec::from_iter(staging.files.keys().cloned());
        self.end(&mut staging, &paths, true)?;
        Ok(dossier.remove()?)
    }

    pub(super) fn release(&self, id: &str, paths: Paths) -> Result<()> {
        if id != PLACEHOLDER {
            let (dossier, mut staging, _lock) = self.open(id)?;
            let paths = staging.own(paths)?;
            self.end(&mut staging, &paths, false)?;
            return Ok(dossier.save(&staging)?);
        } else if paths.paths.len() > MOST_PATHS {
            return Err(Code::InvalidRequest
                .because(format_args!("a request names {MOST_PATHS} files at most")));
        }
        let version = |(path, found): (String, paths::Found)| {
            found
                .map(|it| it.file.version)
                .map_err(|why| Code::InvalidRequest.because(format_args!("{path}: {why}")))
        };
        let versions = paths::resolve(self.archive, &paths.paths)?.into_iter().map(version);
        self.let_go(versions.collect::<Result<_>>()?, None, false)
    }
}
