//! Ids and generations: counters that are never used twice.
//!
//! The bits above the counter hold the catalogue's epoch. Restoring an old catalogue raises the
//! epoch, so what it hands out next sorts after everything that its lost successor handed out.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Leaves 512 epochs below 2^53, the largest integer that every JSON reader keeps exactly.
const COUNTER_BITS: u32 = 44;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u16);

impl Epoch {
    /// The one in which an id or a generation was handed out.
    pub fn of(stamped: i64) -> Self {
        Self(u16::try_from(stamped >> COUNTER_BITS).unwrap_or(0))
    }

    pub fn stamp(self, counter: i64) -> i64 {
        (i64::from(self.0) << COUNTER_BITS) + counter
    }
}

macro_rules! ids {
    ($($(#[$meta:meta])* $name:ident),+ $(,)?) => {$(
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[derive(Serialize, Deserialize, ToSchema)]
        pub struct $name(pub i64);

        impl From<i64> for $name {
            fn from(value: i64) -> Self {
                Self(value)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(out)
            }
        }
    )+};
}

ids! {
    /// The place of a change among all changes to one name.
    Generation,
    /// One run of a daemon, from its hello until its next.
    SessionId,
    AccountId, AuditId, CopyId, JobId, LeaseId, MountId, MoveId, NameId, PeerId, PeerTaskId, PolicyId, PoolId,
    RuleId, RunId, SiteId, TapeId, VersionId, VolumeId,
}

impl AuditId {
    /// The rolling audit, which nobody asked for and nobody waits for.
    pub const ROUTINE: Self = Self(0);
}

impl Generation {
    pub fn next(self, epoch: Epoch) -> Self {
        Self(self.0.max(epoch.stamp(0)) + 1)
    }
}

crate::word::hex_bytes!(
    Uid,
    16,
    "identity",
    "The random identity of an archive, a volume or a tape's label, in hexadecimal."
);

impl Uid {
    pub fn random(entropy: &dyn Entropy) -> std::io::Result<Self> {
        let mut bytes = [0; 16];
        entropy.fill(&mut bytes)?;
        Ok(Self(bytes))
    }
}

impl fmt::Debug for Uid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

/// The seam for randomness.
pub trait Entropy: Send + Sync {
    fn fill(&self, bytes: &mut [u8]) -> std::io::Result<()>;
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_epoch_outranks_whatever_an_earlier_one_reached() {
        let lost = Generation(9_000_000).next(Epoch(0));
        let restored = Generation(3).next(Epoch(1));
        assert_eq!(lost, Generation(9_000_001));
        assert!(restored > lost);
        assert_eq!(restored.next(Epoch(1)), Generation(restored.0 + 1));
        assert!(Epoch(511).stamp((1 << COUNTER_BITS) - 1) < 1 << 53);
    }
}
