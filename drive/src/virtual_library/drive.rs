//! A virtual drive's answers.

use std::collections::VecDeque;
use std::io;

use super::cartridge::Cartridge;
use super::{
    Answer, INVALID_FIELD, INVALID_PARAMETER, UNKNOWN_COMMAND, deliver, field, inquiry, mode_form,
    mode_reply,
};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::inquiry::TAPE_DRIVE;
use crate::scsi::mode::Mode;
use crate::scsi::{Key, Sense, attributes, position};
use crate::tape_drive::Found;

pub(super) const PRODUCT: &str = "VIRTUAL LTO-9";
/// The room between early warning and the physical end.
const MARGIN_BYTES: u64 = 16 << 20;

const END_OF_DATA: Sense = Sense::new(Key::BLANK_CHECK, (0x00, 0x05));
const FILEMARK: Sense = Sense { filemark: true, ..Sense::new(Key::NO_SENSE, (0x00, 0x01)) };
const EARLY_WARNING: Sense =
    Sense { end_of_medium: true, ..Sense::new(Key::NO_SENSE, (0x00, 0x02)) };
const OVERFLOW: Sense = Sense { key: Key::VOLUME_OVERFLOW, ..EARLY_WARNING };

pub(super) struct VirtualDrive {
    serial: String,
    cartridge: Option<Cartridge>,
    /// Whether the cartridge is threaded, and not just in the drive's mouth.
    loaded: bool,
    attentions: VecDeque<Sense>,
}

/// The host's own reason goes to the log, since sense cannot carry it.
fn medium_error(code: u8) -> impl Fn(io::Error) -> Sense {
    move |error| {
        tracing::warn!("cannot use a virtual tape's file: {error}");
        Sense::new(Key::MEDIUM_ERROR, (code, 0x00))
    }
}

impl VirtualDrive {
    pub(super) fn new(serial: String) -> Self {
        Self {
            serial,
            cartridge: None,
            loaded: false,
            attentions: [Sense::new(Key::UNIT_ATTENTION, (0x29, 0x00))].into(),
        }
    }

    pub(super) fn insert(&mut self, cartridge: Cartridge) {
        (self.cartridge, self.loaded) = (Some(cartridge), true);
        self.attentions.push_back(Sense::new(Key::UNIT_ATTENTION, (0x28, 0x00)));
    }

    /// Whether the robot can reach in.
    pub(super) fn is_open(&self) -> bool {
        !self.loaded
    }

    pub(super) fn give_up_cartridge(&mut self) -> bool {
        self.is_open() && self.cartridge.take().is_some()
    }

    fn tape(&mut self) -> Result<&mut Cartridge, Sense> {
        let cartridge = self.cartridge.as_mut().ok_or(Sense::new(Key::NOT_READY, (0x3A, 0x00)))?;
        if self.loaded { Ok(cartridge) } else { Err(Sense::new(Key::NOT_READY, (0x04, 0x02))) }
    }

    /// Returns how much it has put `into`, and the sense if the command does not end well.
    pub(super) fn execute(
        &mut self,
        block: &[u8],
        out: &[u8],
        into: &mut [u8],
    ) -> (usize, Option<Sense>) {
        let opcode = field(block, 0, 1);
        if let Some(attention) = self.attentions.pop_front_if(|_| opcode != 0x12) {
            return (0, Some(attention));
        }
        match opcode {
            0x08 => self.read(into).unwrap_or_else(|sense| (0, Some(sense))),
            _ => deliver(self.answer(block, out), into),
        }
    }

