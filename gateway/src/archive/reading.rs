//! The bytes of a file, from whichever copy on disk can give them.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::mpsc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use tapestead_common::http::pipe::BodyReader;
use tapestead_common::link::Agents;
use tapestead_common::stream::Receiver;
use tapestead_common::wire::*;
use tapestead_common::{Chain, CopyId, Hasher};

use super::Archive;
use crate::error::{Code, Error, Result};

/// A file up to this size is read whole and checked before any of it is handed on.
const CHECKED_FIRST_BYTES: u64 = 1 << 20;
/// How long an agent gets to show that it has some copies.
const PROBE_TIME: Duration = Duration::from_secs(10);

/// If it is of a whole file, its last bytes come only once the SHA-256 has matched.
pub(crate) struct Reading {
    archive: Archive,
    file: FileInfo,
    left: Range<u64>,
    hasher: Option<Hasher>,
    body: Option<BodyReader>,
    /// Every copy that was tried, and those of them that gave wrong bytes or none.
    tried: Vec<CopyId>,
    mismatched: Vec<CopyId>,
    /// Why the last one failed.
    setback: Option<String>,
    ready: Bytes,
}

impl Archive {
    /// Returns once some copy has begun to answer.
    pub(crate) fn read(&self, file: &FileInfo, range: Range<u64>) -> Result<Reading> {
        let whole = 0..file.stat.size;
        if range.start > range.end || range.end > whole.end {
            return Err(
                Code::InvalidRange.because(format_args!("the file has {} bytes", whole.end))
            );
        }
        let is_small = file.stat.size <= CHECKED_FIRST_BYTES;
        let mut reading = Reading {
            archive: self.clone(),
            file: file.clone(),
            hasher: (is_small || range == whole).then(Hasher::default),
            left: if is_small { whole.clone() } else { range.clone() },
            body: None,
            tried: Vec::new(),
            mismatched: Vec::new(),
            setback: None,
            ready: Bytes::new(),
        };
        if !is_small {
            reading.ready = reading.chunk()?;
            return Ok(reading);
        }
        loop {
            let mut bytes = Vec::new();
            match reading.read_to_end(&mut bytes).map_err(Error::from) {
                Ok(_) => {
                    reading.ready =
                        Bytes::from(bytes).slice(range.start as usize..range.end as usize);
                    return Ok(reading);
                }
                Err(error) if error.code == Code::InternalError && reading.left.is_empty() => {
                    reading.left = whole.clone()
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Those of a source's copies, each with its size, that its agent has just opened.
    pub(crate) fn probe(&self, access: &Access, copies: Vec<(CopyId, u64)>) -> Vec<CopyId> {
        let (api, access, (found, results)) = (self.api.clone(), access.clone(), mpsc::channel());
        let tails =
            copies.iter().map(|&(copy, size)| Tail { copy, offset: size.saturating_sub(1) });
        let tails = tails.collect();
        let ask = move || {
            let mut stream = Receiver::new(api.read(&access, tails).ok()?);
            while let Some((copy, _)) = stream.next_file().ok()? {
                if stream.data_into(1, |_| Ok(())).is_ok() {
                    found.send(copy).ok()?;
                }
            }
            Some(())
        };
        // An agent that hangs is waited for by that thread alone.
        drop(std::thread::Builder::new().spawn(ask));
        std::iter::from_fn(|| results.recv_timeout(PROBE_TIME).ok()).collect()
    }
}

impl Reading {
    fn plan(&mut self) -> Result<DownloadPlan> {
        self.archive.plan(&DownloadRequest {
            versions: vec![self.file.version],
            avoid: self.tried.clone(),
            unchecked: self.hasher.is_none(),
            mismatched: std::mem::take(&mut self.mismatched),
            ..DownloadRequest::default()
        })
    }

    fn connect(&mut self) -> Result<BodyReader> {
        loop {
            let DownloadPlan { sources, unavailable, .. } = self.plan()?;
            let source = sources.first().and_then(|it| Some((&it.access, it.files.first()?.copy)));
            let Some((access, copy)) = source else {
                let reason =
                    unavailable.first().map_or("it is being recalled from tape", |it| &it.reason);
                let setback = self.setback.take().map(|it| format!("{it}; ")).unwrap_or_default();
                let name = &self.file.name;
                return Err(Code::ServiceUnavailable
                    .because(format_args!("cannot read {name}: {setback}{reason}")));
            };
            self.tried.push(copy);
            match self.archive.api.read_range(access, copy, self.left.clone()) {
                Ok(body) => return Ok(body),
                Err(error) => {
                    self.mismatched.extend((!error.is_passing()).then_some(copy));
                    self.setback = Some(format!("from {}: {}", access.site, Chain(&error)));
                }
            }
        }
    }

    /// Empty at the end. If a copy breaks off, another goes on from there.
    pub(crate) fn chunk(&mut self) -> Result<Bytes> {
        while self.ready.is_empty() && !self.left.is_empty() {
            let mut body = self.body.take().map_or_else(|| self.connect(), Ok)?;
            let fits =
                |it: &Bytes| (1..=self.left.end - self.left.start).contains(&(it.len() as u64));
            let Some(chunk) = body.chunk().ok().filter(fits) else {
                self.setback = Some("a copy broke off".into());
                continue;
            };
            self.left.start += chunk.len() as u64;
            self.hasher.iter_mut().for_each(|hasher| hasher.update(&chunk));
            if self.left.is_empty() {
                // To its end, so that the connection can be used again.
                drop(body.chunk());
                self.check()?;
            } else {
                self.body = Some(body);
            }
            self.ready = chunk;
        }
        Ok(std::mem::take(&mut self.ready))
    }

    fn check(&mut self) -> Result<()> {
        if self.hasher.as_mut().is_none_or(|it| std::mem::take(it).finish() == self.file.sha256) {
            return Ok(());
        }
        // Each becomes suspect, so that its holder reads it again and the next reader gets another.
        self.mismatched = self.tried.clone();
        self.setback = Some("a copy does not match its SHA-256".into());
        self.plan()?;
        Err(Code::InternalError
            .because(format_args!("a copy of {} does not match its SHA-256", self.file.name)))
    }
}

impl Read for Reading {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.ready = self.chunk()?;
        let length = buffer.len().min(self.ready.len());
        self.ready.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}
