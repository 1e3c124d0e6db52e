//! Which of a host's drives is which of a changer's. Device numbers change, so serials decide.

use std::io;

use tapestead_common::Chain;

use crate::scsi::elements::Element;
use crate::scsi::inquiry::Identity;
use crate::scsi::{Bus, Device};

/// A device that is open.
pub(crate) struct Attached {
    pub path: String,
    pub identity: Identity,
    pub device: Device,
}

impl Attached {
    pub(crate) fn open(bus: &dyn Bus, path: &str) -> io::Result<Self> {
        let mut device = Device::new(bus.open(path)?);
        let identity =
            device.identify().map_err(|error| io::Error::other(Chain(&error).to_string()))?;
        Ok(Self { path: path.to_owned(), identity, device })
    }
}

#[derive(Default)]
pub(crate) struct Discovery {
    pub devices: Vec<Attached>,
    /// Each path that could not be opened, and why.
    pub closed: Vec<(String, io::Error)>,
}

/// Opens each device that is `wanted`, by one of its paths.
pub(crate) fn discover(bus: &dyn Bus, wanted: impl Fn(&Identity) -> bool) -> io::Result<Discovery> {
    let mut found = Discovery::default();
    for path in bus.scan()? {
        match Attached::open(bus, &path) {
            Ok(it)
                if !it.identity.serial.is_empty()
                    && found.devices.iter().any(|other| other.identity == it.identity) => {}
            Ok(it) => found.devices.extend(wanted(&it.identity).then_some(it)),
            Err(error) => found.closed.push((path, error)),
        }
    }
    Ok(found)
}

/// An identifier is a serial, alone or after 24 characters of maker and model.
fn names(element: &Element, serial: &str) -> bool {
    let words =
        [element.identifier.rsplit(' ').next(), element.identifier.get(24..).map(str::trim)];
    !serial.is_empty() && words.contains(&Some(serial))
}

/// The one element that has this serial.
pub(crate) fn address_of(serial: &str, elements: &[Element]) -> Option<u16> {
    match elements.iter().filter(|element| names(element, serial)).collect::<Vec<_>>()[..] {
        [only] => Some(only.address),
        _ => None,
    }
}

/// The element of each drive, where that is certain.
pub(crate) fn pair(
    bus: &dyn Bus,
    changer: &str,
    drives: &[&Attached],
    elements: &[Element],
) -> Vec<Option<u16>> {
    // A drive on the changer's own SCSI target is in the library. If the changer names all its
    // drives but one, and this is none of them, it is that one.
    let unnamed_inside = |drive: &Attached| {
        let inside =
            bus.target(&drive.path).is_some_and(|target| Some(target) == bus.target(changer));
        inside && !elements.iter().any(|element| names(element, &drive.identity.serial))
    };
    let nameless: Vec<_> =
        elements.iter().filter(|element| element.identifier.is_empty()).collect();
    let remaining = nameless.first().filter(|_| {
        nameless.len() == 1 && drives.iter().filter(|it| unnamed_inside(it)).count() == 1
    });
    let address = |drive: &&Attached| {
        address_of(&drive.identity.serial, elements)
            .or(remaining.filter(|_| unnamed_inside(drive)).map(|it| it.address))
    };
    drives.iter().map(address).collect()
}
