//! A mount for reading. A recall is delivered to an agent as an upload, and the agent verifies it.
//! A verification is hashed here.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

use tapestead_common::limits::{CHUNK_BYTES, TICKET_LIFE};
use tapestead_common::stream::Sender;
use tapestead_common::tape::{BLOCK_BYTES, Place};
use tapestead_common::wire::{Ending, Failure, Fault, MountReport, Recall, RecallFile};
use tapestead_common::{Digest, Hasher, Kind};

use super::bundles::{BundleReader, READ_THROUGH_BLOCKS};
use super::{Mount, Result};
use crate::format::pax::Header;
use crate::tape_drive::{BEGINNING, TapeDrive, TapeError};

/// An agent acknowledges files when their upload ends, so a long batch is cut into several.
const UPLOAD_TIME: Duration = Duration::from_secs(20);

/// Whether an error spoils only the file that met it.
fn is_local(error: &TapeError) -> bool {
    error.is_unreadable()
        || matches!(error, TapeError::EndsEarly(_) | TapeError::LongBlock(_) | TapeError::Crc)
}

/// Neighbours stay together, and the drive says in which order to visit the runs that they make.
fn in_reading_order<'a>(files: &'a [RecallFile], drive: &mut TapeDrive) -> Vec<&'a RecallFile> {
    let last_block =
        |file: &RecallFile| file.place.block() + file.record.entry.stat.size / BLOCK_BYTES as u64;
    let runs: Vec<_> =
        files.chunk_by(|a, b| b.place.block() <= last_block(a) + READ_THROUGH_BLOCKS).collect();
    let extent = |run: &&[RecallFile]| Some(run.first()?.place.block()..=last_block(run.last()?));
    drive
        .reading_order(&runs.iter().filter_map(extent).collect::<Vec<_>>())
        .into_iter()
        .flat_map(|index| runs[index])
        .collect()
}

