//! Every decision that Tapestead takes, as pure functions.
//!
//! Nothing here does I/O or reads a clock. The coordinator loads a [`Topology`] and some
//! [`Holding`]s, lets these functions judge or change them, and writes the difference back.

mod clearing;
mod cover;
mod download;
mod ending;
mod eviction;
mod expression;
#[cfg(test)]
mod fixture;
mod health;
mod holding;
mod job;
mod library;
mod locks;
mod mounts;
mod placement;
mod reading_order;
mod routing;
mod rule;
mod topology;
mod upload;

pub use clearing::{Clearing, Round};
pub use cover::{Cover, Covers, DefaultRule, Subject};
pub use download::Download;
pub use ending::{archive_name, look_again};
pub use eviction::{EvictionVerdict, survivor_horizon};
pub use expression::{ExpressionError, SiteExpression, check_attribute};
pub use health::{DriveVerdict, TapeVerdict, judge_drive, judge_tape};
pub use holding::{Copy, Holding, Life, Medium};
pub use job::Job;
pub use library::{Drive, Library, Tape};
pub use locks::{Lock, LockState, Terms};
pub use mounts::{MountQueues, Queue, choose_mount, is_spent};
pub use placement::{Budget, Group, Merit, Rule, Survey, Wish};
pub use reading_order::reading_order;
pub use rule::{Repair, RuleProgress, next_repair};
pub use topology::{Daemon, Site, Topology, Volume};
pub use upload::{Admission, Current, admit};
