//! A medium changer. It is asked what is where before every move, so nothing here goes stale.

use std::collections::BTreeMap;
use std::time::Duration;

use tapestead_common::Barcode;
use tapestead_common::link::LinkError;
use tapestead_common::wire::{Bay, ElementKind, RobotTask};

use super::pairing::{address_of, discover};
use crate::scsi::elements::{self, Detail, Element};
use crate::scsi::inquiry::{CHANGER, Identity};
use crate::scsi::{Bus, Data, Device, Key, ScsiError, commands, if_supported, mode};

const ELEMENTS_PER_PAGE: u16 = 500;
/// How long a library may be busy, as with a scan after its door was shut.
const PATIENCE: Duration = Duration::from_secs(30 * 60);
/// How long after its drive has answered a tape may still be on its way out.
const EJECT: Duration = Duration::from_secs(60);
const EJECT_POLL: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub(crate) enum RobotError {
    #[error("the changer failed")]
    Scsi(#[from] ScsiError),
    #[error("it is a {0}, which is not a changer; `lsscsi -g` shows a changer as mediumx")]
    NotAChanger(String),
    #[error("the changer lists {listed} of its {count} elements of type {kind}")]
    Incomplete { kind: ElementKind, listed: usize, count: u16 },
    #[error("no slot of the library holds {0}")]
    Missing(Barcode),
    #[error("the library has no free slot")]
    NoFreeSlot,
    #[error("no mail slot is free; take out what is in them")]
    NoFreeMailSlot,
    #[error("the library has no cleaning cartridge that is not used up")]
    NoCleaner,
    #[error("the changer does not say where drive {0} is; give its [[drive]] an element address")]
    UnknownDrive(String),
    #[error("{0}")]
    Owner(String),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
}

type Result<T> = std::result::Result<T, RobotError>;

pub(crate) struct Changer {
    device: Device,
    identity: Identity,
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

/// A magazine that is out shows as empty slots that cannot be reached. Some libraries never say
/// that anything can be.
fn is_free(element: &Element, all: &[Element]) -> bool {
    !element.full
        && (element.accessible || !all.iter().any(|it| it.kind == element.kind && it.accessible))
}

impl Changer {
    pub(crate) fn new(mut device: Device) -> Result<Self> {
        let identity = device.identify()?;
        if identity.kind != CHANGER {
            return Err(RobotError::NotAChanger(format!(
                "{} {}",
                identity.vendor, identity.product
            )));
        }
        let mut changer =
            Self { device, identity, ranges: BTreeMap::new(), homes: BTreeMap::new() };
        changer.read_ranges().map(|()| changer)
    }

    /// A changer is often a unit of one of its drives, and gets another device number with it.
    pub(super) fn find_again_if_cut_off(&mut self, bus: &dyn Bus) {
        let found = self
            .device
            .is_cut_off()
            .then(|| discover(bus, |identity| *identity == self.identity).ok()?.devices.pop());
        if let Some(attached) = found.flatten() {
            tracing::info!("the changer is back, as {}", attached.path);
            self.device = attached.device;
        }
    }

    fn read_ranges(&mut self) -> Result<()> {
        let mode = self.device.persist(
            PATIENCE,
            |device| device.mode(mode::ELEMENT_ADDRESSES),
            is_busy,
        )?;
        let range = |kind| Some((kind, elements::range(kind, &mode.as_ref()?.page)?));
        self.ranges = elements::KINDS
            .into_iter()
            .map(range)
            .collect::<Option<_>>()
            .ok_or(ScsiError::Malformed("MODE SENSE"))?;
        Ok(())
    }

    /// Every slot, mail slot and drive. If the door opens meanwhile, the count starts again.
    pub(crate) fn inventory(&mut self) -> Result<Vec<Element>> {
        let count = |changer: &mut Self| -> Result<Vec<Element>> {
            let kinds =
                elements::KINDS[1..].iter().map(|&kind| changer.elements(kind, Detail::Barcodes));
            Ok(kinds.collect::<Result<Vec<_>>>()?.concat())
        };
        let first = count(self);
        if self.device.take_disturbance().is_none() {
            return first;
        }
        // Magazines may have come or gone.
        self.read_ranges()?;
        count(self)
    }

    /// The drives, with identifiers where the library tells them.
    pub(crate) fn drives(&mut self) -> Result<Vec<Element>> {
        let identified = match self.elements(ElementKind::Drive, Detail::Identifiers) {
            Err(RobotError::Scsi(error)) => if_supported(Err(error))?,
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
            Err(RobotError::Incomplete { kind, listed: all.len(), count })
        } else {
            Ok(all)
        }
    }

    fn address(&mut self, bay: &Bay) -> Result<u16> {
        let address = if bay.address.is_some() {
            bay.address
        } else {
            address_of(&bay.serial, &self.drives()?)
        };
        address.ok_or_else(|| RobotError::UnknownDrive(bay.serial.clone()))
    }

    /// Returns the cartridges that it has moved.
    pub(crate) fn perform(&mut self, task: &RobotTask) -> Result<Vec<Barcode>> {
        let all = self.inventory()?;
        let of = |kind| all.iter().filter(move |element| element.kind == kind);
        let find = |barcode: &Barcode, or_at: &dyn Fn(&Element) -> bool| {
            let found = all.iter().find(|it| {
                it.barcode == barcode.as_str() && (it.kind == ElementKind::Slot || or_at(it))
            });
            found.ok_or_else(|| RobotError::Missing(barcode.clone()))
        };
        let moves: Vec<(&Element, u16)> = match task {
            RobotTask::Fetch { barcode, drive } => {
                let drive = self.address(drive)?;
                vec![(find(barcode, &|it| it.address == drive)?, drive)]
            }
            RobotTask::FetchCleaner { drive, spent } => {
                let fresh = |it: &&Element| {
                    it.barcode
                        .parse()
                        .is_ok_and(|it: Barcode| it.is_cleaning() && !spent.contains(&it))
                };
                vec![(
                    of(ElementKind::Slot).find(fresh).ok_or(RobotError::NoCleaner)?,
                    self.address(drive)?,
                )]
            }
            RobotTask::PutBack { drive } => {
                let drive = self.address(drive)?;
                let Some(full) = of(ElementKind::Drive).find(|it| it.address == drive && it.full)
                else {
                    return Ok(Vec::new());
                };
                let home = self.home(full).filter(|&home| {
                    of(ElementKind::Slot).any(|it| it.address == home && is_free(it, &all))
                });
                vec![(full, home.or(self.spare_slots(&all).next()).ok_or(RobotError::NoFreeSlot)?)]
            }
            RobotTask::Import => {
                let mut spare = self.spare_slots(&all);
                let waiting = of(ElementKind::MailSlot).filter(|it| it.full);
                waiting
                    .map(|it| Ok((it, spare.next().ok_or(RobotError::NoFreeSlot)?)))
                    .collect::<Result<_>>()?
            }
            RobotTask::Export { barcode } => {
                let tape = find(barcode, &|it| it.kind == ElementKind::MailSlot)?;
                let out = of(ElementKind::MailSlot)
                    .find(|it| it == &tape)
                    .or(of(ElementKind::MailSlot).find(|it| is_free(it, &all)));
                vec![(tape, out.ok_or(RobotError::NoFreeMailSlot)?.address)]
            }
        };
        moves
            .iter()
            .filter(|(from, to)| from.address != *to)
            .try_for_each(|&(from, to)| self.move_medium(from, to))?;
        Ok(moves.iter().filter_map(|(from, _)| from.barcode.parse().ok()).collect())
    }

    fn home(&self, drive: &Element) -> Option<u16> {
        self.homes
            .get(&drive.address)
            .copied()
            .or(drive.source)
            .filter(|_| drive.kind == ElementKind::Drive && drive.full)
    }

    /// The empty slots that no mounted tape will come back to.
    fn spare_slots<'a>(&self, all: &'a [Element]) -> impl Iterator<Item = u16> + use<'a> {
        let homes: Vec<_> = all.iter().filter_map(|element| self.home(element)).collect();
        all.iter()
            .filter(move |it| {
                it.kind == ElementKind::Slot && is_free(it, all) && !homes.contains(&it.address)
            })
            .map(|it| it.address)
    }

    /// After a failure the library is asked what has happened, and the move is sent again only if
    /// the tape is still in a drive that has yet to let go of it.
    fn move_medium(&mut self, from: &Element, to: u16) -> Result<()> {
        let robot = self.ranges.get(&ElementKind::Robot).map_or(0, |&(first, _)| first);
        let (command, mut waited) =
            (commands::move_medium(robot, from.address, to), Duration::ZERO);
        while let Err(error) =
            self.device.persist(PATIENCE, |device| device.insist(&command, Data::None), is_busy)
        {
            let all = self.inventory()?;
            let [source, target] = [from.address, to]
                .map(|address| all.iter().find(|it| it.address == address && it.full));
            match (source, target) {
                (None, Some(arrived))
                    if arrived.barcode == from.barcode || arrived.barcode.is_empty() =>
                {
                    break;
                }
                (Some(source), None)
                    if source.kind == ElementKind::Drive
                        && !(source.accessible && from.accessible)
                        && waited < EJECT =>
                {
                    self.device.pause(EJECT_POLL);
                    waited += EJECT_POLL;
                }
                _ => return Err(error.into()),
            }
        }
        self.homes.remove(&from.address);
        self.homes.insert(to, from.address);
        Ok(())
    }
}
