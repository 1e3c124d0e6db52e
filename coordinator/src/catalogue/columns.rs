//! How the archive's own types stand in the catalogue's columns.

use std::collections::BTreeMap;

use tapestead_common::history::{Content, Facts, History};
use tapestead_common::tape::{Place, Position};
use tapestead_common::tree::Sum;
use tapestead_common::wire::*;
use tapestead_common::*;
use tapestead_planner::{Daemon, Job, Life, Line, Load, LockState, Medium, Merit, Subject, Terms};

use crate::sql::{Columns, Row, SqlError, Value, as_integer, as_text, fields};

as_integer!(AccountId, AuditId, CopyId, Generation, JobId, LeaseId, MountId, MoveId, NameId, PeerId, PeerTaskId, PolicyId, PoolId, RuleId, RunId, SessionId, SiteId, TapeId, VersionId, VolumeId
    => |id| id.0, |number| Some(number.into()));
as_integer!(Time => Time::millis, |millis| Some(Time::from_millis(millis)));

const CLASSES: [JobClass; 3] = [JobClass::Realtime, JobClass::Repair, JobClass::Bulk];
as_integer!(JobClass => |class| class as i64, |rank| CLASSES.into_iter().find(|&class| class as i64 == rank));

as_text!(
    AccountName,
    Barcode,
    ClassName,
    DaemonName,
    DriveName,
    GroupName,
    Name,
    OrganisationName,
    PeerName,
    PolicyName,
    PoolName,
    Scope,
    SiteName,
    TokenName,
    Uid,
    WebhookName
);
as_text!(
    CollectionKind,
    CopyState,
    Ending,
    EventKind,
    Fault,
    FindingKind,
    Grouping,
    JobKind,
    Kind,
    Life,
    LockState,
    Media,
    Merit,
    Order,
    PeerTaskKind,
    PeerTaskState,
    RunState,
    SiteKind,
    SyncSchedule,
    TapeState,
    TaskKind,
    TaskState,
    Work
);

/// For what is only ever stored and shown whole.
macro_rules! as_json {
    ($($type:ty),+) => {$(
        impl Columns for $type {
            const WIDTH: usize = 1;

            fn encode(self, out: &mut Vec<Value>) {
                // Serialising fails only for maps with odd keys.
                serde_json::to_string(&self).unwrap_or_default().encode(out);
            }

            fn decode(row: &mut Row) -> Result<Self, SqlError> {
                serde_json::from_str(&row.take::<String>()?).map_err(|error| SqlError::Unexpected(error.to_string()))
            }
        }
    )+};
}
as_json!(
    DriveStatus,
    EventFilter,
    Filter,
    super::uploads::Labels,
    Loader,
    MountStatistics,
    MoveOutcome,
    NewRun,
    RobotTask,
    RunStatistics,
    BTreeMap<FindingKind, u64>,
    Vec<PoolId>,
    Vec<WorkerStatus>,
    SiteLimits
);
as_json!(
    Backlog,
    Facts,
    History,
    NewPeerTask,
    super::peers::Parcel,
    PeerTaskCounts,
    Permit,
    Prefixes,
    Receipt,
    SyncSummary,
    Vec<Access>,
    Vec<Uid>
);

fields!(Position { file: u64, block: u64 });
fields!(Place { bundle: Position, offset: u64 });
fields!(Subject { id: NameId, name: Name, arrival: Option<i64> });
fields!(Content { stat: Stat, sha256: Digest });
fields!(Load { files: u64, bytes: u64 });

pub(super) const ORGANISATION: &str = "o.name, o.read_drives, o.write_drives, o.largest_file";
fields!(Organisation { name: OrganisationName, read_drives: Option<u32>, write_drives: Option<u32>, largest_file: Option<u64> });

pub(super) const MOUNT_POLICY: &str = "name, archive_priority, archive_min_age_seconds,
    retrieve_priority, retrieve_min_age_seconds, longest_wait_seconds";
fields!(Urgency { priority: u32, min_age_seconds: u64 });
fields!(MountPolicy { name: PolicyName, archive: Urgency, retrieve: Urgency, longest_wait_seconds: Option<u64> });

pub(super) const TERMS: &str =
    "r.account_id, r.purge, r.offload, r.sources, r.activity, r.storage_class,
    r.name_id IS NULL AND r.filter IS NULL, r.removed";
