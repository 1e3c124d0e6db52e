//! The bounded queues of changes for one peer. A name waits once, in its most urgent class.

use std::time::Duration;

use tapestead_common::Time;
use tapestead_common::units::show_count;
use tapestead_common::wire::{Backlog, JobClass};

const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5 * 60);

/// Of each class, in their order.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Depths(pub [u64; 3]);

/// The class in which a name waits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queued {
    In(JobClass),
    NoRoom,
}

impl Depths {
    /// For a name that waits in `present`, if at all. One that waits is never dropped.
    pub fn admit(&mut self, class: JobClass, present: Option<JobClass>, limit: u64) -> Queued {
        let has_room = self.0[class as usize] < limit;
        match present {
            Some(present) if present <= class || !has_room => return Queued::In(present),
            Some(present) => self.remove(present),
            None if !has_room => return Queued::NoRoom,
            None => {}
        }
        self.0[class as usize] += 1;
        Queued::In(class)
    }

    pub fn remove(&mut self, class: JobClass) {
        self.0[class as usize] = self.0[class as usize].saturating_sub(1);
    }
}

/// Why a change comes back from its receiver.
#[derive(Debug, Clone, Copy)]
pub enum Setback {
    /// For its bytes, since it was queued.
    Waiting(Time),
    /// So many times.
    Failed(u32),
}

impl Setback {
    /// From so many failures on, nobody should wait for a change.
    pub const STUCK_AFTER: u32 = 5;

    pub fn retry_at(self, now: Time) -> Time {
        let pause = match self {
            Self::Waiting(since) => now.since(since) / 8,
            Self::Failed(times) => SHORTEST_PAUSE.saturating_mul(2_u32.saturating_pow(times) / 2),
        };
        now.plus(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
    }

    /// A pause that ends later began before the clock was put back.
    pub fn horizon(now: Time) -> Time {
        now.plus(2 * LONGEST_PAUSE)
    }
}

/// Which changes a peer is known to have been sent.
#[derive(Debug, Clone, Copy)]
pub struct Told {
    /// Every one from then on was queued.
    pub steady_since: Option<Time>,
    /// A whole full-sync began then.
    pub whole_before: Option<Time>,
}

impl Told {
    pub fn covers(self, changed_at: Time) -> bool {
        self.steady_since.is_some_and(|it| it < changed_at) || self.whole_before > Some(changed_at)
    }
}

/// Whether the repairs that were queued `ago`, and all that was ahead of them, have been confirmed.
pub fn has_drained(backlog: &Backlog, ago: Duration) -> bool {
    let queues = [JobClass::Realtime, JobClass::Repair].map(|class| backlog.queue(class));
    queues.iter().all(|it| it.depth == 0 || Duration::from_millis(it.lag_ms) < ago)
}

/// Why the repairs in a backlog cannot be expected to arrive.
pub fn halt(backlog: &Backlog) -> Option<String> {
    let is_stuck = backlog.stuck >= backlog.queue(JobClass::Repair).depth.max(1);
    let stuck = backlog.obstacle.as_ref().filter(|_| is_stuck);
    backlog.paused.clone().or(stuck
        .map(|it| format!("{} cannot be sent, such as {it}", show_count(backlog.stuck, "change"))))
}

#[cfg(test)]
mod tests {
    use JobClass::{Bulk, Realtime, Repair};

    use super::*;

    #[test]
    fn each_class_has_its_own_bound_and_a_name_only_moves_up() {
        let mut depths = Depths::default();
        let steps = [
            (Bulk, None, Queued::In(Bulk)),
            (Bulk, None, Queued::NoRoom),
            (Repair, Some(Bulk), Queued::In(Repair)),
            (Bulk, Some(Repair), Queued::In(Repair)),
            (Realtime, None, Queued::In(Realtime)),
            (Realtime, Some(Repair), Queued::In(Repair)),
        ];
        for (class, present, queued) in steps {
            assert_eq!(depths.admit(class, present, 1), queued);
        }
        assert_eq!(depths, Depths([1, 1, 0]));
    }
}
