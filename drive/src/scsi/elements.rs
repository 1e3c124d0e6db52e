//! READ ELEMENT STATUS: what is in a changer's slots and drives.

use tapestead_common::wire::{ElementInfo, ElementKind};

use super::bytes::Fields;
use super::commands::Command;

/// Some libraries read only two of the length's three bytes.
pub(crate) const REPLY_BYTES: usize = 0xFFFF;
pub(crate) const TAG_BYTES: usize = 36;
pub(crate) const BARCODE_BYTES: usize = 32;
pub(crate) const BASE_BYTES: usize = 12;
pub(crate) const PRIMARY_TAG: u8 = 0x80;
pub(crate) const ALTERNATE_TAG: u8 = 0x40;
pub(crate) const FULL: u8 = 0x01;
pub(crate) const ACCESS: u8 = 0x08;
pub(crate) const SOURCE_VALID: u8 = 0x80;
/// A library may scan its slots before it answers.
const SECONDS: u64 = 1800;

/// In the order of their codes.
pub(crate) const KINDS: [ElementKind; 4] =
    [ElementKind::Robot, ElementKind::Slot, ElementKind::MailSlot, ElementKind::Drive];

pub(crate) fn code(kind: ElementKind) -> u64 {
    kind as u64 + 1
}

/// The first address of a kind and how many there are, from mode page 1Dh.
pub(crate) fn range(kind: ElementKind, page: &[u8]) -> Option<(u16, u16)> {
    let at = 4 * code(kind) as usize - 2;
    Some((page.number(at, 2)? as u16, page.number(at + 2, 2)? as u16))
}

/// Not every library can give both at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Detail {
    Barcodes,
    Identifiers,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Element {
    pub kind: ElementKind,
    pub address: u16,
    pub full: bool,
    /// Whether the robot can reach into it just now.
    pub accessible: bool,
    /// Where its cartridge came from.
    pub source: Option<u16>,
    /// Empty if there is none, or it is unreadable.
    pub barcode: String,
    /// A drive's serial, perhaps after its maker and model. Empty if absent or cut short.
    pub identifier: String,
}

impl Element {
    pub(crate) fn info(&self) -> ElementInfo {
        ElementInfo {
            kind: self.kind,
            address: self.address,
            full: self.full,
            barcode: self.barcode.parse().ok(),
        }
    }
}

pub(crate) fn command(kind: ElementKind, first: u16, count: u16, detail: Detail) -> Command {
    const WITHOUT_MOVING: u64 = 0x02;
    let (tags, identifiers) = if detail == Detail::Barcodes { (0x10, 0) } else { (0, 0x01) };
    let fields = [
        (1, 1, tags | code(kind)),
        (2, 2, first.into()),
        (4, 2, count.into()),
        (6, 1, WITHOUT_MOVING | identifiers),
        (7, 3, REPLY_BYTES as u64),
    ];
    Command::new("READ ELEMENT STATUS", 0xB8, SECONDS, &fields)
}

/// The descriptors of one kind. Counts in headers tell what the library has, not what it sent.
///
/// A last one that is cut off is left out, to be asked for again. If it is the only one, that
/// would not help, so it is taken for as long as it has its barcode.
pub(crate) fn decode(kind: ElementKind, reply: &[u8]) -> Vec<Element> {
    let (mut pages, mut elements) = (reply.part(8, usize::MAX), Vec::new());
    while let Some((stride, length)) = pages.length(2, 2).zip(pages.length(5, 3)) {
        let (primary, alternate) = (pages.flag(1, PRIMARY_TAG), pages.flag(1, ALTERNATE_TAG));
        if pages.number(0, 1) == Some(code(kind)) && stride >= BASE_BYTES {
            let (list, needed) =
                (pages.part(8, length), BASE_BYTES + if primary { BARCODE_BYTES } else { 0 });
            let descriptors = list
                .chunks(stride)
                .filter(|it| it.len() == stride || (list.len() < stride && it.len() >= needed));
            elements
                .extend(descriptors.filter_map(|bytes| element(kind, bytes, primary, alternate)));
        }
        pages = pages.part(8 + length, usize::MAX);
    }
    elements
}

fn element(kind: ElementKind, bytes: &[u8], primary: bool, alternate: bool) -> Option<Element> {
    let full = bytes.flag(2, FULL);
    let tags = (usize::from(primary) + usize::from(alternate)) * TAG_BYTES;
    let after_tags = bytes.part(BASE_BYTES + tags, usize::MAX);
    let identifier = after_tags.length(3, 1).and_then(|length| after_tags.get(4..4 + length));
    let words = |bytes: &[u8]| {
        bytes.split(|&byte| byte == 0).map(|it| it.text(0, it.len())).collect::<Vec<_>>().join(" ")
    };
    Some(Element {
        kind,
        address: bytes.number(0, 2)? as u16,
        full,
        accessible: bytes.flag(2, ACCESS),
        source: bytes
            .number(10, 2)
            .filter(|_| full && bytes.flag(9, SOURCE_VALID))
            .map(|address| address as u16),
        barcode: if primary && full {
            bytes.text(BASE_BYTES, BARCODE_BYTES)
        } else {
            String::new()
        },
        identifier: identifier.map(words).unwrap_or_default().trim().to_owned(),
    })
}
