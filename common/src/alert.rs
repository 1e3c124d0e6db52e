//! TapeAlert flags, and what each points at.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// A flag by its number, from 1 to 64.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Alert(pub u8);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Blames {
    DamagedTape,
    /// Still readable, but not to be written further.
    WornTape,
    Drive,
    /// The drive wants cleaning.
    Dirt,
    /// The cleaning cartridge is used up or of the wrong type.
    Cleaner,
    Nobody,
}

const KNOWN: &[(u8, Blames, &str)] = &[
    (1, Blames::Nobody, "read warning"),
    (2, Blames::Nobody, "write warning"),
    (3, Blames::Nobody, "hard error"),
    (4, Blames::DamagedTape, "faulty tape"),
    (5, Blames::Nobody, "read failure"),
    (6, Blames::Nobody, "write failure"),
    (7, Blames::WornTape, "the tape's life is over"),
    (9, Blames::Nobody, "write protected"),
    (12, Blames::Nobody, "unsupported format"),
    (13, Blames::DamagedTape, "mechanical failure of the cartridge"),
    (14, Blames::DamagedTape, "snapped tape"),
    (15, Blames::WornTape, "the cartridge's memory has failed"),
    (16, Blames::Nobody, "forced eject"),
    (17, Blames::Nobody, "read-only format"),
    (18, Blames::WornTape, "the tape's directory is corrupt"),
    (19, Blames::WornTape, "the tape's life is nearly over"),
    (20, Blames::Dirt, "clean now"),
    (21, Blames::Dirt, "cleaning is due"),
    (22, Blames::Cleaner, "the cleaning cartridge is used up"),
    (23, Blames::Cleaner, "wrong cleaning cartridge"),
    (26, Blames::Drive, "fan failure"),
    (27, Blames::Drive, "power supply failure"),
    (30, Blames::Drive, "hardware failure that needs a reset"),
    (31, Blames::Drive, "hardware failure"),
    (36, Blames::Drive, "too hot"),
    (37, Blames::Drive, "wrong voltage"),
    (38, Blames::Drive, "a failure is predicted"),
    (39, Blames::Drive, "diagnostics are needed"),
    (51, Blames::WornTape, "the tape's directory was not updated"),
    (52, Blames::WornTape, "the tape's system area cannot be written"),
    (53, Blames::DamagedTape, "the tape's system area cannot be read"),
    (54, Blames::DamagedTape, "the start of the data cannot be found"),
    (55, Blames::Nobody, "loading failure"),
    (56, Blames::Drive, "unloading failure"),
    (58, Blames::Drive, "firmware failure"),
    (59, Blames::Nobody, "the WORM integrity check failed"),
    (60, Blames::Nobody, "an attempt to overwrite a WORM tape"),
];

impl Alert {
    pub fn blames(self) -> Blames {
        KNOWN.iter().find(|it| it.0 == self.0).map_or(Blames::Nobody, |it| it.1)
    }
}

impl fmt::Display for Alert {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "TapeAlert {}", self.0)?;
        KNOWN.iter().filter(|it| it.0 == self.0).try_for_each(|it| write!(out, " ({})", it.2))
    }
}
