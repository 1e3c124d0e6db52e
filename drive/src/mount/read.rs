//! A mount for reading. Files are delivered to an agent as an upload, and it verifies them.

use std::io::{self, Read, Write};

use tapestead_common::Kind;
use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::stream::Sender;
use tapestead_common::tape::{BLOCK_BYTES, Place};
use tapestead_common::wire::{Ending, Failure, MountReport, Recall, RecallFile};

use super::bundles::{BundleReader, READ_THROUGH_BLOCKS};
use super::{Mount, Result};
use crate::format::pax::Header;
use crate::tape_drive::{BEGINNING, TapeDrive, TapeError};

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
        while let Some(claim) = self.claim(0, self.linger)? {
            let _lease = self.session.hold(claim.lease);
            let mut failed = Vec::new();
            for recall in &claim.recalls {
                if tape.trouble.is_none() {
                    failed.append(&mut self.deliver(recall, &mut tape));
                }
            }
            if self.session.stop.is_raised() {
                failed.clear();
            }
            self.report(&MountReport { lease: Some(claim.lease), failed, ..self.empty_report() })?;
            if let Some(error) = tape.trouble.take() {
                return Err(error.into());
            }
        }
        Ok(Ending::Done)
    }

    fn deliver(self, recall: &Recall, tape: &mut BundleReader<'_>) -> Vec<Failure> {
        let entries = || recall.files.iter().map(|file| &file.record.entry);
        let receipt = self
            .agents
            .resume_points(&recall.target, entries().map(|it| it.stat.size))
            .and_then(|resume_at| {
                self.agents.upload(&recall.target, |sender| {
                    let mut buffer = vec![0; CHUNK_BYTES];
                    for file in in_reading_order(&recall.files, tape.drive) {
                        if tape.trouble.is_some() || self.session.stop.is_raised() {
                            break;
                        }
                        self.send(
                            file,
                            resume_at(file.record.entry.copy),
                            tape,
                            sender,
                            &mut buffer,
                        )?;
                        tape.trouble.take_if(|error| is_local(error));
                    }
                    Ok(())
                })
            });
        receipt
            .map_or_else(|error| error.fails(entries().map(|it| it.copy)), |receipt| receipt.failed)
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
        tape.place = file.place;
        let sent = match Header::read(tape) {
            Ok(Some(header)) if header.kind == Kind::Link => sender.data(&header.target).map(Ok)?,
            Ok(Some(header)) if header.size == size => {
                tape.place.offset += offset;
                sender.data_from(
                    Interruptible(&mut *tape, self),
                    size.saturating_sub(offset),
                    buffer,
                    |_| (),
                )?
            }
            Ok(_) => Err(io::Error::other("another file is in its place")),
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
