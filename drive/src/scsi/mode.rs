//! MODE SENSE and MODE SELECT. A mode is changed by reading it, changing a field and writing it back.

use super::bytes::{Fields, Layout};
use super::commands::{Command, QUERY_SECONDS};
use super::{Data, Device, ScsiError, if_supported};

/// A page and its subpage.
pub(crate) type Page = (u8, u8);

pub(crate) const DEVICE_CONFIGURATION: Page = (0x10, 0);
pub(crate) const PARTITIONS: Page = (0x11, 0);
/// A drive's, which says whether its tape is WORM.
pub(crate) const MEDIUM_CONFIGURATION: Page = (0x1D, 0);
/// A changer's.
pub(crate) const ELEMENT_ADDRESSES: Page = (0x1D, 0);

/// A setting that is on when some bits of a page are as given, and off when the first byte's are zero.
pub(crate) struct Switch {
    page: Page,
    /// The offset, the mask and the value of each byte.
    bytes: &'static [(usize, u8, u8)],
}

/// CRC32C, four bytes long, on writes and on reads.
pub(crate) const BLOCK_PROTECTION: Switch =
    Switch { page: (0x0A, 0xF0), bytes: &[(4, 0xFF, 0x02), (5, 0x3F, 0x04), (6, 0xC0, 0xC0)] };
pub(crate) const APPEND_ONLY: Switch = Switch { page: (0x10, 0x01), bytes: &[(5, 0xF0, 0x10)] };
/// Of both subpages that we use.
const SUBPAGE_BYTES: usize = 32;

const REPLY_BYTES: usize = 252;
const WRITE_PROTECTED: u8 = 0x80;
const BUFFERED: u8 = 0x10;
const BUFFERING: u8 = 0x70;
const SAVABLE: u8 = 0x80;

/// Some emulated drives know only the six-byte commands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    Six,
    Ten,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Mode {
    pub form: Form,
    /// The header's device-specific byte.
    pub flags: u8,
    pub descriptor: Vec<u8>,
    /// With its own header, so that offsets are those of the standard.
    pub page: Vec<u8>,
}

impl Mode {
    /// `None` unless it holds the whole of the page that was asked for.
    pub(crate) fn decode(form: Form, reply: &[u8], (code, subpage): Page) -> Option<Self> {
        let (flags, header, descriptor_bytes) = match form {
            Form::Six => (*reply.get(2)?, 4, reply.length(3, 1)?),
            Form::Ten => (*reply.get(3)?, 8, reply.length(6, 2)?),
        };
        let (descriptor, pages) = reply.get(header..)?.split_at_checked(descriptor_bytes)?;
        let page = if subpage == 0 {
            pages.get(..2 + pages.length(1, 1)?)?.to_vec()
        } else {
            // mhVTL gets a subpage's number or length wrong, and wants them right when it is set.
            let known = [subpage, SUBPAGE_BYTES as u8 - 2].contains(pages.get(1)?)
                && pages.len() >= SUBPAGE_BYTES - 2;
            let page = Layout::new(SUBPAGE_BYTES).bytes(0, pages.part(0, SUBPAGE_BYTES));
            known.then(|| page.bytes(1, &[subpage, 0, SUBPAGE_BYTES as u8 - 4]).0)?
        };
        (page.first()? & 0x3F == code).then(|| Self {
            form,
            flags,
            descriptor: descriptor.to_vec(),
            page,
        })
    }

    /// With the length of the whole left at zero, as MODE SELECT wants it.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let (flags, descriptor_bytes) = (self.flags.into(), self.descriptor.len() as u64);
        let header = match self.form {
            Form::Six => Layout::new(4).set(2, 1, flags).set(3, 1, descriptor_bytes),
            Form::Ten => Layout::new(8).set(3, 1, flags).set(6, 2, descriptor_bytes),
        };
        [&header.0[..], &self.descriptor, &self.page].concat()
    }

    pub(crate) fn density(&self) -> Option<u8> {
        self.descriptor.first().copied()
    }

    pub(crate) fn is_write_protected(&self) -> bool {
        self.flags & WRITE_PROTECTED != 0
    }

    /// With blocks of any length, and writes that return once they are in the drive's buffer.
    pub(crate) fn streaming(mut self) -> Self {
        self.flags = self.flags & !BUFFERING | BUFFERED;
        self.descriptor.iter_mut().skip(5).take(3).for_each(|byte| *byte = 0);
        self
    }
}

impl Device {
    /// `None` if the device has no such page.
    pub(crate) fn mode(&mut self, page: Page) -> Result<Option<Mode>, ScsiError> {
        let (code, subpage, length) =
            ((2, 1, page.0.into()), (3, 1, page.1.into()), REPLY_BYTES as u64);
        let ten = Command::new("MODE SENSE", 0x5A, QUERY_SECONDS, &[code, subpage, (7, 2, length)]);
        let six = Command::new("MODE SENSE", 0x1A, QUERY_SECONDS, &[code, subpage, (4, 1, length)]);
        for (form, command) in [(Form::Ten, ten), (Form::Six, six)] {
            let mode = if_supported(self.query(&command, REPLY_BYTES))?
                .and_then(|reply| Mode::decode(form, &reply, page));
            if mode.is_some() {
                return Ok(mode);
            }
        }
        Ok(None)
    }

    /// Says whether the setting reads back as it should be.
    pub(crate) fn switch(&mut self, switch: &Switch, on: bool) -> Result<bool, ScsiError> {
        let wanted =
            || switch.bytes.iter().map(|&(at, mask, value)| (at, mask, if on { value } else { 0 }));
        let counting = if on { switch.bytes.len() } else { 1 };
        let is_set = |mode: &Mode| {
            wanted().take(counting).all(|(at, mask, value)| mode.page[at] & mask == value)
        };
        let Some(mut mode) = self.mode(switch.page)? else { return Ok(!on) };
        if is_set(&mode) {
            return Ok(true);
        }
        wanted().for_each(|(at, mask, value)| mode.page[at] = mode.page[at] & !mask | value);
        Ok(if_supported(self.set_mode(mode))?.is_some()
            && self.mode(switch.page)?.as_ref().is_some_and(is_set))
    }

    pub(crate) fn set_mode(&mut self, mut mode: Mode) -> Result<(), ScsiError> {
        const PAGE_FORMAT: (usize, usize, u64) = (1, 1, 0x10);
        mode.flags &= !WRITE_PROTECTED;
        mode.page.iter_mut().take(1).for_each(|code| *code &= !SAVABLE);
        let list = mode.encode();
        let command = match mode.form {
            Form::Six => Command::new(
                "MODE SELECT",
                0x15,
                QUERY_SECONDS,
                &[PAGE_FORMAT, (4, 1, list.len() as u64)],
            ),
            Form::Ten => Command::new(
                "MODE SELECT",
                0x55,
                QUERY_SECONDS,
                &[PAGE_FORMAT, (7, 2, list.len() as u64)],
            ),
        };
        self.insist(&command, Data::Out(&list)).map(drop)
    }
}
