//! Every decision that Tapestead takes, as pure functions.
//!
//! Nothing here does I/O or reads a clock. The coordinator loads a [`Topology`] and some
//! [`Holding`]s, lets these functions judge or change them, and writes the difference back.

mod download;
mod eviction;
mod expression;
#[cfg(test)]
mod fixture;
mod holding;
mod job;
mod mounts;
mod placement;
mod routing;
mod rule;
mod topology;
mod upload;

pub use download::Download;
pub use eviction::{EvictionVerdict, survivor_horizon};
pub use expression::{ExpressionError, SiteExpression, check_attribute};
pub use holding::{Copy, Holding, Lock, LockState, Medium};
pub use job::Job;
pub use mounts::{MountQueues, Queue, choose_mount, is_spent, mount_pause};
pub use placement::Rule;
pub use rule::{RuleProgress, check_rule};
pub use topology::{Daemon, Drive, Site, Tape, Topology, Volume};
pub use upload::{Admission, Current, admit};
