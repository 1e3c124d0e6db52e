//! A mount for writing. Batches are pulled from agents and written one after another, and reported
//! after the one flush that covers them all. It talks to the coordinator while readers fill its
//! buffer, so that the tape does not wait for that.

use std::time::Duration;

use tapestead_common::Record;
use tapestead_common::session::HeldLease;
use tapestead_common::tape::{BUNDLE_OVERHEAD_BYTES, Place, SMALL_FILE_BYTES, footprint};
use tapestead_common::wire::*;
use tapestead_common::worker::lock;

use super::batches::{Batch, Batches};
use super::bundles::BundleWriter;
use super::feed::{Feed, Piece};
use super::{Mount, MountError, Result};
use crate::format::label::FIRST_BUNDLE;
use crate::tape_drive::{TapeDrive, TapeError};

/// A flush stops the tape for seconds, so it should cover a minute or so of writing.
const FLUSH_BYTES: u64 = 32_000_000_000;
const FLUSH_BATCHES: usize = 500;
/// These bound a bundle's lists in memory, and what is lost if it meets the physical end.
const BUNDLE_MEMBERS: usize = 10_000;
const BUNDLE_BYTES: u64 = 256 << 20;
/// How long to wait for another batch before flushing.
const MOMENT: Duration = Duration::from_millis(200);
/// Of the reports that the last flush has left, so many are sent with each batch that follows.
const REPORTS_PER_BATCH: usize = 2;

type Claimed<'a> = (Vec<Pull>, HeldLease<'a>);

struct Writing<'a> {
    mount: Mount<'a>,
    tape: BundleWriter<'a>,
    batches: Batches<'a>,
    /// The serial of the last note that it has been given.
    noted: i64,
    /// As of the last report, and what has been written and promised since.
    room_bytes: u64,
    reported_bytes: u64,
    claimed_bytes: u64,
}

/// Why a file is not on tape.
enum Setback {
    Source(Fault, String),
    Tape(TapeError),
    /// The tape is nearly full, or the daemon is stopping. No fault of the job's.
    NotNow,
}

impl From<TapeError> for Setback {
    fn from(error: TapeError) -> Self {
        Self::Tape(error)
    }
}

impl<'a> Mount<'a> {
    pub(super) fn archive(self, drive: &'a mut TapeDrive) -> Result<Ending> {
        drive.check_writable()?;
        let label = self.open_tape(drive)?;
        let tail_bytes = match self.go_to_end(drive) {
            Err(MountError::Tape(TapeError::Overflow)) => return Ok(Ending::Full),
            Err(MountError::Tape(error)) if error.is_unreadable() => {
                let message = format!(
                    "tape {} is closed, since its end cannot be read: {error}",
                    self.order.barcode
                );
                lock(self.notices).push(Notice { kind: EventKind::TapeState, message });
                return Ok(Ending::Full);
            }
            result => result?,
        };
        let room_bytes =
            drive.space().map_or(self.order.room_bytes.saturating_sub(tail_bytes), |space| {
                space.remaining_bytes
            });
        let (tape, batches) = (BundleWriter::new(drive, label)?, Batches::default());
        let mut writing = Writing {
            mount: self,
            tape,
            batches,
            noted: self.order.noted,
            room_bytes,
            reported_bytes: 0,
            claimed_bytes: 0,
        };
        let result = writing.run();
        // After an error, this reports what an earlier flush had covered and gives back the rest.
        // But a tape that was moved behind our back may have lost even that.
        if !matches!(result, Err(MountError::Tape(TapeError::Misplaced { .. }))) {
            writing.close_batches();
            writing.batches.send(usize::MAX, self)?;
        }
        match result {
            Err(MountError::Tape(TapeError::Overflow)) => Ok(Ending::Full),
            result => result.map(|()| {
                if writing.tape.drive.is_near_end() { Ending::Full } else { Ending::Done }
            }),
        }
    }
}

