//! For the simulator: a catalogue with no thread and no socket. Each method is one of its requests,
//! or one round of a worker.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tapestead_common::wire::*;
use tapestead_common::*;
use tapestead_planner::Criteria;

use crate::catalogue::{Catalogue, Retention, Surroundings};
use crate::sql::Location;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Coordinator(Catalogue);

macro_rules! requests {
    ($($name:ident($($argument:ident: $kind:ty),*) -> $reply:ty;)+) => {$(
        pub fn $name(&self, $($argument: $kind),*) -> Result<$reply, Problem> {
            Ok(self.0.$name($($argument),*)?)
        }
    )+};
}

impl Coordinator {
    /// On SQLite. Any job earns a mount at once.
    pub fn open(
        path: &Path,
        clock: Arc<dyn Clock>,
        entropy: Arc<dyn Entropy>,
        on_change: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self, Problem> {
        let surroundings = Surroundings {
            clock,
            entropy,
            criteria: Criteria { files: 1, bytes: 1 },
            archive: None,
            reconcile_every: None,
            sweep_every: Some(DAY),
            retention: Retention { age: 365 * DAY, batches: 1000 },
            peer_schedule: SyncSchedule::HOURLY,
            on_change: Box::new(on_change),
        };
        Ok(Self(Catalogue::open(&Location::Sqlite(path.to_owned()), surroundings)?))
    }

    pub fn archive(&self) -> ArchiveInfo {
        self.0.archive()
    }

    /// For a coordinator that has been running for `watched`.
    pub fn sweep(&self, watched: Duration) -> Result<(), Problem> {
        Ok(crate::workers::sweep(&self.0, watched)?)
    }

    requests! {
        judge() -> bool;
        wake_jobs() -> Option<Duration>;
        tend() -> bool;

        hello(request: &Hello) -> Welcome;
        heartbeat(request: &Heartbeat) -> Pulse;
        claim(request: &ClaimRequest) -> Option<Claim>;
        audit_claim(request: &ClaimRequest) -> Option<AuditClaim>;
        report(request: &Report) -> ReportReceipt;
        notes(request: &NotesRequest) -> Option<Vec<Note>>;
        mount(request: &MountRequest) -> Option<MountOrder>;
        mount_claim(request: &MountClaimRequest) -> Option<MountClaim>;
        mount_report(request: &MountReport) -> ();
        mount_end(request: &MountEnd) -> ();

        announce(request: &UploadRequest) -> UploadPlan;
        download(request: &DownloadRequest) -> DownloadPlan;
        evict(request: &EvictionRequest) -> EvictionReply;
        remove(request: &Removal) -> Page<Outcome>;
        restore(request: &Restoration) -> Page<Outcome>;
        purge(request: &Purge) -> Page<Outcome>;
        add_scope(request: &NewScope) -> ScopeInfo;
        add_collection(request: &NewCollection) -> CollectionInfo;
        add_rule(request: &NewRule) -> RuleInfo;
        change_rule(id: RuleId, change: &RuleChange) -> RuleInfo;
        remove_rule(id: RuleId) -> RuleInfo;
        rule(id: RuleId) -> RuleInfo;
        start_audit(request: &NewAudit) -> AuditInfo;
        change_site(name: &SiteName, change: &SiteChange) -> SiteInfo;
        change_account(name: &AccountName, change: &AccountChange) -> AccountInfo;
        label(request: &LabelRequest) -> ();
        tapes(after: &str) -> Page<TapeInfo>;
        change_tape(barcode: &Barcode, change: &TapeChange) -> TapeInfo;
        start_task(barcode: &Barcode, task: &NewTapeTask) -> TapeInfo;
        drives() -> Vec<DriveInfo>;
        change_drive(name: &DriveName, change: &DriveChange) -> DriveInfo;
        jobs(after: JobId) -> Page<JobInfo>;
        status() -> Status;
        check(after: &str) -> Page<Difference>;
    }
}
