//! What a drive asks for: how long each command may take, and how large a block may be.

use std::collections::BTreeMap;
use std::time::Duration;

use super::bytes::Fields;
use super::commands::{Command, QUERY_SECONDS};
use super::{Device, ScsiError, if_supported};

const REPLY_BYTES: usize = 8 << 10;
pub(crate) const ENTRY_BYTES: usize = 20;
pub(crate) const HAS_TIMEOUTS: u8 = 0x02;

/// By opcode. Where an opcode has several actions, the longest.
pub(crate) type Timeouts = BTreeMap<u8, Duration>;

pub(crate) fn decode_timeouts(reply: &[u8]) -> Timeouts {
    let mut all = Timeouts::new();
    for entry in reply
        .part(4, reply.length(0, 4).unwrap_or(0))
        .chunks_exact(ENTRY_BYTES)
        .take_while(|it| it.flag(5, HAS_TIMEOUTS))
    {
        if let Some((&opcode, seconds)) =
            entry.first().zip(entry.number(16, 4).filter(|&seconds| seconds > 0))
        {
            let longest = all.entry(opcode).or_default();
            // Drives ask for a minute for queries, and then take longer while the tape moves.
            *longest = Duration::from_secs(seconds.max(QUERY_SECONDS)).max(*longest);
        }
    }
    all
}

impl Device {
    /// Says whether the drive has time-outs to recommend. They apply from now on.
    pub(crate) fn adopt_timeouts(&mut self) -> Result<bool, ScsiError> {
        let fields = [(1, 1, 0x0C), (2, 1, 0x80), (6, 4, REPLY_BYTES as u64)];
        let command =
            Command::new("REPORT SUPPORTED OPERATION CODES", 0xA3, QUERY_SECONDS, &fields);
        self.timeouts =
            decode_timeouts(&if_supported(self.query(&command, REPLY_BYTES))?.unwrap_or_default());
        Ok(!self.timeouts.is_empty())
    }

    /// `None` if the drive sets no limit.
    pub(crate) fn largest_block(&mut self) -> Result<Option<usize>, ScsiError> {
        let reply = if_supported(
            self.query(&Command::new("READ BLOCK LIMITS", 0x05, QUERY_SECONDS, &[]), 6),
        )?;
        Ok(reply.and_then(|reply| reply.length(1, 3)).filter(|&bytes| bytes > 0))
    }
}
