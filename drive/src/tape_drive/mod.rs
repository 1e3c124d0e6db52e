//! One tape drive: reading and writing blocks at a position that it always knows.

#[cfg(test)]
mod conformance;
mod error;
mod health;
mod motion;
mod setup;

use std::collections::BTreeSet;
use std::io::ErrorKind;

pub(crate) use error::TapeError;
pub(crate) use setup::Intent;
use tapestead_common::alert::Alert;
use tapestead_common::tape::Position;
use tapestead_common::wire::{Features, MountStatistics};

use crate::scsi::commands::{self, Command};
use crate::scsi::inquiry::Identity;
use crate::scsi::{Data, Device, Done, Key, ScsiError};

pub(crate) const BEGINNING: Position = Position { file: 0, block: 0 };

/// Block protection adds a CRC32C to each block on its way to and from the drive.
pub(crate) const CRC_BYTES: usize = 4;

type Result<T> = std::result::Result<T, TapeError>;
type Answer = std::result::Result<Done, ScsiError>;

/// What a read came upon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    Block(usize),
    Filemark,
    EndOfData,
}

pub(crate) struct TapeDrive {
    device: Device,
    pub identity: Identity,
    pub generation: Option<u8>,
    pub features: Features,
    reservation_key: u64,
    can_locate: bool,
    /// Whether the host adapter has been caught miscounting a short read.
    pub miscounts: bool,
    /// By our own count. Absent from when a command fails until the tape is positioned anew.
    position: Option<Position>,
    tape: setup::Loaded,
    /// A block with its CRC.
    protected_block: Vec<u8>,
    /// What the drive has raised since they were last taken. It tells each only once.
    alerts: BTreeSet<Alert>,
    /// The bytes moved since the load, and the drive's error counters as they stood then.
    counted: MountStatistics,
}

/// Least significant byte first, unlike every other number in SCSI.
pub(crate) fn crc(bytes: &[u8]) -> [u8; CRC_BYTES] {
    crc32c::crc32c(bytes).to_le_bytes()
}

impl TapeDrive {
    pub(crate) fn position(&self) -> Result<Position> {
        self.position.ok_or(TapeError::Lost)
    }

    /// Whether a write has passed the point after which little room is left.
    pub(crate) fn is_near_end(&self) -> bool {
        self.tape.early_warning
    }

    /// Sends a command that moves the tape, once. The position is unknown until the caller sets it.
    fn advance(&mut self, command: &Command, data: Data<'_>) -> Result<(Position, Answer)> {
        let from = self.position.take().ok_or(TapeError::Lost)?;
        match self.device.take_disturbance() {
            Some(disturbance) => Err(disturbance.into()),
            None => Ok((from, self.device.send(command, data))),
        }
    }

    /// Where the drive says that it is, after a command that the host may or may not have passed on.
    fn block_after(&mut self, answer: &Answer) -> Option<u64> {
        let unsure = |kind| matches!(kind, ErrorKind::OutOfMemory | ErrorKind::Interrupted);
        matches!(answer, Err(ScsiError::Transport(_, error)) if unsure(error.kind()))
            .then(|| self.device.read_position().ok()?.block)?
    }

    pub(crate) fn read(&mut self, buffer: &mut [u8]) -> Result<Found> {
        if !self.tape.protected {
            return self.read_raw(buffer);
        }
        let mut block = std::mem::take(&mut self.protected_block);
        block.resize(buffer.len() + CRC_BYTES, 0);
        let found = self.read_raw(&mut block).and_then(|found| {
            let Found::Block(length) = found else { return Ok(found) };
            let (bytes, _) = block[..length]
                .split_last_chunk()
                .filter(|(bytes, sum)| crc(bytes) == **sum)
                .ok_or(TapeError::Crc)?;
            buffer[..bytes.len()].copy_from_slice(bytes);
            Ok(Found::Block(bytes.len()))
        });
        self.protected_block = block;
        found
    }

