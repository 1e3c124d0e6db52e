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
    changer: &str,
    elements: &[Element],
) -> std::io::Result<(Vec<Paired>, Vec<String>)> {
    let (mut paired, mut passed_over) = (Vec::<Paired>::new(), Vec::new());
    let mut unmatched = Vec::new();
    for path in bus.scan()?.into_iter().filter(|path| path != changer) {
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
                None => unmatched.push((path, identity, device)),
            },
            Err(reason) => passed_over.push(format!("{path}: {reason}")),
        }
    }
    // A drive on the changer's own SCSI target is in the library. If the changer has named all its
    // drives but one, and this is none of them, it is that one.
    let nameless: Vec<_> =
        elements.iter().filter(|element| element.identifier.is_empty()).collect();
    let inside = |path: &str| bus.target(path).is_some() && bus.target(path) == bus.target(changer);
    let deduced =
        nameless.len() == 1 && unmatched.iter().filter(|(path, ..)| inside(path)).count() == 1;
    for (path, identity, device) in unmatched {
        match nameless.first().filter(|_| deduced && inside(&path)) {
            Some(element) => paired.push(Paired { device, identity, address: element.address }),
            None => passed_over.push(format!(
                "{path}: the changer has no drive with serial {:?}",
                identity.serial
            )),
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
