//! The memory chip of a cartridge. Nothing depends on it: it only informs.

use std::collections::BTreeMap;

use super::bytes::Fields;
use super::commands::{Command, QUERY_SECONDS};
use super::{Device, ScsiError, if_supported};

pub(crate) const REMAINING_MIB: u16 = 0x0000;
pub(crate) const CAPACITY_MIB: u16 = 0x0001;
const REPLY_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Attributes(pub BTreeMap<u16, Vec<u8>>);

impl Attributes {
    /// Some drives state the length that was asked for, so the list ends where ids stop rising.
    pub(crate) fn decode(reply: &[u8]) -> Self {
        let (mut list, mut all) = (reply.part(4, reply.length(0, 4).unwrap_or(0)), BTreeMap::new());
        while let Some((id, value, rest)) =
            first(list).filter(|(id, ..)| all.keys().next_back() < Some(id))
        {
            all.insert(id, value.to_vec());
            list = rest;
        }
        Self(all)
    }

    pub(crate) fn number(&self, id: u16) -> Option<u64> {
        self.0
            .get(&id)
            .filter(|value| !value.is_empty())
            .and_then(|value| value.number(0, value.len()))
    }

    pub(crate) fn remaining_bytes(&self) -> Option<u64> {
        let capacity = self.number(CAPACITY_MIB).filter(|&mib| mib > 0)?;
        self.number(REMAINING_MIB)?
            .min(capacity)
            .checked_mul(1 << 20)
            .filter(|&bytes| bytes < 1 << 60)
    }
}

fn first(list: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let (value, rest) = list.get(5..)?.split_at_checked(list.length(3, 2)?)?;
    Some((list.number(0, 2)? as u16, value, rest))
}

impl Device {
    pub(crate) fn attributes(&mut self) -> Result<Option<Attributes>, ScsiError> {
        let command =
            Command::new("READ ATTRIBUTE", 0x8C, QUERY_SECONDS, &[(10, 4, REPLY_BYTES as u64)]);
        Ok(if_supported(self.query(&command, REPLY_BYTES))?.map(|reply| Attributes::decode(&reply)))
    }
}
