//! Cleaning a drive that asks for it. Cleaning wears the head, so it is never done otherwise.

use tapestead_common::Chain;
use tapestead_common::alert::Blames;
use tapestead_common::wire::{EventKind, Notice, RobotTask};

use super::{Hands, Station};

impl Station {
    /// For an empty drive. If it cannot be done, the operator is asked to do it.
    pub(super) fn clean(&mut self) -> Option<Notice> {
        let result = self.try_to_clean();
        self.sign.ask(
            result
                .as_ref()
                .err()
                .map(|reason| format!("drive {} asks for cleaning, and {reason}", self.name)),
        );
        Some(Notice {
            kind: EventKind::DriveCleaned,
            message: format!("drive {} was cleaned {}", self.name, result.ok()?),
        })
    }

    fn try_to_clean(&mut self) -> Result<String, String> {
        let Hands::Robot(robot) = self.around.hands.clone() else {
            return Err("has no robot to bring the cartridge".into());
        };
        // A library that cleans by itself does so as soon as the drive is empty.
        std::thread::sleep(self.around.linger);
        if self.drive.wait_until_still() {
            return Ok("by its library".into());
        }
        if !self.around.clean {
            return Err("its library has not done it".into());
        }
        let fetched = robot.perform(&RobotTask::FetchCleaner {
            drive: self.bay.clone(),
            spent: self.spent_cleaners.clone(),
        });
        let cleaned = fetched.is_ok() && self.drive.wait_for_cleaning();
        self.empty();
        let cleaner = fetched
            .map_err(|error| Chain(&error).to_string())?
            .pop()
            .ok_or("no cartridge was moved")?;
        match self.drive.take_alerts().into_iter().find(|alert| alert.blames() == Blames::Cleaner) {
            Some(alert) => {
                self.spent_cleaners.push(cleaner.clone());
                Err(format!("{cleaner} gave {alert}"))
            }
            None if cleaned => Ok(format!("with {cleaner}")),
            None => Err(format!("did not take {cleaner}")),
        }
    }
}
