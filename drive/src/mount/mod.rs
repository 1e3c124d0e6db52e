//! One stay of a tape in a drive, from the order to the report that it is back in its slot.

mod bundles;
mod label;
mod read;
mod write;

use std::time::Duration;

use tapestead_common::Chain;
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::session::{Session, insist};
use tapestead_common::wire::{
    Ending, MountClaim, MountClaimRequest, MountOrder, MountReport, Purpose,
};

use crate::library::ChangerError;
use crate::tape_drive::{TapeDrive, TapeError};

#[derive(Debug, thiserror::Error)]
pub(crate) enum MountError {
    #[error(transparent)]
    Tape(#[from] TapeError),
    #[error(transparent)]
    Robot(#[from] ChangerError),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    /// The tape is not what the catalogue expects.
    #[error("{0}")]
    Mismatch(String),
}

type Result<T> = std::result::Result<T, MountError>;

/// How a mount ended, and why.
pub(crate) fn ending(result: &Result<Ending>) -> (Ending, Option<String>) {
    match result {
        Ok(ending) => (*ending, None),
        // Neither tape nor drive had any part in it.
        Err(MountError::Coordinator(_)) => (Ending::Done, None),
        Err(MountError::Mismatch(reason)) => (Ending::Mismatch, Some(reason.clone())),
        Err(error) => (Ending::Failed, Some(Chain(error).to_string())),
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Mount<'a> {
    pub order: &'a MountOrder,
    pub session: &'a Session,
    pub agents: &'a dyn Agents,
    /// How long the tape stays in the drive with nothing to do.
    pub linger: Duration,
}

impl Mount<'_> {
    /// Does the work that the tape in `drive` was fetched for.
    pub(crate) fn run(self, drive: &mut TapeDrive) -> Result<Ending> {
        drive.load()?;
        match self.order.purpose {
            Purpose::Label => self.label(drive),
            Purpose::Read => self.recall(drive),
            Purpose::Write => self.archive(drive),
        }
    }

    fn claim(self, room_bytes: u64, wait: Duration) -> Result<Option<MountClaim>> {
        if self.session.stop.is_raised() {
            return Ok(None);
        }
        let wait_ms = wait.as_millis().try_into().unwrap_or(u32::MAX);
        let request = MountClaimRequest { mount: self.order.mount, room_bytes, wait_ms };
        Ok(insist("asking for jobs", &self.session.stop, || {
            self.session.coordinator.mount_claim(&request)
        })?)
    }

    fn empty_report(self) -> MountReport {
        MountReport {
            mount: self.order.mount,
            lease: None,
            flushed: None,
            bundles: Vec::new(),
            failed: Vec::new(),
        }
    }

    fn report(self, report: &MountReport) -> Result<()> {
        if let Some(first) = report.failed.first() {
            tracing::warn!(
                "{} jobs on {} failed, the first because: {}",
                report.failed.len(),
                self.order.barcode,
                first.reason
            );
        }
        Ok(insist("reporting on a tape", &self.session.stop, || {
            self.session.coordinator.mount_report(report)
        })?)
    }
}
