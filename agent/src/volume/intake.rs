//! Receiving a batch of copies, from an upload or from a pull alike.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};

use tapestead_common::limits::{CHUNK_BYTES, RESUME_BYTES};
use tapestead_common::stream::{ReceiveError, Receiver, cut_off};
use tapestead_common::ticket::Expected;
use tapestead_common::units::show_size;
use tapestead_common::wire::{Failure, Fault, Stored, Tail};
use tapestead_common::worker::lock;
use tapestead_common::{Chain, CopyId, Digest, Hasher, Record};

use super::{Result, Volume};
use crate::driver::Changes;
use crate::transfer_log::Transferred;

/// What each file costs a file system beyond its bytes, roughly.
const FILE_OVERHEAD_BYTES: u64 = 4096;

#[derive(Debug, Default)]
pub(crate) struct Outcome {
    /// Verified and durable.
    pub stored: Vec<Stored>,
    pub failed: Vec<Failure>,
    /// Those of the stored whose bytes came this time.
    pub received: Vec<Transferred>,
}

pub(crate) struct Intake<'a> {
    volume: &'a Volume,
    changes: Box<dyn Changes + 'a>,
    /// This intake's part of the volume's `arriving`.
    reserved: Vec<CopyId>,
    awaited: BTreeMap<CopyId, Expected>,
    /// Held from an earlier attempt, if the sender turns out to have the same bytes.
    held: BTreeMap<CopyId, (u64, Digest)>,
    verified: Vec<Record>,
    outcome: Outcome,
}

impl Volume {
    /// Where a sender of `expected` should start.
    pub(crate) fn resume_point(&self, expected: &Expected) -> Tail {
        let (copy, size) = (expected.entry.copy, expected.entry.stat.size);
        let offset = match size {
            ..RESUME_BYTES => 0,
            _ if self.shelf(|it| it.held(copy)).is_ok_and(|it| it.is_some()) => size,
            _ => self.driver.staged_bytes(copy).min(size) / CHUNK_BYTES as u64 * CHUNK_BYTES as u64,
        };
        Tail { copy, offset }
    }

    pub(crate) fn intake(&self, expected: Vec<Expected>) -> Result<Intake<'_>> {
        self.check()?;
        let changes = self.begin()?;
        let (reserved, awaited, held, verified, outcome) = Default::default();
        let mut intake =
            Intake { volume: self, changes, reserved, awaited, held, verified, outcome };
        let (free, busy): (Vec<_>, Vec<_>) = {
            let mut arriving = lock(&self.arriving);
            expected.into_iter().partition(|it| arriving.insert(it.entry.copy))
        };
        intake.reserved = free.iter().map(|it| it.entry.copy).collect();
        for Expected { entry, .. } in busy {
            intake.fail(
                entry.copy,
                Fault::Unreachable,
                "another transfer of it is under way".into(),
            );
        }

        // No copy may be staged anew while the inventory says that its staged bytes are verified.
        drop(self.still()?);
        let known: Vec<_> =
            self.shelf(|shelf| free.iter().map(|it| shelf.held(it.entry.copy)).collect())?;
        let mut room = self.driver.free_bytes().map_err(self.storage("measure"))?;
        for (expected, held) in free.into_iter().zip(known) {
            let (copy, size) = (expected.entry.copy, expected.entry.stat.size);
            match held {
                Some(held) if self.verify(copy)? => intake.already_held(&expected, held.sha256),
                Some(_) => {
                    let _still = self.still()?;
                    let held = self.shelf(|shelf| shelf.held(copy))?;
                    let object = held.map(|it| it.object);
                    self.change("delete from", |changes| changes.delete(object.as_slice()))?;
                    self.shelf(|shelf| shelf.forget(copy))?;
                    intake.fail(
                        copy,
                        Fault::Unreachable,
                        "an earlier attempt was found damaged".into(),
                    );
                }
                None => match room
                    .checked_sub(size - self.resume_point(&expected).offset + FILE_OVERHEAD_BYTES)
                {
                    Some(left) => {
                        room = left;
                        intake.awaited.insert(copy, expected);
                    }
                    None => {
                        self.driver.discard_staged(copy);
                        let (place, size) = (self.driver.describe(), show_size(size));
                        intake.fail(
                            copy,
                            Fault::Failed,
                            format!(
                                "the disk is full: no space for {size} on the volume at {place}"
                            ),
                        );
                    }
                },
            }
        }
        Ok(intake)
    }
}

