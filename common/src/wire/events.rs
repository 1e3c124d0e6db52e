//! The record of what has happened, and those who watch it.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    AccountName, AuditId, Barcode, DriveName, Name, RuleId, Selector, SiteName, Time, Uid,
    WebhookName,
};

crate::words! {
    /// What one change does to a file is told in this order.
    pub enum EventKind {
        FileStored = "file_stored",
        /// A version has gone to the trash.
        FileRemoved = "file_removed",
        FileRestored = "file_restored",
        FilePurged = "file_purged",
        FileRead = "file_read",
        FilesExpired = "files_expired",
        /// A name's metadata, expiry or membership has changed, or a collection has.
        NameChanged = "name_changed",
        CopySuspect = "copy_suspect",
        CopyDamaged = "copy_damaged",
        /// No copy is left that is good or may prove so.
        FileLost = "file_lost",
        /// A lost file has a good copy again.
        FileFound = "file_found",
        CopyPlanned = "copy_planned",
        CopyStored = "copy_stored",
        /// It has been read again, and is right.
        CopyVerified = "copy_verified",
        /// The file has all its copies again, after damage to this one.
        CopyHealed = "copy_healed",
        /// It no longer counts, and is to be deleted or is forgotten.
        CopyDropped = "copy_dropped",
        CopyDeleted = "copy_deleted",
        RuleAdded = "rule_added",
        RuleChanged = "rule_changed",
        RuleRemoved = "rule_removed",
        RuleExpired = "rule_expired",
        RuleStuck = "rule_stuck",
        RuleUnstuck = "rule_unstuck",
        RuleSuspended = "rule_suspended",
        SiteAdded = "site_added",
        SiteChanged = "site_changed",
        SiteOffline = "site_offline",
        /// It has been offline for longer than its grace period.
        SiteAbsent = "site_absent",
        SiteOnline = "site_online",
        /// An operator has declared a site, a volume or a tape lost.
        WrittenOff = "written_off",
        OperatorNeeded = "operator_needed",
        MountFailed = "mount_failed",
        DriveDown = "drive_down",
        DriveUp = "drive_up",
        DriveCleaned = "drive_cleaned",
        LibraryChanged = "library_changed",
        TapeState = "tape_state",
        /// The tape holds more than the catalogue lists. It was kept.
        TapeAhead = "tape_ahead",
        /// A repack or a verification has begun or ended.
        TapeTask = "tape_task",
        TapeLeft = "tape_left",
        TapeArrived = "tape_arrived",
        /// An audit that was asked for has begun or ended.
        Audit = "audit",
        /// A run found differences, halted or failed.
        Run = "run",
        Frozen = "frozen",
        Unfrozen = "unfrozen",
        WebhookChanged = "webhook_changed",
        TokenChanged = "token_changed",
        PeerChanged = "peer_changed",
        /// A full-sync found differences or failed, or a send, an erase or a reap has ended.
        PeerTask = "peer_task",
        /// A name was written in two archives at once, or a peer's change to it is held back.
        Conflict = "conflict",
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    /// Events are committed in the order of their ids.
    pub id: i64,
    pub time: Time,
    pub kind: EventKind,
    /// The file or collection that it is about, if any.
    pub name: Option<Name>,
    pub site: Option<SiteName>,
    pub barcode: Option<Barcode>,
    pub drive: Option<DriveName>,
    pub rule: Option<RuleId>,
    pub audit: Option<AuditId>,
    /// Who made the change: the name of a client's token, `coordinator`, a daemon's name, or `peer NAME`.
    pub actor: String,
    /// For whom: a rule's account, a reader's, or the owner of a name's scope.
    pub account: Option<AccountName>,
    /// What happened, and why.
    pub message: String,
}

/// An event must meet all that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default)]
pub struct EventFilter {
    /// A scope, a file, or a collection and the files in it.
    pub name: Option<Selector>,
    pub site: Option<SiteName>,
    /// Any of these.
    #[schema(value_type = Option<String>, example = "copy_damaged,file_lost")]
    #[param(value_type = Option<String>, example = "copy_damaged,file_lost")]
    pub kind: Option<Kinds>,
    pub account: Option<AccountName>,
    pub audit: Option<AuditId>,
    pub since: Option<Time>,
    pub until: Option<Time>,
}

/// Written with commas between them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Kinds(pub Vec<EventKind>);

impl std::str::FromStr for Kinds {
    type Err = crate::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.split(',').map(|it| it.trim().parse()).collect::<Result<_, _>>().map(Self)
    }
}

impl std::fmt::Display for Kinds {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&Vec::from_iter(self.0.iter().map(|it| it.as_str())).join(","))
    }
}

crate::word::as_text!(Kinds, "Kinds of events, with commas between them.");

/// A `Page` that also says how far the search has got.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    pub items: Vec<Event>,
    /// Absent at the end of the log.
    pub next: Option<String>,
    /// To follow the log, pass this as `after`.
    pub last_id: i64,
    /// Some events after `after` are no longer kept.
    pub missed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewWebhook {
    pub name: WebhookName,
    pub url: String,
    #[serde(default)]
    pub filter: EventFilter,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct WebhookInfo {
    pub name: WebhookName,
    pub url: String,
    pub filter: EventFilter,
    /// Told once, when the webhook is added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// All up to this event have been delivered or passed over.
    pub last_id: i64,
    /// In a row.
    pub failures: u32,
    pub error: Option<String>,
}

/// The body that a webhook is sent.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Delivery {
    pub archive: Uid,
    /// Some events before these were no longer kept.
    pub missed: bool,
    pub events: Vec<Event>,
}
