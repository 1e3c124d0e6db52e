//! When the catalogue is next backed up, and by whom.

use std::time::Duration;

use tapestead_common::Time;

/// How long a coordinator that has died in mid-backup keeps the others from making one.
const HOLD: Duration = Duration::from_secs(60 * 60);
const PAUSE: Duration = Duration::from_secs(60);
/// A failure is no longer told once no coordinator has tried for this long.
const GIVEN_UP: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BackupClock {
    pub made_at: Option<Time>,
    /// The end of a pause after a failure, or of a coordinator's hold.
    pub not_before: Option<Time>,
}

/// A time that is further ahead than any coordinator sets it comes from a clock that was wrong.
impl BackupClock {
    pub fn is_due(self, now: Time, every: Duration) -> bool {
        self.made_at.is_none_or(|at| now.since(at) >= every || at.since(now) > HOLD)
    }

    pub fn is_free(self, now: Time) -> bool {
        self.not_before.is_none_or(|at| at <= now || at.since(now) > 2 * HOLD)
    }

    pub fn is_being_tried(self, now: Time) -> bool {
        self.not_before.is_some_and(|at| now.since(at) < GIVEN_UP)
    }

    pub fn end_of_hold(now: Time, every: Duration) -> Time {
        now.plus(every.clamp(PAUSE, HOLD))
    }

    pub fn end_of_pause(now: Time, every: Duration) -> Time {
        now.plus(every.min(PAUSE))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_that_was_far_ahead_does_not_stop_the_backups() {
        let (now, day) = (Time::from_millis(1 << 40), 24 * HOLD);
        let clock = |at| BackupClock { made_at: Some(at), not_before: Some(at) };
        let verdicts = |at| (clock(at).is_due(now, day), clock(at).is_free(now));
        assert_eq!(verdicts(now.minus(day)), (true, true));
        assert_eq!(verdicts(now.minus(HOLD)), (false, true));
        assert_eq!(verdicts(BackupClock::end_of_hold(now, day)), (false, false));
        assert_eq!(verdicts(now.plus(365 * day)), (true, true));
        assert!(clock(now.minus(HOLD)).is_being_tried(now));
        assert!(!clock(now.minus(2 * day)).is_being_tried(now));
    }
}