impl Intake<'_> {
    fn fail(&mut self, copy: CopyId, fault: Fault, reason: String) {
        self.outcome.failed.push(Failure { copy, fault, reason });
    }

    fn already_held(&mut self, expected: &Expected, sha256: Digest) {
        let copy = expected.entry.copy;
        match expected.sha256 {
            None => drop(self.held.insert(copy, (expected.entry.stat.size, sha256))),
            Some(stated) => self.confirm_held(copy, sha256, stated),
        }
    }

    fn confirm_held(&mut self, copy: CopyId, sha256: Digest, stated: Digest) {
        if stated == sha256 {
            self.outcome.stored.push(Stored { copy, sha256 });
        } else {
            self.fail(copy, Fault::Failed, "an earlier attempt sent other bytes".into());
        }
    }

    /// Where to ask for a copy from, unless it is not needed.
    pub(crate) fn wants(&self, copy: CopyId) -> Option<Tail> {
        self.awaited.get(&copy).map(|expected| self.volume.resume_point(expected))
    }

    /// Stages what the stream has of the awaited copies, and passes over the rest. `ours` says which
    /// copy is made from each that the stream names. `pace` is told of each piece.
    pub(crate) fn receive(
        &mut self,
        stream: &mut Receiver<impl Read>,
        ours: impl Fn(CopyId) -> Option<CopyId>,
        pace: &dyn Fn(usize),
    ) -> io::Result<()> {
        while let Some((theirs, offset)) = stream.next_file()? {
            let Some(copy) = ours(theirs) else { continue };
            if let Some(&(size, sha256)) = self.held.get(&copy) {
                match stream.data_into(size.saturating_sub(offset), |_| Ok(())) {
                    Ok(stated) => self.confirm_held(copy, sha256, stated),
                    Err(ReceiveError::Broken(error)) => return Err(error),
                    Err(error) => self.fail(copy, Fault::Failed, Chain(&error).to_string()),
                }
                self.held.remove(&copy);
            }
            let Some(expected) = self.awaited.remove(&copy) else { continue };
            match self.stage(&expected, offset, stream, pace) {
                Ok(sha256) => self.verified.push(Record { entry: expected.entry, sha256 }),
                Err(ReceiveError::Broken(error)) => {
                    if expected.entry.stat.size < RESUME_BYTES {
                        self.volume.driver.discard_staged(copy);
                    }
                    self.awaited.insert(copy, expected);
                    return Err(error);
                }
                Err(error) => {
                    self.volume.driver.discard_staged(copy);
                    let fault = match error {
                        ReceiveError::Write(_) => Fault::Failed,
                        // What was kept of a broken transfer may be at fault, and it is gone now.
                        ReceiveError::Digest | ReceiveError::Length if offset > 0 => {
                            Fault::Unreachable
                        }
                        _ => Fault::Source,
                    };
                    self.fail(copy, fault, Chain(&error).to_string());
                }
            }
        }
        Ok(())
    }

    fn stage(
        &mut self,
        expected: &Expected,
        offset: u64,
        stream: &mut Receiver<impl Read>,
        pace: &dyn Fn(usize),
    ) -> std::result::Result<Digest, ReceiveError> {
        let (copy, stat, driver) = (expected.entry.copy, &expected.entry.stat, &self.volume.driver);
        let length = stat
            .size
            .checked_sub(offset)
            .filter(|_| offset == 0 || offset <= driver.staged_bytes(copy));
        let length = length.ok_or(ReceiveError::Length)?;
        let mut sink = self.changes.stage(copy, offset, stat).map_err(ReceiveError::Write)?;
        let mut hasher = (offset == 0).then(Hasher::default);
        let stated = stream.data_into(length, |bytes| {
            hasher.iter_mut().for_each(|hasher| hasher.update(bytes));
            pace(bytes.len());
            sink.write_all(bytes)
        })?;
        sink.close(stat.mtime).map_err(ReceiveError::Write)?;
        let sha256 = match hasher {
            Some(hasher) => hasher.finish(),
            None => {
                driver.read_staged(copy).and_then(Digest::of_reader).map_err(ReceiveError::Write)?.0
            }
        };
        if sha256 == stated && expected.sha256.is_none_or(|known| known == sha256) {
            Ok(sha256)
        } else {
            Err(ReceiveError::Digest)
        }
    }

    /// Commits what has arrived whole. What has not fails with `trouble`, the stream's error.
    pub(crate) fn finish(mut self, trouble: Option<(Fault, String)>) -> Outcome {
        let (fault, reason) =
            trouble.unwrap_or_else(|| (Fault::Unreachable, cut_off().to_string()));
        let missing: Vec<_> = self.awaited.keys().chain(self.held.keys()).copied().collect();
        missing.into_iter().for_each(|copy| self.fail(copy, fault, reason.clone()));

        let records = std::mem::take(&mut self.verified);
        let claim = |Record { entry, sha256 }: &Record| {
            let (copy, name, bytes) = (entry.copy, entry.name.clone(), entry.stat.size);
            (Stored { copy, sha256: *sha256 }, Transferred { copy, name, bytes })
        };
        let claims: Vec<_> = records.iter().map(claim).collect();
        let committed = if claims.is_empty() {
            Ok([].into())
        } else {
            self.volume.commit(&mut *self.changes, records)
        };
        for (stored, file) in claims {
            match &committed {
                Ok(held) if held.contains(&stored.copy) => {
                    self.outcome.stored.push(stored);
                    self.outcome.received.push(file);
                }
                Ok(_) => {
                    self.fail(stored.copy, Fault::Failed, "it was deleted while it arrived".into())
                }
                Err(error) => {
                    // After a failed sync, staged bytes may read well and yet not be on the disk.
                    if self.volume.check().is_ok()
                        && self.volume.shelf(|it| it.held(stored.copy)).is_ok_and(|it| it.is_none())
                    {
                        self.volume.driver.discard_staged(stored.copy);
                    }
                    self.outcome.failed.push(error.fails(stored.copy));
                }
            }
        }
        std::mem::take(&mut self.outcome)
    }
}

impl Drop for Intake<'_> {
    fn drop(&mut self) {
        let mut arriving = lock(&self.volume.arriving);
        for copy in &self.reserved {
            arriving.remove(copy);
        }
    }
}