    fn answer(&mut self, block: &[u8], out: &[u8]) -> Answer {
        let done = |()| Vec::new();
        match field(block, 0, 1) {
            0x00 => self.tape().map(drop).map(done),
            0x01 => self.tape().map(Cartridge::rewind).map(done),
            0x0A if field(block, 2, 3) != out.len() as u64 || out.is_empty() => Err(INVALID_FIELD),
            0x0A => self.write(std::iter::once(out), false).map(done),
            0x10 => self
                .write(
                    std::iter::repeat_n(&[][..], field(block, 2, 3) as usize),
                    !block.flag(1, 0x01),
                )
                .map(done),
            0x11 => self.space(field(block, 1, 1), field(block, 2, 3)).map(done),
            0x12 => inquiry(block, TAPE_DRIVE, PRODUCT, &self.serial),
            0x15 | 0x55 => {
                Mode::decode(mode_form(block), out).map(|_| Vec::new()).ok_or(INVALID_PARAMETER)
            }
            0x1A | 0x5A if field(block, 2, 2) == 0x1000 => {
                let (descriptor, page) =
                    (Layout::new(8).bytes(0, &[0x60]).0, Layout::new(16).bytes(0, &[0x10, 14]).0);
                Ok(mode_reply(&Mode { form: mode_form(block), flags: 0x10, descriptor, page }))
            }
            0x1A | 0x5A => Err(INVALID_FIELD),
            0x1B => {
                self.loaded = self.cartridge.is_some();
                self.tape()?.rewind();
                self.loaded = block.flag(4, 0x01);
                Ok(Vec::new())
            }
            0x1E => Ok(Vec::new()),
            0x34 if field(block, 1, 1) == 0x06 => {
                let at = self.tape()?.position;
                let reply = Layout::new(position::REPLY_BYTES).set(
                    0,
                    1,
                    if at.block == 0 { 0x80 } else { 0 },
                );
                Ok(reply.set(8, 8, at.block).set(16, 8, at.file).0)
            }
            0x8C => self.attributes(),
            0x92 if self.tape()?.locate(field(block, 4, 8)).map_err(medium_error(0x11))? => {
                Ok(Vec::new())
            }
            0x92 => Err(END_OF_DATA),
            _ => Err(UNKNOWN_COMMAND),
        }
    }

    fn read(&mut self, into: &mut [u8]) -> Result<(usize, Option<Sense>), Sense> {
        match self.tape()?.read(into).map_err(medium_error(0x11))? {
            Found::Block(length) => {
                let residue = Some(into.len() as i64 - length as i64);
                let wrong =
                    Sense { wrong_length: true, residue, ..Sense::new(Key::NO_SENSE, (0, 0)) };
                Ok((length.min(into.len()), (length != into.len()).then_some(wrong)))
            }
            Found::Filemark => Err(FILEMARK),
            Found::EndOfData => Err(END_OF_DATA),
        }
    }

    fn write<'a>(
        &mut self,
        objects: impl Iterator<Item = &'a [u8]>,
        flush: bool,
    ) -> Result<(), Sense> {
        let tape = self.tape()?;
        for bytes in objects {
            if tape.offset + bytes.len() as u64 > tape.capacity_bytes + MARGIN_BYTES {
                return Err(OVERFLOW);
            }
            tape.write(bytes).map_err(medium_error(0x0C))?;
        }
        if flush {
            tape.flush().map_err(medium_error(0x0C))?;
        }
        if tape.offset > tape.capacity_bytes { Err(EARLY_WARNING) } else { Ok(()) }
    }

    /// Forwards over blocks or over filemarks.
    fn space(&mut self, code: u64, mut count: u64) -> Result<(), Sense> {
        let tape = self.tape()?;
        if code > 1 || count > crate::scsi::commands::LONGEST_SPACE {
            return Err(INVALID_FIELD);
        }
        while count > 0 {
            match (tape.read(&mut []).map_err(medium_error(0x11))?, code) {
                (Found::EndOfData, _) => return Err(END_OF_DATA),
                (Found::Filemark, 0) => return Err(FILEMARK),
                (Found::Block(_), 1) => {}
                _ => count -= 1,
            }
        }
        Ok(())
    }

    fn attributes(&mut self) -> Answer {
        let tape = self.tape()?;
        let number = |id: u16, bytes: u64| {
            Layout::new(13).set(0, 2, id.into()).bytes(2, &[0x80, 0, 8]).set(5, 8, bytes >> 20).0
        };
        let remaining =
            number(attributes::REMAINING_MIB, tape.capacity_bytes.saturating_sub(tape.used_bytes));
        let list = [remaining, number(attributes::CAPACITY_MIB, tape.capacity_bytes)].concat();
        Ok([Layout::new(4).set(0, 4, list.len() as u64).0, list].concat())
    }
}
