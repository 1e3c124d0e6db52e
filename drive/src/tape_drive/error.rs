//! What can go wrong with a tape in a drive.

use tapestead_common::Media;
use tapestead_common::alert::Alert;
use tapestead_common::tape::{BLOCK_BYTES, Position};

use super::CRC_BYTES;
use crate::scsi::position::Reported;
use crate::scsi::{Key, ScsiError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum TapeError {
    #[error(transparent)]
    Scsi(#[from] ScsiError),
    #[error(
        "{0} takes {1} bytes at most in one command, and a block of {BLOCK_BYTES} bytes needs {CRC_BYTES} more for its CRC"
    )]
    TransferLimit(&'static str, usize),
    #[error("the tape is write protected")]
    WriteProtected,
    #[error("it is a WORM tape, which cannot be erased")]
    Worm,
    #[error("the drive finds the tape to be {0}, which it cannot write")]
    Generation(Media),
    #[error("the drive cannot encrypt, or its library does not let the host set keys")]
    NoEncryption,
    #[error("nothing is written after {0}")]
    Alert(Alert),
    /// Nothing that was written since the last flush is on the tape.
    #[error("the tape is at its physical end")]
    Overflow,
    #[error("the data on the tape ends before block {0}")]
    EndsEarly(u64),
    #[error("the tape has a block that is longer than {0} bytes")]
    LongBlock(usize),
    #[error("a block was damaged between drive and host: its CRC is wrong")]
    Crc,
    #[error("the tape should be at block {} in file {}, and the drive says {found}; has another program moved it?", expected.block, expected.file)]
    Misplaced { expected: Position, found: Reported },
    #[error("the position on the tape is unknown after an error")]
    Lost,
}

impl TapeError {
    /// Whether any drive in good health would have said the same.
    pub(crate) fn is_refusal(&self) -> bool {
        match self {
            Self::Scsi(error) => error.key() == Some(Key::DATA_PROTECT),
            error => matches!(
                error,
                Self::WriteProtected | Self::Worm | Self::Generation(_) | Self::NoEncryption
            ),
        }
    }

    /// Whether the drive works, and cannot read what is at this place.
    pub(crate) fn is_unreadable(&self) -> bool {
        matches!(self, Self::Scsi(error) if matches!(error.key(), Some(Key::MEDIUM_ERROR | Key::DATA_PROTECT | Key::BLANK_CHECK)))
    }

    /// Whether something could not be got onto the tape, now or earlier.
    pub(crate) fn is_write_error(&self) -> bool {
        let Self::Scsi(ScsiError::Check(command, sense)) = self else { return false };
        sense.key == Key::MEDIUM_ERROR && (sense.deferred || command.starts_with("WRITE"))
    }
}
