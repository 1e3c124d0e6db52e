//! Sites, as an operator sees and changes them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::StrayPolicy;
use crate::{Scope, SiteName};

crate::words! {
    pub enum SiteKind {
        Disk = "disk",
        Tape = "tape",
    }
}

crate::words! {
    pub enum SiteState {
        Online = "online",
        Offline = "offline",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSite {
    pub name: SiteName,
    #[serde(default)]
    pub attributes: BTreeMap<String, String>,
}

/// What is left out stays, and `null` takes an attribute or a limit away.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SiteChange {
    pub attributes: BTreeMap<String, Option<String>>,
    pub draining: Option<bool>,
    pub read_only: Option<bool>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub largest_file: Option<Option<u64>>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Option<Vec<Scope>>>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub watermarks: Option<Option<Watermarks>>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub bandwidth: Option<Option<u64>>,
    pub strays: Option<StrayPolicy>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub audit_seconds: Option<Option<u64>>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub audit_rate: Option<Option<u64>>,
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub grace_seconds: Option<Option<u64>>,
    /// False takes back that its volumes or tapes were declared lost.
    pub lost: Option<bool>,
}

/// What a site is willing to take and to keep.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct SiteLimits {
    /// It takes no new copies, and those that it has are moved away.
    pub draining: bool,
    /// It takes no new copies.
    pub read_only: bool,
    pub largest_file: Option<u64>,
    /// The only scopes that it takes.
    pub scopes: Option<Vec<Scope>>,
    pub watermarks: Option<Watermarks>,
    /// The most bytes a second that come from other sites and peers, and the most that go to them.
    pub bandwidth: Option<u64>,
    pub strays: StrayPolicy,
    /// Within how long each copy is read again, or 0 for never. These three have defaults.
    pub audit_seconds: Option<u64>,
    /// The most bytes a second that the rolling audit reads.
    pub audit_rate: Option<u64>,
    /// How long it may be offline before its copies are made elsewhere, or 0 for ever.
    pub grace_seconds: Option<u64>,
}

/// Once a site's good copies come to more than `high` bytes, cache is dropped until they come to `low`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Watermarks {
    pub high: u64,
    pub low: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SiteInfo {
    pub name: SiteName,
    pub state: SiteState,
    /// Why it is offline.
    pub reason: Option<String>,
    /// It has been offline for longer than its grace period, and its copies do not count.
    pub absent: bool,
    /// Absent until a daemon has served the site.
    pub kind: Option<SiteKind>,
    pub attributes: BTreeMap<String, String>,
    /// Good copies.
    pub files: u64,
    pub bytes: u64,
    pub free_bytes: u64,
    #[serde(flatten)]
    pub limits: SiteLimits,
}

/// What is left at a site.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DrainInfo {
    pub site: SiteName,
    pub draining: bool,
    /// No copy is left, in any state, and no lock.
    pub empty: bool,
    /// Good copies.
    pub files: u64,
    pub bytes: u64,
    pub locks: u64,
    /// Why some copy cannot leave.
    pub obstacle: Option<String>,
}
