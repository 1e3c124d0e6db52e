//! What a virtual drive can tell: logs, cartridge memory, time-outs, and where blocks lie.

use tapestead_common::tape::BLOCK_BYTES;

use super::cartridge::Cartridge;
use super::drive::{Request, VirtualDrive};
use super::mechanism::WRAPS;
use super::strictness::{self, within};
use super::{Answer, INVALID_FIELD, INVALID_PARAMETER, field};
use crate::scsi::access_order::{ACCESS_ORDER, LIMITS, SEGMENT_BYTES, WRAP_BYTES};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::limits::{ENTRY_BYTES, HAS_TIMEOUTS};
use crate::scsi::{attributes, logs};

/// Few, so that small tapes have several wraps and long lists must be split.
const WRAP_BLOCKS: u64 = 200;
const MOST_SEGMENTS: usize = 30;

/// Puts a header of `header` bytes before a list, with the list's length in its last `width` bytes.
fn with_length(header: Layout, width: usize, list: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let (list, at): (Vec<u8>, _) = (list.into_iter().flatten().collect(), header.0.len() - width);
    [header.set(at, width, list.len() as u64).0, list].concat()
}

fn wrap_ends(tape: &Cartridge, request: &Request<'_>) -> Vec<u64> {
    let block = BLOCK_BYTES as u64;
    let wrap_bytes = if request.is_timed {
        (tape.capacity_bytes / WRAPS).max(block)
    } else {
        WRAP_BLOCKS * block
    };
    tape.wrap_ends(wrap_bytes).into_iter().take(1024).collect()
}

impl VirtualDrive {
    pub(super) fn answer_query(&mut self, request: &Request<'_>) -> Option<Answer> {
        let (opcode, action) = (field(request.block, 0, 1), field(request.block, 1, 1));
        Some(match (opcode, action) {
            (0x4D, _) => self.log_sense(request),
            (0x8C, 0) => self.attributes(request),
            (0x8D, _) => self.tape(request).map(|_| Vec::new()),
            (0xA3, 0x0C) => Ok(timeouts()),
            (0xA3, 0x1F) => self.tape(request).map(|tape| {
                let wrap =
                    |(end, number)| Layout::new(WRAP_BYTES).set(0, 2, number).set(6, 6, end).0;
                let list: Vec<u8> =
                    wrap_ends(tape, request).into_iter().zip(0..).flat_map(wrap).collect();
                [Layout::new(4).set(0, 2, list.len() as u64 + 2).0, list].concat()
            }),
            (0xA3 | 0xA4, _) if request.quirks.no_access_order || action & 0x1F != ACCESS_ORDER => {
                Err(INVALID_FIELD)
            }
            (0xA3, _) if action & LIMITS != 0 => {
                Ok(Layout::new(4).set(0, 2, MOST_SEGMENTS as u64).set(2, 2, SEGMENT_BYTES as u64).0)
            }
            (0xA3, _) => Ok(with_length(Layout::new(8), 4, [self.settings.access_order.clone()])),
            (0xA4, _) => self.generate_order(request),
            _ => return None,
        })
    }

    fn generate_order(&mut self, request: &Request<'_>) -> Answer {
        let masks = Layout::new(SEGMENT_BYTES).bytes(1, &[0x1E]).bytes(5, &[0xFF; 27]).0;
        let segments: Vec<_> = request.out.part(8, usize::MAX).chunks(SEGMENT_BYTES).collect();
        if field(request.out, 0, 8) != (segments.len() * SEGMENT_BYTES) as u64
            || segments.len() > MOST_SEGMENTS
            || !segments.iter().all(|it| within(it, &masks))
        {
            return Err(INVALID_PARAMETER);
        }
        let (tape, extents): (_, Vec<_>) = (
            self.tape(request)?,
            segments.iter().map(|it| field(it, 16, 8)..=field(it, 24, 8)).collect(),
        );
        let order = tapestead_planner::reading_order(
            tape.position.block,
            &extents,
            &wrap_ends(tape, request),
        );
        self.settings.access_order =
            order.into_iter().flat_map(|index| segments[index].to_vec()).collect();
        Ok(Vec::new())
    }

