//! An operator's tools. They need no coordinator, and a device that no daemon holds.

mod acceptance;
mod dump;
mod survey;

use std::path::PathBuf;
use std::sync::Arc;

pub use acceptance::Step;
#[cfg(test)]
pub(crate) use acceptance::mark_as_scratch;
pub use dump::{Dumped, DumpedFile};
pub use survey::{DeviceInfo, DeviceStatus};
use tapestead_common::Barcode;
use tapestead_common::wire::{Bay, RobotTask};

use crate::config::OneDrive;
use crate::hardware::{cannot_use, open_bus, open_changer, open_drives};
use crate::keys::KeySource;
use crate::library::pairing::{Attached, discover};
use crate::mount::MountError;
use crate::scsi::Bus;
use crate::scsi::inquiry::CHANGER;
use crate::tape_drive::{Intent, TapeDrive};
use crate::{DriveConfig, DriveError};

/// The name under which the tools reserve a drive.
const OWNER: &str = "an operator's tool";

/// Which devices to use. With nothing named, the host's only changer, or else its only drive.
#[derive(Default)]
pub struct Choice {
    /// A daemon's own, for its changer, its drives and its keys.
    pub config: Option<DriveConfig>,
    pub changer: Option<String>,
    /// A path or a serial. Without a changer, the tape is in it already.
    pub drive: Option<String>,
    pub key_file: Option<PathBuf>,
}

pub struct Workshop {
    bus: Arc<dyn Bus>,
    changer: Option<String>,
    drives: Vec<OneDrive>,
    keys: Vec<KeySource>,
    key_file: Option<PathBuf>,
}

impl Workshop {
    pub fn open(choice: Choice) -> Result<Self, DriveError> {
        let bus =
            open_bus(choice.config.as_ref().and_then(|config| config.virtual_library.as_ref()))?;
        let (changer, drives, keys) =
            choice.config.map(|it| (it.changer, it.drives, it.keys)).unwrap_or_default();
        let mut workshop = Self {
            bus,
            changer: choice.changer.or(changer),
            drives,
            keys,
            key_file: choice.key_file,
        };
        if let Some(drive) = &choice.drive {
            let serial = workshop.attach(drive)?.identity.serial;
            let entry =
                workshop.drives.iter().find(|it| it.serial == serial).cloned().unwrap_or_default();
            workshop.drives = vec![OneDrive { serial, ..entry }];
        }
        Ok(workshop)
    }

    /// By its path or its serial.
    fn attach(&self, device: &str) -> Result<Attached, DriveError> {
        if device.contains('/') {
            return Attached::open(&*self.bus, device).map_err(cannot_use(device));
        }
        let mut found = discover(&*self.bus, |identity| identity.serial == device)
            .map_err(cannot_use(device))?;
        found.devices.pop().ok_or_else(|| {
            cannot_use(device)("no free device has that serial; see `tapestead device ls`")
        })
    }

    fn only_changer(&self) -> Result<Option<String>, DriveError> {
        let found = discover(&*self.bus, |identity| identity.kind == CHANGER)
            .map_err(cannot_use("this host's SCSI devices"))?;
        match &found.devices[..] {
            [_, _, ..] => {
                Err(cannot_use("a changer")("this host has several; name one with --changer"))
            }
            only => Ok(only.first().map(|it| it.path.clone())),
        }
    }

    /// Loads a tape into an empty drive, does `work`, and puts the tape back whatever came of it.
    pub(crate) fn with_tape<T>(
        &self,
        barcode: &Barcode,
        work: impl FnOnce(&mut TapeDrive) -> Result<T, MountError>,
    ) -> Result<T, DriveError> {
        let place = format!("tape {barcode}");
        if barcode.is_cleaning() {
            return Err(cannot_use(place)("it is a cleaning cartridge"));
        }
        let path = if self.changer.is_none() && self.drives.is_empty() {
            self.only_changer()?
        } else {
            self.changer.clone()
        };
        let mut changer = path.as_deref().map(|path| open_changer(&*self.bus, path)).transpose()?;
        let mut drives =
            open_drives(&*self.bus, path.as_deref().zip(changer.as_mut()), &self.drives, OWNER)?;
        if let Some(changer) = &mut changer {
            let elements = changer.inventory().map_err(cannot_use("the changer"))?;
            let busy = |address| {
                elements.iter().any(|it| {
                    Some(it.address) == address && it.full && it.barcode != barcode.as_str()
                })
            };
            drives.retain(|(entry, _)| !busy(entry.address));
            drives.sort_by_key(|(entry, _)| {
                !elements.iter().any(|it| Some(it.address) == entry.address && it.full)
            });
        } else if drives.len() > 1 {
            return Err(cannot_use(place)(
                "this host has several drives; name the one that holds it with --drive",
            ));
        }
        let (entry, mut drive) = drives
            .into_iter()
            .next()
            .ok_or_else(|| cannot_use(&place)("every drive holds another tape"))?;

        let (bay, has_robot) =
            (Bay { serial: entry.serial, address: entry.address }, changer.is_some());
        let mut robot =
            |task| changer.iter_mut().try_for_each(|changer| changer.perform(&task).map(drop));
        robot(RobotTask::Fetch { barcode: barcode.clone(), drive: bay.clone() })
            .map_err(cannot_use(&place))?;
        if !has_robot && !drive.has_tape().map_err(cannot_use(&place))? {
            return Err(cannot_use(place)(format!(
                "drive {} is empty; put the tape in first",
                bay.serial
            )));
        }
        let result =
            drive.load(Intent::Plain).map_err(MountError::from).and_then(|()| work(&mut drive));
        let returned = drive
            .finish(has_robot)
            .map_err(MountError::from)
            .and_then(|()| Ok(robot(RobotTask::PutBack { drive: bay })?));
        result.and_then(|value| returned.map(|()| value)).map_err(cannot_use(place))
    }
}

#[cfg(test)]
impl Workshop {
    pub(crate) fn on(bus: Arc<dyn Bus>, changer: &str) -> Self {
        Self {
            bus,
            changer: Some(changer.to_owned()),
            drives: Vec::new(),
            keys: Vec::new(),
            key_file: None,
        }
    }

    pub(crate) fn bus(&self) -> &dyn Bus {
        &*self.bus
    }
}
