//! One tape drive: loading, and reading and writing blocks at a position that it always knows.

mod motion;

use std::time::Duration;

use tapestead_common::tape::{BLOCK_BYTES, Position};
use tapestead_common::units::show_size;

use crate::scsi::commands::{self, Command, LOAD_SECONDS};
use crate::scsi::position::Reported;
use crate::scsi::{Data, Device, Done, Key, ScsiError, if_supported, mode};

pub(crate) const BEGINNING: Position = Position { file: 0, block: 0 };

/// How long after the robot's move a drive may still say that it is empty.
const ARRIVAL: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
pub(crate) enum TapeError {
    #[error(transparent)]
    Scsi(#[from] ScsiError),
    #[error("this host can move {} in one command, and a block is {}", show_size(*.0 as u64), show_size(BLOCK_BYTES as u64))]
    TransferLimit(usize),
    #[error("the tape is write protected")]
    WriteProtected,
    /// Nothing that was written since the last flush is on the tape.
    #[error("the tape is at its physical end")]
    Overflow,
    #[error("the data on the tape ends before block {0}")]
    EndsEarly(u64),
    #[error("the tape has a block that is longer than {0} bytes")]
    LongBlock(usize),
    #[error("the tape should be at block {} in file {}, and the drive says {found:?}", expected.block, expected.file)]
    Misplaced { expected: Position, found: Reported },
    #[error("the position on the tape is unknown after an error")]
    Lost,
}

type Result<T> = std::result::Result<T, TapeError>;

/// What a read came upon.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Found {
    Block(usize),
    Filemark,
    EndOfData,
}

pub(crate) struct TapeDrive {
    device: Device,
    /// By our own count. Absent from when a command fails until the tape is positioned anew.
    position: Option<Position>,
    can_locate: bool,
    early_warning: bool,
    write_protected: bool,
}

impl TapeDrive {
    pub(crate) fn new(device: Device) -> Result<Self> {
        if device.largest_transfer() < BLOCK_BYTES {
            return Err(TapeError::TransferLimit(device.largest_transfer()));
        }
        Ok(Self {
            device,
            position: None,
            can_locate: true,
            early_warning: false,
            write_protected: false,
        })
    }

    /// Waits for the tape that was just put in, and goes to its beginning.
    pub(crate) fn load(&mut self) -> Result<()> {
        let attempt = |device: &mut Device| match device.test_ready() {
            Err(error) if error.sense().is_some_and(|sense| sense.code == (0x04, 0x02)) => {
                device.insist(&commands::load(), Data::None).and_then(|_| device.test_ready())
            }
            result => result,
        };
        self.device.persist(Duration::from_secs(LOAD_SECONDS), attempt, |error, waited| {
            let not_ready = error.sense().filter(|sense| sense.key == Key::NOT_READY);
            not_ready.is_some_and(|sense| {
                matches!(sense.code, (0x04, 0x00 | 0x01 | 0x07)) || waited < ARRIVAL
            })
        })?;
        if let Some(mode) = self.device.mode(mode::DEVICE_CONFIGURATION)? {
            self.write_protected = mode.is_write_protected();
            let streaming = mode.clone().streaming();
            if streaming != mode {
                if_supported(self.device.set_mode(streaming))?;
            }
        }
        self.device.insist(&commands::rewind(), Data::None)?;
        // Up to here, unit attentions are expected. From here on each one is news.
        self.device.take_disturbance();
        (self.position, self.early_warning) = (Some(BEGINNING), false);
        Ok(())
    }

    /// Ejects the tape, if there is one.
    pub(crate) fn unload(&mut self) -> Result<()> {
        self.position = None;
        let attempt = |device: &mut Device| {
            if_supported(device.insist(&commands::allow_removal(), Data::None))?;
            device.insist(&commands::unload(), Data::None)
        };
        // A deferred error is an earlier command's, whose data nobody counts on any more.
        let passing = |error: &ScsiError, waited| match error {
            ScsiError::Check(_, sense) => {
                (sense.deferred && waited < ARRIVAL) || sense.code == (0x04, 0x01)
            }
            _ => false,
        };
        match self.device.persist(Duration::from_secs(LOAD_SECONDS), attempt, passing) {
            Err(error) if error.key() != Some(Key::NOT_READY) => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        if self.write_protected { Err(TapeError::WriteProtected) } else { Ok(()) }
    }

    pub(crate) fn position(&self) -> Result<Position> {
        self.position.ok_or(TapeError::Lost)
    }

    /// Whether a write has passed the point after which little room is left.
    pub(crate) fn is_near_end(&self) -> bool {
        self.early_warning
    }

    /// What the cartridge says of its room, if it does.
    pub(crate) fn remaining_bytes(&mut self) -> Option<u64> {
        self.device.attributes().ok()??.remaining_bytes()
    }

    /// Sends a command that moves the tape, once. The position is unknown until the caller sets it.
    fn advance(
        &mut self,
        command: &Command,
        data: Data<'_>,
    ) -> Result<(Position, std::result::Result<Done, ScsiError>)> {
        let from = self.position.take().ok_or(TapeError::Lost)?;
        match self.device.take_disturbance() {
            Some(disturbance) => Err(disturbance.into()),
            None => Ok((from, self.device.send(command, data))),
        }
    }

    pub(crate) fn read(&mut self, buffer: &mut [u8]) -> Result<Found> {
        let asked = buffer.len();
        let (Position { file, block }, result) =
            self.advance(&commands::read(asked), Data::In(buffer))?;
        let found = match result {
            Ok(Done { remark: Some(sense), .. }) if sense.filemark => Found::Filemark,
            Ok(Done { remark: Some(sense), moved_bytes }) if sense.wrong_length => {
                let length = sense
                    .residue
                    .map_or(Some(moved_bytes), |short| asked.checked_sub(short.try_into().ok()?));
                Found::Block(length.ok_or(TapeError::LongBlock(asked))?)
            }
            Ok(Done { remark: Some(sense), .. }) if sense.code == (0x00, 0x05) => Found::EndOfData,
            Ok(Done { moved_bytes, .. }) => Found::Block(moved_bytes),
            Err(error) if error.key() == Some(Key::BLANK_CHECK) => Found::EndOfData,
            Err(error) => return Err(error.into()),
        };
        self.position = Some(match found {
            Found::Block(_) => Position { file, block: block + 1 },
            Found::Filemark => Position { file: file + 1, block: block + 1 },
            Found::EndOfData => Position { file, block },
        });
        Ok(found)
    }

    pub(crate) fn write(&mut self, block: &[u8]) -> Result<()> {
        self.append(&commands::write(block.len()), Data::Out(block), (0, 1))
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
        data: Data<'_>,
        (files, blocks): (u64, u64),
    ) -> Result<()> {
        let (from, result) = self.advance(command, data)?;
        let remark = match result {
            Err(ScsiError::Check(_, sense)) if sense.key == Key::VOLUME_OVERFLOW => {
                return Err(TapeError::Overflow);
            }
            result => result?.remark,
        };
        // With early warning the block has been taken all the same.
        self.early_warning |=
            remark.is_some_and(|it| it.end_of_medium || matches!(it.code, (0x00, 0x02 | 0x07)));
        self.position = Some(Position { file: from.file + files, block: from.block + blocks });
        Ok(())
    }
}

impl TapeError {
    /// Whether any drive would have said the same.
    pub(crate) fn is_about_the_cartridge(&self) -> bool {
        matches!(self, Self::WriteProtected)
            || matches!(self, Self::Scsi(error) if error.key() == Some(Key::DATA_PROTECT))
    }
}
