//! The files of a batch, read ahead from their agents by several threads, and handed over in order.
//!
//! The batch is cut into *parts*: one large file, or small ones that follow each other at one
//! source. Each of the first few parts has a reader, which hashes what it reads and may get one
//! part's worth of bytes ahead. That bounds the memory.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::link::Agents;
use tapestead_common::stream::{ReceiveError, Receiver, cut_off};
use tapestead_common::tape::SMALL_FILE_BYTES;
use tapestead_common::wire::{Access, Fault, Pull, PullFile, Tail};
use tapestead_common::worker::Flag;
use tapestead_common::{Chain, Hasher, SiteName};

const READERS: usize = 4;
/// After so many of a site's files in a row have not come, its others are not waited for.
const MOST_SILENT_FILES: u32 = 8;
const LOOK_AT_STOP: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Buffering {
    pub bytes: u64,
    /// How long a source may send nothing.
    pub patience: Duration,
}

pub(super) enum Piece {
    /// A small file comes as one piece, and only if it is right.
    Bytes(Vec<u8>),
    /// The file is whole, and has its SHA-256.
    End,
    Failed(Fault, String),
}

struct Part<'a> {
    source: &'a Access,
    /// Those that have yet to be handed over.
    files: &'a [PullFile],
    /// With when it was last heard from.
    reader: Option<(mpsc::Receiver<Piece>, Instant)>,
}

pub(super) struct Feed<'a> {
    agents: &'a Arc<dyn Agents>,
    buffering: Buffering,
    stop: &'a Flag,
    parts: VecDeque<Part<'a>>,
    silent_files: BTreeMap<&'a SiteName, u32>,
}

fn size(file: &PullFile) -> u64 {
    file.record.entry.stat.size
}

impl<'a> Feed<'a> {
    pub(super) fn new(
        pulls: &'a [Pull],
        agents: &'a Arc<dyn Agents>,
        buffering: Buffering,
        stop: &'a Flag,
    ) -> Self {
        let mut parts = VecDeque::new();
        for Pull { source, files, .. } in pulls {
            let mut rest = &files[..];
            while !rest.is_empty() {
                let mut bytes = 0;
                let fits = |file: &&PullFile| {
                    bytes += size(file);
                    size(file) <= SMALL_FILE_BYTES && bytes <= buffering.bytes / READERS as u64
                };
                let (files, later) = rest.split_at(rest.iter().take_while(fits).count().max(1));
                parts.push_back(Part { source, files, reader: None });
                rest = later;
            }
        }
        let mut feed = Self { agents, buffering, stop, parts, silent_files: BTreeMap::new() };
        feed.start_readers();
        feed
    }

    /// The next piece of the first file that has not ended. `None` once the daemon is to stop.
    pub(super) fn next(&mut self) -> Option<Piece> {
        let piece = self.receive()?;
        let part = self.parts.front_mut()?;
        let silent = self.silent_files.entry(&part.source.site).or_default();
        *silent =
            if matches!(piece, Piece::Failed(Fault::Unreachable, _)) { *silent + 1 } else { 0 };
        let reason = |reason| format!("reading from {}: {reason}", part.source.site);
        let piece = match piece {
            Piece::Bytes(_) => return Some(piece),
            Piece::End => piece,
            Piece::Failed(fault, why) => Piece::Failed(fault, reason(why)),
        };
        part.files = part.files.get(1..)?;
        self.parts.pop_front_if(|part| part.files.is_empty());
        Some(piece)
    }

