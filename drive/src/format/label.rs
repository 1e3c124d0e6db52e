//! Tape file 0: an ANSI `VOL1` record, which other tape software respects, and a block of JSON.

use serde::{Deserialize, Serialize};
use tapestead_common::tape::Position;
use tapestead_common::{Barcode, PoolName, Time, Uid};

use super::FORMAT;
use crate::scsi::bytes::{Fields, Layout};

const VOL1_BYTES: usize = 80;
const JSON_BYTES: usize = 4096;
const IMPLEMENTATION: &str = "TAPESTEAD";

/// The first block of a tape that holds only an acceptance run.
pub(crate) const SCRATCH: &[u8] = b"Tapestead scratch tape; nothing on it is needed.\n";

/// After the label's two blocks and its filemark.
pub(crate) const FIRST_BUNDLE: Position = Position { file: 1, block: 3 };

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub format: u32,
    pub archive: Uid,
    /// New each time that the tape is labelled.
    pub id: Uid,
    pub barcode: Barcode,
    pub pool: PoolName,
    pub block_bytes: usize,
    pub labelled_at: Time,
    /// Which key the bundles are encrypted with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_check: Option<String>,
}

/// What the first blocks of a tape show it to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Beginning {
    Blank,
    Scratch,
    Ours(Label),
    /// Our `VOL1` record and nothing after it: labelling was cut short.
    Unfinished,
    Other(String),
}

impl Label {
    pub(crate) fn blocks(&self) -> [Vec<u8>; 2] {
        let vol1 =
            Layout::new(VOL1_BYTES).text(0, VOL1_BYTES, "VOL1").text(4, 6, self.barcode.as_str());
        // These fields are all strings and numbers, and far shorter than the block.
        let json = serde_json::to_string_pretty(self).unwrap_or_default();
        let json = Layout::new(JSON_BYTES).text(0, JSON_BYTES, &json).bytes(JSON_BYTES - 1, b"\n");
        [vol1.text(24, 13, IMPLEMENTATION).text(79, 1, "4").0, json.0]
    }
}

impl Beginning {
    /// `second` is absent if the data ends after the first block.
    pub(crate) fn decode(first: &[u8], second: Option<&[u8]>) -> Self {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        if first == SCRATCH {
            return Self::Scratch;
        }
        if first.len() != VOL1_BYTES || !first.starts_with(b"VOL1") {
            let what =
                if first.part(257, 5) == b"ustar" { "a tar archive" } else { "data with no label" };
            return Self::Other(what.to_owned());
        }
        let (serial, implementation) = (first.text(4, 6), first.text(24, 13));
        if implementation != IMPLEMENTATION {
            return Self::Other(format!(
                "the label {serial:?} of other software ({implementation:?})"
            ));
        }
        let Some(second) = second else { return Self::Unfinished };
        match (serde_json::from_slice(second), serde_json::from_slice(second)) {
            (Ok(Versioned { format }), _) if format > FORMAT => Self::Other(format!(
                "a Tapestead label of format {format}, which is newer than this release"
            )),
            (_, Ok(label)) => Self::Ours(label),
            _ => Self::Other("a damaged Tapestead label".to_owned()),
        }
    }

    /// Completes "the tape holds ...".
    pub(crate) fn describe(&self) -> String {
        match self {
            Self::Blank => "nothing".to_owned(),
            Self::Scratch => "an acceptance run".to_owned(),
            Self::Ours(Label { barcode, archive, labelled_at, .. }) => {
                format!(
                    "the Tapestead label {barcode} of archive {archive}, written {labelled_at:.0}"
                )
            }
            Self::Unfinished => "half a Tapestead label".to_owned(),
            Self::Other(what) => what.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn label(format: u32) -> Label {
        let (barcode, pool) = ("ABC123L8".parse().unwrap(), "default".parse().unwrap());
        Label {
            format,
            archive: Uid([1; 16]),
            id: Uid([2; 16]),
            barcode,
            pool,
            block_bytes: 1,
            labelled_at: Time::UNIX_EPOCH,
            key_check: None,
        }
    }

    #[test]
    fn a_label_is_an_ansi_record_and_reads_back() {
        let [vol1, json] = label(FORMAT).blocks();
        assert_eq!(
            String::from_utf8_lossy(&vol1),
            format!("{:24}{:55}4", "VOL1ABC123", "TAPESTEAD")
        );
        assert_eq!(Beginning::decode(&vol1, Some(&json)), Beginning::Ours(label(FORMAT)));
    }

    #[test]
    fn a_newer_or_foreign_label_is_named() {
        let [vol1, json] = label(FORMAT + 1).blocks();
        assert!(
            Beginning::decode(&vol1, Some(&json)).describe().contains("newer than this release")
        );
        let ltfs = format!("{:24}{:55}4", "VOL1XYZ001L", "LTFS");
        assert!(Beginning::decode(ltfs.as_bytes(), None).describe().contains("LTFS"));
    }
}
