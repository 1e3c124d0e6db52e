//! A mount for writing. Batches are pulled from agents and written one after another; they are
//! reported together, after the one flush that covers them all.

use std::io::{self, Read};
use std::time::Duration;

use tapestead_common::session::HeldLease;
use tapestead_common::stream::{ReceiveError, Receiver, cut_off};
use tapestead_common::tape::{
    BLOCK_BYTES, BUNDLE_OVERHEAD_BYTES, Place, SMALL_FILE_BYTES, footprint,
};
use tapestead_common::units::show_count;
use tapestead_common::wire::*;
use tapestead_common::worker::lock;
use tapestead_common::{Chain, CopyId, Digest, Hasher, Record};

use super::bundles::BundleWriter;
use super::{Mount, MountError, Result};
use crate::format::label::FIRST_BUNDLE;
use crate::tape_drive::{Found, TapeDrive, TapeError};

/// A flush stops the tape for seconds, so it should cover a minute or so of writing.
const FLUSH_BYTES: u64 = 32_000_000_000;
const FLUSH_BATCHES: usize = 500;
/// These bound a bundle's lists in memory, and what is lost if it meets the physical end.
const BUNDLE_MEMBERS: usize = 10_000;
const BUNDLE_BYTES: u64 = 256 << 20;
/// How long to wait for another batch before flushing.
const MOMENT: Duration = Duration::from_millis(200);

/// A batch that has been written, and not yet flushed.
struct Batch<'a> {
    lease: HeldLease<'a>,
    written: Vec<(CopyId, Place)>,
    failed: Vec<Failure>,
}

struct Writing<'a> {
    mount: Mount<'a>,
    tape: BundleWriter<'a>,
    batches: Vec<Batch<'a>>,
    /// As of the last report, and what has been written and promised since.
    room_bytes: u64,
    reported_bytes: u64,
    claimed_bytes: u64,
    small_file: Vec<u8>,
}

/// Why a file is not on tape.
enum Setback {
    Source(ReceiveError),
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
        let (tape, batches, small_file) =
            (BundleWriter::new(drive, label)?, Vec::new(), Vec::new());
        let mut writing = Writing {
            mount: self,
            tape,
            batches,
            room_bytes,
            reported_bytes: 0,
            claimed_bytes: 0,
            small_file,
        };
        let result = writing.run();
        // After an error, this reports what an earlier flush had covered and gives back the rest.
        // But a tape that was moved behind our back may have lost even that.
        if !matches!(result, Err(MountError::Tape(TapeError::Misplaced { .. }))) {
            writing.report()?;
        }
        match result {
            Err(MountError::Tape(TapeError::Overflow)) => Ok(Ending::Full),
            result => result.map(|()| {
                if writing.tape.drive.is_near_end() { Ending::Full } else { Ending::Done }
            }),
        }
    }

    /// Goes to where the catalogue says that the data ends, and from there past whatever a crash
    /// has left. Nothing is overwritten. Returns the size of that tail.
    fn go_to_end(self, drive: &mut TapeDrive) -> Result<u64> {
        let end = self.order.end;
        match drive.seek(end, end.block) {
            Err(error @ (TapeError::EndsEarly(_) | TapeError::Misplaced { .. })) => {
                return Err(MountError::Mismatch(format!(
                    "it does not hold what the catalogue lists: {error}"
                )));
            }
            result => result?,
        }
        let (mut block, mut torn) = (vec![0; BLOCK_BYTES], false);
        loop {
            match drive.read(&mut block)? {
                Found::EndOfData => break,
                _ if self.session.stop.is_raised() => {
                    return Err(MountError::Refused("the daemon is stopping".into()));
                }
                found => torn = found != Found::Filemark,
            }
        }
        drive.check_position()?;
        let tail_blocks = drive.position()?.block - end.block;
        if tail_blocks > 0 {
            let (barcode, files) =
                (&self.order.barcode, drive.position()?.file - end.file + u64::from(torn));
            let message = format!(
                "tape {barcode} holds {} beyond what the catalogue lists; nothing is overwritten",
                show_count(files, "tape file")
            );
            tracing::warn!("{message}");
            lock(self.notices).push(Notice { kind: EventKind::TapeAhead, message });
            if torn {
                drive.write_filemark()?;
            }
            drive.flush()?;
        }
        Ok(tail_blocks * BLOCK_BYTES as u64)
    }
}

