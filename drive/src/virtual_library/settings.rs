//! What a host can set in a virtual drive: modes, a key and a reservation.

use tapestead_common::Media;

use super::drive::{Request, VirtualDrive};
use super::strictness::within;
use super::{Answer, INVALID_FIELD, INVALID_PARAMETER, field, mode_form, mode_reply};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::mode::{self, Mode};
use crate::scsi::{encryption, reservation};

const ALGORITHM: u8 = 1;

#[derive(Default)]
pub(super) struct Settings {
    pub protects: bool,
    pub append_only: bool,
    pub may_overwrite: bool,
    pub key: Option<[u8; encryption::KEY_BYTES]>,
    /// The path that holds it, and that path's key.
    pub reservation: Option<(u32, u64)>,
    /// Segments in the order that was last recommended.
    pub access_order: Vec<u8>,
}

impl VirtualDrive {
    /// Whether another path's reservation keeps this command out.
    pub(super) fn conflicts(&self, block: &[u8], path: u32) -> bool {
        let always = match field(block, 0, 1) {
            0x5F => field(block, 1, 1) != u64::from(reservation::RESERVE),
            opcode => matches!(opcode, 0x05 | 0x12 | 0x4D | 0x5E | 0xA3),
        };
        !always && self.settings.reservation.is_some_and(|(holder, _)| holder != path)
    }

    pub(super) fn answer_about_settings(&mut self, request: &Request<'_>) -> Option<Answer> {
        Some(match field(request.block, 0, 1) {
            0x15 | 0x55 => self.mode_select(request),
            0x1A | 0x5A => self.mode_sense(request),
            0x5E => Ok(self
                .settings
                .reservation
                .map_or(Layout::new(8), |(_, key)| Layout::new(24).set(4, 4, 16).set(8, 8, key))
                .0),
            0x5F => self.reserve_out(request),
            0xA2 => self.security_in(request),
            0xB5 => self.security_out(request),
            _ => return None,
        })
    }

    fn mode_sense(&mut self, request: &Request<'_>) -> Answer {
        let which = (field(request.block, 2, 1) as u8, field(request.block, 3, 1) as u8);
        let barcode = self.tape(request).ok().map(|tape| tape.barcode.clone());
        let subpage = Layout::new(32).bytes(0, &[0x40 | which.0, which.1, 0, 28]);
        let page = match which {
            _ if request.quirks.unknown_mode_pages.contains(&which) => return Err(INVALID_FIELD),
            mode::DEVICE_CONFIGURATION | mode::PARTITIONS => {
                Layout::new(16).bytes(0, &[which.0, 14])
            }
            mode::MEDIUM_CONFIGURATION => Layout::new(32)
                .bytes(0, &[which.0, 30, barcode.as_ref().is_some_and(|it| it.is_worm()).into()]),
            (0x0A, 0xF0) if self.settings.protects => subpage.bytes(4, &[2, 4, 0xC0]),
            (0x0A, 0xF0) => subpage,
            (0x10, 0x01) => subpage.bytes(5, &[u8::from(self.settings.append_only) << 4 | 0x02]),
            _ => return Err(INVALID_FIELD),
        };
        let flags =
            if barcode.as_ref().is_some_and(|it| request.quirks.write_protected.contains(it)) {
                0x90
            } else {
                0x10
            };
        let descriptor = Layout::new(8)
            .bytes(0, &[barcode.as_ref().and_then(Media::of_barcode).map_or(0, Media::density)])
            .0;
        Ok(mode_reply(&Mode { form: mode_form(request.block), flags, descriptor, page: page.0 }))
    }

    fn mode_select(&mut self, request: &Request<'_>) -> Answer {
        let decode = |page| {
            Mode::decode(mode_form(request.block), request.out, page)
                .filter(|it| it.encode() == request.out && it.flags == 0x10)
        };
        let body = |page, masks: &[u8]| {
            let masks = Layout::new(32).bytes(0, &[0x7F, 0xFF, 0, 0xFF]).bytes(4, masks).0;
            decode(page).map(|mode| mode.page).filter(|page| within(page, &masks))
        };
        if let Some(page) = body((0x0A, 0xF0), &[0x02, 0x04, 0xC0]) {
            self.settings.protects = page.part(4, 3) == [2, 4, 0xC0];
        } else if let Some(page) = body((0x10, 0x01), &[0, 0x12]) {
            // On at the beginning of a tape or with none, and off only with none.
            let (on, at) =
                (page.flag(5, 0x10), self.tape(request).ok().map(|tape| tape.position.block));
            if on != self.settings.append_only && at.is_some_and(|block| !on || block > 0) {
                return Err(INVALID_PARAMETER);
            }
            self.settings.append_only = on;
        } else if decode(mode::DEVICE_CONFIGURATION).is_none() {
            return Err(INVALID_PARAMETER);
        }
        Ok(Vec::new())
    }

    fn reserve_out(&mut self, request: &Request<'_>) -> Answer {
        let (ours, other) = (field(request.out, 0, 8), field(request.out, 8, 8));
        if !within(request.out, &Layout::new(24).bytes(0, &[0xFF; 16]).0) {
            return Err(INVALID_PARAMETER);
        }
        let held = &mut self.settings.reservation;
        match field(request.block, 1, 1) as u8 {
            reservation::REGISTER => {}
            reservation::RESERVE => *held = Some((request.path, ours)),
            reservation::PREEMPT if held.is_some_and(|(_, key)| key == other) => {
                *held = Some((request.path, ours))
            }
            reservation::RELEASE => *held = held.filter(|&(path, _)| path != request.path),
            _ => return Err(INVALID_PARAMETER),
        }
        Ok(Vec::new())
    }

    fn security_in(&mut self, request: &Request<'_>) -> Answer {
        let page = field(request.block, 2, 2);
        let reply = match page {
            encryption::CAPABILITIES => Layout::new(44)
                .bytes(20, &[ALGORITHM, 0, 0, 20, 0xBA])
                .set(30, 2, 32)
                .set(40, 4, encryption::AES_256_GCM),
            encryption::STATUS => Layout::new(24)
                .bytes(5, &self.settings.key.map_or([0; 2], |_| encryption::ON))
                .bytes(7, &[ALGORITHM]),
            _ => return Err(INVALID_FIELD),
        };
        let length = reply.0.len() as u64 - 4;
        Ok(reply.set(0, 2, page).set(2, 2, length).0)
    }

    fn security_out(&mut self, request: &Request<'_>) -> Answer {
        let masks = Layout::new(20)
            .bytes(0, &[0, 0x10, 0, 0xFF, 0xE1, 0x04, 0x03, 0x03, ALGORITHM])
            .bytes(19, &[0x20])
            .0;
        let (page, key) = (request.out, request.out.part(20, usize::MAX));
        let lengths_agree =
            page.length(2, 2) == page.len().checked_sub(4) && page.length(18, 2) == Some(key.len());
        if !within(page, &masks)
            || !lengths_agree
            || (page.part(6, 2) == encryption::ON) == key.is_empty()
        {
            return Err(INVALID_PARAMETER);
        }
        self.settings.key = key.try_into().ok();
        Ok(Vec::new())
    }
}
