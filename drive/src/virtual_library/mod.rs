//! A tape library made of files. It answers the same command blocks as hardware, so everything
//! above the transport is the code that drives real libraries.

mod cartridge;
mod changer;
mod drive;
mod shelves;

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shelves::Shelves;
use tapestead_common::units::show_size;
use tapestead_common::worker::lock;

use crate::config::VirtualConfig;
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::mode::{Form, Mode};
use crate::scsi::{Bus, CHECK_CONDITION, Completion, Data, GOOD, Key, Sense, Transport};

pub(crate) const CHANGER: &str = "virtual/changer";

const MOST_DRIVES: u16 = 64;
const MOST_TAPES: u16 = 9999;
const SMALLEST_TAPE_BYTES: u64 = 2 << 20;

const UNKNOWN_COMMAND: Sense = Sense::new(Key::ILLEGAL_REQUEST, (0x20, 0x00));
const INVALID_FIELD: Sense = Sense::new(Key::ILLEGAL_REQUEST, (0x24, 0x00));
const INVALID_PARAMETER: Sense = Sense::new(Key::ILLEGAL_REQUEST, (0x26, 0x00));

/// The data of a reply, or the sense that a command ends with.
type Answer = Result<Vec<u8>, Sense>;

/// Refuses a virtual library that cannot be.
pub fn check_shape(drives: u16, tapes: u16, tape_bytes: u64) -> Result<(), String> {
    if !(1..=MOST_DRIVES).contains(&drives) || !(1..=MOST_TAPES).contains(&tapes) {
        Err(format!("a virtual library has 1 to {MOST_DRIVES} drives and 1 to {MOST_TAPES} tapes"))
    } else if tape_bytes < SMALLEST_TAPE_BYTES {
        Err(format!("a virtual tape holds at least {}", show_size(SMALLEST_TAPE_BYTES)))
    } else {
        Ok(())
    }
}

#[derive(Clone)]
pub(crate) struct VirtualLibrary(Arc<Parts>);

struct Parts {
    /// Locked before any drive.
    shelves: Mutex<Shelves>,
    drives: Vec<Mutex<drive::VirtualDrive>>,
}

impl VirtualLibrary {
    pub(crate) fn open(config: &VirtualConfig) -> io::Result<Self> {
        let shelves = Shelves::open(config)?;
        let mut drives = Vec::new();
        for (index, address) in shelves.drive_addresses().enumerate() {
            let mut drive = drive::VirtualDrive::new(shelves.serial(index));
            if let Some(barcode) = shelves.barcode_at(address) {
                drive.insert(shelves.cartridge(barcode)?);
            }
            drives.push(Mutex::new(drive));
        }
        Ok(Self(Arc::new(Parts { shelves: Mutex::new(shelves), drives })))
    }
}

impl Bus for VirtualLibrary {
    fn scan(&self) -> io::Result<Vec<String>> {
        Ok((0..self.0.drives.len())
            .map(|index| format!("virtual/drive{index}"))
            .chain([CHANGER.into()])
            .collect())
    }

    fn target(&self, path: &str) -> Option<String> {
        Some(path.to_owned())
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn Transport>> {
        let index = self.scan()?.iter().position(|it| it == path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(Port { library: self.clone(), index }))
    }
}

/// The path to a drive, or after the last of them to the changer.
struct Port {
    library: VirtualLibrary,
    index: usize,
}

impl Transport for Port {
    fn execute(&mut self, block: &[u8], data: Data<'_>, _: Duration) -> io::Result<Completion> {
        let parts = &self.library.0;
        let (out, into): (&[u8], &mut [u8]) = match data {
            Data::None => (&[], &mut []),
            Data::In(buffer) => (&[], buffer),
            Data::Out(bytes) => (bytes, &mut []),
        };
        let (moved_bytes, sense) = match parts.drives.get(self.index) {
            Some(drive) => lock(drive).execute(block, out, into),
            None => deliver(changer::execute(parts, block), into),
        };
        let status = if sense.is_some() { CHECK_CONDITION } else { GOOD };
        Ok(Completion {
            status,
            sense: sense.map(Sense::encode).unwrap_or_default(),
            moved_bytes: moved_bytes + out.len(),
        })
    }

    fn largest_transfer(&self) -> usize {
        1 << 20
    }
}

fn deliver(answer: Answer, into: &mut [u8]) -> (usize, Option<Sense>) {
    let (reply, sense) =
        answer.map_or_else(|sense| (Vec::new(), Some(sense)), |reply| (reply, None));
    let length = reply.len().min(into.len());
    into[..length].copy_from_slice(&reply[..length]);
    (length, sense)
}

fn field(block: &[u8], at: usize, width: usize) -> u64 {
    block.number(at, width).unwrap_or(0)
}

fn inquiry(block: &[u8], kind: u8, product: &str, serial: &str) -> Answer {
    match (block.flag(1, 0x01), field(block, 2, 1)) {
        (false, 0) => {
            let standard = Layout::new(36).bytes(0, &[kind, 0x80, 0x06, 0x02, 31]);
            Ok(standard.text(8, 8, "TPSTEAD").text(16, 16, product).text(32, 4, "0001").0)
        }
        (true, 0x80) => Ok([&[kind, 0x80, 0, serial.len() as u8], serial.as_bytes()].concat()),
        _ => Err(INVALID_FIELD),
    }
}

fn mode_form(block: &[u8]) -> Form {
    if block.len() == 6 { Form::Six } else { Form::Ten }
}

fn mode_reply(mode: &Mode) -> Vec<u8> {
    let reply = mode.encode();
    let width = if mode.form == Form::Six { 1 } else { 2 };
    let length = (reply.len() - width) as u64;
    Layout(reply).set(0, width, length).0
}