fields!(Terms {
    account: AccountId,
    purge: bool,
    offload: bool,
    sources: Option<String>,
    activity: Option<String>,
    storage_class: Option<ClassName>,
    recall: bool,
    removed: bool,
});

impl Columns for Line {
    const WIDTH: usize = 2;

    fn encode(self, out: &mut Vec<Value>) {
        match self {
            Self::Pool(work, pool) => (work, pool).encode(out),
            Self::Tape(work, tape) => (work, tape).encode(out),
        }
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        let work: Work = row.take()?;
        Ok(match work.purpose() {
            Purpose::Write => Self::Pool(work, row.take()?),
            _ => Self::Tape(work, row.take()?),
        })
    }
}

pub(super) const DAEMON: &str = "d.name, d.url, d.seen_at";
fields!(Daemon { name: DaemonName, url: Option<String>, seen_at: Option<Time> });

pub(super) const JOB: &str =
    "j.id, j.kind, j.class, j.tape_id, j.tape_block, j.work, j.target_id, j.policy_id,
    j.source_id, j.audit_id, j.spares, j.lease_id, j.attempts, j.not_before, j.stuck, j.error, j.created_at";
fields!(Job {
    id: Option<JobId>,
    kind: JobKind,
    class: JobClass,
    tape: Option<(TapeId, u64)>,
    line: Option<(Line, PolicyId)>,
    source: Option<CopyId>,
    audit: Option<AuditId>,
    spares: u32,
    lease: Option<LeaseId>,
    attempts: u32,
    not_before: Option<Time>,
    stuck: bool,
    error: Option<String>,
    created_at: Time,
});

impl Columns for [u8; 32] {
    const WIDTH: usize = 1;

    fn encode(self, out: &mut Vec<Value>) {
        self.to_vec().encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        let wrong = |bytes: Vec<u8>| SqlError::Unexpected(format!("{} bytes for 32", bytes.len()));
        row.take::<Vec<u8>>()?.try_into().map_err(wrong)
    }
}

impl Columns for Digest {
    const WIDTH: usize = 1;

    fn encode(self, out: &mut Vec<Value>) {
        self.0.encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        row.take().map(Self)
    }
}

impl Columns for Sum {
    const WIDTH: usize = 1;

    fn encode(self, out: &mut Vec<Value>) {
        self.to_bytes().encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        // One that is damaged differs from the agent's, which is how it comes to light.
        Ok(Self::from_bytes(&row.take::<Vec<u8>>()?).unwrap_or_default())
    }
}

/// A modification time, which unlike other times keeps its nanoseconds.
pub(super) struct Mtime(pub Time);

impl Columns for Mtime {
    const WIDTH: usize = 2;

    fn encode(self, out: &mut Vec<Value>) {
        self.0.to_unix().encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        let (seconds, nanoseconds) = row.take()?;
        let wrong = || SqlError::Unexpected(format!("{seconds} s for a time"));
        Time::from_unix(seconds, nanoseconds).map(Self).ok_or_else(wrong)
    }
}

pub(super) const CONTESTED: &str = "v.life = 'trash' AND v.due_at IS NULL";

pub(super) const STAT: &str =
    "v.kind, v.size, v.mtime_seconds, v.mtime_nanoseconds, v.mode, v.hard_link";

impl Columns for Stat {
    const WIDTH: usize = 6;

    fn encode(self, out: &mut Vec<Value>) {
        (self.kind, self.size, Mtime(self.mtime), self.mode, self.hard_link).encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        let (kind, size, Mtime(mtime), mode, hard_link) = row.take()?;
        Ok(Self { kind, size, mtime, mode, hard_link })
    }
}

/// A copy's volume, or its tape and its place there, or neither.
pub(super) struct Where(pub Option<Medium>);

impl Columns for Where {
    const WIDTH: usize = 5;

    fn encode(self, out: &mut Vec<Value>) {
        match self.0 {
            Some(Medium::Volume(volume)) => (Some(volume), None),
            Some(Medium::Tape(tape, place)) => (None, Some((tape, place))),
            None => (None, None),
        }
        .encode(out);
    }

    fn decode(row: &mut Row) -> Result<Self, SqlError> {
        let (volume, tape): (Option<VolumeId>, Option<(TapeId, Place)>) = row.take()?;
        Ok(Self(volume.map(Medium::Volume).or(tape.map(|(tape, place)| Medium::Tape(tape, place)))))
    }
}
