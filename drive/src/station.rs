//! One drive and the thread that owns it: ask for a mount, carry it out, put the tape back.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tapestead_common::limits::LONG_POLL;
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::session::{Session, insist};
use tapestead_common::wire::{DriveStatus, Ending, MountEnd, MountOrder, MountRequest};
use tapestead_common::worker::{Pace, lock};
use tapestead_common::{Barcode, Chain, DriveName};

use crate::library::Robot;
use crate::mount::{self, Mount, MountError};
use crate::tape_drive::TapeDrive;

/// A drive that fails with this many different tapes in a row is itself to blame.
const FAILED_TAPES: usize = 3;
/// How long such a drive takes no tapes.
const REST: Duration = Duration::from_secs(10 * 60);
/// How often a tape that will not come out is tried again.
const EJECT_AGAIN: Duration = Duration::from_secs(30);

/// What other threads may know of a station.
pub(crate) struct Sign {
    name: DriveName,
    fault: Mutex<Option<String>>,
    /// Held for the length of a mount.
    busy: Mutex<()>,
}

impl Sign {
    pub(crate) fn status(&self) -> DriveStatus {
        DriveStatus { name: self.name.clone(), fault: lock(&self.fault).clone() }
    }

    /// Once the daemon is to stop, no mount starts after this has returned.
    pub(crate) fn wait_until_idle(&self) {
        drop(lock(&self.busy));
    }
}

pub(crate) struct Station {
    pub sign: Arc<Sign>,
    drive: TapeDrive,
    address: u16,
    robot: Arc<dyn Robot>,
    /// Whether a tape may be in the drive, though no mount is under way.
    occupied: bool,
    /// To be reported once the tape is back in its slot.
    unreported: Option<MountEnd>,
    failed_tapes: BTreeSet<Barcode>,
}

impl Station {
    /// Empties the drive of whatever a crash has left in it.
    pub(crate) fn new(
        name: DriveName,
        drive: TapeDrive,
        address: u16,
        robot: Arc<dyn Robot>,
    ) -> Self {
        let sign = Arc::new(Sign { name, fault: Mutex::default(), busy: Mutex::default() });
        let mut station = Self {
            sign,
            drive,
            address,
            robot,
            occupied: true,
            unreported: None,
            failed_tapes: BTreeSet::new(),
        };
        station.empty();
        station
    }

    fn set_fault(&self, fault: Option<String>) {
        if let Some(fault) =
            fault.as_ref().filter(|&new| lock(&self.sign.fault).as_ref() != Some(new))
        {
            tracing::error!("drive {} is down: {fault}", self.sign.name);
        }
        *lock(&self.sign.fault) = fault;
    }

    fn empty(&mut self) {
        // The robot may succeed where the drive has failed to say that it ejected.
        let unloaded = self.drive.unload();
        let result = self
            .robot
            .put_back(self.address)
            .map_err(|error| unloaded.map_or_else(MountError::from, |()| error.into()));
        self.occupied = result.is_err();
        self.set_fault(
            result.err().map(|error| format!("its tape cannot be put back: {}", Chain(&error))),
        );
    }

    pub(crate) fn round(
        &mut self,
        session: &Session,
        agents: &dyn Agents,
        linger: Duration,
    ) -> Result<Pace, LinkError> {
        let mut order = None;
        if !self.occupied && self.unreported.is_none() {
            self.set_fault(None);
            let request = MountRequest {
                session: session.id,
                drive: self.sign.name.clone(),
                wait_ms: LONG_POLL.as_millis() as u32,
            };
            order = session.coordinator.mount(&request)?;
        }
        let sign = self.sign.clone();
        let _busy = lock(&sign.busy);
        if session.stop.is_raised() {
            return Ok(Pace::Never);
        }
        if let Some(order) = &order {
            self.mount(Mount { order, session, agents, linger });
        }
        if self.occupied {
            self.empty();
        }
        if self.occupied {
            return Ok(Pace::After(EJECT_AGAIN));
        }
        let Some(end) = self.unreported.take() else { return Ok(Pace::Now) };
        insist("ending a mount", &session.stop, || session.coordinator.mount_end(&end))?;
        if self.failed_tapes.len() < FAILED_TAPES {
            return Ok(Pace::Now);
        }
        self.failed_tapes.clear();
        self.set_fault(Some(format!(
            "it failed with {FAILED_TAPES} tapes in a row, last: {}",
            end.reason.unwrap_or_default()
        )));
        Ok(Pace::After(REST))
    }

    fn mount(&mut self, mount: Mount<'_>) {
        let MountOrder { barcode, purpose, .. } = mount.order;
        tracing::debug!("drive {} takes {barcode} to {purpose}", self.sign.name);
        self.occupied = true;
        let result = self
            .robot
            .fetch(barcode, self.address)
            .map_err(MountError::from)
            .and_then(|()| mount.run(&mut self.drive));
        if let Err(error) = &result {
            tracing::warn!(
                "cannot {purpose} tape {barcode} in drive {}: {}",
                self.sign.name,
                Chain(error)
            );
        }
        match &result {
            Err(MountError::Tape(error)) if !error.is_about_the_cartridge() => {
                self.failed_tapes.extend([barcode.clone()]);
            }
            Ok(_) => self.failed_tapes.clear(),
            Err(_) => {}
        }
        let (ending, reason): (Ending, _) = mount::ending(&result);
        self.unreported = Some(MountEnd { mount: mount.order.mount, ending, reason });
    }
}
