//! An agent's API. Bytes travel as a [`crate::stream`].

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Failure;
use crate::ticket::Ticket;
use crate::{CopyId, SiteName};

/// An agent, and the ticket that it will honour.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Access {
    /// For an agent of another archive, the authorities to trust in PEM form. Empty for the host's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ca: Option<String>,
    pub site: SiteName,
    pub url: String,
    pub ticket: Ticket,
}

/// A copy from some byte on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tail {
    pub copy: CopyId,
    pub offset: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ReadRequest {
    pub ticket: Ticket,
    pub files: Vec<Tail>,
}

/// Asks how much an agent has kept of broken uploads. The reply is a list of [`Tail`].
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PartialsRequest {
    pub ticket: Ticket,
}

/// The end of an upload. What is `stored` is verified, durable and in the catalogue.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct UploadReceipt {
    pub stored: Vec<CopyId>,
    pub failed: Vec<Failure>,
}
