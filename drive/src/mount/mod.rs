//! One stay of a tape in a drive, from the order to the report that it is back in its slot.

mod batches;
mod bundles;
mod feed;
mod label;
mod read;
mod scan;
mod tail;
mod write;

use std::sync::{Arc, Mutex};
use std::time::Duration;

pub(crate) use bundles::{BundleReader, pass_filemark};
pub(crate) use feed::Buffering;
pub(crate) use label::read_beginning;

use tapestead_common::Chain;
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::session::{Session, insist};
use tapestead_common::wire::{
    Ending, MountClaim, MountClaimRequest, MountOrder, MountReport, Notice, Purpose,
};

use crate::keys::{KeyError, KeySource};
use crate::library::RobotError;
use crate::tape_drive::{Intent, TapeDrive, TapeError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum MountError {
    #[error(transparent)]
    Tape(#[from] TapeError),
    #[error(transparent)]
    Robot(#[from] RobotError),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    /// The tape is not what the catalogue expects.
    #[error("{0}")]
    Mismatch(String),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("{0}")]
    Refused(String),
}

type Result<T> = std::result::Result<T, MountError>;

/// How a mount ended, and why.
pub(crate) fn ending(result: &Result<Ending>) -> (Ending, Option<String>) {
    let error = match result {
        Ok(ending) => return (*ending, None),
        // Neither tape nor drive had any part in it.
        Err(MountError::Coordinator(_)) => return (Ending::Done, None),
        Err(error) => error,
    };
    let ending = match error {
        MountError::Mismatch(_) | MountError::Tape(TapeError::Misplaced { .. }) => Ending::Mismatch,
        MountError::Tape(error) if error.is_write_error() => Ending::WriteError,
        MountError::Tape(error) if !error.is_refusal() => Ending::Failed,
        _ => Ending::Refused,
    };
    (ending, Some(Chain(error).to_string()))
}

#[derive(Clone, Copy)]
pub(crate) struct Mount<'a> {
    pub order: &'a MountOrder,
    pub session: &'a Session,
    pub agents: &'a Arc<dyn Agents>,
    pub buffering: Buffering,
    /// How long the tape stays in the drive with nothing to do.
    pub linger: Duration,
    pub keys: &'a [KeySource],
    /// What is to go among the events when the mount ends.
    pub notices: &'a Mutex<Vec<Notice>>,
}

impl Mount<'_> {
    /// Does the work that the tape in `drive` was fetched for.
    pub(crate) fn run(self, drive: &mut TapeDrive) -> Result<Ending> {
        drive.load(if self.order.purpose == Purpose::Write {
            Intent::Append
        } else {
            Intent::Plain
        })?;
        match self.order.purpose {
            Purpose::Label => self.label(drive),
            Purpose::Read if self.order.scan => self.scan(drive),
            Purpose::Read => self.recall(drive),
            Purpose::Write => self.archive(drive),
        }
    }

    fn claim(
        self,
        room_bytes: u64,
        notes_after: Option<i64>,
        wait: Duration,
    ) -> Result<Option<MountClaim>> {
        if self.session.stop.is_raised() {
            return Ok(None);
        }
        let wait_ms = wait.as_millis().try_into().unwrap_or(u32::MAX);
        let request =
            MountClaimRequest { mount: self.order.mount, room_bytes, notes_after, wait_ms };
        Ok(insist("asking for jobs", &self.session.stop, || {
            self.session.coordinator.mount_claim(&request)
        })?)
    }

    fn empty_report(self) -> MountReport {
        MountReport::new(self.order.mount, None)
    }

    fn report(self, report: &MountReport) -> Result<()> {
        self.session.log_report(report.lease, &report.failed, self.order.barcode.as_str());
        Ok(insist("reporting on a tape", &self.session.stop, || {
            self.session.coordinator.mount_report(report)
        })?)
    }
}
