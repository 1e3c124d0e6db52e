//! Every decision that Tapestead takes, as pure functions.
//!
//! Nothing here does I/O or reads a clock. The coordinator loads a [`Topology`] and some
//! [`Holding`]s, lets these functions judge or change them, and writes the difference back.

mod audit;
mod backup;
mod browse;
mod clearing;
mod cover;
mod download;
mod ending;
mod eviction;
mod expression;
#[cfg(test)]
mod fixture;
mod healing;
mod health;
mod holding;
mod job;
mod library;
mod locality;
mod locks;
mod mount_policy;
mod news;
pub mod peering;
mod placement;
mod pools;
mod presence;
mod queueing;
mod reading_order;
mod reconcile;
mod recovery;
mod repack;
mod routing;
mod rule;
mod schedule;
mod topology;
mod upload;
mod verdicts;
mod verify;

pub use audit::{Ages, AuditClocks, AuditPace, TapeAudit, Turn};
pub use backup::BackupClock;
pub use browse::Browser;
pub use clearing::{Clearing, Round};
pub use cover::{Cover, Covers, DefaultRule, Subject};
pub use download::{Download, Reader};
pub use ending::{archive_name, look_again};
pub use eviction::{EvictionVerdict, survivor_horizon};
pub use expression::{ExpressionError, SiteExpression, check_attribute};
pub use health::{DriveVerdict, TapeVerdict, judge_drive, judge_tape};
pub use holding::{Copy, Holding, Life, Medium};
pub use job::Job;
pub use library::{Drive, Library, Tape};
pub use locks::{Lock, LockState, Terms};
pub use mount_policy::{BACKGROUND, Matcher, MountPolicies};
pub use news::News;
pub use placement::{Budget, Group, Merit, Rule, Survey, Wish};
pub use pools::{Pool, StorageClass};
pub use presence::{Outage, Presence};
pub use reading_order::reading_order;
pub use reconcile::{Verdict, halt, is_tombstoned, stray_order};
pub use recovery::{Standing, raised_epoch};
pub use repack::Window;
pub use rule::{Repair, RuleProgress, next_repair};
pub use schedule::{Criteria, Forecast, Line, Load, Mount, Paces, Queue, Sample, Scheduler, Share};
pub use topology::{Daemon, Site, Topology, Volume};
pub use upload::{Admission, Current, admit, flaw};
pub use verify::{Reading, Sampler};
