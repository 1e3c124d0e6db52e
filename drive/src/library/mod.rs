//! A tape library: its changer, the one owner of its robot, and which drive is which.

mod changer;
mod pairing;

use std::sync::Mutex;

pub(crate) use changer::{Changer, ChangerError};
pub(crate) use pairing::find_drives;
use tapestead_common::Barcode;
use tapestead_common::worker::lock;

use crate::scsi::elements::ElementKind;

/// What puts tapes into drives. A drive is known to it by its element address.
pub(crate) trait Robot: Send + Sync {
    fn fetch(&self, barcode: &Barcode, drive: u16) -> Result<(), ChangerError>;

    /// Takes an ejected tape back to its slot. Does nothing for an empty drive.
    fn put_back(&self, drive: u16) -> Result<(), ChangerError>;
}

/// The owner of a changer. Moves take their turns.
pub(crate) struct Library {
    changer: Mutex<Changer>,
    /// Kept apart, so that a heartbeat need not wait for a move.
    cartridges: Mutex<Vec<Barcode>>,
}

impl Library {
    pub(crate) fn new(changer: Changer) -> Self {
        Self { changer: Mutex::new(changer), cartridges: Mutex::default() }
    }

    /// The cartridges in slots and drives, when they were last counted.
    pub(crate) fn cartridges(&self) -> Vec<Barcode> {
        lock(&self.cartridges).clone()
    }

    /// A failure leaves the list as it was: it shows nothing about any tape.
    pub(crate) fn count_cartridges(&self) -> Result<(), ChangerError> {
        let elements = lock(&self.changer).inventory()?;
        let inside = elements.iter().filter(|element| element.kind != ElementKind::MailSlot);
        *lock(&self.cartridges) =
            inside.filter_map(|element| element.barcode.parse().ok()).collect();
        Ok(())
    }
}

impl Robot for Library {
    fn fetch(&self, barcode: &Barcode, drive: u16) -> Result<(), ChangerError> {
        lock(&self.changer).fetch(barcode, drive)
    }

    fn put_back(&self, drive: u16) -> Result<(), ChangerError> {
        lock(&self.changer).put_back(drive)
    }
}
