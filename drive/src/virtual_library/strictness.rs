//! The bits that each command block may have set. Emulators forgive the others; hardware does not.

use super::{INVALID_FIELD, UNKNOWN_COMMAND};
use crate::scsi::Sense;

const X: u8 = 0xFF;

/// An opcode, and a mask for each byte after it.
const MASKS: &[&[u8]] = &[
    &[0x00, 0, 0, 0, 0, 0],
    &[0x01, 0x01, 0, 0, 0, 0],
    &[0x04, 0x03, 0x0F, X, X, 0],
    &[0x05, 0, 0, 0, 0, 0],
    &[0x07, 0, 0, 0, 0, 0],
    &[0x08, 0, X, X, X, 0],
    &[0x0A, 0, X, X, X, 0],
    &[0x10, 0x01, X, X, X, 0],
    &[0x11, 0x0F, X, X, X, 0],
    &[0x12, 0x01, X, X, X, 0],
    &[0x15, 0x10, 0, 0, X, 0],
    &[0x1A, 0x08, X, X, X, 0],
    &[0x1B, 0x01, 0, 0, 0x01, 0],
    &[0x1E, 0, 0, 0, 0x01, 0],
    // The long form takes no allocation length.
    &[0x34, 0x1F, 0, 0, 0, 0, 0, 0, 0, 0],
    &[0x4D, 0, X, X, 0, X, X, X, X, 0],
    &[0x55, 0x10, 0, 0, 0, 0, 0, X, X, 0],
    &[0x5A, 0x08, X, X, 0, 0, 0, X, X, 0],
    &[0x5E, 0x1F, 0, 0, 0, 0, 0, X, X, 0],
    &[0x5F, 0x1F, 0x0F, 0, 0, X, X, X, X, 0],
    &[0x82, 0, 0x0F, X, X, X, X, X, X, X, X, X, 0, 0, 0, 0],
    &[0x8C, 0x1F, 0, 0, 0, 0, 0, X, X, X, X, X, X, X, 0, 0],
    &[0x8D, 0x01, 0, 0, 0, 0, 0, X, 0, 0, X, X, X, X, 0, 0],
    &[0x92, 0, 0, 0, X, X, X, X, X, X, X, X, 0, 0, 0, 0],
    &[0xA2, X, X, X, 0, 0, X, X, X, X, 0, 0],
    &[0xA3, 0x9F, X, X, X, X, X, X, X, X, 0, 0],
    &[0xA4, 0x1F, 0x07, 0x07, 0, 0, X, X, X, X, 0, 0],
    &[0xA5, 0, X, X, X, X, X, X, 0, 0, 0, 0],
    &[0xB5, X, X, X, 0, 0, X, X, X, X, 0, 0],
    // Some libraries read only two bytes of the allocation length.
    &[0xB8, 0x1F, X, X, X, X, 0x03, 0, X, X, 0, 0],
];

pub(super) fn within(bytes: &[u8], masks: &[u8]) -> bool {
    bytes.len() >= masks.len() && bytes.iter().zip(masks).all(|(byte, mask)| byte & !mask == 0)
}

pub(super) fn check(block: &[u8]) -> Result<(), Sense> {
    let masks = MASKS.iter().find(|masks| masks.first() == block.first()).ok_or(UNKNOWN_COMMAND)?;
    if block.len() == masks.len() && within(block, masks) { Ok(()) } else { Err(INVALID_FIELD) }
}

pub(super) fn opcodes() -> impl Iterator<Item = u8> {
    MASKS.iter().filter_map(|masks| masks.first().copied())
}
