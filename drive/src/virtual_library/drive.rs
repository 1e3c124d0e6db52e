//! A virtual drive: its tape's motion, and its answers to the commands that cause it.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::time::Duration;

use tapestead_common::{Digest, Media};

use super::cartridge::Cartridge;
use super::script::{DriveQuirks, Effect, sense};
use super::settings::Settings;
use super::{Answer, INVALID_FIELD, UNKNOWN_COMMAND, deliver, field, inquiry, strictness};
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::inquiry::TAPE_DRIVE;
use crate::scsi::{Key, Sense, position};
use crate::tape_drive::{CRC_BYTES, Found, crc};

const MARGIN_BYTES: u64 = 16 << 20;
const CLEANING: Duration = Duration::from_secs(90);

const END_OF_DATA: Sense = Sense::new(Key::BLANK_CHECK, (0x00, 0x05));
const FILEMARK: Sense = Sense { filemark: true, ..Sense::new(Key::NO_SENSE, (0x00, 0x01)) };
const EARLY_WARNING: Sense =
    Sense { end_of_medium: true, ..Sense::new(Key::NO_SENSE, (0x00, 0x02)) };
const OVERFLOW: Sense = Sense { key: Key::VOLUME_OVERFLOW, ..EARLY_WARNING };

pub(super) struct Request<'a> {
    pub block: &'a [u8],
    pub out: &'a [u8],
    pub path: u32,
    pub now: Duration,
    pub quirks: &'a DriveQuirks,
    pub is_timed: bool,
}

impl DriveQuirks {
    pub(super) fn product(&self) -> String {
        format!("VIRTUAL LTO-{}", self.generation.unwrap_or(9))
    }
}

pub(super) struct VirtualDrive {
    serial: String,
    pub cartridge: Option<Cartridge>,
    /// Since when the cartridge is threaded, or since when it is back in the drive's mouth.
    pub loaded: bool,
    since: Duration,
    pub attentions: VecDeque<Sense>,
    pub settings: Settings,
    pub alerts: BTreeSet<u8>,
    /// Of writes and of reads.
    pub errors: [u64; 2],
}

/// The host's own reason goes to the log, since sense cannot carry it.
fn medium_error(code: u8) -> impl Fn(io::Error) -> Sense {
    move |error| {
        tracing::warn!("cannot use a virtual tape's file: {error}");
        Sense::new(Key::MEDIUM_ERROR, (code, 0x00))
    }
}

const fn protect(code: u8, qualifier: u8) -> Sense {
    Sense::new(Key::DATA_PROTECT, (code, qualifier))
}

/// A stand-in for the drive's cipher, which keeps plain text out of the file and nothing more.
fn scramble(key: &[u8; 32], bytes: &mut [u8]) -> u8 {
    let Digest(pad) = Digest::of(key);
    bytes
        .chunks_mut(pad.len())
        .for_each(|chunk| chunk.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad));
    1 + pad[0] % 6
}

impl VirtualDrive {
    pub(super) fn new(serial: String) -> Self {
        let (cartridge, loaded, since, settings, alerts, errors) = Default::default();
        Self {
            serial,
            cartridge,
            loaded,
            since,
            attentions: [sense((6, 0x29, 0))].into(),
            settings,
            alerts,
            errors,
        }
    }

    pub(super) fn insert(&mut self, cartridge: Cartridge, now: Duration) {
        if cartridge.barcode.is_cleaning() {
            self.alerts.retain(|flag| !matches!(flag, 20 | 21));
        }
        (self.cartridge, self.loaded, self.since) = (Some(cartridge), true, now);
        self.attentions.push_back(sense((6, 0x28, 0)));
    }

    /// Whether the robot can reach in. Each eject takes another part of the longest `lag`.
    pub(super) fn is_open(&self, now: Duration, lag_seconds: u64) -> bool {
        let lag = self.cartridge.as_ref().map_or(0, |tape| tape.loads % (lag_seconds + 1));
        !self.loaded && now >= self.since + Duration::from_secs(lag)
    }

    pub(super) fn suffer(&mut self, effect: &Effect) {
        match effect {
            Effect::Reset => {
                self.cartridge.iter_mut().for_each(Cartridge::lose_buffer);
                self.cartridge.iter_mut().for_each(Cartridge::rewind);
                self.settings = Settings::default();
                self.attentions.extend([(6, 0x29, 0), (6, 0x28, 0), (6, 0x2A, 1)].map(sense));
            }
            Effect::Rewind => self.cartridge.iter_mut().for_each(Cartridge::rewind),
            Effect::Alerts(flags) => self.alerts.extend(flags),
            Effect::Preempt => self.settings.reservation = Some((u32::MAX, 0xBAD)),
            _ => {}
        }
    }

