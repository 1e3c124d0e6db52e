//! The virtual changer's answers.

use tapestead_common::wire::ElementKind;
use tapestead_common::worker::lock;

use super::script::{ChangerQuirks, Identifiers, Script, sense};
use super::shelves::Shelves;
use super::{
    Answer, INVALID_FIELD, Parts, UNKNOWN_COMMAND, field, inquiry, mode_form, mode_reply,
    strictness,
};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::elements::{
    self, ACCESS, ALTERNATE_TAG, BARCODE_BYTES, BASE_BYTES, FULL, KINDS, PRIMARY_TAG, SOURCE_VALID,
    TAG_BYTES,
};
use crate::scsi::inquiry::CHANGER;
use crate::scsi::mode::Mode;

const IDENTIFIER_BYTES: usize = 34;

pub(super) fn execute(parts: &Parts, script: &Script, block: &[u8]) -> Answer {
    let shelves = &mut *lock(&parts.shelves);
    strictness::check(block)?;
    match field(block, 0, 1) {
        0x12 => inquiry(block, CHANGER, "VIRTUAL LIBRARY", &shelves.serial(998)),
        _ if std::mem::take(&mut shelves.was_opened) => Err(sense((6, 0x28, 1))),
        0x00 | 0x07 => Ok(Vec::new()),
        0x1A | 0x5A if field(block, 2, 2) == 0x1D00 => {
            let page = KINDS.iter().fold(Layout::new(20).bytes(0, &[0x1D, 18]), |page, &kind| {
                let (at, (first, count)) =
                    (4 * elements::code(kind) as usize - 2, shelves.range(kind));
                page.set(at, 2, first.into()).set(at + 2, 2, count.into())
            });
            Ok(mode_reply(&Mode {
                form: mode_form(block),
                flags: 0,
                descriptor: Vec::new(),
                page: page.0,
            }))
        }
        0x1A | 0x5A => Err(INVALID_FIELD),
        0xA5 => move_medium(
            parts,
            &script.changer,
            shelves,
            field(block, 4, 2) as u16,
            field(block, 6, 2) as u16,
        ),
        0xB8 => element_status(parts, script, shelves, block),
        _ => Err(UNKNOWN_COMMAND),
    }
}

fn move_medium(
    parts: &Parts,
    quirks: &ChangerQuirks,
    shelves: &mut Shelves,
    from: u16,
    to: u16,
) -> Answer {
    let exists =
        |address| KINDS[1..].iter().any(|&kind| shelves.addresses(kind).contains(&address));
    if !exists(from) || !exists(to) {
        return Err(sense((5, 0x21, 0x01)));
    }
    let barcode = shelves.barcode_at(from).ok_or(sense((5, 0x3B, 0x0E)))?.clone();
    if shelves.barcode_at(to).is_some() {
        return Err(sense((5, 0x3B, 0x0D)));
    }
    let drives = shelves.addresses(ElementKind::Drive);
    let drive = |address| {
        drives.clone().position(|it| it == address).and_then(|at| parts.drives.get(at)).map(lock)
    };
    // Like many libraries, it does not eject a tape for a host that has forgotten to.
    if drive(from).is_some_and(|drive| !drive.is_open(parts.now(), quirks.eject_seconds)) {
        return Err(sense((4, 0x3B, 0x90)));
    }
    if let Some(mut drive) = drive(to) {
        drive.insert(shelves.load(&barcode).map_err(|_| sense((4, 0x53, 0x00)))?, parts.now());
    }
    drive(from).into_iter().for_each(|mut drive| drive.cartridge = None);
    shelves.place(&barcode, Some(to));
    Ok(Vec::new())
}

fn identifier(script: &Script, shelves: &Shelves, index: usize) -> String {
    let whole =
        |index| format!("{:8}{:16}{}", "TPSTEAD", script.drives.product(), shelves.serial(index));
    match script.changer.identifiers {
        Identifiers::Whole => whole(index),
        Identifiers::SerialOnly => shelves.serial(index),
        Identifiers::Truncated => format!("{:.30}", whole(index)),
        Identifiers::Duplicate => whole(0),
        Identifiers::Refused | Identifiers::Empty => String::new(),
    }
}

fn element_status(parts: &Parts, script: &Script, shelves: &Shelves, block: &[u8]) -> Answer {
    let kind = KINDS
        .into_iter()
        .find(|&kind| elements::code(kind) == field(block, 1, 1) & 0x0F)
        .ok_or(INVALID_FIELD)?;
    let (quirks, tags, identifiers) = (&script.changer, block.flag(1, 0x10), block.flag(6, 0x01));
    let (first, count) = (field(block, 2, 2), field(block, 4, 2) as usize);
    // As with the pickiest of real ones, identifiers are for drives only and never come with barcodes.
    let refused = identifiers
        && (tags || kind != ElementKind::Drive || quirks.identifiers == Identifiers::Refused);
    if refused || quirks.most_elements.is_some_and(|most| count > most) {
        return Err(INVALID_FIELD);
    }
    let after_tag = BASE_BYTES + if tags { TAG_BYTES } else { 0 };
    let stride =
        after_tag + 4 + if identifiers { IDENTIFIER_BYTES } else { 0 } + quirks.longer_descriptors;
    let contents = shelves.contents();

    let describe = |(index, address): (usize, u16)| {
        let closed = kind == ElementKind::Drive
            && parts
                .drives
                .get(index)
                .is_some_and(|it| !lock(it).is_open(parts.now(), quirks.eject_seconds));
        let flags = if closed { 0 } else { ACCESS }
            | if contents.contains_key(&address) { FULL } else { 0 };
        let mut descriptor = Layout::new(stride).set(0, 2, address.into()).bytes(2, &[flags]);
        if let Some((barcode, source)) = contents.get(&address) {
            if let Some(source) = source.filter(|_| !quirks.forgets_sources) {
                descriptor = descriptor.bytes(9, &[SOURCE_VALID]).set(10, 2, source.into());
            }
            if tags && !quirks.unreadable.contains(barcode) {
                let shown = if quirks.short_barcodes { 6 } else { BARCODE_BYTES };
                descriptor = descriptor.text(
                    BASE_BYTES,
                    BARCODE_BYTES,
                    &format!("{:.shown$}", barcode.as_str()),
                );
            }
        }
        if identifiers {
            let text = identifier(script, shelves, index);
            descriptor = descriptor.bytes(after_tag, &[2, 1, 0, text.len() as u8]).text(
                after_tag + 4,
                IDENTIFIER_BYTES,
                &text,
            );
        }
        descriptor.0
    };
    let wanted = shelves
        .addresses(kind)
        .enumerate()
        .filter(|&(_, address)| u64::from(address) >= first)
        .take(count);
    let descriptors: Vec<u8> = wanted.flat_map(describe).collect();
    let (length, alternate) =
        (descriptors.len() as u64, if quirks.claims_alternate_tags { ALTERNATE_TAG } else { 0 });
    let headers = Layout::new(16)
        .set(0, 2, field(&descriptors, 0, 2))
        .set(2, 2, length / stride as u64)
        .set(5, 3, length + 8)
        .bytes(8, &[elements::code(kind) as u8, if tags { PRIMARY_TAG | alternate } else { 0 }])
        .set(10, 2, stride as u64)
        .set(13, 3, length);
    let mut reply = [headers.0, descriptors, vec![0xEE; quirks.surplus_bytes]].concat();
    reply.truncate(quirks.most_bytes.unwrap_or(usize::MAX));
    Ok(reply)
}
