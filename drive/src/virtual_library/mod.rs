//! A tape library made of files. It answers the same command blocks as hardware, so everything
//! above the transport is the code that drives real libraries.

mod cartridge;
mod changer;
mod drive;
mod mechanism;
mod port;
mod queries;
mod script;
mod settings;
mod shelves;
mod strictness;
mod timing;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io};

use script::Script;
use shelves::Shelves;
use tapestead_common::Barcode;
use tapestead_common::units::show_size;
use tapestead_common::wire::ElementKind;
use tapestead_common::worker::lock;
pub(crate) use timing::Timing;

use crate::config::VirtualConfig;
use crate::scsi::bytes::{Fields, Layout};
use crate::scsi::mode::{Form, Mode};
use crate::scsi::{Bus, Key, Sense, Transport};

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
    folder: PathBuf,
    lone: bool,
    timing: Timing,
    /// Locked before any drive.
    shelves: Mutex<Shelves>,
    drives: Vec<Mutex<drive::VirtualDrive>>,
    /// For each drive and then the changer: the number of its present path, and whether that is open.
    paths: Mutex<Vec<(u32, bool)>>,
    /// The text of `faults.toml`, and what is left of it to happen.
    script: Mutex<(String, Script)>,
    /// Simulated time. It passes only while a host waits.
    millis: AtomicU64,
}

impl VirtualLibrary {
    pub(crate) fn open(config: &VirtualConfig) -> io::Result<Self> {
        let mut shelves = Shelves::open(config)?;
        let mut drives = Vec::new();
        for (index, address) in shelves.addresses(ElementKind::Drive).enumerate() {
            let mut drive = drive::VirtualDrive::new(shelves.serial(index));
            if let Some(barcode) = shelves.barcode_at(address).cloned() {
                drive.insert(shelves.load(&barcode)?, Duration::ZERO);
            }
            drives.push(Mutex::new(drive));
        }
        let (folder, paths) = (config.path.clone(), vec![(0, false); drives.len() + 1].into());
        let parts = Parts {
            folder,
            lone: config.lone,
            timing: config.timing,
            shelves: shelves.into(),
            drives,
            paths,
            script: Mutex::default(),
            millis: 0.into(),
        };
        parts.read_instructions();
        Ok(Self(Arc::new(parts)))
    }
}

#[cfg(feature = "simulation")]
impl VirtualLibrary {
    /// In place of what is left of its script.
    pub(crate) fn follow(&self, script: &str) -> io::Result<()> {
        lock(&self.0.script).1 = toml::from_str(script).map_err(io::Error::other)?;
        Ok(())
    }

    pub(crate) fn cut_power(&self) {
        self.0.drives.iter().for_each(|drive| lock(drive).suffer(&script::Effect::Reset));
    }

    /// Where in its file the bytes of a tape begin that are only in a drive's buffer.
    pub(crate) fn buffered_from(&self, barcode: &Barcode) -> Option<u64> {
        self.0.drives.iter().find_map(|drive| {
            let drive = lock(drive);
            Some(drive.cartridge.as_ref().filter(|it| it.barcode == *barcode)?.buffered_from?.0)
        })
    }
}

impl Parts {
    fn now(&self) -> Duration {
        Duration::from_millis(self.millis.load(Ordering::SeqCst))
    }

    fn device_name(&self, index: usize) -> String {
        if index < self.drives.len() { format!("drive{}", index + 1) } else { "changer".to_owned() }
    }

    fn path(&self, index: usize, number: u32) -> String {
        format!(
            "virtual/{}{}",
            self.device_name(index),
            if number > 0 { format!(".{number}") } else { String::new() }
        )
    }

    /// Takes up a changed `faults.toml`, and does what a file `operator` says.
    fn read_instructions(&self) {
        let mut script = lock(&self.script);
        let text = fs::read_to_string(self.folder.join("faults.toml")).unwrap_or_default();
        if script.0 != text {
            let parsed = toml::from_str(&text).inspect_err(|error| {
                tracing::error!("faults.toml is ignored: {}", error.message())
            });
            *script = (text, parsed.unwrap_or_default());
        }
        let errands = self.folder.join("operator");
        let Some(text) = fs::read_to_string(&errands).ok().filter(|text| text.ends_with('\n'))
        else {
            return;
        };
        for line in text.lines() {
            if let Err(error) = self.operate(line) {
                tracing::error!("the operator's line {line:?} is passed over: {error}");
            }
        }
        drop(fs::remove_file(errands));
    }

    /// `insert BARCODE` puts a cartridge in a mail slot or the lone drive; `remove BARCODE` takes one away.
    fn operate(&self, line: &str) -> io::Result<()> {
        let (verb, barcode) = line.trim().split_once(' ').unwrap_or_default();
        let (barcode, mut shelves): (Barcode, _) =
            (barcode.parse().map_err(io::Error::other)?, lock(&self.shelves));
        shelves.was_opened = true;
        let mouth = shelves.range(ElementKind::Drive).0;
        let address = match verb {
            "remove" => None,
            "insert" if self.lone => Some(mouth),
            "insert" => Some(
                shelves
                    .addresses(ElementKind::MailSlot)
                    .find(|&it| shelves.barcode_at(it).is_none())
                    .ok_or(io::ErrorKind::StorageFull)?,
            ),
            _ => return Err(io::Error::other("expected insert or remove")),
        };
        address.map_or(Ok(()), |_| shelves.add(&barcode, None))?;
        if let Some(mut drive) = self.drives.first().filter(|_| address == Some(mouth)).map(lock) {
            if !drive.is_open(self.now(), 0) {
                return Err(io::Error::other("the drive has not ejected its tape"));
            }
            shelves.barcode_at(mouth).cloned().inspect(|ejected| shelves.place(ejected, None));
            drive.insert(shelves.load(&barcode)?, self.now());
        }
        shelves.place(&barcode, address);
        Ok(())
    }
}

impl Bus for VirtualLibrary {
    fn scan(&self) -> io::Result<Vec<String>> {
        let paths = lock(&self.0.paths).clone();
        let visible = if self.0.lone { 1 } else { paths.len() };
        Ok(paths
            .iter()
            .enumerate()
            .take(visible)
            .map(|(index, &(number, _))| self.0.path(index, number))
            .collect())
    }

    fn target(&self, path: &str) -> Option<String> {
        Some(path.to_owned())
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn Transport>> {
        let index = self.scan()?.iter().position(|it| it == path).ok_or(io::ErrorKind::NotFound)?;
        let (number, open) = &mut lock(&self.0.paths)[index];
        if std::mem::replace(open, true) {
            return Err(nix::errno::Errno::EBUSY.into());
        }
        let stopwatch = timing::Stopwatch::new(self.0.timing, self.0.folder.join("timing.jsonl"));
        Ok(Box::new(port::Port { library: self.clone(), index, path: *number, stopwatch }))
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

#[cfg(test)]
pub(crate) fn is_script(text: &str) -> bool {
    toml::from_str::<Script>(text).is_ok()
}