    fn receive(&mut self) -> Option<Piece> {
        while !self.stop.is_raised() {
            let site = &self.parts.front()?.source.site;
            if self.silent_files.get(site).is_some_and(|&files| files >= MOST_SILENT_FILES) {
                return Some(Piece::Failed(
                    Fault::Unreachable,
                    "the files before it did not come either".into(),
                ));
            }
            self.start_readers();
            let part = self.parts.front_mut()?;
            let Some((pieces, heard)) = &mut part.reader else {
                return Some(Piece::Failed(
                    Fault::Unreachable,
                    "no thread could be started for it".into(),
                ));
            };
            match pieces.recv_timeout(LOOK_AT_STOP.min(self.buffering.patience)) {
                Ok(piece) => {
                    *heard = Instant::now();
                    return Some(piece);
                }
                Err(RecvTimeoutError::Timeout) if heard.elapsed() < self.buffering.patience => {}
                Err(_) if part.files.len() > 1 => self.ask_for_each_alone(),
                Err(_) => {
                    let reason =
                        format!("nothing came for {} s", self.buffering.patience.as_secs_f32());
                    return Some(Piece::Failed(Fault::Unreachable, reason));
                }
            }
        }
        None
    }

    /// An agent sends small files together, so nothing shows which of them has stalled.
    fn ask_for_each_alone(&mut self) {
        let Some(Part { source, files, .. }) = self.parts.pop_front() else { return };
        self.parts.iter_mut().for_each(|part| part.reader = None);
        files
            .chunks(1)
            .rev()
            .for_each(|files| self.parts.push_front(Part { source, files, reader: None }));
    }

    /// A reader ends when its part is dropped, or if it is stalled when its connection times out.
    fn start_readers(&mut self) {
        let chunks = (self.buffering.bytes / (READERS * CHUNK_BYTES) as u64) as usize;
        for part in self.parts.iter_mut().take(READERS).filter(|part| part.reader.is_none()) {
            let (out, pieces) = mpsc::sync_channel(chunks + 2 * part.files.len());
            let (agents, source, files) =
                (self.agents.clone(), part.source.clone(), part.files.to_vec());
            let read = move || read_part(&*agents, &source, &files, &out);
            let started = std::thread::Builder::new().name("feed".into()).spawn(read);
            part.reader = started.ok().map(|_| (pieces, Instant::now()));
        }
    }
}

fn read_part(agents: &dyn Agents, source: &Access, files: &[PullFile], out: &SyncSender<Piece>) {
    let tails = files.iter().map(|file| Tail { copy: file.source_copy, offset: 0 }).collect();
    let mut stream = agents
        .read(source, tails)
        .map(Receiver::new)
        .map_err(|error| (error.fault(), Chain(&error).to_string()));
    for file in files {
        let piece = match stream.as_mut().map(|stream| read_file(stream, file, out)) {
            Ok(Ok(())) => Piece::End,
            Ok(Err(error @ ReceiveError::Broken(_))) => {
                let reason = Chain(&error).to_string();
                stream = Err((Fault::Unreachable, reason.clone()));
                Piece::Failed(Fault::Unreachable, reason)
            }
            Ok(Err(error)) => Piece::Failed(Fault::Source, Chain(&error).to_string()),
            Err((fault, reason)) => Piece::Failed(*fault, reason.clone()),
        };
        if out.send(piece).is_err() {
            return;
        }
    }
}

fn read_file(
    stream: &mut Receiver<impl Read>,
    file: &PullFile,
    out: &SyncSender<Piece>,
) -> Result<(), ReceiveError> {
    let begun = stream
        .next_file()
        .and_then(|next| next.filter(|&it| it == (file.source_copy, 0)).ok_or_else(cut_off));
    begun.map_err(ReceiveError::Broken)?;
    let send = |bytes| {
        out.send(Piece::Bytes(bytes)).map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe))
    };
    let (mut hasher, mut whole) = (
        Hasher::default(),
        (size(file) <= SMALL_FILE_BYTES).then(|| Vec::with_capacity(size(file) as usize)),
    );
    stream.data_into(size(file), |bytes| {
        hasher.update(bytes);
        match &mut whole {
            Some(whole) => io::Write::write_all(whole, bytes),
            None => send(bytes.to_vec()),
        }
    })?;
    if hasher.finish() != file.record.sha256 {
        return Err(ReceiveError::Digest);
    }
    whole.map_or(Ok(()), send).map_err(ReceiveError::Write)
}