impl Mount<'_> {
    pub(super) fn recall(self, drive: &mut TapeDrive) -> Result<Ending> {
        self.open_tape(drive)?;
        let mut tape = BundleReader::new(drive, Place { bundle: BEGINNING, offset: 0 });
        while let Some(claim) = self.claim(0, None, self.linger)? {
            let _lease = self.session.hold(claim.lease, &claim.jobs);
            let (mut report, claimed) =
                (MountReport::new(self.order.mount, Some(claim.lease)), Instant::now());
            for recall in &claim.recalls {
                report.failed.append(&mut self.deliver(recall, claimed, &mut tape));
            }
            self.verify(&claim.verifies, &mut tape, &mut report);
            if self.session.stop.is_raised() {
                report.failed.clear();
            }
            self.report(&report)?;
            if let Some(error) = tape.trouble.take() {
                return Err(error.into());
            }
        }
        Ok(Ending::Done)
    }

    fn can_go_on(self, tape: &mut BundleReader<'_>) -> bool {
        tape.trouble.take_if(|error| is_local(error));
        tape.trouble.is_none() && !self.session.stop.is_raised()
    }

    /// What is not reached before the ticket grows old goes back to its queue.
    fn deliver(
        self,
        recall: &Recall,
        claimed: Instant,
        tape: &mut BundleReader<'_>,
    ) -> Vec<Failure> {
        if !self.can_go_on(tape) {
            return Vec::new();
        }
        let entries = || recall.files.iter().map(|file| &file.record.entry);
        let resume_at =
            match self.agents.resume_points(&recall.target, entries().map(|it| it.stat.size)) {
                Ok(resume_at) => resume_at,
                Err(error) => return error.fails(entries().map(|it| it.copy)),
            };
        let (order, mut buffer, mut failed) =
            (in_reading_order(&recall.files, tape.drive), vec![0; CHUNK_BYTES], Vec::new());
        let mut rest = &order[..];
        while !rest.is_empty() && self.can_go_on(tape) && claimed.elapsed() < TICKET_LIFE / 2 {
            let (started, mut sent) = (Instant::now(), 0);
            let receipt = self.agents.upload(&recall.target, |sender| {
                for file in rest {
                    self.send(file, resume_at(file.record.entry.copy), tape, sender, &mut buffer)?;
                    sent += 1;
                    if !self.can_go_on(tape) || started.elapsed() > UPLOAD_TIME {
                        break;
                    }
                }
                Ok(())
            });
            let copies = |files: &[&RecallFile]| {
                files.iter().map(|it| it.record.entry.copy).collect::<BTreeSet<_>>()
            };
            match receipt {
                Ok(receipt) => {
                    let tried = copies(&rest[..sent]);
                    failed.extend(receipt.failed.into_iter().filter(|it| tried.contains(&it.copy)));
                    rest = &rest[sent..];
                }
                Err(error) => failed.append(&mut error.fails(copies(std::mem::take(&mut rest)))),
            }
        }
        failed
    }

    fn verify(self, files: &[RecallFile], tape: &mut BundleReader<'_>, report: &mut MountReport) {
        for file in in_reading_order(files, tape.drive) {
            if !self.can_go_on(tape) {
                return;
            }
            let copy = file.record.entry.copy;
            match (self.digest(file, tape), &tape.trouble) {
                (Ok(digest), _) if digest == file.record.sha256 => report.intact.push(copy),
                (Err(error), Some(trouble)) if is_local(trouble) => {
                    report.failed.push(Failure {
                        copy,
                        fault: Fault::Source,
                        reason: error.to_string(),
                    });
                }
                (_, None) if !self.session.stop.is_raised() => report.damaged.push(copy),
                _ => {}
            }
        }
    }

    fn digest(self, file: &RecallFile, tape: &mut BundleReader<'_>) -> io::Result<Digest> {
        if let Some(target) = find(file, tape)? {
            return Ok(Digest::of(&target));
        }
        let (mut bytes, mut hasher) =
            (Interruptible(tape, self).take(file.record.entry.stat.size), Hasher::default());
        let mut buffer = [0; 64 << 10];
        loop {
            match bytes.read(&mut buffer)? {
                0 => return Ok(hasher.finish()),
                length => hasher.update(&buffer[..length]),
            }
        }
    }

    fn send(
        self,
        file: &RecallFile,
        offset: u64,
        tape: &mut BundleReader<'_>,
        sender: &mut Sender<impl Write>,
        buffer: &mut [u8],
    ) -> io::Result<()> {
        let size = file.record.entry.stat.size;
        sender.begin(file.record.entry.copy, offset)?;
        let sent = match find(file, tape) {
            Ok(Some(target)) => sender.data(&target).map(Ok)?,
            Ok(None) => {
                tape.place.offset += offset;
                sender.data_from(
                    Interruptible(&mut *tape, self),
                    size.saturating_sub(offset),
                    buffer,
                    |_| (),
                )?
            }
            Err(error) => Err(error),
        };
        match sent {
            Ok(()) => sender.end(file.record.sha256),
            // Ending the stream here lets the agent keep what it has, to resume from.
            Err(error) if self.session.stop.is_raised() => Err(error),
            Err(error) => {
                sender.fail(&format!("cannot read it from tape {}: {error}", self.order.barcode))
            }
        }
    }
}

/// Goes to a file's first byte. A link has none, and its target is returned.
fn find(file: &RecallFile, tape: &mut BundleReader<'_>) -> io::Result<Option<Vec<u8>>> {
    tape.place = file.place;
    match Header::read(tape)? {
        Some(header) if header.kind == Kind::Link => Ok(Some(header.target)),
        Some(header) if header.size == file.record.entry.stat.size => Ok(None),
        _ => Err(io::Error::other("another file is in its place")),
    }
}

/// A reader that fails once the daemon is to stop.
struct Interruptible<'a, R>(R, Mount<'a>);

impl<R: Read> Read for Interruptible<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.session.stop.is_raised() {
            Err(io::Error::other("the daemon is stopping"))
        } else {
            self.0.read(buffer)
        }
    }
}
