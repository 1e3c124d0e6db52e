//! The JSON of the HTTP APIs. These types change only on purpose, and only by growing.

mod accounts;
mod agent;
mod audits;
mod daemon;
mod details;
mod endings;
mod events;
mod feed;
mod files;
mod library;
mod mount;
mod mount_policies;
mod names;
mod peers;
mod pools;
mod queues;
mod rules;
mod runs;
mod sites;
mod status;
mod survey;
mod sync_schedule;
mod tapes;
mod tokens;

pub use accounts::*;
pub use agent::*;
pub use audits::*;
pub use daemon::*;
pub use details::*;
pub use endings::*;
pub use events::*;
pub use feed::*;
pub use files::*;
pub use library::*;
pub use mount::*;
pub use mount_policies::*;
pub use names::*;
pub use peers::*;
pub use pools::*;
pub use queues::*;
pub use rules::*;
pub use runs::*;
pub use sites::*;
pub use status::*;
pub use survey::*;
pub use sync_schedule::*;
pub use tapes::*;
pub use tokens::*;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Uid;

/// Tells a field that is `null` from one that is left out.
fn present<'de, D: serde::Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}

/// The body of every reply that is not a success.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{message}")]
pub struct Problem {
    pub code: ProblemCode,
    /// For a person: what failed, on what, why, and what to do next.
    pub message: String,
}

crate::words! {
    pub enum ProblemCode {
        /// The request is malformed.
        Invalid = "invalid",
        Unauthorized = "unauthorized",
        Forbidden = "forbidden",
        NotFound = "not_found",
        /// The request is well formed, but the state of the archive does not allow it.
        Conflict = "conflict",
        /// The daemon has said hello again since, or another has in its name.
        SessionEnded = "session_ended",
        /// Worth asking again later.
        Unavailable = "unavailable",
        #[serde(other)]
        Internal = "internal",
    }
}

impl Problem {
    pub fn new(code: ProblemCode, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }
}

/// Part of a listing.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Page<T> {
    pub items: Vec<T>,
    /// Pass this as `after` for the next page. Absent on the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// A listing that is short by nature.
    pub fn whole(items: Vec<T>) -> Self {
        Self { items, next: None }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ArchiveInfo {
    pub id: Uid,
    pub version: String,
    /// By the clock of the coordinator that answers.
    pub now: crate::Time,
}
