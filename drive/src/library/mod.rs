//! A tape library: its changer, the one owner of its robot, and which drive is which.

mod changer;
pub(crate) mod pairing;
mod remote;

use std::sync::{Arc, Mutex, MutexGuard};

pub(crate) use changer::{Changer, RobotError};
pub(crate) use remote::RemoteRobot;
use tapestead_common::Barcode;
use tapestead_common::wire::{ElementInfo, RobotTask};
use tapestead_common::worker::lock;

use crate::scsi::Bus;

/// What moves tapes.
pub(crate) trait Robot: Send + Sync {
    /// Returns the cartridges that it has moved.
    fn perform(&self, task: &RobotTask) -> Result<Vec<Barcode>, RobotError>;
}

/// The owner of a changer. Tasks take their turns.
pub(crate) struct Library {
    bus: Arc<dyn Bus>,
    changer: Mutex<Changer>,
    /// Kept apart, so that a heartbeat need not wait for a move.
    elements: Mutex<Vec<ElementInfo>>,
}

impl Library {
    pub(crate) fn new(changer: Changer, bus: Arc<dyn Bus>) -> Self {
        Self { bus, changer: Mutex::new(changer), elements: Mutex::default() }
    }

    fn changer(&self) -> MutexGuard<'_, Changer> {
        let mut changer = lock(&self.changer);
        changer.find_again_if_cut_off(&*self.bus);
        changer
    }

    /// As they were last counted.
    pub(crate) fn elements(&self) -> Vec<ElementInfo> {
        lock(&self.elements).clone()
    }

    /// A failure leaves the list as it was: it shows nothing about any tape.
    pub(crate) fn count(&self) -> Result<(), RobotError> {
        let mut changer = self.changer();
        let elements =
            changer.inventory()?.iter().map(crate::scsi::elements::Element::info).collect();
        *lock(&self.elements) = elements;
        Ok(())
    }
}

impl Robot for Library {
    fn perform(&self, task: &RobotTask) -> Result<Vec<Barcode>, RobotError> {
        let result = self.changer().perform(task);
        // The next count will make up for this one.
        drop(self.count());
        result
    }
}
