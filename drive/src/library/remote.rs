//! The robot of a library that another host owns. Its moves go there through the coordinator.

use std::sync::Arc;

use tapestead_common::limits::LONG_POLL_MS;
use tapestead_common::link::Coordinator;
use tapestead_common::session::insist;
use tapestead_common::wire::{MoveRequest, OutcomeRequest, RobotTask};
use tapestead_common::worker::Flag;
use tapestead_common::{Barcode, DaemonName};

use super::{Robot, RobotError};

pub(crate) struct RemoteRobot {
    pub library: DaemonName,
    pub coordinator: Arc<dyn Coordinator>,
    pub stop: Flag,
}

impl Robot for RemoteRobot {
    fn perform(&self, task: &RobotTask) -> Result<Vec<Barcode>, RobotError> {
        let request = MoveRequest { library: self.library.clone(), task: task.clone() };
        let id =
            insist("asking for a move", &self.stop, || self.coordinator.request_move(&request))?;
        let request = OutcomeRequest { id, wait_ms: LONG_POLL_MS };
        loop {
            if let Some(outcome) = insist("waiting for a move", &self.stop, || {
                self.coordinator.move_outcome(&request)
            })? {
                return outcome
                    .error
                    .map_or(Ok(outcome.barcodes), |reason| Err(RobotError::Owner(reason)));
            }
        }
    }
}
