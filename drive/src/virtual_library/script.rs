//! `faults.toml` in a virtual library's folder: how it is to differ from a good one.
//! docs/virtual-library.md describes each key.

use serde::Deserialize;
use tapestead_common::Barcode;

use crate::scsi::bytes::Fields;
use crate::scsi::{Key, Sense};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Script {
    pub drives: DriveQuirks,
    pub changer: ChangerQuirks,
    #[serde(rename = "fault")]
    faults: Vec<Fault>,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct DriveQuirks {
    pub generation: Option<u8>,
    pub unknown_opcodes: Vec<u8>,
    pub unknown_mode_pages: Vec<(u8, u8)>,
    pub no_access_order: bool,
    pub garbled_log_pages: bool,
    pub descriptor_sense: bool,
    pub blank_sense: Option<(u8, u8, u8)>,
    pub zero_resid: bool,
    pub largest_transfer: Option<usize>,
    /// The room between early warning and the physical end.
    pub margin_bytes: Option<u64>,
    /// Cartridges claim this many times the room that they have.
    pub overstates: Option<u64>,
    pub load_seconds: u64,
    pub write_protected: Vec<Barcode>,
    /// What is written after the label reads back as zeros.
    pub discards: bool,
}

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ChangerQuirks {
    pub identifiers: Identifiers,
    /// It refuses to list more elements than this at once.
    pub most_elements: Option<usize>,
    /// It sends no more than this, whatever its headers say.
    pub most_bytes: Option<usize>,
    pub longer_descriptors: usize,
    pub surplus_bytes: usize,
    pub claims_alternate_tags: bool,
    pub forgets_sources: bool,
    pub short_barcodes: bool,
    pub unreadable: Vec<Barcode>,
    /// After an unload, the robot cannot take the tape for up to this long.
    pub eject_seconds: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Identifiers {
    #[default]
    Whole,
    SerialOnly,
    Refused,
    Empty,
    Truncated,
    Duplicate,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Fault {
    /// `changer`, or a drive such as `drive1`. Any drive if absent.
    device: Option<String>,
    /// Any command if empty.
    #[serde(default)]
    opcodes: Vec<u8>,
    /// Only a WRITE FILEMARKS that waits for the tape.
    #[serde(default)]
    flush: bool,
    /// How many matching commands pass first.
    #[serde(default)]
    skip: u32,
    times: Option<u32>,
    effect: Effect,
}

#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Effect {
    /// The command is not executed.
    Sense(u8, u8, u8),
    /// Nor is it here, and what was not flushed is lost.
    Deferred(u8, u8, u8),
    /// As after a power cut: buffer, modes and key are lost, and the tape is rewound.
    Reset,
    /// Another program rewinds the tape, with no word to us.
    Rewind,
    /// The host has no memory for the command, which is not executed.
    NoMemory,
    /// A signal ends the call, and the command goes on.
    Signal,
    /// The command is executed, and its answer is lost.
    NoAnswer,
    /// The device goes away, and comes back under another path.
    PathLost,
    /// Of simulated time. If that is over the command's time-out, the drive is reset.
    Seconds(u64),
    /// The library makes a file `held`, and the command waits until that is removed.
    Hold,
    FlipBit,
    Alerts(Vec<u8>),
    /// Another host takes the reservation.
    Preempt,
}

pub(super) fn sense((key, code, qualifier): (u8, u8, u8)) -> Sense {
    Sense::new(Key(key), (code, qualifier))
}

impl Script {
    /// Counts a command, and returns what befalls it.
    pub(super) fn effects(&mut self, device: &str, block: &[u8]) -> Vec<Effect> {
        let is_flush = block.first() == Some(&0x10) && !block.flag(1, 0x01);
        let fire = |fault: &mut Fault| {
            let on_device = fault.device.as_deref().map_or(device != "changer", |it| it == device);
            let on_command = fault.opcodes.is_empty()
                || block.first().is_some_and(|it| fault.opcodes.contains(it));
            if !on_device || !on_command || (fault.flush && !is_flush) {
                return None;
            }
            let Some(skip) = fault.skip.checked_sub(1) else {
                fault.times = Some(fault.times.unwrap_or(1).checked_sub(1)?);
                return Some(fault.effect.clone());
            };
            fault.skip = skip;
            None
        };
        self.faults.iter_mut().filter_map(fire).collect()
    }
}
