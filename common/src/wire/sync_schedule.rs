//! How many full-syncs of each kind a day has.

use std::fmt;
use std::str::FromStr;

use crate::ParseError;

const WORDS: [&str; 4] = ["all", "day", "hour", "idle"];
/// One each ten seconds.
const MOST_SLOTS: u32 = 8640;

/// Slots for a sync of all time, of the last day, of the last hour, and for none.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SyncSchedule([u32; 4]);

impl SyncSchedule {
    pub const HOURLY: Self = Self([24, 0, 0, 0]);

    /// In the order of the kinds above.
    pub fn slots(self) -> [u32; 4] {
        self.0
    }

    pub fn has_syncs(self) -> bool {
        self.0[..3] != [0; 3]
    }
}

impl FromStr for SyncSchedule {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let refuse = |reason: &str| ParseError::new("schedule", text, reason);
        let mut slots = [None; 4];
        for term in text.split(',').filter(|_| text.trim() != "none") {
            let read = || {
                let (word, count) = term.split_once('=')?;
                Some((
                    WORDS.iter().position(|it| *it == word.trim())?,
                    count.trim().parse::<u32>().ok()?,
                ))
            };
            let hint = "give the slots of a day like all=2,day=4,hour=12,idle=6, or write none";
            let (kind, count) = read().ok_or_else(|| refuse(hint))?;
            if slots[kind].replace(count).is_some() {
                return Err(refuse(&format!("it has {} twice", WORDS[kind])));
            }
        }
        let slots = slots.map(Option::unwrap_or_default);
        if slots.into_iter().fold(0, u32::saturating_add) > MOST_SLOTS {
            return Err(refuse(&format!("a day has {MOST_SLOTS} slots at most")));
        }
        Ok(Self(slots))
    }
}

impl fmt::Display for SyncSchedule {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let terms = WORDS.iter().zip(self.0).filter(|it| it.1 > 0);
        let terms = Vec::from_iter(terms.map(|(word, count)| format!("{word}={count}")));
        out.write_str(&if terms.is_empty() { "none".into() } else { terms.join(",") })
    }
}

crate::word::as_text!(SyncSchedule, "Slots a day, like `all=2,day=4,hour=12,idle=6`, or `none`.");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_reads_as_it_is_written_and_nonsense_is_refused() {
        for (text, written) in
            [("hour = 3, all=1", "all=1,hour=3"), ("none", "none"), ("all=0", "none")]
        {
            assert_eq!(text.parse::<SyncSchedule>().unwrap().to_string(), written);
        }
        for text in [
            "",
            "all",
            "all=-1",
            "week=1",
            "all=1,all=2",
            "all=8640,idle=1",
            "all=4294967295,day=2",
        ] {
            assert!(text.parse::<SyncSchedule>().is_err(), "{text}");
        }
    }
}
