//! Sites, rules and tapes, as an operator sees and changes them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Barcode, Media, Name, PoolName, RuleId, SiteName, Time};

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

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct SiteChange {
    /// `null` takes an attribute away. Those not named stay.
    pub attributes: BTreeMap<String, Option<String>>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SiteInfo {
    pub name: SiteName,
    pub state: SiteState,
    /// Why it is offline.
    pub reason: Option<String>,
    /// Absent until a daemon has served the site.
    pub kind: Option<SiteKind>,
    pub attributes: BTreeMap<String, String>,
    /// Good copies.
    pub files: u64,
    pub bytes: u64,
    pub free_bytes: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRule {
    pub name: Name,
    pub copies: u32,
    /// A site expression.
    pub sites: String,
}

/// What a rule would do.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RulePreview {
    pub name: Name,
    pub copies: u32,
    pub sites: String,
    pub matching_sites: Vec<SiteName>,
    pub files: u64,
    pub bytes: u64,
}

crate::words! {
    pub enum RuleState {
        Ok = "ok",
        Replicating = "replicating",
        /// It cannot finish as things stand. It goes on by itself once they change.
        Stuck = "stuck",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RuleInfo {
    pub id: RuleId,
    pub name: Name,
    pub copies: u32,
    pub sites: String,
    pub state: RuleState,
    /// Why it is stuck.
    pub reason: Option<String>,
    pub created_at: Time,
    pub locks: Vec<RuleLocks>,
}

/// A rule's locks at one site.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RuleLocks {
    pub site: SiteName,
    pub ok: u64,
    pub replicating: u64,
    pub stuck: u64,
    pub bytes: u64,
    pub bytes_ok: u64,
}

crate::words! {
    pub enum TapeState {
        /// Seen in a library, and never touched.
        Unlabelled = "unlabelled",
        Labelling = "labelling",
        Active = "active",
        /// Read, but no longer written.
        Full = "full",
        /// Not what the catalogue expects. It is not written, and is no reason to drop other copies.
        Disabled = "disabled",
        /// Off-site. It is as it was once it is imported again.
        Exported = "exported",
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TapeInfo {
    pub barcode: Barcode,
    pub pool: Option<PoolName>,
    pub state: TapeState,
    /// What last went wrong with it.
    pub reason: Option<String>,
    pub files: u64,
    pub bytes: u64,
    pub site: SiteName,
    pub in_library: bool,
    /// Absent if the cartridge has not told it.
    pub capacity_bytes: Option<u64>,
    pub media: Option<Media>,
}

/// Asks for tapes to be labelled. Each is `labelling` until it has been in a drive.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LabelRequest {
    pub barcodes: Vec<Barcode>,
    pub pool: PoolName,
    /// Whether a tape that is not blank loses what it holds. One with copies never does.
    #[serde(default)]
    pub erase: bool,
    /// For new tapes of a lone drive, if several sites have the pool.
    #[serde(default)]
    pub site: Option<SiteName>,
}
