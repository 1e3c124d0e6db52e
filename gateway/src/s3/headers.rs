//! Between S3's headers and a name's metadata.

use axum::http::HeaderMap;
use tapestead_common::wire::{COLD, FileDetail, Metadata};
use tapestead_common::{escape, unescape};

use crate::error::{Code, Result};
use crate::exchange::{Reply, header};
use crate::labels::{self, CONTENT_HEADERS, Fingerprint, content_key};

const META: &str = "x-amz-meta-";
/// S3's limit on the user's keys and values together.
const METADATA_BYTES: usize = 2048;
/// The archive's limits, less room for the gateway's own keys.
const MOST_KEYS: usize = 90;
const KEY_BYTES: usize = 255;

/// Each asks for a promise that the archive would not keep.
const UNSUPPORTED: [&str; 8] = [
    "x-amz-server-side-encryption",
    "x-amz-copy-source-server-side-encryption",
    "x-amz-object-lock-",
    "x-amz-bucket-object-lock-enabled",
    "x-amz-grant-",
    "x-amz-website-redirect-location",
    "x-amz-write-offset-bytes",
    "x-amz-rename-source",
];

pub(super) fn refuse_unsupported(headers: &HeaderMap) -> Result<()> {
    for (name, value) in headers {
        let (name, value) = (name.as_str(), value.to_str().unwrap_or("?"));
        let is_refused = match name {
            _ if value.is_empty() || value.eq_ignore_ascii_case("false") => false,
            "x-amz-acl" => {
                !matches!(value, "private" | "bucket-owner-full-control" | "bucket-owner-read")
            }
            "x-amz-tagging" => true,
            _ => UNSUPPORTED.iter().any(|it| name.starts_with(it)),
        };
        if is_refused {
            return Err(Code::NotImplemented
                .because(format_args!("the gateway does not support the header {name} so")));
        }
    }
    Ok(())
}

/// Whether the storage class is one that must be restored before it is read.
pub(super) fn is_cold(headers: &HeaderMap) -> Result<bool> {
    match header(headers, "x-amz-storage-class").unwrap_or_default() {
        "GLACIER" | "DEEP_ARCHIVE" => Ok(true),
        ""
        | "STANDARD"
        | "REDUCED_REDUNDANCY"
        | "STANDARD_IA"
        | "ONEZONE_IA"
        | "INTELLIGENT_TIERING"
        | "GLACIER_IR" => Ok(false),
        other => {
            Err(Code::InvalidStorageClass
                .because(format_args!("there is no storage class {other}")))
        }
    }
}

pub(super) fn with_class(mut metadata: Metadata, is_cold: bool) -> Metadata {
    metadata.remove(COLD.0);
    metadata.extend(is_cold.then(|| (COLD.0.into(), COLD.1.into())));
    metadata
}

/// What a new object is to have, but for its storage class.
pub(super) fn metadata(headers: &HeaderMap) -> Result<Metadata> {
    let value = |name: &str| {
        Vec::from_iter(headers.get_all(name).iter().map(|it| escape(it.as_bytes()))).join(",")
    };
    let own = headers
        .keys()
        .filter_map(|it| Some((it.as_str().strip_prefix(META)?.to_owned(), value(it.as_str()))));
    let mut metadata = Metadata::from_iter(own);
    let mut is_too_large = metadata.len() > MOST_KEYS
        || metadata.keys().any(|key| !(1..=KEY_BYTES).contains(&key.len()))
        || metadata.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>()
            > METADATA_BYTES;
    for name in CONTENT_HEADERS {
        let mut value = value(name);
        if name == "content-encoding" && value.contains("aws-chunked") {
            value =
                Vec::from_iter(value.split(',').map(str::trim).filter(|&it| it != "aws-chunked"))
                    .join(", ");
        }
        is_too_large |= value.len() > labels::VALUE_BYTES;
        metadata.extend((!value.is_empty()).then(|| (content_key(name), value)));
    }
    if is_too_large {
        return Err(Code::MetadataTooLarge.because(format_args!(
            "an object may have {MOST_KEYS} keys of metadata of 1 to {KEY_BYTES} bytes, and {METADATA_BYTES} bytes with their values"
        )));
    }
    Ok(metadata)
}

pub(super) fn show_metadata(detail: &FileDetail, reply: &mut Reply) {
    if Fingerprint::stored(detail).is_none() {
        // So that rclone restores the time of what `put` has stored.
        let (seconds, nanoseconds) = detail.file.stat.mtime.to_unix();
        reply.set(&format!("{META}mtime"), format!("{seconds}.{nanoseconds:09}"));
    }
    let metadata = labels::current(detail);
    let own = metadata.iter().filter(|it| !it.0.contains(':'));
    let missing =
        own.filter(|(key, value)| !reply.set(&format!("{META}{key}"), unescape(value))).count();
    if missing > 0 {
        reply.set("x-amz-missing-meta", missing.to_string());
    }
}
