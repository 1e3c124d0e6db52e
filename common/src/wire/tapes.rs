//! Tapes, as an operator sees and labels them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Barcode, Media, PoolName, SiteName};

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