    pub(super) fn fail(&mut self, sense: Sense) -> Sense {
        self.cartridge.iter_mut().filter(|_| sense.deferred).for_each(Cartridge::lose_buffer);
        self.errors[usize::from(sense.code.0 == 0x11)] += u64::from(sense.key == Key::MEDIUM_ERROR);
        sense
    }

    pub(super) fn tape(&mut self, request: &Request<'_>) -> Result<&mut Cartridge, Sense> {
        let (cartridge, age) = (
            self.cartridge.as_mut().ok_or(sense((2, 0x3A, 0)))?,
            request.now.saturating_sub(self.since),
        );
        match cartridge.barcode.is_cleaning() {
            true if self.loaded && age < CLEANING => Err(sense((2, 0x30, 3))),
            true => {
                self.loaded = false;
                Err(sense((2, 0x3A, 0)))
            }
            false if !self.loaded => Err(sense((2, 0x04, 2))),
            false if age.as_secs() < request.quirks.load_seconds => Err(sense((2, 0x04, 1))),
            false => Ok(cartridge),
        }
    }

    /// Returns how much it has put `into`, and the sense if the command does not end well.
    pub(super) fn execute(
        &mut self,
        request: &Request<'_>,
        into: &mut [u8],
    ) -> (usize, Option<Sense>) {
        let opcode = field(request.block, 0, 1) as u8;
        if let Some(attention) = self.attentions.pop_front_if(|_| opcode != 0x12) {
            return (0, Some(attention));
        }
        match strictness::check(request.block) {
            _ if request.quirks.unknown_opcodes.contains(&opcode) => (0, Some(UNKNOWN_COMMAND)),
            Err(sense) => (0, Some(sense)),
            Ok(()) if opcode == 0x08 => {
                self.read(request, into).unwrap_or_else(|sense| (0, Some(sense)))
            }
            Ok(()) => deliver(self.answer(request), into),
        }
    }

    fn answer(&mut self, request: &Request<'_>) -> Answer {
        let (block, out, done) = (request.block, request.out, |()| Vec::new());
        match field(block, 0, 1) {
            0x00 => self.tape(request).map(drop).map(done),
            0x01 => self.tape(request).map(Cartridge::rewind).map(done),
            0x05 => Ok(Layout::new(6).set(1, 3, 8 << 20).set(4, 2, 1).0),
            0x0A if field(block, 2, 3) != out.len() as u64 || out.is_empty() => Err(INVALID_FIELD),
            0x0A => self.write_block(request).map(done),
            0x10 => self
                .write(request, std::iter::repeat_n((&[][..], 0), field(block, 2, 3) as usize))
                .map(done),
            0x11 => self.space(request).map(done),
            0x12 => inquiry(block, TAPE_DRIVE, &request.quirks.product(), &self.serial),
            0x1B => {
                self.loaded = self.cartridge.is_some();
                let ready = self.tape(request).map(Cartridge::rewind);
                (self.loaded, self.since, self.settings.key) =
                    (ready.is_ok() && block.flag(4, 0x01), request.now, None);
                ready.map(done)
            }
            0x1E => Ok(Vec::new()),
            0x34 if field(block, 1, 1) == 0x06 => {
                let at = self.tape(request)?.position;
                let reply = Layout::new(position::REPLY_BYTES).set(
                    0,
                    1,
                    if at.block == 0 { 0x80 } else { 0 },
                );
                Ok(reply.set(8, 8, at.block).set(16, 8, at.file).0)
            }
            0x82 => {
                self.settings.may_overwrite = field(block, 2, 1) != 0;
                Ok(Vec::new())
            }
            0x92 if self
                .tape(request)?
                .locate(field(block, 4, 8))
                .map_err(medium_error(0x11))? =>
            {
                Ok(Vec::new())
            }
            0x92 => Err(END_OF_DATA),
            _ => self
                .answer_about_settings(request)
                .or_else(|| self.answer_query(request))
                .unwrap_or(Err(UNKNOWN_COMMAND)),
        }
    }

