//! Which virtual cartridge is where. It is kept in a file, so a crash leaves tapes in their drives.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tapestead_common::wire::ElementKind;
use tapestead_common::{Barcode, DirectoryLock, SystemEntropy, Uid};

use super::cartridge::Cartridge;
use crate::config::VirtualConfig;

const FORMAT: u32 = 1;
const FILE_NAME: &str = "library.json";
const MAIL_SLOTS: u16 = 2;
const SPARE_SLOTS: u16 = 2;
const CLEANER: &str = "CLN001CU";

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    /// Its drives' serials are made from it.
    serial: String,
    drives: u16,
    cartridges: BTreeMap<Barcode, Shelved>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Shelved {
    capacity_bytes: u64,
    /// Absent while it is outside the library.
    address: Option<u16>,
    source: Option<u16>,
    loads: u64,
}

pub(super) struct Shelves {
    folder: PathBuf,
    saved: Saved,
    new_tape_bytes: u64,
    /// An operator has been at it, which the next command is told.
    pub was_opened: bool,
    _lock: DirectoryLock,
}

impl Shelves {
    /// A library can grow, but nothing is ever taken from it.
    pub(super) fn open(config: &VirtualConfig) -> io::Result<Self> {
        let lock = DirectoryLock::take(&config.path).map_err(io::Error::other)?;
        let mut saved = match fs::read(config.path.join(FILE_NAME)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let serial =
                    format!("V{:.6}", Uid::random(&SystemEntropy)?.to_string().to_uppercase());
                Saved { format: FORMAT, serial, drives: 0, cartridges: BTreeMap::new() }
            }
            bytes => serde_json::from_slice(&bytes?)?,
        };
        if saved.format > FORMAT {
            return Err(io::Error::other(format!(
                "it has format {}, which is newer than this release",
                saved.format
            )));
        }
        saved.drives = saved.drives.max(config.drives);
        let mut shelves = Self {
            folder: config.path.clone(),
            saved,
            new_tape_bytes: config.tape_size,
            was_opened: false,
            _lock: lock,
        };
        let mut free = (shelves.range(ElementKind::Slot).0..).filter({
            let taken: Vec<_> =
                shelves.saved.cartridges.values().flat_map(|it| [it.address, it.source]).collect();
            move |&slot| !taken.contains(&Some(slot))
        });
        for barcode in
            (1..=config.tapes).map(|number| format!("VT{number:04}L9")).chain([CLEANER.into()])
        {
            let barcode = barcode.parse().map_err(io::Error::other)?;
            if !shelves.saved.cartridges.contains_key(&barcode) {
                shelves.add(&barcode, free.next())?;
            }
        }
        shelves.save()?;
        Ok(shelves)
    }

    /// Makes a blank cartridge, unless there is one with that barcode.
    pub(super) fn add(&mut self, barcode: &Barcode, address: Option<u16>) -> io::Result<()> {
        fs::File::options().create(true).append(true).open(self.path(barcode))?;
        let shelved =
            Shelved { capacity_bytes: self.new_tape_bytes, address, source: None, loads: 0 };
        self.saved.cartridges.entry(barcode.clone()).or_insert(shelved);
        Ok(())
    }

    fn save(&self) -> io::Result<()> {
        let new = self.folder.join(format!("{FILE_NAME}.new"));
        let mut file = fs::File::create(&new)?;
        file.write_all(&serde_json::to_vec_pretty(&self.saved)?)?;
        file.sync_all()?;
        fs::rename(new, self.folder.join(FILE_NAME))?;
        fs::File::open(&self.folder)?.sync_all()
    }

    fn path(&self, barcode: &Barcode) -> PathBuf {
        self.folder.join(format!("{barcode}.tap"))
    }

    pub(super) fn serial(&self, drive: usize) -> String {
        format!("{}{:03}", self.saved.serial, drive + 1)
    }

    /// The first address of a kind of element, and how many there are.
    pub(super) fn range(&self, kind: ElementKind) -> (u16, u16) {
        match kind {
            ElementKind::Robot => (1, 1),
            ElementKind::MailSlot => (16, MAIL_SLOTS),
            ElementKind::Drive => (256, self.saved.drives),
            ElementKind::Slot => (4096, self.saved.cartridges.len() as u16 + SPARE_SLOTS),
        }
    }

    pub(super) fn addresses(&self, kind: ElementKind) -> std::ops::Range<u16> {
        let (first, count) = self.range(kind);
        first..first.saturating_add(count)
    }

    /// Each full element's cartridge, and where that came from.
    pub(super) fn contents(&self) -> BTreeMap<u16, (&Barcode, Option<u16>)> {
        self.saved
            .cartridges
            .iter()
            .filter_map(|(barcode, it)| Some((it.address?, (barcode, it.source))))
            .collect()
    }

    pub(super) fn barcode_at(&self, address: u16) -> Option<&Barcode> {
        self.saved
            .cartridges
            .iter()
            .find(|(_, it)| it.address == Some(address))
            .map(|(barcode, _)| barcode)
    }

    pub(super) fn load(&mut self, barcode: &Barcode) -> io::Result<Cartridge> {
        let path = self.path(barcode);
        let shelved = self.saved.cartridges.get_mut(barcode).ok_or(io::ErrorKind::NotFound)?;
        shelved.loads += 1;
        Cartridge::open(&path, barcode.clone(), shelved.capacity_bytes, shelved.loads)
    }

    pub(super) fn place(&mut self, barcode: &Barcode, address: Option<u16>) {
        if let Some(shelved) = self.saved.cartridges.get_mut(barcode) {
            (shelved.source, shelved.address) = (shelved.address, address);
        }
        // On a full disk the robot must still move, or nothing could be recalled.
        if let Err(error) = self.save() {
            tracing::warn!("cannot note where the virtual tape {barcode} is: {error}");
        }
    }
}
