//! Small files that arrive at the same time share an announcement, an upload and its syncs.
//!
//! Whoever finds no batch under way for its token and scope sends all that waits. The rest wait for
//! that, and one of them sends the next.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, mpsc};

use tapestead_common::Digest;
use tapestead_common::limits::{BATCH_BYTES, BATCH_FILES};
use tapestead_common::link::Agents;
use tapestead_common::wire::{NewFile, UploadPlan, UploadReceipt};
use tapestead_common::worker::lock;

use super::Archive;
use super::storing::{stored, wanted};
use crate::error::{Code, Error, Result};

/// A larger file streams through by itself, and so does any while this much is held in all.
const SMALL_BYTES: u64 = 8 << 20;
const HELD_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub(super) struct Batches {
    held_bytes: AtomicU64,
    /// A token and a scope have an entry while a batch of theirs is under way.
    waiting: Mutex<BTreeMap<(Digest, String), Vec<Waiting>>>,
}

struct Waiting {
    file: NewFile,
    bytes: Vec<u8>,
    turn: mpsc::Sender<Turn>,
}

enum Turn {
    Lead,
    Done(Result<()>),
}

/// Memory for one file.
pub(super) struct Room<'a>(&'a AtomicU64, u64);

impl Drop for Room<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Batches {
    pub(super) fn reserve(&self, size: u64) -> Option<Room<'_>> {
        let fits =
            |held: u64| (size <= SMALL_BYTES && held + size <= HELD_BYTES).then(|| held + size);
        self.held_bytes
            .fetch_update(Relaxed, Relaxed, fits)
            .ok()
            .map(|_| Room(&self.held_bytes, size))
    }
}

/// The first, and all that can go with it. Two of one name never do.
fn next_batch(waiting: &mut Vec<Waiting>) -> Vec<Waiting> {
    let (mut names, mut bytes) = (BTreeSet::new(), 0);
    let fits = |it: &mut Waiting| {
        bytes += it.file.stat.size;
        bytes <= BATCH_BYTES && names.len() < BATCH_FILES && names.insert(it.file.name.clone())
    };
    waiting.extract_if(.., fits).collect()
}

impl Archive {
    /// For a file whose digest is known.
    pub(super) fn store_with_others(&self, file: NewFile, bytes: Vec<u8>) -> Result<()> {
        let (line, (turn, turns)) = ((self.digest, file.name.scope().to_owned()), mpsc::channel());
        {
            let mut waiting = lock(&self.batches.waiting);
            if !waiting.contains_key(&line) {
                drop(turn.send(Turn::Lead));
            }
            waiting.entry(line.clone()).or_default().push(Waiting { file, bytes, turn });
        }
        for turn in turns {
            if let Turn::Done(outcome) = turn {
                return outcome;
            }
            let batch = lock(&self.batches.waiting).get_mut(&line).map(next_batch);
            self.send(&batch.unwrap_or_default());
            let mut waiting = lock(&self.batches.waiting);
            match waiting.get(&line).and_then(|it| it.first()) {
                Some(next) => drop(next.turn.send(Turn::Lead)),
                None => drop(waiting.remove(&line)),
            }
        }
        Err(Code::InternalError.because("the archive gave no verdict"))
    }

    fn send(&self, batch: &[Waiting]) {
        let tell = |it: &Waiting, outcome| drop(it.turn.send(Turn::Done(outcome)));
        let UploadPlan { verdicts, target, .. } =
            match self.announce(batch.iter().map(|it| it.file.clone()).collect()) {
                Ok(plan) => plan,
                // What is wrong with one must not fail the others.
                Err(_) if batch.len() > 1 => return batch.chunks(1).for_each(|one| self.send(one)),
                Err(error) => return batch.iter().for_each(|it| tell(it, Err(error.clone()))),
            };
        let copies = verdicts
            .into_iter()
            .zip(batch)
            .map(|(verdict, it)| (wanted(verdict, &it.file.name), it));
        let copies = Vec::from_iter(copies);
        let receipt = target.map_or(Ok(UploadReceipt::default()), |target| {
            let sent = (&self.api as &dyn Agents).upload(&target, |sender| {
                for (copy, Waiting { file, bytes, .. }) in &copies {
                    if let (Ok(copy), Some(sha256)) = (copy, file.sha256) {
                        sender.begin(*copy, 0)?;
                        sender.data(bytes)?;
                        sender.end(sha256)?;
                    }
                }
                Ok(())
            });
            sent.map_err(Error::from)
        });
        for (copy, it) in copies {
            let receipt = receipt.as_ref().map_err(Error::clone);
            tell(it, copy.and_then(|copy| stored(receipt?, copy, &it.file.name)));
        }
    }
}
