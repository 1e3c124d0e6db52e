//! Holding a daemon's traffic with other sites to its share of each site's limit.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::SiteName;

/// So much of a pause that was overslept, or of time that nobody used, may be made up for.
const BURST: Duration = Duration::from_millis(50);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    In,
    Out,
}

#[derive(Default)]
pub(crate) struct Bandwidth {
    /// In bytes a second.
    pub rates: BTreeMap<SiteName, u64>,
    /// When all that has been booked will have passed.
    free_at: BTreeMap<(SiteName, Direction), Instant>,
}

impl Bandwidth {
    /// Returns how long these bytes must wait. All streams of a site take turns.
    pub(crate) fn book(
        &mut self,
        site: &SiteName,
        direction: Direction,
        bytes: usize,
        now: Instant,
    ) -> Duration {
        let Some(&rate) = self.rates.get(site) else { return Duration::ZERO };
        let free_at = self.free_at.entry((site.clone(), direction)).or_insert(now);
        let start = (*free_at).max(now.checked_sub(BURST).unwrap_or(now));
        *free_at = start + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
        free_at.saturating_duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::Direction::{In, Out};
    use super::*;

    #[test]
    fn streams_share_a_rate_for_each_site_and_direction_and_idling_saves_up_only_a_burst() {
        let [slow, free] = ["slow", "free"].map(|it| it.parse::<SiteName>().unwrap());
        let mut bandwidth =
            Bandwidth { rates: [(slow.clone(), 1000)].into(), ..Bandwidth::default() };
        let start = Instant::now();
        let waits = [
            (&slow, In, 0),
            (&slow, In, 100),
            (&slow, Out, 100),
            (&free, In, 100),
            (&slow, In, 60_000),
        ]
        .map(|(site, direction, at)| {
            bandwidth.book(site, direction, 500, start + Duration::from_millis(at)).as_millis()
        });
        assert_eq!(waits, [500, 900, 500, 0, 450]);
    }
}
