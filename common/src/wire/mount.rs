//! Between a drive and the coordinator: mounts, and the jobs within one.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Access, EventKind, Failure, LeasedJob, Pull, Work};
use crate::alert::Alert;
use crate::tape::{Place, Position};
use crate::{
    Barcode, CopyId, DriveName, LeaseId, Media, MountId, Note, PoolName, Record, SessionId, Time,
    Uid,
};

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
    pub media: Media,
    pub pool: PoolName,
    pub archive: Uid,
    /// Whether a label may take the place of what the tape holds.
    pub erase: bool,
    /// The identity in the tape's label: the one to write, or the one to expect.
    pub label: Uid,
    /// Where the catalogue believes that the data ends.
    pub end: Position,
    pub room_bytes: u64,
    /// Its manifests are to be read, whichever label of this archive it has.
    pub scan: bool,
    /// The serial of the last note that its pool has.
    pub noted: i64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountClaimRequest {
    pub mount: MountId,
    /// How much may still be written to the tape.
    pub room_bytes: u64,
    /// Asks for the notes after this one too.
    #[serde(default)]
    pub notes_after: Option<i64>,
    pub wait_ms: u32,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountClaim {
    pub lease: LeaseId,
    /// In the order in which to write them.
    pub pulls: Vec<Pull>,
    pub recalls: Vec<Recall>,
    /// Copies to read back, in the order of their places.
    pub verifies: Vec<RecallFile>,
    /// For the next bundle's manifest.
    pub notes: Vec<Note>,
    #[serde(default)]
    pub jobs: Vec<LeasedJob>,
}

impl MountClaim {
    pub fn new(lease: LeaseId) -> Self {
        let (pulls, recalls, verifies, notes, jobs) = Default::default();
        Self { lease, pulls, recalls, verifies, notes, jobs }
    }
}

/// Files to deliver to one agent, in the order of their places.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Recall {
    pub target: Access,
    pub files: Vec<RecallFile>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RecallFile {
    pub place: Place,
    /// The copy to make, or to verify.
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
    /// Whether the room is the cartridge's own word, and not reckoned from its generation.
    pub measured: bool,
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
    /// The serial of the last note that is on tape.
    #[serde(default)]
    pub noted: Option<i64>,
    /// Read back and found right.
    pub intact: Vec<CopyId>,
    /// Read back with no error, and found wrong.
    pub damaged: Vec<CopyId>,
    pub failed: Vec<Failure>,
}

impl MountReport {
    pub fn new(mount: MountId, lease: Option<LeaseId>) -> Self {
        let (bundles, intact, damaged, failed) = Default::default();
        Self { mount, lease, flushed: None, noted: None, bundles, intact, damaged, failed }
    }
}

crate::words! {
    /// How a mount ended.
    pub enum Ending {
        Done = "done",
        /// Nothing more can be written to the tape.
        Full = "full",
        /// A scan has found nothing on it.
        Blank = "blank",
        /// The tape is not what the catalogue expects.
        Mismatch = "mismatch",
        /// A write failed, so nothing more can be appended.
        WriteError = "write_error",
        /// Neither tape nor drive has failed, but the work cannot be done: the tape is write
        /// protected, its key is missing, or nobody brought it.
        Refused = "refused",
        /// Something failed, and nothing shows that the tape is to blame.
        Failed = "failed",
    }
}

/// What a drive counted during one mount. What it does not tell is absent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct MountStatistics {
    pub alerts: Vec<Alert>,
    pub written_bytes: u64,
    pub read_bytes: u64,
    pub write_errors: Option<ErrorCounts>,
    pub read_errors: Option<ErrorCounts>,
    pub capacity_bytes: Option<u64>,
    pub remaining_bytes: Option<u64>,
    pub cartridge_serial: Option<String>,
    pub load_count: Option<u64>,
    /// After a failure, the last lines from the drive's diagnostic port.
    pub diagnostics: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ErrorCounts {
    pub corrected: u64,
    pub uncorrected: u64,
}

/// Something that a drive daemon wants among the events.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Notice {
    pub kind: EventKind,
    pub message: String,
}

/// Says that the tape is back in its slot.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountEnd {
    pub mount: MountId,
    pub ending: Ending,
    pub reason: Option<String>,
    pub statistics: MountStatistics,
    pub notices: Vec<Notice>,
}

impl MountEnd {
    pub fn new(mount: MountId, ending: Ending, reason: Option<String>) -> Self {
        Self { mount, ending, reason, statistics: MountStatistics::default(), notices: Vec::new() }
    }
}

/// A mount that has ended.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct MountInfo {
    pub id: i64,
    pub barcode: Barcode,
    pub drive: DriveName,
    pub purpose: Purpose,
    pub work: Work,
    /// How many jobs it took.
    pub files: u64,
    pub started_at: Time,
    pub ended_at: Time,
    pub ending: Ending,
    pub reason: Option<String>,
    #[serde(flatten)]
    pub statistics: MountStatistics,
}
