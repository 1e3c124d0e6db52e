//! The memory chip of a cartridge. Nothing depends on it: it only informs.

use std::collections::BTreeMap;

use super::bytes::{Fields, Layout};
use super::commands::{Command, QUERY_SECONDS};
use super::logs::Space;
use super::{Data, Device, ScsiError, if_supported};

pub(crate) const REMAINING_MIB: u16 = 0x0000;
pub(crate) const CAPACITY_MIB: u16 = 0x0001;
pub(crate) const LOAD_COUNT: u16 = 0x0003;
pub(crate) const SERIAL: u16 = 0x0401;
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
        self.0.get(&id)?.whole_number()
    }

    pub(crate) fn text(&self, id: u16) -> Option<String> {
        self.0.get(&id).map(|value| value.text(0, 64)).filter(|text| !text.is_empty())
    }

    pub(crate) fn space(&self) -> Option<Space> {
        Space::new(self.number(CAPACITY_MIB)?, self.number(REMAINING_MIB)?, 1 << 20)
    }
}

/// The list that tells who has labelled a tape, and as what.
pub(crate) fn of_label(barcode: &str, pool: &str) -> Vec<u8> {
    const ASCII: u8 = 1;
    const TEXT: u8 = 2;
    let all = [
        (0x0800, ASCII, 8, "TPSTEAD"),
        (0x0801, ASCII, 32, "Tapestead"),
        (0x0802, ASCII, 8, env!("CARGO_PKG_VERSION")),
        (0x0803, TEXT, 160, barcode),
        (0x0806, ASCII, 32, barcode),
        (0x0808, TEXT, 160, pool),
    ];
    let attribute = |(id, format, length, text): (u64, u8, usize, &str)| {
        let header =
            Layout::new(5 + length).set(0, 2, id).bytes(2, &[format]).set(3, 2, length as u64);
        if format == ASCII {
            header.text(5, length, text)
        } else {
            header.bytes(5, text.as_bytes())
        }
        .0
    };
    let list = all.map(attribute).concat();
    [Layout::new(4).set(0, 4, list.len() as u64).0, list].concat()
}

fn first(list: &[u8]) -> Option<(u16, &[u8], &[u8])> {
    let (value, rest) = list.get(5..)?.split_at_checked(list.length(3, 2)?)?;
    Some((list.number(0, 2)? as u16, value, rest))
}

impl Device {
    pub(crate) fn write_attributes(&mut self, list: &[u8]) -> Result<(), ScsiError> {
        let command =
            Command::new("WRITE ATTRIBUTE", 0x8D, QUERY_SECONDS, &[(10, 4, list.len() as u64)]);
        self.insist(&command, Data::Out(list)).map(drop)
    }

    pub(crate) fn attributes(&mut self) -> Result<Option<Attributes>, ScsiError> {
        let command =
            Command::new("READ ATTRIBUTE", 0x8C, QUERY_SECONDS, &[(10, 4, REPLY_BYTES as u64)]);
        Ok(if_supported(self.query(&command, REPLY_BYTES))?.map(|reply| Attributes::decode(&reply)))
    }
}
