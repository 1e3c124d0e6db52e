//! Jobs, and the state of the archive as a whole.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Features, SiteInfo};
use crate::units::show_count;
use crate::{AuditId, Barcode, DaemonName, DriveName, JobId, Name, SiteName, Time, Uid};

crate::words! {
    pub enum JobKind {
        /// An agent pulls a copy from another.
        Transfer = "transfer",
        /// A drive writes a copy to tape.
        Archive = "archive",
        /// A drive reads a copy and delivers it to an agent.
        Recall = "recall",
        /// An agent or a drive reads a copy again.
        Verify = "verify",
        /// An agent reads a copy again, and puts its inventory right.
        Update = "update",
        Delete = "delete",
        Label = "label",
    }
}

crate::words! {
    /// In the order in which they are served.
    pub enum JobClass {
        Realtime = "realtime",
        Repair = "repair",
        Bulk = "bulk",
    }
}

crate::words! {
    pub enum JobState {
        Queued = "queued",
        Running = "running",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct JobInfo {
    pub id: JobId,
    pub kind: JobKind,
    pub class: JobClass,
    pub state: JobState,
    pub name: Option<Name>,
    /// Where its result will be.
    pub site: SiteName,
    pub barcode: Option<Barcode>,
    pub size: u64,
    /// How often it has failed.
    pub attempts: u32,
    pub error: Option<String>,
    /// The audit that it is for, or 0 for the rolling one.
    pub audit: Option<AuditId>,
    /// Of a rule that waits for it.
    pub activity: Option<String>,
    pub created_at: Time,
}

/// The rolling audit's jobs are left out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct JobTotals {
    pub queued: u64,
    pub running: u64,
    /// Of those queued or running, how many cannot finish as things stand.
    pub stuck: u64,
    pub bytes: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RuleTotals {
    pub ok: u64,
    pub replicating: u64,
    pub stuck: u64,
    pub suspended: u64,
}

crate::words! {
    pub enum DriveState {
        Idle = "idle",
        Labelling = "labelling",
        Writing = "writing",
        Reading = "reading",
        Down = "down",
    }
}

crate::words! {
    pub enum DesiredState {
        Up = "up",
        Down = "down",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DriveInfo {
    pub name: DriveName,
    pub site: SiteName,
    /// A drive that is set down is reading or writing until its tape is back.
    pub state: DriveState,
    pub desired: DesiredState,
    pub barcode: Option<Barcode>,
    /// Why it is down.
    pub reason: Option<String>,
    pub library: DaemonName,
    pub model: String,
    pub generation: Option<u8>,
    pub features: Features,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Status {
    pub archive: Uid,
    /// No file is lost or under-replicated, and no copy is overdue for its audit.
    pub safe: bool,
    #[serde(flatten)]
    pub risks: Risks,
    /// Current versions.
    pub files: u64,
    pub bytes: u64,
    pub sites: Vec<SiteInfo>,
    pub drives: Vec<DriveInfo>,
    pub rules: RuleTotals,
    pub jobs: JobTotals,
    /// How many queues wait for a drive.
    pub tape_queues: u64,
    /// Repacks and verifications that an operator has asked for, and that have not ended.
    pub tape_tasks: u64,
    /// Likewise for audits.
    pub audits: u64,
    /// Changes that peers have queued for this archive and can hand over, and peer tasks that run.
    #[serde(default)]
    pub peer_work: u64,
    /// Why nothing may be deleted.
    pub frozen: Option<String>,
    /// Whether the coordinator has work in hand that may bring more jobs.
    pub judging: bool,
    /// Why some work cannot finish, and what else needs attention.
    pub obstacles: Vec<String>,
    /// What needs attention, and holds up no work.
    pub warnings: Vec<String>,
    /// What an operator is asked to do.
    pub requests: Vec<String>,
    /// Of the coordinator that answers, and of each daemon as it last told.
    pub workers: BTreeMap<String, Vec<WorkerStatus>>,
}

impl Status {
    /// All that needs attention, apart from lost files and requests.
    pub fn troubles(&self) -> impl Iterator<Item = String> {
        let overdue = self.risks.overdue.iter().map(|(site, &count)| {
            format!(
                "site {site} has {} overdue; `tapestead audit --site {site}` reads them",
                show_count(count, "copy")
            )
        });
        overdue.chain(self.obstacles.iter().chain(&self.warnings).cloned())
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Risks {
    /// Current versions with no copy that is good or may prove so.
    pub lost: u64,
    /// The first few of them.
    pub lost_files: Vec<Name>,
    /// Other versions that lack a copy which a rule asks for.
    pub under_replicated: u64,
    /// For each site that has any, the copies that have not been read within its period.
    pub overdue: BTreeMap<SiteName, u64>,
}

impl Risks {
    pub fn are_none(&self) -> bool {
        *self == Self::default()
    }
}

impl std::fmt::Display for Risks {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (lost, overdue) =
            (show_count(self.lost, "file"), show_count(self.overdue.values().sum(), "copy"));
        write!(
            out,
            "{lost} lost, {} under-replicated, {overdue} overdue for audit",
            self.under_replicated
        )
    }
}

/// A background thread, or several that do the same.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct WorkerStatus {
    pub name: String,
    /// Its last round failed.
    pub failing: bool,
    /// The last one since its process began.
    pub error: Option<String>,
    pub failed_at: Option<Time>,
}

/// Something that the catalogue keeps, and that is not what follows from the rest.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Difference {
    /// The file, site, rule, account or tape.
    pub subject: String,
    pub message: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AgentInfo {
    pub name: DaemonName,
    /// Where clients, drives and other agents reach it.
    pub url: String,
}
