//! Between a drive and the coordinator: mounts, and the jobs within one.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Access, Failure, Pull};
use crate::tape::{Place, Position};
use crate::{Barcode, CopyId, DriveName, LeaseId, MountId, PoolName, Record, SessionId, Uid};

/// Says that the drive is empty, and asks what to put in it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountRequest {
    pub session: SessionId,
    pub drive: DriveName,
    pub wait_ms: u32,
}

crate::words! {
    pub enum Purpose {
        Label = "label",
        Read = "read",
        Write = "write",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountOrder {
    pub mount: MountId,
    pub purpose: Purpose,
    pub barcode: Barcode,
    pub pool: PoolName,
    pub archive: Uid,
    /// The identity in the tape's label: the one to write, or the one to expect.
    pub label: Uid,
    /// Where the catalogue believes that the data ends.
    pub end: Position,
    pub room_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountClaimRequest {
    pub mount: MountId,
    /// How much may still be written to the tape.
    pub room_bytes: u64,
    pub wait_ms: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountClaim {
    pub lease: LeaseId,
    pub pulls: Vec<Pull>,
    pub recalls: Vec<Recall>,
}

/// Files to deliver to one agent, in the order in which to read them.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Recall {
    pub target: Access,
    pub files: Vec<RecallFile>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RecallFile {
    pub place: Place,
    /// The copy to make.
    pub record: Record,
}

/// A finished bundle, or in a report a part of one.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Bundle {
    pub start: Position,
    pub members: Vec<Member>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Member {
    pub copy: CopyId,
    pub offset: u64,
}

/// The state of a tape after a flush.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Flushed {
    pub end: Position,
    pub room_bytes: u64,
}

/// What happened in a mount. Safe to send twice.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountReport {
    pub mount: MountId,
    /// The lease that this ends. Its jobs that are not named are queued again.
    pub lease: Option<LeaseId>,
    /// Present when the label or the bundles are on tape.
    pub flushed: Option<Flushed>,
    pub bundles: Vec<Bundle>,
    pub failed: Vec<Failure>,
}

crate::words! {
    /// How a mount ended.
    pub enum Ending {
        Done = "done",
        /// Nothing more can be written to the tape.
        Full = "full",
        /// The tape is not what the catalogue expects.
        Mismatch = "mismatch",
        /// Something failed, and nothing shows that the tape is to blame.
        Failed = "failed",
    }
}

/// Says that the tape is back in its slot.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountEnd {
    pub mount: MountId,
    pub ending: Ending,
    pub reason: Option<String>,
}