    /// The cartridge's capacity and what is left of it, as it claims.
    fn space_bytes(&mut self, request: &Request<'_>) -> Result<[u64; 2], crate::scsi::Sense> {
        let tape = self.tape(request)?;
        let capacity = tape.capacity_bytes * request.quirks.overstates.unwrap_or(1);
        Ok([capacity, capacity.saturating_sub(tape.used_bytes)])
    }

    fn log_sense(&mut self, request: &Request<'_>) -> Answer {
        let page = field(request.block, 2, 1) as u8 & 0x3F;
        let parameters: Vec<(u16, usize, u64)> = match page {
            logs::WRITE_ERRORS | logs::READ_ERRORS => vec![
                (logs::CORRECTED, 4, 0),
                (logs::UNCORRECTED, 8, self.errors[usize::from(page == logs::READ_ERRORS)]),
            ],
            logs::TAPE_ALERT => {
                let alerts = std::mem::take(&mut self.alerts);
                (1..=64).map(|flag| (flag.into(), 1, alerts.contains(&flag).into())).collect()
            }
            logs::VOLUME_STATISTICS | logs::TAPE_CAPACITY if request.quirks.garbled_log_pages => {
                vec![(0x0001, 2, 7), (0x0202, 3, 9), (0x0204, 8, u64::MAX)]
            }
            logs::VOLUME_STATISTICS => [0x0202, 0x0204]
                .into_iter()
                .zip(self.space_bytes(request)?)
                .map(|(code, bytes)| (code, 8, 0x07 << 56 | (bytes / 1_000_000)))
                .collect(),
            _ => return Err(INVALID_FIELD),
        };
        let parameter = |(code, width, value): (u16, usize, u64)| {
            Layout::new(4 + width)
                .set(0, 2, code.into())
                .set(3, 1, width as u64)
                .set(4, width, value)
                .0
        };
        Ok(with_length(Layout::new(4).bytes(0, &[page]), 2, parameters.into_iter().map(parameter)))
    }

    fn attributes(&mut self, request: &Request<'_>) -> Answer {
        let ([capacity, remaining], tape) = (self.space_bytes(request)?, self.tape(request)?);
        let numbers = [
            (attributes::REMAINING_MIB, remaining >> 20),
            (attributes::CAPACITY_MIB, capacity >> 20),
            (attributes::LOAD_COUNT, tape.loads),
        ];
        let number = |(id, value): (u16, u64)| {
            Layout::new(13).set(0, 2, id.into()).bytes(2, &[0x80, 0, 8]).set(5, 8, value).0
        };
        let serial = Layout::new(37)
            .set(0, 2, attributes::SERIAL.into())
            .bytes(2, &[0x81, 0, 32])
            .text(5, 32, &format!("S{}", tape.barcode))
            .0;
        Ok(with_length(Layout::new(4), 4, numbers.map(number).into_iter().chain([serial])))
    }
}

/// Like a real drive's, those for queries are too short. That for WRITE is longer than any table has.
fn timeouts() -> Vec<u8> {
    let entry = |opcode: u8| {
        let seconds = match opcode {
            0x0A => 5000,
            0x1B => 7920,
            0x01 | 0x04 | 0x08 | 0x10 | 0x11 | 0x92 => 2940,
            _ => 60,
        };
        Layout::new(ENTRY_BYTES)
            .bytes(0, &[opcode])
            .bytes(5, &[HAS_TIMEOUTS])
            .set(8, 2, 10)
            .set(16, 4, seconds)
            .0
    };
    with_length(Layout::new(4), 4, strictness::opcodes().map(entry))
}
