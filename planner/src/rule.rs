//! How a rule is doing, and when one that is stuck gets another try.

use std::time::Duration;

use tapestead_common::Time;
use tapestead_common::wire::{RuleLocks, RuleState};

use crate::look_again;

const SUSPEND_AFTER: Duration = Duration::from_secs(14 * 24 * 60 * 60);
/// How long a rule is stuck before a site whose transfers fail is given up for another.
pub(crate) const PATIENCE_WITH_FAILURES: Duration = Duration::from_secs(2);
/// Likewise for a site that is offline. A restart must not scatter a dataset.
pub(crate) const PATIENCE_WITH_OUTAGES: Duration = Duration::from_secs(60);

/// A rule that the judge has found stuck.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Repair {
    pub stuck_since: Time,
    /// Absent once it is suspended.
    pub due: Option<Time>,
}

/// What follows a try, or the first sight of trouble.
pub fn next_repair(stuck_since: Option<Time>, now: Time) -> Repair {
    let stuck_since = stuck_since.unwrap_or(now);
    let due = look_again(stuck_since, now).max(stuck_since.plus(PATIENCE_WITH_FAILURES));
    Repair { stuck_since, due: (now.since(stuck_since) < SUSPEND_AFTER).then_some(due) }
}

pub struct RuleProgress<'a> {
    /// Whether some files have yet to get their locks.
    pub applying: bool,
    /// Why some file has fewer locks than the rule asks for.
    pub shortfall: Option<String>,
    pub locks: &'a [RuleLocks],
    /// Why some lock is stuck, or why a site that it waits for cannot work.
    pub obstacle: Option<String>,
    pub stuck_for: Duration,
}

impl RuleProgress<'_> {
    /// The state, and why if it is stuck or suspended.
    pub fn judge(self) -> (RuleState, Option<String>) {
        let open = self.locks.iter().any(|at| at.replicating + at.stuck > 0);
        let reason = self.shortfall.or(self.obstacle.filter(|_| open));
        let state = match reason {
            Some(_) if self.stuck_for >= SUSPEND_AFTER => RuleState::Suspended,
            Some(_) => RuleState::Stuck,
            None if open || self.applying => RuleState::Replicating,
            None => RuleState::Ok,
        };
        (state, reason)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::*;

    #[test]
    fn a_rule_is_ok_only_when_every_file_has_every_lock_and_each_is_ok() {
        let state = |applying, short: bool, replicating, obstacle: bool| {
            let site = "disk1".parse().unwrap();
            let locks = &[RuleLocks {
                site,
                ok: 5,
                replicating,
                stuck: 0,
                leaving: 0,
                bytes: 0,
                bytes_ok: 0,
            }];
            let (shortfall, obstacle) = (short.then(String::new), obstacle.then(String::new));
            RuleProgress { applying, shortfall, locks, obstacle, stuck_for: Duration::ZERO }
                .judge()
                .0
        };
        assert_eq!(state(false, false, 0, false), RuleState::Ok);
        assert_eq!(state(true, false, 0, false), RuleState::Replicating);
        assert_eq!(state(false, false, 1, false), RuleState::Replicating);
        assert_eq!(state(false, false, 1, true), RuleState::Stuck);
        assert_eq!(state(false, true, 0, false), RuleState::Stuck);
    }

    #[test]
    fn repairs_come_ever_more_rarely_and_end_after_two_weeks() {
        let tries = std::iter::successors(Some(now()), |&time| next_repair(Some(now()), time).due);
        let seconds: Vec<_> = tries.map(|time| time.since(now()).as_secs()).collect();
        assert_eq!(seconds[..5], [0, 2, 4, 8, 16]);
        assert!(seconds.windows(2).all(|pair| pair[1] - pair[0] <= 3600));
        assert_eq!(seconds.last().unwrap() / 3600, 14 * 24);
    }
}
