//! Log pages: TapeAlert, error counters and capacity. Makers differ in the width of every field.

use std::collections::BTreeMap;

use tapestead_common::alert::Alert;
use tapestead_common::wire::ErrorCounts;

use super::bytes::Fields;
use super::commands::{Command, QUERY_SECONDS};
use super::{Device, ScsiError, if_supported};

pub(crate) const WRITE_ERRORS: u8 = 0x02;
pub(crate) const READ_ERRORS: u8 = 0x03;
pub(crate) const VOLUME_STATISTICS: u8 = 0x17;
/// Reading it clears its flags.
pub(crate) const TAPE_ALERT: u8 = 0x2E;
pub(crate) const TAPE_CAPACITY: u8 = 0x31;

pub(crate) const CORRECTED: u16 = 0x0003;
pub(crate) const UNCORRECTED: u16 = 0x0006;
const REPLY_BYTES: usize = 8 << 10;

/// A page's parameters by their codes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct LogPage(pub BTreeMap<u16, Vec<u8>>);

impl LogPage {
    pub(crate) fn decode(page: u8, reply: &[u8]) -> Option<Self> {
        let (mut list, mut all) = (reply.part(4, reply.length(2, 2)?), BTreeMap::new());
        while let Some((parameter, rest)) =
            list.length(3, 1).and_then(|length| list.split_at_checked(4 + length))
        {
            all.entry(parameter.number(0, 2)? as u16)
                .or_insert_with(|| parameter.part(4, usize::MAX).to_vec());
            list = rest;
        }
        (reply.first()? & 0x3F == page).then_some(Self(all))
    }

    fn number(&self, code: u16) -> Option<u64> {
        self.0.get(&code)?.whole_number()
    }

    pub(crate) fn alerts(&self) -> impl Iterator<Item = Alert> {
        (1..=64)
            .filter(|&flag| self.0.get(&flag.into()).is_some_and(|value| value.flag(0, 0x01)))
            .map(Alert)
    }

    pub(crate) fn error_counts(&self) -> Option<ErrorCounts> {
        Some(ErrorCounts {
            corrected: self.number(CORRECTED)?,
            uncorrected: self.number(UNCORRECTED)?,
        })
    }

    /// Of the first partition, from page 17h, in MB.
    pub(crate) fn volume_space(&self) -> Option<Space> {
        let first = |code| {
            self.0.get(&code).filter(|it| it.number(0, 4) == Some(0x0700_0000))?.number(4, 4)
        };
        Space::new(first(0x0202)?, first(0x0204)?, 1_000_000)
    }

    /// The same from page 31h, in MiB.
    pub(crate) fn tape_space(&self) -> Option<Space> {
        Space::new(self.number(0x0003)?, self.number(0x0001)?, 1 << 20)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Space {
    pub capacity_bytes: u64,
    pub remaining_bytes: u64,
}

impl Space {
    /// `None` for figures that no tape has, such as the all-ones that means unknown.
    pub(crate) fn new(capacity: u64, remaining: u64, unit_bytes: u64) -> Option<Self> {
        let capacity_bytes =
            capacity.checked_mul(unit_bytes).filter(|bytes| (1..1 << 50).contains(bytes))?;
        (remaining <= capacity)
            .then(|| Self { capacity_bytes, remaining_bytes: remaining * unit_bytes })
    }
}

impl Device {
    pub(crate) fn log_page(&mut self, page: u8) -> Result<Option<LogPage>, ScsiError> {
        const CUMULATIVE: u8 = 0x40;
        let command = Command::new(
            "LOG SENSE",
            0x4D,
            QUERY_SECONDS,
            &[(2, 1, (CUMULATIVE | page).into()), (7, 2, REPLY_BYTES as u64)],
        );
        Ok(if_supported(self.query(&command, REPLY_BYTES))?
            .and_then(|reply| LogPage::decode(page, &reply)))
    }
}
