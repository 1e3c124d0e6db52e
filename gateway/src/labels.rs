//! What the gateway keeps in a name's metadata, beside the user's own keys.
//!
//! Metadata reaches peers and manifests, so an ETag outlives a failover and a recovery. Each key here
//! has a colon, which the name of no header has.

use serde::{Deserialize, Serialize};
use tapestead_common::Digest;
use tapestead_common::wire::{FileDetail, Metadata};

use crate::digests::{Algorithm, Sums};

const FINGERPRINT: &str = "gateway:fingerprint";
/// The headers that are stored with a file, each under `http:` and its name.
pub(crate) const CONTENT_HEADERS: [&str; 6] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
];
/// Keys in which rclone describes the content.
const CONTENT_KEYS: [&str; 2] = ["md5chksum", "mtime"];
/// The longest value of metadata, and as many runs of parts as fit into that.
pub(crate) const VALUE_BYTES: usize = 2048;
const MOST_RUNS: usize = 64;

pub(crate) fn content_key(header: &str) -> String {
    format!("http:{header}")
}

/// What of a name's metadata would hold for any other content too.
pub(crate) fn lasting(mut metadata: Metadata) -> Metadata {
    metadata.retain(|key, _| {
        !(key == FINGERPRINT || key.starts_with("http:") || CONTENT_KEYS.contains(&key.as_str()))
    });
    metadata
}

/// Metadata stays when `put` replaces a file. This leaves out what was about the content before.
pub(crate) fn current(detail: &FileDetail) -> Metadata {
    let is_stale =
        detail.metadata.contains_key(FINGERPRINT) && Fingerprint::stored(detail).is_none();
    if is_stale { lasting(detail.metadata.clone()) } else { detail.metadata.clone() }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checksum {
    pub algorithm: Algorithm,
    /// In base64. If it is of the parts' checksums, a dash and their number follow.
    pub value: String,
}

/// What was worked out from a file's bytes as they came.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// Which content is meant.
    sha256: Digest,
    /// With no quotes.
    pub etag: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adler32: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checksum: Option<Checksum>,
    /// The sizes of its parts, as runs of so many with the same. Empty if they are too uneven.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    runs: Vec<(u64, u64)>,
    /// By the algorithm of `checksum`. They are stored only if they fit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub part_checksums: Vec<String>,
}

impl Fingerprint {
    /// What one that is not in parts is made from.
    pub(crate) const ALGORITHMS: [Algorithm; 3] =
        [Algorithm::Sha256, Algorithm::Adler32, Algorithm::Md5];

    pub(crate) fn new(sums: &Sums, checksum: Option<Checksum>) -> Self {
        let (etag, adler32) = (sums.hex(Algorithm::Md5), Some(sums.hex(Algorithm::Adler32)));
        Self {
            sha256: sums.sha256(),
            etag,
            adler32,
            checksum,
            runs: Vec::new(),
            part_checksums: Vec::new(),
        }
    }

    pub(crate) fn in_parts(self, etag: String, sizes: &[u64]) -> Self {
        let runs = Vec::from_iter(sizes.chunk_by(u64::eq).map(|run| (run.len() as u64, run[0])));
        Self { etag, runs: if runs.len() > MOST_RUNS { Vec::new() } else { runs }, ..self }
    }

    /// Absent for a file that did not come through a gateway.
    pub(crate) fn stored(detail: &FileDetail) -> Option<Self> {
        let stored: Self = serde_json::from_str(detail.metadata.get(FINGERPRINT)?).ok()?;
        (stored.sha256 == detail.file.sha256).then_some(stored)
    }

    /// A file with no MD5 gets an ETag like that of an upload in parts, which no client takes for one.
    pub(crate) fn of(detail: &FileDetail) -> Self {
        Self::stored(detail).unwrap_or_else(|| {
            let sha256 = detail.file.sha256;
            let etag = format!("{:.32}-1", sha256.to_string());
            Self {
                sha256,
                etag,
                adler32: None,
                checksum: None,
                runs: Vec::new(),
                part_checksums: Vec::new(),
            }
        })
    }

    pub(crate) fn add_to(&self, mut metadata: Metadata) -> Metadata {
        // Serialising fails only for maps with odd keys.
        let text = |it: &Self| serde_json::to_string(it).unwrap_or_default();
        let shorter = || text(&Self { part_checksums: Vec::new(), ..self.clone() });
        let value = Some(text(self)).filter(|it| it.len() <= VALUE_BYTES).unwrap_or_else(shorter);
        metadata.insert(FINGERPRINT.into(), value);
        metadata
    }

    pub(crate) fn quoted_etag(&self) -> String {
        format!("\"{}\"", self.etag)
    }

    pub(crate) fn md5(&self) -> Option<Vec<u8>> {
        hex::decode(&self.etag).ok()
    }

    /// Absent if it did not come in parts.
    pub(crate) fn parts(&self) -> Option<u64> {
        self.etag.split_once('-')?.1.parse().ok()
    }

    /// Where a part is, counting from 1. Absent if that is not known.
    pub(crate) fn part(&self, number: u64) -> Option<std::ops::Range<u64>> {
        let (mut start, mut before) = (0u64, number.checked_sub(1)?);
        for &(count, size) in &self.runs {
            start = start.checked_add(before.min(count).checked_mul(size)?)?;
            match before.checked_sub(count) {
                Some(left) => before = left,
                None => return Some(start..start.checked_add(size)?),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_found_again_unless_the_sizes_would_not_fit_into_the_metadata() {
        let whole = || Fingerprint::new(&Sums::of(b"", Fingerprint::ALGORITHMS), None);
        let parts = whole().in_parts("e-4".into(), &[5, 5, 7, 1]);
        assert_eq!(
            [0, 1, 2, 3, 4, 5].map(|number| parts.part(number)),
            [None, Some(0..5), Some(5..10), Some(10..17), Some(17..18), None]
        );
        let uneven = |runs| Vec::from_iter((0..runs).flat_map(|it| [(5 << 30) - it; 150]));
        let checksum = Checksum { algorithm: Algorithm::Sha512, value: "x".repeat(94) };
        let largest = Fingerprint { checksum: Some(checksum), ..whole() };
        let largest = largest.in_parts("e".repeat(38), &uneven(MOST_RUNS as u64));
        assert!(
            largest.part(1).is_some() && largest.add_to(Metadata::new())[FINGERPRINT].len() <= 2048
        );
        assert_eq!(whole().in_parts("e".into(), &uneven(MOST_RUNS as u64 + 1)).part(1), None);
    }
}