impl<'a> Writing<'a> {
    fn run(&mut self) -> Result<()> {
        let mut next = None;
        while !self.tape.drive.is_near_end() {
            let (is_flushed, linger) = (self.batches.unflushed.is_empty(), self.mount.linger);
            if next.is_none() {
                self.batches.send(usize::MAX, self.mount)?;
                next = self.claim(if is_flushed { linger } else { MOMENT.min(linger) })?;
            }
            let was_busy = next.is_some();
            match next.take() {
                Some(claimed) => next = self.serve(claimed)?,
                None if is_flushed => break,
                None => {}
            }
            let is_due = !was_busy || next.is_none() && self.is_flush_due();
            if is_due || self.tape.drive.is_near_end() {
                self.tape.finish_bundle(self.mount.session.now())?;
                self.tape.flush()?;
                self.close_batches();
                if was_busy && !self.tape.drive.is_near_end() {
                    next = self.claim(Duration::ZERO)?;
                }
            }
        }
        Ok(())
    }

    fn claim(&mut self, wait: Duration) -> Result<Option<Claimed<'a>>> {
        let room = self.room_bytes.saturating_sub(self.used_bytes() + BUNDLE_OVERHEAD_BYTES);
        let notes_after = self.tape.notes.is_empty().then_some(self.noted);
        let Some(mut claim) = self.mount.claim(room, notes_after, wait)? else { return Ok(None) };
        self.noted = claim.notes.last().map_or(self.noted, |it| it.serial);
        self.tape.notes.append(&mut claim.notes);
        self.claimed_bytes += sizes(&claim.pulls).map(footprint).sum::<u64>();
        Ok(Some((claim.pulls, self.mount.session.hold(claim.lease, &claim.jobs))))
    }

    /// Writes a batch. One that fits the buffer is soon written, so the next is claimed beforehand.
    fn serve(&mut self, (pulls, lease): Claimed<'a>) -> Result<Option<Claimed<'a>>> {
        let Mount { agents, buffering, session, .. } = self.mount;
        let mut feed = Feed::new(&pulls, agents, buffering, &session.stop);
        let is_small = sizes(&pulls).sum::<u64>() <= buffering.bytes;
        self.batches.send(if is_small { REPORTS_PER_BATCH } else { usize::MAX }, self.mount)?;
        let next =
            if is_small && !self.is_flush_due() { self.claim(Duration::ZERO)? } else { None };
        let mut batch = Batch { lease, written: Vec::new(), failed: Vec::new() };
        let result = self.write_batch(&pulls, &mut feed, &mut batch);
        self.batches.unflushed.push(batch);
        Ok(result.map(|()| next)?)
    }

    fn is_flush_due(&self) -> bool {
        self.used_bytes() >= FLUSH_BYTES || self.batches.unflushed.len() >= FLUSH_BATCHES
    }

    fn used_bytes(&self) -> u64 {
        self.claimed_bytes.max(self.tape.written_bytes - self.reported_bytes)
    }

    fn close_batches(&mut self) {
        let estimate =
            self.room_bytes.saturating_sub(self.tape.written_bytes - self.reported_bytes);
        let measured = self.tape.drive.space().map(|space| space.remaining_bytes);
        self.room_bytes = measured.unwrap_or(estimate);
        (self.reported_bytes, self.claimed_bytes) = (self.tape.written_bytes, 0);
        // Less what a bundle's end takes, or the catalogue would mount the tape for a file that cannot be claimed.
        let flushed = Flushed {
            end: self.tape.flushed,
            room_bytes: self.room_bytes.saturating_sub(BUNDLE_OVERHEAD_BYTES),
            measured: measured.is_some(),
        };
        self.batches.close(MountReport {
            flushed: Some(flushed),
            noted: self.tape.flushed_note,
            ..self.mount.empty_report()
        });
    }

    fn write_batch(
        &mut self,
        pulls: &[Pull],
        feed: &mut Feed<'_>,
        batch: &mut Batch<'a>,
    ) -> std::result::Result<(), TapeError> {
        for PullFile { record, .. } in pulls.iter().flat_map(|pull| &pull.files) {
            let (copy, size) = (record.entry.copy, record.entry.stat.size);
            let has_whole_tape = size > SMALL_FILE_BYTES
                && self.tape.drive.position()? == FIRST_BUNDLE
                && self.tape.members() == 0;
            match self.write_file(record, feed) {
                Ok(place) => batch.written.push((copy, place)),
                Err(Setback::Source(fault, reason)) => {
                    batch.failed.push(Failure { copy, fault, reason })
                }
                Err(setback) => {
                    let overflowed = matches!(setback, Setback::Tape(TapeError::Overflow));
                    if has_whole_tape && (self.tape.drive.is_near_end() || overflowed) {
                        let reason = "it is larger than a whole cartridge".to_owned();
                        batch.failed.push(Failure { copy, fault: Fault::Hopeless, reason });
                    }
                    return if let Setback::Tape(error) = setback { Err(error) } else { Ok(()) };
                }
            }
        }
        Ok(())
    }

    fn write_file(
        &mut self,
        record: &Record,
        feed: &mut Feed<'_>,
    ) -> std::result::Result<Place, Setback> {
        if self.tape.drive.is_near_end() {
            return Err(Setback::NotNow);
        }
        let (now, large) = (self.mount.session.now(), record.entry.stat.size > SMALL_FILE_BYTES);
        if large || self.tape.members() >= BUNDLE_MEMBERS || self.tape.bundle_bytes >= BUNDLE_BYTES
        {
            self.tape.finish_bundle(now)?;
        }
        if !large {
            return self.write_small(record, feed);
        }
        let result = self.write_large(record, feed);
        match result {
            Ok(_) => self.tape.finish_bundle(now)?,
            Err(Setback::Tape(_)) => {}
            Err(_) => self.tape.abandon_bundle()?,
        }
        result
    }

    /// Verified before its header is written.
    fn write_small(
        &mut self,
        record: &Record,
        feed: &mut Feed<'_>,
    ) -> std::result::Result<Place, Setback> {
        let mut whole = Vec::new();
        while let Some(bytes) = next_bytes(feed)? {
            whole = bytes;
        }
        let (place, has_bytes) = self.tape.begin_member(record, &whole)?;
        if has_bytes {
            self.tape.push(&whole)?;
        }
        self.tape.end_member()?;
        Ok(place)
    }

    /// Verified before its last block is written.
    fn write_large(
        &mut self,
        record: &Record,
        feed: &mut Feed<'_>,
    ) -> std::result::Result<Place, Setback> {
        let ((place, _), mut left) = (self.tape.begin_member(record, &[])?, record.entry.stat.size);
        while let Some(bytes) = next_bytes(feed)? {
            // There may be as little as a few dozen MiB after early warning.
            if self.tape.drive.is_near_end() && left > SMALL_FILE_BYTES {
                return Err(Setback::NotNow);
            }
            self.tape.push(&bytes)?;
            left -= bytes.len() as u64;
        }
        self.tape.end_member()?;
        Ok(place)
    }
}

fn sizes(pulls: &[Pull]) -> impl Iterator<Item = u64> {
    pulls.iter().flat_map(|pull| &pull.files).map(|file| file.record.entry.stat.size)
}

/// `None` at the end of a file that is right.
fn next_bytes(feed: &mut Feed<'_>) -> std::result::Result<Option<Vec<u8>>, Setback> {
    match feed.next().ok_or(Setback::NotNow)? {
        Piece::Bytes(bytes) => Ok(Some(bytes)),
        Piece::End => Ok(None),
        Piece::Failed(fault, reason) => Err(Setback::Source(fault, reason)),
    }
}
