//! How long a drive would take over each command. docs/virtual-library.md has the figures' sources.
//!
//! Times are in seconds. A cartridge of any size has all the wraps of a real one, and their length.

use serde::Serialize;

pub(super) const ROBOT: f64 = 10.0;
pub(super) const WRAPS: u64 = 280;
const LOAD: f64 = 16.0;
const UNLOAD: f64 = 17.0;
/// From one end of the tape to the other.
const WIND: f64 = 120.0;
/// To stop, back up and come to speed again.
const BACKHITCH: f64 = 3.0;
const FLUSH: f64 = 3.0;
const BUFFER_BYTES: f64 = 1e9;

/// Offsets are in bytes from the beginning of the tape.
#[derive(Debug, Clone, Copy)]
pub(super) enum Motion {
    Load,
    Locate { from: u64, to: u64 },
    Read(u64),
    Write(u64),
    Flush,
    Unload { from: u64 },
}

/// Where the time of one mount went.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub(super) struct Tally {
    pub load_seconds: f64,
    pub locate_seconds: f64,
    pub transfer_seconds: f64,
    pub flush_seconds: f64,
    pub unload_seconds: f64,
    /// From the first block that was written to the end of the last flush.
    pub writing_seconds: f64,
    pub locates: u64,
    pub flushes: u64,
    /// How often the buffer ran dry, and the tape had to stop and back up.
    pub stops: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone)]
pub(super) struct Mechanism {
    wrap_bytes: u64,
    /// In bytes a second. The drive matches any speed between the two.
    fastest: f64,
    slowest: f64,
    /// When the tape will have passed all that the host has written or read, at its fastest.
    caught_up: f64,
    /// While it is writing, when its buffer would run dry at its slowest.
    dry: Option<f64>,
    first_write: Option<f64>,
    pub tally: Tally,
}

impl Mechanism {
    pub(super) fn new(generation: u8, capacity_bytes: u64) -> Self {
        let (fastest, slowest) = match generation {
            ..=5 => (140e6, 40e6),
            6 => (160e6, 40e6),
            7 => (300e6, 101e6),
            8 => (360e6, 112e6),
            _ => (400e6, 177e6),
        };
        let wrap_bytes = (capacity_bytes / WRAPS).max(1);
        let (caught_up, dry, first_write, tally) = Default::default();
        Self { wrap_bytes, fastest, slowest, caught_up, dry, first_write, tally }
    }

    /// From 0 at the beginning of the tape to 1 at its end. Every other wrap runs backwards.
    fn along(&self, offset: u64) -> f64 {
        let part = (offset % self.wrap_bytes) as f64 / self.wrap_bytes as f64;
        if (offset / self.wrap_bytes).is_multiple_of(2) { part } else { 1.0 - part }
    }

    /// Returns how long the host waits.
    pub(super) fn perform(&mut self, motion: Motion, now: f64) -> f64 {
        let (wait, account) = match motion {
            Motion::Read(bytes) => (self.read(bytes, now), &mut self.tally.transfer_seconds),
            Motion::Write(bytes) => (self.write(bytes, now), &mut self.tally.transfer_seconds),
            Motion::Load => (LOAD, &mut self.tally.load_seconds),
            Motion::Flush => (self.flush(now), &mut self.tally.flush_seconds),
            Motion::Locate { from, to } if from == to => return 0.0,
            Motion::Locate { from, to } => {
                self.tally.locates += 1;
                let winding = WIND * (self.along(to) - self.along(from)).abs();
                (self.flush(now) + winding + BACKHITCH, &mut self.tally.locate_seconds)
            }
            Motion::Unload { from } => {
                (self.flush(now) + WIND * self.along(from) + UNLOAD, &mut self.tally.unload_seconds)
            }
        };
        *account += wait;
        if !matches!(motion, Motion::Read(_) | Motion::Write(_)) {
            self.caught_up = now + wait;
        }
        wait
    }

    /// The drive reads ahead until its buffer is full.
    fn read(&mut self, bytes: u64, now: f64) -> f64 {
        self.tally.bytes += bytes;
        self.caught_up =
            self.caught_up.max(now - BUFFER_BYTES / self.fastest) + bytes as f64 / self.fastest;
        (self.caught_up - now).max(0.0)
    }

    /// A tape starts with a few seconds in hand. If the host lets that run out, it waits while the
    /// tape backs up.
    fn write(&mut self, bytes: u64, now: f64) -> f64 {
        self.tally.bytes += bytes;
        self.first_write.get_or_insert(now);
        let has_stopped = self.dry.is_some_and(|dry| dry < now);
        self.tally.stops += u64::from(has_stopped);
        let start = if has_stopped { now + BACKHITCH } else { now };
        let dry = self.dry.filter(|_| !has_stopped).unwrap_or(start + BACKHITCH);
        self.dry =
            Some((dry + bytes as f64 / self.slowest).min(start + BUFFER_BYTES / self.slowest));
        self.caught_up = self.caught_up.max(start) + bytes as f64 / self.fastest;
        (self.caught_up - BUFFER_BYTES / self.fastest).max(start) - now
    }

    fn flush(&mut self, now: f64) -> f64 {
        self.dry.take().map_or(0.0, |_| {
            self.tally.flushes += 1;
            let wait = (self.caught_up - now).max(0.0) + FLUSH;
            self.tally.writing_seconds = now + wait - self.first_write.unwrap_or(now);
            wait
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GB: u64 = 1_000_000_000;

    /// In MB/s, with the number of stops, for a host that can send `host` MB/s.
    fn write(gigabytes: u64, flush_every: u64, host: f64) -> (u64, u64) {
        let (mut drive, mut now) = (Mechanism::new(9, 18_000 * GB), 0.0);
        for megabytes in 1..=gigabytes * 1000 {
            now += 1.0 / host;
            now += drive.perform(Motion::Write(1_000_000), now);
            if megabytes % (flush_every * 1000) == 0 {
                now += drive.perform(Motion::Flush, now);
            }
        }
        assert!((drive.tally.writing_seconds + 1.0 / host - now).abs() < 1e-6);
        ((gigabytes as f64 * 1000.0 / now).round() as u64, drive.tally.stops)
    }

    #[test]
    fn a_flush_for_each_gigabyte_costs_half_the_rate_and_one_for_32_little() {
        assert_eq!([write(32, 32, 2000.0), write(32, 1, 2000.0)], [(386, 0), (182, 0)]);
    }

    #[test]
    fn the_tape_stops_only_for_a_host_below_its_slowest_speed() {
        assert_eq!([write(32, 32, 180.0), write(32, 32, 100.0)], [(177, 0), (69, 46)]);
    }

    #[test]
    fn the_next_wrap_lies_beside_this_one_and_the_far_end_does_not() {
        let locate = |from, to| {
            Mechanism::new(9, WRAPS * 100).perform(Motion::Locate { from, to }, 0.0).round()
        };
        assert_eq!(
            [locate(0, 50), locate(10, 190), locate(0, 100), locate(7, 7)],
            [63.0, 3.0, 123.0, 0.0]
        );
    }

    #[test]
    fn reading_goes_at_the_native_rate_of_the_generation() {
        let mut drive = Mechanism::new(7, GB);
        let loaded = drive.perform(Motion::Load, 0.0);
        assert_eq!((loaded, drive.perform(Motion::Read(3 * GB), loaded)), (16.0, 10.0));
    }
}
