//! An acceptance run on a scratch tape: write, read back, and seek, with what each took.

use std::time::Instant;

use serde::Serialize;
use tapestead_common::Barcode;
use tapestead_common::tape::{BLOCK_BYTES, Position};
use tapestead_common::wire::{Features, MountStatistics};

use super::Workshop;
use crate::DriveError;
use crate::format::label::{Beginning, SCRATCH};
use crate::mount::{MountError, read_beginning};
use crate::tape_drive::{Found, Intent, TapeDrive};

/// After the scratch mark and its filemark.
const DATA: Position = Position { file: 1, block: 2 };
const SEEKS: u64 = 8;

#[derive(Debug, Clone, Serialize)]
pub struct Step {
    pub step: &'static str,
    pub seconds: f64,
    pub bytes: u64,
}

/// Noise, which a drive cannot compress, stamped with the number of its block.
struct Pattern(Vec<u8>);

impl Pattern {
    fn block(&mut self, number: u64) -> &[u8] {
        self.0[..8].copy_from_slice(&number.to_be_bytes());
        &self.0
    }

    fn check(
        &mut self,
        drive: &mut TapeDrive,
        number: u64,
        buffer: &mut [u8],
    ) -> Result<(), MountError> {
        if drive.read(buffer)? != Found::Block(BLOCK_BYTES) || buffer != self.block(number) {
            return Err(MountError::Mismatch(format!(
                "block {number} did not come back as it was written"
            )));
        }
        Ok(())
    }
}

impl Workshop {
    /// Writes `bytes`, or until the tape is nearly full. The tape must be blank or scratch, or `erase`
    /// must be set. It is left as scratch, which can be labelled like a blank one.
    pub fn acceptance_run(
        &self,
        barcode: &Barcode,
        bytes: u64,
        erase: bool,
        mut step: impl FnMut(Step),
    ) -> Result<(Features, MountStatistics), DriveError> {
        let mut last = Instant::now();
        let mut done = |name, blocks: u64| {
            let seconds = std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64();
            step(Step { step: name, seconds, bytes: blocks * BLOCK_BYTES as u64 });
        };
        self.with_tape(barcode, |drive| {
            mark_as_scratch(drive, barcode, erase)?;
            drive.load(Intent::Append)?;
            drive.seek(DATA, DATA.block)?;
            done("load", 0);

            let (mut pattern, mut buffer, mut blocks) =
                (Pattern(vec![0; BLOCK_BYTES]), vec![0; BLOCK_BYTES], 0);
            fastrand::Rng::with_seed(1).fill(&mut pattern.0);
            while blocks < bytes.div_ceil(BLOCK_BYTES as u64).max(1) && !drive.is_near_end() {
                drive.write(pattern.block(blocks))?;
                blocks += 1;
            }
            drive.write_filemark()?;
            drive.flush()?;
            done("write", blocks);
            drive.seek(DATA, DATA.block)?;
            done("rewind", 0);
            (0..blocks).try_for_each(|number| pattern.check(drive, number, &mut buffer))?;
            done("read", blocks);
            for number in (0..SEEKS).map(|turn| turn * 5 % SEEKS * blocks / SEEKS) {
                drive.seek(DATA, DATA.block + number)?;
                pattern.check(drive, number, &mut buffer)?;
            }
            done("8 seeks", 0);
            let statistics = drive.statistics();
            Ok((
                drive.features.clone(),
                MountStatistics { alerts: drive.take_alerts(), ..statistics },
            ))
        })
    }
}

pub(crate) fn mark_as_scratch(
    drive: &mut TapeDrive,
    barcode: &Barcode,
    erase: bool,
) -> Result<(), MountError> {
    drive.check_writable()?;
    match read_beginning(drive) {
        Ok(Beginning::Blank | Beginning::Scratch) => {}
        _ if erase => {}
        other => {
            return Err(MountError::Refused(format!(
                "it holds {}; --erase overwrites that",
                other?.describe()
            )));
        }
    }
    drive.prepare_overwrite(barcode)?;
    drive.write(SCRATCH)?;
    drive.write_filemark()?;
    Ok(drive.flush()?)
}
