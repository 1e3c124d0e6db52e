//! Storing one file. Its last frame goes to the agent only once all that its sender stated is checked.

use std::io::{self, Read};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tapestead_common::http::Method;
use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::link::Agents;
use tapestead_common::wire::*;
use tapestead_common::{Clock, CopyId, Kind, Name, Stat, SystemClock, Time, VersionId};

use super::Archive;
use crate::digests::{Algorithm, Hashing, Sums};
use crate::error::{Code, Error, Result};
use crate::labels::Fingerprint;

pub(crate) struct Draft {
    pub name: Name,
    pub size: u64,
    /// As in [`NewFile`].
    pub replaces: Option<Option<VersionId>>,
    pub metadata: Metadata,
    /// What is to be worked out from the bytes.
    pub algorithms: Vec<Algorithm>,
    /// Of the file that it is a copy of, whose kind and mode it gets.
    pub like: Option<Stat>,
}

/// The archive takes two files with the same size and time for the same, so no two get the same.
fn unique_time() -> Time {
    static COUNTER: LazyLock<AtomicU32> =
        LazyLock::new(|| std::process::id().wrapping_mul(7919).into());
    let now = SystemClock.now();
    let (seconds, nanoseconds) = now.to_unix();
    let within_millisecond = i64::from(COUNTER.fetch_add(1, Relaxed) % 1_000_000);
    Time::from_unix(seconds, nanoseconds + within_millisecond).unwrap_or(now)
}

impl Draft {
    fn announcement(self) -> Result<NewFile> {
        let (kind, mode) = match self.name.as_str().ends_with('/') {
            true if self.size > 0 => {
                return Err(Code::InvalidArgument
                    .because("a name that ends in a slash is a folder's, and has no bytes"));
            }
            true => (Kind::Folder, 0o755),
            false => self
                .like
                .filter(|it| it.kind != Kind::Folder)
                .map_or((Kind::File, 0o644), |it| (it.kind, it.mode)),
        };
        let stat = Stat { kind, size: self.size, mtime: unique_time(), mode, hard_link: None };
        let (metadata, replaces) = (Some(self.metadata), self.replaces);
        Ok(NewFile { metadata, replaces, ..NewFile::new(self.name, stat, None) })
    }
}

fn cut_short(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => {
            Code::IncompleteBody.because("the body is shorter than stated")
        }
        _ => error.into(),
    }
}

pub(super) fn wanted(verdict: UploadVerdict, name: &Name) -> Result<CopyId> {
    let refuse =
        |code: Code, why: &str| Err(code.because(format_args!("cannot store {name}: {why}")));
    match verdict {
        UploadVerdict::Send { copy } => Ok(copy),
        UploadVerdict::Refused { reason } => refuse(Code::AccessDenied, &reason),
        UploadVerdict::OverQuota { reason } => refuse(Code::QuotaExceeded, &reason),
        UploadVerdict::Changed => refuse(Code::PreconditionFailed, "it has changed meanwhile"),
        UploadVerdict::Stored | UploadVerdict::Compare => {
            refuse(Code::ServiceUnavailable, "another has stored it at the same instant")
        }
    }
}

pub(super) fn stored(receipt: &UploadReceipt, copy: CopyId, name: &Name) -> Result<()> {
    if receipt.stored.contains(&copy) {
        return Ok(());
    }
    let failure = receipt.failed.iter().find(|it| it.copy == copy);
    let reason = failure.map_or("its agent did not take it", |it| &it.reason);
    Err(Code::ServiceUnavailable.because(format_args!("cannot store {name}: {reason}")))
}

impl Archive {
    pub(crate) fn announce(&self, files: Vec<NewFile>) -> Result<UploadPlan> {
        let request =
            UploadRequest { files, replace: true, within_quota: true, ..Default::default() };
        Ok(self.post("/v1/uploads", &request)?)
    }

    /// Returns once the file is durable and current. `seal` is called when all of `body` has been read.
    pub(crate) fn store<R: Read>(
        &self,
        draft: Draft,
        mut body: R,
        seal: impl FnOnce(&mut R, &Sums) -> Result<Fingerprint>,
    ) -> Result<Fingerprint> {
        let (algorithms, metadata) = (draft.algorithms.clone(), draft.metadata.clone());
        let algorithms = algorithms.into_iter().chain([Algorithm::Sha256]);
        let mut file = draft.announcement()?;
        let (name, size) = (file.name.clone(), file.stat.size);
        if let Some(_room) = self.batches.reserve(size) {
            let mut bytes = vec![0; size as usize];
            body.read_exact(&mut bytes).map_err(cut_short)?;
            let sums = Sums::of(&bytes, algorithms);
            let fingerprint = seal(&mut body, &sums)?;
            (file.sha256, file.metadata) =
                (Some(sums.sha256()), Some(fingerprint.add_to(metadata)));
            return self.store_with_others(file, bytes).map(|()| fingerprint);
        }

        let _turn = self.turns.take(&name)?;
        let UploadPlan { mut verdicts, target, .. } = self.announce(vec![file])?;
        let copy = wanted(verdicts.pop().unwrap_or(UploadVerdict::Compare), &name)?;
        let target =
            target.ok_or_else(|| Code::InternalError.because("the archive named no agent"))?;
        let mut sealed = None;
        let receipt = (&self.api as &dyn Agents).upload(&target, |sender| {
            sender.begin(copy, 0)?;
            let mut hashing = Hashing::new(&mut body, algorithms);
            let read = sender.data_from(&mut hashing, size, &mut vec![0; CHUNK_BYTES], |_| ())?;
            let sums = hashing.finish();
            let outcome =
                read.map_err(cut_short).and_then(|()| seal(&mut body, &sums)).and_then(|it| {
                    let change =
                        UploadChange { name: name.clone(), copy, metadata: it.add_to(metadata) };
                    Ok(self.api.send(Method::PATCH, "/v1/uploads", &change).map(|()| it)?)
                });
            match sealed.insert(outcome) {
                Ok(_) => sender.end(sums.sha256()),
                Err(error) => sender.fail(&error.message),
            }
        });
        let sealed = sealed.transpose()?;
        stored(&receipt?, copy, &name)?;
        sealed
            .ok_or_else(|| Code::InternalError.because("the agent acknowledged what was not sent"))
    }
}
