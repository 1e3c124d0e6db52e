//! READ POSITION, in its long form.

use tapestead_common::tape::Position;

use super::bytes::Fields;
use super::commands::{Command, QUERY_SECONDS};
use super::{Device, ScsiError, if_supported};

pub(crate) const REPLY_BYTES: usize = 32;
const BEGINNING: u8 = 0x80;
const FILE_UNKNOWN: u8 = 0x08;
const OBJECT_UNKNOWN: u8 = 0x04;

/// What a drive says of its position. Each part may be unknown to it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Reported {
    pub partition: u64,
    pub block: Option<u64>,
    pub file: Option<u64>,
}

impl Reported {
    pub(crate) fn decode(reply: &[u8]) -> Self {
        // Block 0 that is not the beginning is how some say that they do not count.
        let counts = |&block: &u64| {
            !reply.flag(0, OBJECT_UNKNOWN) && (block > 0 || reply.flag(0, BEGINNING))
        };
        let block = reply.number(8, 8).filter(counts);
        let file = block.and(reply.number(16, 8)).filter(|_| !reply.flag(0, FILE_UNKNOWN));
        Self { partition: reply.number(4, 4).unwrap_or(0), block, file }
    }

    pub(crate) fn contradicts(self, position: Position) -> bool {
        self.partition != 0
            || self.block.is_some_and(|it| it != position.block)
            || self.file.is_some_and(|it| it != position.file)
    }
}

impl std::fmt::Display for Reported {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [block, file] = [self.block, self.file]
            .map(|it| it.map_or_else(|| "?".to_owned(), |it| it.to_string()));
        write!(out, "block {block} in file {file} of partition {}", self.partition)
    }
}

impl Device {
    pub(crate) fn read_position(&mut self) -> Result<Reported, ScsiError> {
        let command = Command::new("READ POSITION", 0x34, QUERY_SECONDS, &[(1, 1, 0x06)]);
        Ok(if_supported(self.query(&command, REPLY_BYTES))?
            .map(|reply| Reported::decode(&reply))
            .unwrap_or_default())
    }
}
