//! A medium changer. It is asked what is where before every move, so nothing here goes stale.

use std::collections::BTreeMap;
use std::time::Duration;

use tapestead_common::Barcode;

use crate::scsi::elements::{self, Detail, Element, ElementKind};
use crate::scsi::inquiry::CHANGER;
use crate::scsi::{Data, Device, Key, ScsiError, commands, if_supported, mode};

const ELEMENTS_PER_PAGE: u16 = 500;
/// How long a library may be busy, as with a scan after its door was shut.
const PATIENCE: Duration = Duration::from_secs(30 * 60);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ChangerError {
    #[error("the changer failed")]
    Scsi(#[from] ScsiError),
    #[error("it is a {0}, which is not a changer; `lsscsi -g` shows a changer as mediumx")]
    NotAChanger(String),
    #[error("the changer lists {listed} of its {count} elements of type {kind:?}")]
    Incomplete { kind: ElementKind, listed: usize, count: u16 },
    #[error("no slot of the library holds {0}")]
    Missing(Barcode),
    #[error("the library has no free slot")]
    NoFreeSlot,
}

type Result<T> = std::result::Result<T, ChangerError>;

pub(crate) struct Changer {
    device: Device,
    /// The first address and the number of each kind of element.
    ranges: BTreeMap<ElementKind, (u16, u16)>,
    /// The slot that each drive's tape came from. Not every library remembers.
    homes: BTreeMap<u16, u16>,
}

fn is_busy(error: &ScsiError, _: Duration) -> bool {
    error
        .sense()
        .is_some_and(|it| it.key == Key::NOT_READY && matches!(it.code, (0x04, 0x00 | 0x01 | 0x85)))
}

impl Changer {
    pub(crate) fn new(mut device: Device) -> Result<Self> {
        let identity = device.identify()?;
        if identity.kind != CHANGER {
            return Err(ChangerError::NotAChanger(format!(
                "{} {}",
                identity.vendor, identity.product
            )));
        }
        let page =
            device.persist(PATIENCE, |device| device.mode(mode::ELEMENT_ADDRESSES), is_busy)?;
        let range = |kind: ElementKind| Some((kind, kind.range(&page.as_ref()?.page)?));
        let ranges = ElementKind::ALL.into_iter().map(range).collect::<Option<_>>();
        Ok(Self {
            ranges: ranges.ok_or(ScsiError::Malformed("MODE SENSE"))?,
            device,
            homes: BTreeMap::new(),
        })
    }

    /// Every slot, mail slot and drive.
    pub(crate) fn inventory(&mut self) -> Result<Vec<Element>> {
        let mut all = Vec::new();
        for kind in [ElementKind::Slot, ElementKind::MailSlot, ElementKind::Drive] {
            all.append(&mut self.elements(kind, Detail::Barcodes)?);
        }
        Ok(all)
    }

    /// The drives, with identifiers where the library tells them.
    pub(crate) fn drives(&mut self) -> Result<Vec<Element>> {
        let identified = match self.elements(ElementKind::Drive, Detail::Identifiers) {
            Err(ChangerError::Scsi(error)) => if_supported(Err(error))?,
            result => result.ok(),
        };
        identified.map_or_else(|| self.elements(ElementKind::Drive, Detail::Barcodes), Ok)
    }

    fn elements(&mut self, kind: ElementKind, detail: Detail) -> Result<Vec<Element>> {
        let (first, count) = self.ranges.get(&kind).copied().unwrap_or_default();
        let (mut all, mut next, mut page_size) = (Vec::new(), Some(first), ELEMENTS_PER_PAGE);
        while let Some(from) = next.filter(|_| all.len() < count.into()) {
            let command =
                elements::command(kind, from, page_size.min(count - all.len() as u16), detail);
            let reply = match self.device.persist(
                PATIENCE,
                |it| it.query(&command, elements::REPLY_BYTES),
                is_busy,
            ) {
                // Some refuse to list many at once.
                Err(error) if error.key() == Some(Key::ILLEGAL_REQUEST) && page_size > 1 => {
                    page_size /= 2;
                    continue;
                }
                reply => reply?,
            };
            let listed = all.len();
            for element in elements::decode(kind, &reply) {
                if next.is_some_and(|next| element.address >= next) && all.len() < count.into() {
                    next = element.address.checked_add(1);
                    all.push(element);
                }
            }
            if all.len() == listed {
                break;
            }
        }
        if all.len() < count.into() {
            Err(ChangerError::Incomplete { kind, listed: all.len(), count })
        } else {
            Ok(all)
        }
    }

    pub(crate) fn fetch(&mut self, barcode: &Barcode, drive: u16) -> Result<()> {
        let slots = self.elements(ElementKind::Slot, Detail::Barcodes)?;
        let slot = slots.iter().find(|slot| slot.barcode == barcode.as_str());
        let slot = slot.ok_or_else(|| ChangerError::Missing(barcode.clone()))?.address;
        self.move_medium(slot, drive)?;
        self.homes.insert(drive, slot);
        Ok(())
    }

    pub(crate) fn put_back(&mut self, drive: u16) -> Result<()> {
        let elements = self.inventory()?;
        let loaded = elements.iter().filter(|it| it.kind == ElementKind::Drive && it.full);
        let homes: BTreeMap<_, _> = loaded
            .map(|it| (it.address, self.homes.get(&it.address).copied().or(it.source)))
            .collect();
        let Some(&home) = homes.get(&drive) else { return Ok(()) };
        let free = elements
            .iter()
            .filter(|it| it.kind == ElementKind::Slot && !it.full)
            .map(|it| Some(it.address));
        let slot =
            free.min_by_key(|&slot| (slot != home, homes.values().any(|&other| other == slot)));
        self.move_medium(drive, slot.flatten().ok_or(ChangerError::NoFreeSlot)?)?;
        self.homes.remove(&drive);
        Ok(())
    }

    fn move_medium(&mut self, from: u16, to: u16) -> Result<()> {
        let robot = self.ranges.get(&ElementKind::Robot).map_or(0, |&(first, _)| first);
        let command = commands::move_medium(robot, from, to);
        self.device.persist(PATIENCE, |device| device.insist(&command, Data::None), is_busy)?;
        Ok(())
    }
}
