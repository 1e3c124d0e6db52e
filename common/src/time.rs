//! Instants, and the seam for the clock. Time paces work and informs people; it never orders changes.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use jiff::Timestamp;

use crate::ParseError;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(Timestamp);

impl Time {
    pub const UNIX_EPOCH: Self = Self(Timestamp::UNIX_EPOCH);

    /// Later than anything that happens.
    pub fn never() -> Self {
        Self::from_millis(i64::MAX)
    }

    /// From a `timespec`. `None` outside the years 0 to 9999, which RFC 3339 cannot write.
    pub fn from_unix(seconds: i64, nanoseconds: i64) -> Option<Self> {
        const YEAR_ZERO_SECONDS: i64 = -62_167_219_200;
        let time = Timestamp::new(seconds, i32::try_from(nanoseconds).ok()?).ok()?;
        (seconds >= YEAR_ZERO_SECONDS).then_some(Self(time))
    }

    /// As a `timespec`: the nanoseconds are never negative.
    pub fn to_unix(self) -> (i64, i64) {
        let (seconds, nanoseconds) = (self.0.as_second(), i64::from(self.0.subsec_nanosecond()));
        if nanoseconds < 0 {
            (seconds - 1, nanoseconds + 1_000_000_000)
        } else {
            (seconds, nanoseconds)
        }
    }

    /// Saturates at the ends of the range.
    pub fn from_millis(millis: i64) -> Self {
        let range = (Timestamp::MIN.as_second() * 1000, Timestamp::MAX.as_second() * 1000);
        Self(Timestamp::from_millisecond(millis.clamp(range.0, range.1)).unwrap_or_default())
    }

    pub fn millis(self) -> i64 {
        self.0.as_millisecond()
    }

    pub fn plus(self, duration: Duration) -> Self {
        let millis = i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
        Self::from_millis(self.millis().saturating_add(millis))
    }

    pub fn minus(self, duration: Duration) -> Self {
        let millis = i64::try_from(duration.as_millis()).unwrap_or(i64::MAX);
        Self::from_millis(self.millis().saturating_sub(millis))
    }

    /// Zero if `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.millis() - earlier.millis()).unwrap_or(0))
    }
}

impl FromStr for Time {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let spec = text.parse().ok().map(|time| Self(time).to_unix());
        let time = spec.and_then(|(seconds, nanoseconds)| Self::from_unix(seconds, nanoseconds));
        time.ok_or_else(|| ParseError::new("time", text, "expected RFC 3339"))
    }
}

/// The precision, if one is given, is the number of decimals of the second.
impl fmt::Display for Time {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

crate::word::as_text!(Time, "An instant, in RFC 3339.");

pub trait Clock: Send + Sync {
    fn now(&self) -> Time;
}

/// A clock that moves only when it is told to.
#[derive(Debug)]
pub struct ManualClock(AtomicI64);

impl ManualClock {
    pub fn new(start: Time) -> Self {
        Self(AtomicI64::new(start.millis()))
    }

    pub fn set(&self, time: Time) {
        self.0.store(time.millis(), Ordering::SeqCst);
    }

    pub fn advance(&self, by: Duration) {
        self.set(self.now().plus(by));
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Time {
        Time::from_millis(self.0.load(Ordering::SeqCst))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timespec_survives_text_on_both_sides_of_1970() {
        for spec in [(0, 0), (1_700_000_000, 123_456_789), (-1, 999_999_999), (-86_400, 1)] {
            let text = Time::from_unix(spec.0, spec.1).unwrap().to_string();
            assert_eq!(text.parse::<Time>().unwrap().to_unix(), spec, "{text}");
        }
        assert_eq!(Time::from_unix(i64::MAX, 0), None);
        assert_eq!(Time::from_unix(-100_000_000_000, 0), None);
    }

    #[test]
    fn arithmetic_saturates() {
        assert_eq!(Time::never().plus(Duration::MAX), Time::never());
        assert_eq!(Time::from_millis(Time::never().millis()), Time::never());
        assert_eq!(Time::UNIX_EPOCH.since(Time::never()), Duration::ZERO);
    }
}
