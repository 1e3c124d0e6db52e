//! The day of full-syncs with one peer: even slots, in an order that is shuffled each day.

use std::time::Duration;

use tapestead_common::wire::SyncSchedule;
use tapestead_common::{Time, Uid};

const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY_MS: i64 = 24 * 60 * 60 * 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum SlotKind {
    All,
    /// Only what has changed within so long.
    Last(Duration),
    Idle,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Slot {
    pub start: Time,
    pub kind: SlotKind,
}

/// The slot that `now` is in. Each pair of archives has its own offset, and within a pair one is
/// half a slot behind the other, so that coordinators take turns without asking each other.
pub fn slot_at(schedule: SyncSchedule, now: Time, ours: Uid, theirs: Uid) -> Option<Slot> {
    let kinds = [SlotKind::All, SlotKind::Last(24 * HOUR), SlotKind::Last(HOUR), SlotKind::Idle];
    let counted = kinds.into_iter().zip(schedule.slots());
    let mut day =
        Vec::from_iter(counted.flat_map(|(kind, count)| std::iter::repeat_n(kind, count as usize)));
    let (slots, pair) =
        (day.len() as i64, (u128::from_le_bytes(ours.0) ^ u128::from_le_bytes(theirs.0)) as u64);
    let length = DAY_MS.checked_div(slots)?;
    let offset = (pair % length as u64) as i64 + if ours < theirs { 0 } else { length / 2 };
    let (date, time) =
        ((now.millis() - offset).div_euclid(DAY_MS), (now.millis() - offset).rem_euclid(DAY_MS));
    let index = (time / length).min(slots - 1);
    fastrand::Rng::with_seed(pair.wrapping_add_signed(date)).shuffle(&mut day);
    let start = Time::from_millis(date * DAY_MS + index * length + offset);
    Some(Slot { start, kind: *day.get(index as usize)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: Uid = Uid([1; 16]);
    const OTHER: Uid = Uid([7; 16]);

    /// Those of a day of the pair, which begins within its first slot.
    fn day(date: i64, ours: Uid, theirs: Uid) -> Vec<Slot> {
        let at = |minute: i64| {
            let now = Time::from_millis(date * DAY_MS + minute * 60_000);
            slot_at("all=2,day=3,hour=13,idle=6".parse().unwrap(), now, ours, theirs).unwrap()
        };
        let mut slots = Vec::from_iter((0..26 * 60).map(at));
        slots.dedup();
        slots.into_iter().filter(|it| it.start.millis() >= date * DAY_MS).take(24).collect()
    }

    #[test]
    fn a_day_has_each_kind_as_often_as_asked_in_even_slots_and_another_order_than_the_next() {
        let kinds = |date| Vec::from_iter(day(date, ONE, OTHER).iter().map(|it| it.kind));
        let count = |kind| kinds(9).iter().filter(|it| **it == kind).count();
        let each = [SlotKind::All, SlotKind::Last(24 * HOUR), SlotKind::Last(HOUR), SlotKind::Idle];
        assert_eq!(each.map(count), [2, 3, 13, 6]);
        assert_ne!(kinds(9), kinds(10));
        assert!(day(9, ONE, OTHER).windows(2).all(|it| it[1].start.since(it[0].start) == HOUR));
        assert_eq!(slot_at("none".parse().unwrap(), Time::UNIX_EPOCH, ONE, OTHER), None);
    }

    #[test]
    fn two_peers_take_turns_and_another_pair_has_other_times() {
        let start = |ours, theirs| day(9, ours, theirs)[0].start.millis();
        assert_eq!((start(ONE, OTHER) - start(OTHER, ONE)).abs(), 30 * 60_000);
        assert_ne!(start(ONE, OTHER), start(ONE, Uid([9; 16])));
    }
}
