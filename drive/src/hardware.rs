//! From a configuration to open devices: the bus, the changer, and each drive with its place.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use crate::DriveError;
use crate::config::{OneDrive, VirtualConfig};
use crate::library::Changer;
use crate::library::pairing::{Attached, Discovery, discover, pair};
use crate::scsi::inquiry::{Identity, TAPE_DRIVE};
use crate::scsi::sg::HostBus;
use crate::scsi::{Bus, Device};
use crate::tape_drive::TapeDrive;
use crate::virtual_library::VirtualLibrary;

/// Another program's look at a device makes it busy for a moment.
const LOOKS: usize = 5;
const BETWEEN_LOOKS: Duration = Duration::from_millis(300);

pub(crate) fn cannot_use<E: Into<Box<dyn Error + Send + Sync>>>(
    what: impl ToString,
) -> impl FnOnce(E) -> DriveError {
    move |error| DriveError::Device(what.to_string(), error.into())
}

pub(crate) fn open_bus(shape: Option<&VirtualConfig>) -> Result<Arc<dyn Bus>, DriveError> {
    let Some(shape) = shape else { return Ok(Arc::new(HostBus)) };
    Ok(Arc::new(
        VirtualLibrary::open(shape)
            .map_err(cannot_use(format!("the virtual library in {}", shape.path.display())))?,
    ))
}

pub(crate) fn open_changer(bus: &dyn Bus, path: &str) -> Result<Changer, DriveError> {
    let place = format!("the changer {path}");
    Changer::new(Device::new(bus.open(path).map_err(cannot_use(&place))?))
        .map_err(cannot_use(place))
}

/// Opens the drives that are `named`, or else all that are in the changer, and fills in their
/// addresses. A drive whose place is not certain is never guessed at.
pub(crate) fn open_drives(
    bus: &dyn Bus,
    changer: Option<(&str, &mut Changer)>,
    named: &[OneDrive],
    owner: &str,
) -> Result<Vec<(OneDrive, TapeDrive)>, DriveError> {
    let Discovery { devices, closed } = find(bus, named)?;
    let (mut addresses, mut elements) = (vec![None; devices.len()], None);
    if let Some((path, changer)) = changer {
        let drives = changer.drives().map_err(cannot_use(format!("the changer {path}")))?;
        addresses = pair(bus, path, &devices.iter().collect::<Vec<_>>(), &drives);
        elements = Some(drives.iter().map(|element| element.address).collect::<Vec<_>>());
    }
    let is_found =
        |it: &&OneDrive| devices.iter().any(|device| device.identity.serial == it.serial);
    let mut troubles: Vec<_> = named
        .iter()
        .filter(|it| !is_found(it))
        .map(|it| format!("no drive has the serial {:?}", it.serial))
        .collect();
    let mut drives = Vec::new();
    for (Attached { path, identity, device }, paired) in devices.into_iter().zip(addresses) {
        let serial = identity.serial.clone();
        let entry = named.iter().find(|it| it.serial == serial).cloned().unwrap_or_default();
        let address = entry.address.or(paired);
        if let Some(elements) =
            elements.as_ref().filter(|all| address.is_none_or(|it| !all.contains(&it)))
        {
            troubles.push(format!(
                "the changer does not say where {path} is; if it is in the library, add a [[drive]] with serial = {serial:?} and its element address, one of {elements:?}"
            ));
            continue;
        }
        let mut drive = TapeDrive::new(device, identity, owner)
            .map_err(cannot_use(format!("the drive {serial} at {path}")))?;
        drive.generation = entry.generation.or(drive.generation);
        drives.push((OneDrive { serial, address, ..entry }, drive));
    }
    if drives.is_empty() {
        troubles.extend(closed.iter().map(|(path, error)| format!("{path}: {error}")));
        if troubles.is_empty() {
            troubles
                .push("this host has none; `tapestead device ls` shows what is attached".into());
        }
        return Err(DriveError::NoDrives(troubles));
    }
    // One drive that is away for repair must not keep the others from their work.
    troubles.iter().for_each(|trouble| tracing::warn!("{trouble}"));
    Ok(drives)
}

fn find(bus: &dyn Bus, named: &[OneDrive]) -> Result<Discovery, DriveError> {
    let wanted = |it: &Identity| {
        it.kind == TAPE_DRIVE
            && (named.is_empty() || named.iter().any(|one| one.serial == it.serial))
    };
    let look = || discover(bus, wanted).map_err(cannot_use("this host's SCSI devices"));
    for _ in 1..LOOKS {
        let found = look()?;
        if found.devices.len() >= named.len() {
            return Ok(found);
        }
        drop(found);
        std::thread::sleep(BETWEEN_LOOKS);
    }
    look()
}