    fn read_raw(&mut self, buffer: &mut [u8]) -> Result<Found> {
        let (asked, command) = (buffer.len(), commands::read(buffer.len()));
        let (Position { file, block }, mut answer) = self.advance(&command, Data::In(buffer))?;
        if self.block_after(&answer) == Some(block) {
            answer = self.device.send(&command, Data::In(buffer));
        }
        let found = match answer {
            Ok(Done { remark: Some(sense), .. }) if sense.filemark => Found::Filemark,
            Ok(Done { remark: Some(sense), moved_bytes }) if sense.wrong_length => {
                let length = sense
                    .residue
                    .map_or(Some(moved_bytes), |short| asked.checked_sub(short.try_into().ok()?));
                let length = length.ok_or(TapeError::LongBlock(asked))?;
                if moved_bytes < length {
                    return Err(ScsiError::Malformed(command.name).into());
                } else if moved_bytes > length && !std::mem::replace(&mut self.miscounts, true) {
                    tracing::warn!(
                        "the host adapter of drive {} miscounts short reads; the drive's count is used",
                        self.identity.serial
                    );
                }
                Found::Block(length)
            }
            Ok(Done { remark: Some(sense), .. }) if sense.code == (0x00, 0x05) => Found::EndOfData,
            Ok(Done { moved_bytes, .. }) => Found::Block(moved_bytes),
            // Past the beginning, 14h says that the end was never marked, as after a power cut.
            Err(error)
                if error.sense().is_some_and(|it| {
                    it.key == Key::BLANK_CHECK && (block == 0 || it.code.0 != 0x14)
                }) =>
            {
                Found::EndOfData
            }
            Err(error) => return Err(error.into()),
        };
        self.position = Some(match found {
            Found::Block(length) => {
                self.counted.read_bytes += length as u64;
                crate::metrics::READ_BYTES.add(length as u64);
                Position { file, block: block + 1 }
            }
            Found::Filemark => Position { file: file + 1, block: block + 1 },
            Found::EndOfData => Position { file, block },
        });
        Ok(found)
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.counted.written_bytes += bytes.len() as u64;
        crate::metrics::WRITTEN_BYTES.add(bytes.len() as u64);
        if !self.tape.protected {
            return self.append(&commands::write(bytes.len()), Data::Out(bytes), (0, 1));
        }
        let mut block = std::mem::take(&mut self.protected_block);
        block.clear();
        block.extend_from_slice(bytes);
        block.extend(crc(bytes));
        let result = self.append(&commands::write(block.len()), Data::Out(&block), (0, 1));
        self.protected_block = block;
        result
    }

    pub(crate) fn write_filemark(&mut self) -> Result<()> {
        self.append(&commands::write_filemark(), Data::None, (1, 1))?;
        self.check_position()
    }

    /// Once this succeeds, all that was written is on the tape, and where we believe it to be.
    pub(crate) fn flush(&mut self) -> Result<()> {
        self.append(&commands::flush(), Data::None, (0, 0))?;
        self.check_position()
    }

    fn append(
        &mut self,
        command: &Command,
        mut data: Data<'_>,
        (files, blocks): (u64, u64),
    ) -> Result<()> {
        let (from, mut answer) = self.advance(command, data.reborrow())?;
        match self.block_after(&answer) {
            Some(block) if block == from.block => answer = self.device.send(command, data),
            // Whatever else it would have said, the flush that follows will say too.
            Some(block) if block == from.block + blocks => {
                answer = Ok(Done { moved_bytes: 0, remark: None })
            }
            _ => {}
        }
        let remark = match answer {
            Err(ScsiError::Check(_, sense)) if sense.key == Key::VOLUME_OVERFLOW => {
                return Err(TapeError::Overflow);
            }
            answer => answer?.remark,
        };
        // With early warning the block has been taken all the same.
        self.tape.early_warning |=
            remark.is_some_and(|it| it.end_of_medium || matches!(it.code, (0x00, 0x02 | 0x07)));
        self.position = Some(Position { file: from.file + files, block: from.block + blocks });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_crc_is_the_published_one_with_its_low_byte_first() {
        assert_eq!(super::crc(b"123456789"), [0x83, 0x92, 0x06, 0xE3]);
    }
}
