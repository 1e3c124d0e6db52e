//! The virtual changer's answers.

use tapestead_common::worker::lock;

use super::shelves::Shelves;
use super::{Answer, INVALID_FIELD, Parts, UNKNOWN_COMMAND, field, inquiry, mode_form, mode_reply};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::elements::{
    ACCESS, BASE_BYTES, ElementKind, FULL, PRIMARY_TAG, SOURCE_VALID, TAG_BYTES,
};
use crate::scsi::inquiry::CHANGER;
use crate::scsi::mode::Mode;
use crate::scsi::{Key, Sense};

const IDENTIFIER_BYTES: usize = 34;

const fn illegal(code: (u8, u8)) -> Sense {
    Sense::new(Key::ILLEGAL_REQUEST, code)
}

pub(super) fn execute(parts: &Parts, block: &[u8]) -> Answer {
    let shelves = &mut *lock(&parts.shelves);
    match field(block, 0, 1) {
        0x00 | 0x07 => Ok(Vec::new()),
        0x12 => inquiry(block, CHANGER, "VIRTUAL LIBRARY", &shelves.serial(998)),
        0x1A | 0x5A if field(block, 2, 2) == 0x1D00 => {
            let page = ElementKind::ALL.iter().fold(
                Layout::new(20).bytes(0, &[0x1D, 18]),
                |page, &kind| {
                    let (at, (first, count)) = (4 * kind as usize - 2, shelves.range(kind));
                    page.set(at, 2, first.into()).set(at + 2, 2, count.into())
                },
            );
            Ok(mode_reply(&Mode {
                form: mode_form(block),
                flags: 0,
                descriptor: Vec::new(),
                page: page.0,
            }))
        }
        0x1A | 0x5A => Err(INVALID_FIELD),
        0xA5 => move_medium(parts, shelves, field(block, 4, 2) as u16, field(block, 6, 2) as u16),
        0xB8 => element_status(parts, shelves, block),
        _ => Err(UNKNOWN_COMMAND),
    }
}

fn move_medium(parts: &Parts, shelves: &mut Shelves, from: u16, to: u16) -> Answer {
    let exists = |address| {
        ElementKind::ALL[1..].iter().any(|&kind| shelves.addresses(kind).contains(&address))
    };
    if !exists(from) || !exists(to) {
        return Err(illegal((0x21, 0x01)));
    }
    let barcode = shelves.barcode_at(from).ok_or(illegal((0x3B, 0x0E)))?.clone();
    if shelves.barcode_at(to).is_some() {
        return Err(illegal((0x3B, 0x0D)));
    }
    let drive = |address| {
        shelves.drive_addresses().position(|it| it == address).and_then(|at| parts.drives.get(at))
    };
    let arriving = drive(to).map(|drive| Ok((drive, shelves.cartridge(&barcode)?))).transpose();
    let arriving =
        arriving.map_err(|_: std::io::Error| Sense::new(Key::HARDWARE_ERROR, (0x53, 0x00)))?;
    // Like many libraries, it does not eject a tape for a host that has forgotten to.
    if drive(from).is_some_and(|drive| !lock(drive).give_up_cartridge()) {
        return Err(illegal((0x3B, 0x90)));
    }
    if let Some((drive, cartridge)) = arriving {
        lock(drive).insert(cartridge);
    }
    shelves.place(&barcode, Some(to));
    Ok(Vec::new())
}

fn element_status(parts: &Parts, shelves: &Shelves, block: &[u8]) -> Answer {
    let kind = ElementKind::ALL
        .into_iter()
        .find(|&kind| kind as u64 == field(block, 1, 1) & 0x0F)
        .ok_or(INVALID_FIELD)?;
    let (tags, identifiers) =
        (block.flag(1, 0x10), block.flag(6, 0x01) && kind == ElementKind::Drive);
    let after_tag = BASE_BYTES + if tags { TAG_BYTES } else { 0 };
    let stride = after_tag + 4 + if identifiers { IDENTIFIER_BYTES } else { 0 };
    let contents = shelves.contents();

    let describe = |(index, address): (usize, u16)| {
        let threaded = kind == ElementKind::Drive
            && parts.drives.get(index).is_some_and(|it| !lock(it).is_open());
        let flags = if threaded { 0 } else { ACCESS }
            | if contents.contains_key(&address) { FULL } else { 0 };
        let mut descriptor = Layout::new(stride).set(0, 2, address.into()).bytes(2, &[flags]);
        if let Some((barcode, source)) = contents.get(&address) {
            descriptor = source.iter().fold(descriptor, |it, &source| {
                it.bytes(9, &[SOURCE_VALID]).set(10, 2, source.into())
            });
            descriptor =
                if tags { descriptor.text(BASE_BYTES, 32, barcode.as_str()) } else { descriptor };
        }
        if identifiers {
            let identifier =
                format!("{:8}{:16}{}", "TPSTEAD", super::drive::PRODUCT, shelves.serial(index));
            descriptor = descriptor.bytes(after_tag, &[2, 1, 0, IDENTIFIER_BYTES as u8]).text(
                after_tag + 4,
                IDENTIFIER_BYTES,
                &identifier,
            );
        }
        descriptor.0
    };
    let (first, count) = (field(block, 2, 2), field(block, 4, 2) as usize);
    let wanted = shelves
        .addresses(kind)
        .enumerate()
        .filter(|&(_, address)| u64::from(address) >= first)
        .take(count);
    let descriptors: Vec<u8> = wanted.flat_map(describe).collect();
    let length = descriptors.len() as u64;
    let headers = Layout::new(16)
        .set(0, 2, field(&descriptors, 0, 2))
        .set(2, 2, length / stride as u64)
        .set(5, 3, length + 8)
        .bytes(8, &[kind as u8, if tags { PRIMARY_TAG } else { 0 }])
        .set(10, 2, stride as u64)
        .set(13, 3, length);
    Ok([headers.0, descriptors].concat())
}
