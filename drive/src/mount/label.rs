//! Writing a tape's label, and checking it before anything else is done with the tape.

use tapestead_common::Barcode;
use tapestead_common::tape::BLOCK_BYTES;
use tapestead_common::wire::{Ending, Flushed, MountReport};

use super::{Mount, MountError, Result};
use crate::format::FORMAT;
use crate::format::label::{Beginning, FIRST_BUNDLE, Label};
use crate::tape_drive::{BEGINNING, Found, TapeDrive, TapeError};

const TERABYTE: u64 = 1_000_000_000_000;

/// For a cartridge that does not tell its capacity. Early warning has the last word.
fn nominal_bytes(barcode: &Barcode) -> u64 {
    match barcode.as_str().get(6..) {
        Some("L5" | "LV") => TERABYTE * 3 / 2,
        Some("L6" | "LW") => TERABYTE * 5 / 2,
        Some("L7" | "LX") => TERABYTE * 6,
        Some("M8") => TERABYTE * 9,
        Some("L8" | "LY") => TERABYTE * 12,
        Some("L9" | "LZ") => TERABYTE * 18,
        _ => TERABYTE * 40,
    }
}

pub(crate) fn read_beginning(drive: &mut TapeDrive) -> std::result::Result<Beginning, TapeError> {
    drive.seek(BEGINNING, 0)?;
    let (mut first, mut second) = (vec![0; BLOCK_BYTES], vec![0; BLOCK_BYTES]);
    let length = match drive.read(&mut first) {
        Ok(Found::Block(length)) => length,
        Ok(Found::EndOfData) => return Ok(Beginning::Blank),
        Ok(Found::Filemark) => {
            return Ok(Beginning::Other("a filemark, and perhaps data after it".into()));
        }
        Err(TapeError::LongBlock(_)) => {
            return Ok(Beginning::Other("data in large blocks, with no label".into()));
        }
        Err(error) => return Err(error),
    };
    let second = match drive.read(&mut second) {
        Ok(Found::Block(length)) => Some(&second[..length]),
        Ok(Found::EndOfData) => None,
        Ok(Found::Filemark) | Err(TapeError::LongBlock(_)) => Some(&[][..]),
        Err(error) => return Err(error),
    };
    Ok(Beginning::decode(&first[..length], second))
}

impl Mount<'_> {
    fn is_expected(self, label: &Label) -> bool {
        (label.archive, label.id) == (self.order.archive, self.order.label)
    }

    pub(super) fn check_label(self, drive: &mut TapeDrive) -> Result<Label> {
        match read_beginning(drive)? {
            Beginning::Ours(label) if self.is_expected(&label) => Ok(label),
            other => Err(MountError::Mismatch(format!(
                "where its label should be, it holds {}",
                other.describe()
            ))),
        }
    }

    pub(super) fn label(self, drive: &mut TapeDrive) -> Result<Ending> {
        drive.check_writable()?;
        let label = Label {
            format: FORMAT,
            archive: self.order.archive,
            id: self.order.label,
            barcode: self.order.barcode.clone(),
            pool: self.order.pool.clone(),
            block_bytes: BLOCK_BYTES,
            labelled_at: self.session.now(),
        };
        // An attempt that was cut short is completed, and never overwritten.
        let written = match read_beginning(drive)? {
            Beginning::Blank => 0,
            Beginning::Unfinished => 1,
            Beginning::Ours(found) if self.is_expected(&found) => 2,
            other => {
                return Err(MountError::Mismatch(format!(
                    "it is not blank: it holds {}",
                    other.describe()
                )));
            }
        };
        if written == 0 {
            drive.rewind()?;
        }
        label.blocks().iter().skip(written).try_for_each(|block| drive.write(block))?;
        if written < 2 || drive.read(&mut vec![0; BLOCK_BYTES])? == Found::EndOfData {
            drive.write_filemark()?;
        }
        drive.flush()?;
        let room_bytes = drive.remaining_bytes().unwrap_or_else(|| nominal_bytes(&label.barcode));
        self.check_label(drive)?;
        self.report(&MountReport {
            flushed: Some(Flushed { end: FIRST_BUNDLE, room_bytes }),
            ..self.empty_report()
        })?;
        Ok(Ending::Done)
    }
}