impl Writing<'_> {
    fn run(&mut self) -> Result<()> {
        while !self.tape.drive.is_near_end() {
            let used = self.claimed_bytes.max(self.tape.written_bytes - self.reported_bytes);
            let room = self.room_bytes.saturating_sub(used + BUNDLE_OVERHEAD_BYTES);
            let wait = if self.batches.is_empty() {
                self.mount.linger
            } else {
                MOMENT.min(self.mount.linger)
            };
            match self.mount.claim(room, wait)? {
                Some(claim) => {
                    self.batches.push(Batch {
                        lease: self.mount.session.hold(claim.lease),
                        written: vec![],
                        failed: vec![],
                    });
                    claim.pulls.iter().try_for_each(|pull| self.pull(pull))?;
                    if used < FLUSH_BYTES
                        && self.batches.len() < FLUSH_BATCHES
                        && !self.tape.drive.is_near_end()
                    {
                        continue;
                    }
                }
                None if self.batches.is_empty() => break,
                None => {}
            }
            self.tape.finish_bundle(self.mount.session.now())?;
            self.tape.flush()?;
            self.report()?;
        }
        Ok(())
    }

    fn report(&mut self) -> Result<()> {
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
        let report = MountReport { flushed: Some(flushed), ..self.mount.empty_report() };
        if self.batches.is_empty() {
            return self.mount.report(&report);
        }
        for Batch { lease, mut written, failed } in self.batches.drain(..) {
            written.retain(|(_, place)| place.bundle.file < flushed.end.file);
            let bundle = |same: &[(CopyId, Place)]| Bundle {
                start: same[0].1.bundle,
                members: same
                    .iter()
                    .map(|&(copy, place)| Member { copy, offset: place.offset })
                    .collect(),
            };
            let bundles = written.chunk_by(|a, b| a.1.bundle == b.1.bundle).map(bundle).collect();
            self.mount.report(&MountReport {
                lease: Some(lease.id),
                bundles,
                failed,
                ..report.clone()
            })?;
        }
        Ok(())
    }

    fn fail(&mut self, files: &[PullFile], fault: Fault, reason: &str) {
        let failure = |file: &PullFile| Failure {
            copy: file.record.entry.copy,
            fault,
            reason: reason.to_owned(),
        };
        self.batches
            .last_mut()
            .into_iter()
            .for_each(|batch| batch.failed.extend(files.iter().map(failure)));
    }

    fn pull(&mut self, pull: &Pull) -> std::result::Result<(), TapeError> {
        let tails =
            pull.files.iter().map(|file| Tail { copy: file.source_copy, offset: 0 }).collect();
        let mut stream = match self.mount.agents.read(&pull.source, tails) {
            Ok(body) => Receiver::new(body),
            Err(error) => {
                self.fail(&pull.files, error.fault(), &Chain(&error).to_string());
                return Ok(());
            }
        };
        for (index, file) in pull.files.iter().enumerate() {
            let size = file.record.entry.stat.size;
            let has_whole_tape = size > SMALL_FILE_BYTES
                && self.tape.drive.position()? == FIRST_BUNDLE
                && self.tape.members() == 0;
            self.claimed_bytes += footprint(size);
            match self.write_file(file, &mut stream) {
                Ok(place) => self
                    .batches
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.written.push((file.record.entry.copy, place))),
                Err(Setback::Source(error)) => {
                    let reason = format!("reading from {}: {}", pull.source.site, Chain(&error));
                    if let ReceiveError::Broken(_) = error {
                        self.fail(&pull.files[index..], Fault::Unreachable, &reason);
                        break;
                    }
                    self.fail(&pull.files[index..=index], Fault::Source, &reason);
                }
                Err(setback) => {
                    if has_whole_tape
                        && (self.tape.drive.is_near_end()
                            || matches!(setback, Setback::Tape(TapeError::Overflow)))
                    {
                        self.fail(
                            &pull.files[index..=index],
                            Fault::Hopeless,
                            "it is larger than a whole cartridge",
                        );
                    }
                    return if let Setback::Tape(error) = setback { Err(error) } else { Ok(()) };
                }
            }
        }
        Ok(())
    }

    fn write_file(
        &mut self,
        file: &PullFile,
        stream: &mut Receiver<impl Read>,
    ) -> std::result::Result<Place, Setback> {
        if self.tape.drive.is_near_end() || self.mount.session.stop.is_raised() {
            return Err(Setback::NotNow);
        }
        let begun = stream
            .next_file()
            .and_then(|next| next.filter(|&it| it == (file.source_copy, 0)).ok_or_else(cut_off));
        begun.map_err(|error| Setback::Source(ReceiveError::Broken(error)))?;
        let (now, large) =
            (self.mount.session.now(), file.record.entry.stat.size > SMALL_FILE_BYTES);
        if large || self.tape.members() >= BUNDLE_MEMBERS || self.tape.bundle_bytes >= BUNDLE_BYTES
        {
            self.tape.finish_bundle(now)?;
        }
        if !large {
            return self.write_small(&file.record, stream);
        }
        let result = self.write_large(&file.record, stream);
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
        stream: &mut Receiver<impl Read>,
    ) -> std::result::Result<Place, Setback> {
        self.small_file.clear();
        stream
            .data_into(record.entry.stat.size, |bytes| {
                io::Write::write_all(&mut self.small_file, bytes)
            })
            .map_err(Setback::Source)?;
        if Digest::of(&self.small_file) != record.sha256 {
            return Err(Setback::Source(ReceiveError::Digest));
        }
        let (place, has_bytes) = self.tape.begin_member(record, &self.small_file)?;
        if has_bytes {
            self.tape.push(&self.small_file)?;
        }
        self.tape.end_member()?;
        Ok(place)
    }

    /// Verified before its last block is written.
    fn write_large(
        &mut self,
        record: &Record,
        stream: &mut Receiver<impl Read>,
    ) -> std::result::Result<Place, Setback> {
        let (place, _) = self.tape.begin_member(record, &[])?;
        let (mut hasher, mut left, mut setback) = (Hasher::default(), record.entry.stat.size, None);
        let received = stream.data_into(left, |bytes| {
            // There may be as little as a few dozen MiB after early warning.
            let hopeless = self.tape.drive.is_near_end() && left > SMALL_FILE_BYTES;
            setback = if hopeless || self.mount.session.stop.is_raised() {
                Some(Setback::NotNow)
            } else {
                self.tape.push(bytes).err().map(Setback::Tape)
            };
            hasher.update(bytes);
            left -= bytes.len() as u64;
            if setback.is_some() { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
        });
        received.map_err(|error| setback.unwrap_or(Setback::Source(error)))?;
        if hasher.finish() != record.sha256 {
            return Err(Setback::Source(ReceiveError::Digest));
        }
        self.tape.end_member()?;
        Ok(place)
    }
}
