//! Sizes and durations that are written for people, and read back exactly.

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tapestead_common::units::{self, parse_size, show_seconds};

use crate::arguments::{period, rate};

/// Bytes, or bytes a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Size(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Seconds(pub u64);

/// Of a site. 0 is "never".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Period(pub u64);

impl Serialize for Period {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        if self.0 == 0 { out.serialize_str("never") } else { Seconds(self.0).serialize(out) }
    }
}

impl Serialize for Size {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let units = (1..=5).flat_map(|power| {
            let letter = &"KMGTP"[power - 1..power];
            [
                (1000u64.pow(power as u32), format!("{letter}B")),
                (1 << (10 * power), format!("{letter}iB")),
            ]
        });
        let whole = units.filter(|it| self.0 > 0 && self.0.is_multiple_of(it.0)).max();
        let text = whole.map(|(unit, name)| format!("{} {name}", self.0 / unit));
        match text.filter(|it| parse_size(it).is_ok_and(|it| it == self.0)) {
            Some(text) => out.serialize_str(&text),
            None => out.serialize_u64(self.0),
        }
    }
}

impl Serialize for Seconds {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(&show_seconds(self.0).replace(',', ""))
    }
}

struct Bytes;

impl Visitor<'_> for Bytes {
    type Value = u64;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a size such as \"500 GB\"")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<u64, E> {
        rate(text).map_err(E::custom)
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<u64, E> {
        number.try_into().map_err(|_| E::custom("it must not be negative"))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Bytes).map(Self)
    }
}

impl<'de> Deserialize<'de> for Seconds {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        units::duration(from).map(|it| Self(it.as_secs()))
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        period(&String::deserialize(from)?).map(Self).map_err(Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_reads_back_exactly() {
        let mut dice = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let number = dice.u64(..100_000) * [1, 60, 1000, 86_400, 1 << 20][dice.usize(..5)];
            let (size, seconds) =
                (Size(number * [1, 1000, 1 << 20][dice.usize(..3)]), Seconds(number % (1 << 34)));
            assert_eq!(
                toml::Value::try_from((size, seconds)).unwrap().try_into(),
                Ok((size, seconds))
            );
        }
        assert_eq!(toml::Value::try_from(Size(500_000_000_000)).unwrap().as_str(), Some("500 GB"));
    }
}
