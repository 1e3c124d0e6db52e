//! Which of a host's drives is which of a changer's. Device numbers change, so serials decide.

use crate::scsi::elements::Element;
use crate::scsi::inquiry::{Identity, TAPE_DRIVE};
use crate::scsi::{Bus, Device};

pub(crate) struct Paired {
    pub device: Device,
    pub identity: Identity,
    pub address: u16,
}

/// Opens the drives of this host that are in the library. Also says why each other is left out.
pub(crate) fn find_drives(
    bus: &dyn Bus,
    elements: &[Element],
) -> std::io::Result<(Vec<Paired>, Vec<String>)> {
    let (mut paired, mut passed_over) = (Vec::<Paired>::new(), Vec::new());
    for path in bus.scan()? {
        let identified = bus.open(&path).map_err(|error| error.to_string()).and_then(|transport| {
            let mut device = Device::new(transport);
            Ok((
                device.identify().map_err(|error| tapestead_common::Chain(&error).to_string())?,
                device,
            ))
        });
        match identified {
            // A drive can be attached by two paths.
            Ok((identity, _))
                if identity.kind != TAPE_DRIVE
                    || paired.iter().any(|it| it.identity == identity) => {}
            Ok((identity, device)) => match address_of(&identity.serial, elements) {
                Some(address) => paired.push(Paired { device, identity, address }),
                None => passed_over.push(format!(
                    "{path}: the changer has no drive with serial {:?}",
                    identity.serial
                )),
            },
            Err(reason) => passed_over.push(format!("{path}: {reason}")),
        }
    }
    Ok((paired, passed_over))
}

/// An identifier is a serial, alone or after 24 characters of maker and model.
fn address_of(serial: &str, elements: &[Element]) -> Option<u16> {
    let is_it = |element: &&Element| {
        let words =
            [element.identifier.rsplit(' ').next(), element.identifier.get(24..).map(str::trim)];
        !serial.is_empty() && words.contains(&Some(serial))
    };
    match elements.iter().filter(is_it).collect::<Vec<_>>()[..] {
        [only] => Some(only.address),
        _ => None,
    }
}
