//! The geometry of a tape, as far as the catalogue must know it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The size of every block of a bundle.
pub const BLOCK_BYTES: usize = 256 << 10;

/// A file up to this size is verified in memory and shares a bundle. A larger one has its own.
pub const SMALL_FILE_BYTES: u64 = 8 << 20;

/// Room to allow for the end of a bundle: its last members and the padding of its last block.
pub const BUNDLE_OVERHEAD_BYTES: u64 = BLOCK_BYTES as u64;

const MEMBER_OVERHEAD_BYTES: u64 = 3072;

/// The size up to which every file's [`footprint`] fits in `room_bytes`.
pub fn largest_fitting(room_bytes: u64) -> Option<u64> {
    let as_small = room_bytes.checked_sub(MEMBER_OVERHEAD_BYTES)?;
    Some(as_small.min(SMALL_FILE_BYTES).max(as_small.saturating_sub(BUNDLE_OVERHEAD_BYTES)))
}

/// Room to allow for a file: its bytes, its headers and its lines in the bundle's lists.
/// An estimate; the drive's early warning has the last word.
pub fn footprint(size: u64) -> u64 {
    let own_bundle = if size > SMALL_FILE_BYTES { BUNDLE_OVERHEAD_BYTES } else { 0 };
    size.saturating_add(MEMBER_OVERHEAD_BYTES + own_bundle)
}

/// The start of a tape file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Position {
    /// How many filemarks lie before it.
    pub file: u64,
    /// How many blocks and filemarks lie before it.
    pub block: u64,
}

/// Where a file lies on its tape.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Place {
    pub bundle: Position,
    /// From the start of the bundle to the file's first header, in bytes.
    pub offset: u64,
}

impl Place {
    /// The block in which the file's first header lies.
    pub fn block(self) -> u64 {
        self.bundle.block.saturating_add(self.offset / BLOCK_BYTES as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_fitting_file_fits_and_the_next_does_not() {
        assert_eq!(largest_fitting(footprint(0) - 1), None);
        for room in [footprint(0), footprint(SMALL_FILE_BYTES) + 7, footprint(SMALL_FILE_BYTES + 1)]
        {
            let size = largest_fitting(room).unwrap();
            assert!(footprint(size) <= room && footprint(size + 1) > room, "{room}");
        }
    }
}
