//! Command blocks, and what must be known to send each one safely.

use std::time::Duration;

use super::bytes::Layout;

#[derive(Debug, Clone)]
pub(crate) struct Command {
    pub name: &'static str,
    pub block: Vec<u8>,
    /// For a device that recommends none. Each is the longest that any LTO-5 to LTO-10 drive asks
    /// for, because a time-out aborts the command and may reset the drive.
    pub timeout: Duration,
}

/// A query can wait behind a tape that is moving.
pub(crate) const QUERY_SECONDS: u64 = 900;
/// An LTO-9 drive calibrates a new cartridge for up to 132 minutes.
pub(crate) const LOAD_SECONDS: u64 = 8400;
const MOTION_SECONDS: u64 = 3940;
const TRANSFER_SECONDS: u64 = 2340;

/// The most that SPACE(6) can count.
pub(crate) const LONGEST_SPACE: u64 = 0x7F_FFFF;

impl Command {
    /// `fields` are the offset, the width and the value of each that is not zero.
    pub(crate) fn new(
        name: &'static str,
        opcode: u8,
        seconds: u64,
        fields: &[(usize, usize, u64)],
    ) -> Self {
        let length = match opcode >> 5 {
            0 => 6,
            1 | 2 => 10,
            4 => 16,
            _ => 12,
        };
        let start = Layout::new(length).bytes(0, &[opcode]);
        let block =
            fields.iter().fold(start, |block, &(at, width, value)| block.set(at, width, value)).0;
        Self { name, block, timeout: Duration::from_secs(seconds) }
    }
}

pub(crate) fn test_unit_ready() -> Command {
    Command::new("TEST UNIT READY", 0x00, QUERY_SECONDS, &[])
}

pub(crate) fn rewind() -> Command {
    Command::new("REWIND", 0x01, MOTION_SECONDS, &[])
}

/// One block of any length. A wrong length is reported in the sense, which adapters get right.
pub(crate) fn read(length: usize) -> Command {
    Command::new("READ", 0x08, TRANSFER_SECONDS, &[(2, 3, length as u64)])
}

pub(crate) fn write(length: usize) -> Command {
    Command::new("WRITE", 0x0A, TRANSFER_SECONDS, &[(2, 3, length as u64)])
}

/// Returns at once, with the mark in the drive's buffer.
pub(crate) fn write_filemark() -> Command {
    Command::new("WRITE FILEMARKS", 0x10, TRANSFER_SECONDS, &[(1, 1, 0x01), (2, 3, 1)])
}

/// Returns once all that was written is on the tape.
pub(crate) fn flush() -> Command {
    Command::new("WRITE FILEMARKS (flush)", 0x10, TRANSFER_SECONDS, &[])
}

pub(crate) fn space_blocks(count: u64) -> Command {
    Command::new("SPACE", 0x11, MOTION_SECONDS, &[(2, 3, count)])
}

pub(crate) fn space_filemarks(count: u64) -> Command {
    Command::new("SPACE", 0x11, MOTION_SECONDS, &[(1, 1, 0x01), (2, 3, count)])
}

pub(crate) fn load() -> Command {
    Command::new("LOAD", 0x1B, LOAD_SECONDS, &[(4, 1, 0x01)])
}

pub(crate) fn unload() -> Command {
    Command::new("UNLOAD", 0x1B, LOAD_SECONDS, &[])
}

pub(crate) fn allow_removal() -> Command {
    Command::new("ALLOW MEDIUM REMOVAL", 0x1E, QUERY_SECONDS, &[])
}

/// To one partition.
pub(crate) fn format() -> Command {
    Command::new("FORMAT MEDIUM", 0x04, LOAD_SECONDS, &[])
}

/// For a drive in append-only mode.
pub(crate) fn allow_overwrite_of_beginning() -> Command {
    Command::new("ALLOW OVERWRITE", 0x82, QUERY_SECONDS, &[(2, 1, 1)])
}

pub(crate) fn allow_format() -> Command {
    Command::new("ALLOW OVERWRITE", 0x82, QUERY_SECONDS, &[(2, 1, 2)])
}

/// By object number, on which drives of all makes agree.
pub(crate) fn locate(block: u64) -> Command {
    Command::new("LOCATE", 0x92, MOTION_SECONDS, &[(4, 8, block)])
}

/// Some libraries answer only once the drive has loaded the tape.
pub(crate) fn move_medium(robot: u16, from: u16, to: u16) -> Command {
    Command::new(
        "MOVE MEDIUM",
        0xA5,
        LOAD_SECONDS,
        &[(2, 2, robot.into()), (4, 2, from.into()), (6, 2, to.into())],
    )
}
