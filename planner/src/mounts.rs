//! Which tape an empty drive takes next.

use std::collections::BTreeMap;
use std::time::Duration;

use tapestead_common::wire::{JobClass, Purpose, TapeState};
use tapestead_common::{TapeId, Time};

use crate::{Drive, Tape, Topology};

/// So much work keeps a drive busy for minutes, and pays for a mount without waiting for more.
const WORTH_A_MOUNT_BYTES: u64 = 50_000_000_000;

/// Jobs that are ready and could share a mount.
#[derive(Debug, Clone, Copy)]
pub struct Queue {
    /// Of the most urgent job.
    pub class: JobClass,
    pub oldest: Time,
    pub bytes: u64,
    pub smallest_bytes: u64,
}

#[derive(Debug, Clone, Default)]
pub struct MountQueues {
    pub recalls: BTreeMap<TapeId, Queue>,
    /// For the drive's site.
    pub archives: Option<Queue>,
}

/// Labels come first, as an operator is waiting. Then the most urgent queue that is ripe, and of
/// two alike the older. A queue is ripe when it is large or has waited for `wait`, and at once
/// when a reader waits for it.
pub fn choose_mount(
    drive: &Drive,
    queues: &MountQueues,
    wait: Duration,
    topology: &Topology,
) -> Option<(TapeId, Purpose)> {
    let mounts = || topology.drives.iter().filter_map(|it| it.mount.map(|mount| (it.site, mount)));
    let free = |tape: &&Tape| !tape.is_resting(topology.now) && !topology.is_mounted(tape.id);
    let tapes = |purpose| {
        topology.tapes.values().filter(free).filter(move |tape| drive.can_use(tape, purpose))
    };
    if topology.drive_obstacle(drive).is_some() {
        return None;
    }
    if let Some(tape) = tapes(Purpose::Label).find(|tape| tape.state == TapeState::Labelling) {
        return Some((tape.id, Purpose::Label));
    }

    let ripe = |queue: &Queue| {
        queue.bytes >= WORTH_A_MOUNT_BYTES || topology.now.since(queue.oldest) >= wait
    };
    let reads = tapes(Purpose::Read).filter_map(|tape| {
        let queue =
            queues.recalls.get(&tape.id).filter(|it| it.class == JobClass::Realtime || ripe(it))?;
        Some((queue.class, Purpose::Read, queue.oldest, tape.id))
    });
    let writers =
        mounts().filter(|&(site, (_, purpose))| (site, purpose) == (drive.site, Purpose::Write));
    let needs_a_drive = |queue: &Queue| queue.bytes >= WORTH_A_MOUNT_BYTES * writers.count() as u64;
    let write = queues.archives.filter(ripe).filter(needs_a_drive).and_then(|queue| {
        // Filling one tape before the next is begun keeps the others free to leave the library.
        let fitting = tapes(Purpose::Write).filter(|tape| tape.takes(queue.smallest_bytes));
        let tape = fitting.min_by_key(|tape| (tape.failures, tape.room_bytes, &tape.barcode))?;
        Some((queue.class, Purpose::Write, queue.oldest, tape.id))
    });
    reads.chain(write).min().map(|(_, purpose, _, tape)| (tape, purpose))
}

/// Whether a tape is done with: nothing that waits fits, and little room would be given up.
pub fn is_spent(tape: &Tape, waiting: &Queue) -> bool {
    let little = tape.size_bytes().is_some_and(|capacity| tape.room_bytes < capacity / 4);
    tape.state == TapeState::Active && little && !tape.takes(waiting.smallest_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::*;

    const WAIT: Duration = Duration::from_secs(60);

    fn queue(class: JobClass, age_seconds: i64, bytes: u64) -> Queue {
        Queue {
            class,
            oldest: Time::from_millis(now().millis() - age_seconds * 1000),
            bytes,
            smallest_bytes: GIB,
        }
    }

    fn choose(
        topology: &Topology,
        recall: Option<Queue>,
        archives: Option<Queue>,
    ) -> Option<(TapeId, Purpose)> {
        let recalls = recall.map(|queue| (TAPE2, queue)).into_iter().collect();
        choose_mount(&topology.drives[0], &MountQueues { recalls, archives }, WAIT, topology)
    }

    #[test]
    fn a_small_queue_waits_unless_a_reader_does() {
        let write = |queue| choose(&topology(), None, Some(queue));
        assert_eq!(write(queue(JobClass::Realtime, 59, GIB)), None);
        assert_eq!(write(queue(JobClass::Bulk, 60, GIB)), Some((TAPE1, Purpose::Write)));
        assert_eq!(write(queue(JobClass::Bulk, 0, 100 * GIB)), Some((TAPE1, Purpose::Write)));

        let ripe = Some(queue(JobClass::Realtime, 99, GIB));
        let read = |class| choose(&topology(), Some(queue(class, 0, 1)), ripe);
        assert_eq!(read(JobClass::Realtime), Some((TAPE2, Purpose::Read)));
        assert_eq!(read(JobClass::Bulk), Some((TAPE1, Purpose::Write)));
    }

    #[test]
    fn a_mounted_tape_is_not_offered_and_a_second_writer_needs_much_work() {
        let mut topology = topology();
        topology.drives[1].mount = Some((TAPE1, Purpose::Write));
        assert_eq!(choose(&topology, None, Some(queue(JobClass::Bulk, 99, GIB))), None);
        let large = Some(queue(JobClass::Bulk, 99, 100 * GIB));
        assert_eq!(choose(&topology, None, large), Some((TAPE2, Purpose::Write)));
    }

    #[test]
    fn the_fullest_tape_that_has_room_is_written_and_an_unlabelled_one_never() {
        let write = |room_bytes, first| {
            let mut topology = topology();
            topology.tapes.get_mut(&TAPE2).unwrap().room_bytes = room_bytes;
            topology.tapes.get_mut(&TAPE1).unwrap().state = first;
            choose(&topology, None, Some(queue(JobClass::Bulk, 99, GIB))).map(|(tape, _)| tape)
        };
        assert_eq!(write(2 * GIB, TapeState::Active), Some(TAPE2));
        assert_eq!(write(GIB, TapeState::Active), Some(TAPE1));
        assert_eq!(write(GIB, TapeState::Unlabelled), None);
    }

    #[test]
    fn one_huge_file_does_not_make_a_roomy_tape_full() {
        let spent = |room_bytes, smallest_bytes| {
            let tape = Tape { room_bytes, ..topology().tapes[&TAPE1].clone() };
            is_spent(&tape, &Queue { smallest_bytes, ..queue(JobClass::Bulk, 0, 0) })
        };
        assert!(spent(GIB, 2 * GIB) && !spent(GIB, 1) && !spent(5 * GIB, 6 * GIB));
    }
}
