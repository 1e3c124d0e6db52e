//! What is on a tape: a label, and then bundles. docs/tape-format.md describes it for readers
//! who have no Tapestead. Nothing here touches a device.

pub(crate) mod contents;
pub(crate) mod label;
#[cfg(test)]
mod parser_tests;
pub(crate) mod pax;

/// The format of a tape: its label, its bundles and their manifests.
pub(crate) const FORMAT: u32 = 1;
