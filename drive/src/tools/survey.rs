//! What is attached to this host, and how one device is doing.

use serde::Serialize;
use tapestead_common::wire::{ElementInfo, Features, MountStatistics};

use super::{OWNER, Workshop};
use crate::DriveError;
use crate::hardware::cannot_use;
use crate::library::Changer;
use crate::library::pairing::{Attached, discover, pair};
use crate::scsi::elements::Element;
use crate::scsi::inquiry::CHANGER;
use crate::tape_drive::TapeDrive;

#[derive(Debug, Clone, Default, Serialize)]
pub struct DeviceInfo {
    pub path: String,
    /// `drive` or `changer`. Absent for a device that cannot be opened.
    pub kind: Option<&'static str>,
    pub model: String,
    pub serial: String,
    pub generation: Option<u8>,
    /// For a drive, the path of its changer and its element there.
    pub changer: Option<String>,
    pub address: Option<u16>,
    pub error: Option<String>,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct DeviceStatus {
    #[serde(flatten)]
    pub device: DeviceInfo,
    /// A changer's.
    pub elements: Vec<ElementInfo>,
    /// The rest is a drive's.
    pub has_tape: bool,
    pub reserved: bool,
    pub features: Features,
    #[serde(flatten)]
    pub statistics: MountStatistics,
}

fn describe(Attached { path, identity, .. }: &Attached) -> DeviceInfo {
    let kind = Some(if identity.kind == CHANGER { "changer" } else { "drive" });
    DeviceInfo {
        path: path.clone(),
        kind,
        model: identity.model(),
        serial: identity.serial.clone(),
        generation: identity.generation(),
        ..Default::default()
    }
}

impl Workshop {
    /// Every drive and changer. Nothing is moved.
    pub fn survey(&self) -> Result<Vec<DeviceInfo>, DriveError> {
        let found =
            discover(&*self.bus, |_| true).map_err(cannot_use("this host's SCSI devices"))?;
        let (changers, drives): (Vec<_>, Vec<_>) =
            found.devices.into_iter().partition(|it| it.identity.kind == CHANGER);
        let (mut all, mut drive_infos) =
            (Vec::new(), drives.iter().map(describe).collect::<Vec<_>>());
        for changer in changers {
            let mut info = describe(&changer);
            match Changer::new(changer.device).and_then(|mut changer| changer.drives()) {
                Ok(elements) => {
                    let addresses =
                        pair(&*self.bus, &info.path, &drives.iter().collect::<Vec<_>>(), &elements);
                    for (drive, address) in drive_infos
                        .iter_mut()
                        .zip(addresses)
                        .filter(|(_, address)| address.is_some())
                    {
                        (drive.changer, drive.address) = (Some(info.path.clone()), address);
                    }
                }
                Err(error) => info.error = Some(tapestead_common::Chain(&error).to_string()),
            }
            all.push(info);
        }
        let closed = found.closed.into_iter().map(|(path, error)| DeviceInfo {
            path,
            error: Some(error.to_string()),
            ..Default::default()
        });
        Ok(all.into_iter().chain(drive_infos).chain(closed).collect())
    }

    /// Moves nothing and changes no setting, but a drive forgets its alerts once it has told them.
    pub fn status(&self, device: &str) -> Result<DeviceStatus, DriveError> {
        let mut attached = self.attach(device)?;
        let status = DeviceStatus { device: describe(&attached), ..Default::default() };
        if attached.identity.kind == CHANGER {
            let elements = Changer::new(attached.device)
                .and_then(|mut changer| changer.inventory())
                .map_err(cannot_use(device))?;
            return Ok(DeviceStatus {
                elements: elements.iter().map(Element::info).collect(),
                ..status
            });
        }
        let reserved =
            attached.device.reservation_holder().map_err(cannot_use(device))?.flatten().is_some();
        let mut drive = TapeDrive::new(attached.device, attached.identity, OWNER)
            .map_err(cannot_use(device))?;
        // Another host's reservation keeps us from knowing.
        let has_tape = drive
            .has_tape()
            .or_else(|error| if reserved { Ok(false) } else { Err(error) })
            .map_err(cannot_use(device))?;
        let statistics = drive.statistics();
        Ok(DeviceStatus {
            has_tape,
            reserved,
            statistics: MountStatistics { alerts: drive.take_alerts(), ..statistics },
            features: drive.features,
            ..status
        })
    }

    /// Ends the reservation of a host that will not come back. Says whether there was one.
    pub fn release(&self, device: &str) -> Result<bool, DriveError> {
        let Attached { device: opened, identity, .. } = self.attach(device)?;
        TapeDrive::new(opened, identity, OWNER)
            .and_then(|mut drive| drive.break_reservation())
            .map_err(cannot_use(device))
    }
}