    fn read(
        &mut self,
        request: &Request<'_>,
        into: &mut [u8],
    ) -> Result<(usize, Option<Sense>), Sense> {
        let (key, protected) = (self.settings.key, self.settings.protects);
        let tape = self.tape(request)?;
        let (found, class) = tape.read(into).map_err(medium_error(0x11))?;
        let stored = match found {
            Found::Block(length) => length,
            Found::Filemark => return Err(FILEMARK),
            Found::EndOfData => {
                return Err(request
                    .quirks
                    .blank_sense
                    .filter(|_| tape.used_bytes == 0)
                    .map_or(END_OF_DATA, sense));
            }
        };
        let (length, asked) = (stored + if protected { CRC_BYTES } else { 0 }, into.len());
        let (bytes, rest) = into.split_at_mut(stored.min(asked));
        if class != 0 && scramble(&key.ok_or(protect(0x74, 0x01))?, bytes) != class {
            return Err(protect(0x74, 0x03));
        }
        rest.iter_mut().zip(crc(bytes)).filter(|_| protected).for_each(|(byte, sum)| *byte = sum);
        let wrong = Sense {
            wrong_length: true,
            residue: Some(asked as i64 - length as i64),
            ..Sense::new(Key::NO_SENSE, (0, 0))
        };
        Ok((length.min(asked), (length != asked).then_some(wrong)))
    }

    fn write_block(&mut self, request: &Request<'_>) -> Result<(), Sense> {
        let bytes = match request.out.split_last_chunk() {
            _ if !self.settings.protects => request.out,
            Some((bytes, sum)) if crc(bytes) == *sum && !bytes.is_empty() => bytes,
            _ => return Err(Sense::new(Key::HARDWARE_ERROR, (0x10, 0x01))),
        };
        let Some(key) = self.settings.key else {
            return self.write(request, std::iter::once((bytes, 0)));
        };
        let mut bytes = bytes.to_vec();
        let class = scramble(&key, &mut bytes);
        self.write(request, std::iter::once((&bytes[..], class)))
    }

    fn write<'a>(
        &mut self,
        request: &Request<'_>,
        objects: impl Iterator<Item = (&'a [u8], u8)>,
    ) -> Result<(), Sense> {
        let (guarded, quirks) = (
            self.settings.append_only && !std::mem::take(&mut self.settings.may_overwrite),
            request.quirks,
        );
        let tape = self.tape(request)?;
        for (bytes, class) in objects {
            let overwrites = !tape.is_at_end().map_err(medium_error(0x0C))?;
            match Media::of_barcode(&tape.barcode) {
                _ if quirks.write_protected.contains(&tape.barcode) => {
                    return Err(protect(0x27, 0x00));
                }
                Some(media) if !media.is_written_by(quirks.generation.or(Some(9))) => {
                    return Err(protect(0x30, 0x05));
                }
                _ if overwrites && tape.barcode.is_worm() => return Err(protect(0x30, 0x0C)),
                _ if overwrites && guarded => return Err(protect(0x5A, 0x02)),
                _ if tape.offset + bytes.len() as u64
                    > tape.capacity_bytes + quirks.margin_bytes.unwrap_or(MARGIN_BYTES) =>
                {
                    return Err(OVERFLOW);
                }
                _ if quirks.discards && tape.position.file > 0 => {
                    tape.write_hole(bytes.len()).map_err(medium_error(0x0C))?
                }
                _ => tape.write(bytes, class).map_err(medium_error(0x0C))?,
            }
        }
        if field(request.block, 0, 1) == 0x10 && !request.block.flag(1, 0x01) {
            tape.flush().map_err(medium_error(0x0C))?;
        }
        if tape.offset > tape.capacity_bytes { Err(EARLY_WARNING) } else { Ok(()) }
    }

    /// Forwards over blocks or over filemarks.
    fn space(&mut self, request: &Request<'_>) -> Result<(), Sense> {
        let (tape, code, mut count) =
            (self.tape(request)?, field(request.block, 1, 1), field(request.block, 2, 3));
        if code > 1 || count > crate::scsi::commands::LONGEST_SPACE {
            return Err(INVALID_FIELD);
        }
        while count > 0 {
            match (tape.read(&mut []).map_err(medium_error(0x11))?.0, code) {
                (Found::EndOfData, _) => return Err(END_OF_DATA),
                (Found::Filemark, 0) => return Err(FILEMARK),
                (Found::Block(_), 1) => {}
                _ => count -= 1,
            }
        }
        Ok(())
    }
}
