//! How often a peer is asked for changes, and for which.

use std::time::Duration;

use tapestead_common::wire::JobClass;

/// What came of asking.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Pulled {
    Something,
    Nothing,
    Failure,
}

#[derive(Debug, Default)]
pub struct PullPace {
    last: Option<Pulled>,
    repeats: u32,
}

impl PullPace {
    /// A little for a peer that is idle, and a lot for one that fails.
    pub fn pause(&mut self, pulled: Pulled) -> Duration {
        let is_repeat = self.last.replace(pulled) == Some(pulled);
        self.repeats = if is_repeat { self.repeats.saturating_add(1) } else { 0 };
        let (first_ms, longest_ms): (u64, u64) = match pulled {
            Pulled::Something => (0, 0),
            Pulled::Nothing => (2, 100),
            Pulled::Failure => (250, 60_000),
        };
        Duration::from_millis(
            first_ms.saturating_mul(2_u64.saturating_pow(self.repeats)).min(longest_ms),
        )
    }
}

/// The least urgent class of which one more batch may come. Batches never take the room of a more
/// urgent one.
pub fn room_for(on_their_way: &[JobClass], workers: u32) -> Option<JobClass> {
    let ahead = |class: &JobClass| on_their_way.iter().filter(|it| *it <= class).count();
    JobClass::ALL.iter().copied().rev().find(|class| ahead(class) < workers as usize)
}

#[cfg(test)]
mod tests {
    use JobClass::{Bulk, Realtime, Repair};

    use super::*;

    #[test]
    fn a_backlog_leaves_room_for_what_is_more_urgent() {
        assert_eq!(room_for(&[Bulk], 2), Some(Bulk));
        assert_eq!(room_for(&[Bulk, Bulk], 2), Some(Repair));
        assert_eq!(room_for(&[Bulk, Bulk, Repair, Realtime], 2), Some(Realtime));
        assert_eq!(room_for(&[Realtime, Realtime], 2), None);
    }

    #[test]
    fn an_idle_peer_is_asked_far_more_often_than_a_failing_one() {
        let mut pace = PullPace::default();
        let mut at_length =
            |pulled| (0..100).map(|_| pace.pause(pulled)).max().unwrap().as_millis();
        assert_eq!(
            [Pulled::Nothing, Pulled::Failure, Pulled::Something].map(&mut at_length),
            [100, 60_000, 0]
        );
        assert_eq!(pace.pause(Pulled::Failure).as_millis(), 250);
    }
}
