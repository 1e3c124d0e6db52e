//! Listing a bucket, in the two versions of the call and as versions of objects.

use percent_encoding::utf8_percent_encode;
use tapestead_common::AccountName;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{Browse, Browsed, FileDetail};

use super::signature::IN_PATH;
use super::xml::Xml;
use super::{Call, number, restore};
use crate::error::{Code, Result};
use crate::exchange::Reply;
use crate::labels::Fingerprint;

/// How keys are written. XML has no way to hold some characters.
#[derive(Clone, Copy)]
pub(super) struct Spelling {
    is_encoded: bool,
}

impl Spelling {
    pub(super) fn of(call: &Call<'_>) -> Result<Self> {
        match call.parameter("encoding-type") {
            None | Some("url") => {
                Ok(Self { is_encoded: call.parameter("encoding-type").is_some() })
            }
            Some(_) => Err(Code::InvalidArgument.because("encoding-type is url, or left out")),
        }
    }

    pub(super) fn key(self, key: &str) -> String {
        if self.is_encoded { utf8_percent_encode(key, IN_PATH).to_string() } else { key.to_owned() }
    }

    /// What every listing ends with.
    pub(super) fn conclude(self, call: &Call<'_>, folders: &[String], xml: &mut Xml) {
        let delimiter = call.parameter("delimiter").filter(|it| !it.is_empty());
        xml.some("Delimiter", delimiter.map(|it| self.key(it)))
            .some("EncodingType", self.is_encoded.then_some("url"));
        for folder in folders {
            xml.group("CommonPrefixes", |xml| _ = xml.text("Prefix", self.key(folder)));
        }
    }
}

struct Listing {
    page: Browsed,
    owner: AccountName,
    spelling: Spelling,
}

impl Listing {
    fn begin(call: &Call<'_>, root: &'static str, after: &str) -> Result<(Self, Xml)> {
        let (spelling, owner) = (Spelling::of(call)?, call.scope()?.owner);
        let most = number(&call.parameters, "max-keys")?.unwrap_or(BATCH_FILES as u32);
        let text = |name| call.parameter(name).unwrap_or_default().to_owned();
        let request = Browse {
            scope: call.bucket.clone(),
            prefix: text("prefix"),
            delimiter: text("delimiter"),
            after: after.into(),
            limit: Some(most.min(BATCH_FILES as u32)),
        };
        let page = if most == 0 { Browsed::default() } else { call.archive.browse(&request)? };
        let mut xml = Xml::new(root);
        xml.text("Name", &call.bucket)
            .text("MaxKeys", most)
            .text("IsTruncated", page.next.is_some());
        Ok((Self { page, owner, spelling }, xml))
    }

    fn describe(&self, detail: &FileDetail, with_owner: bool, xml: &mut Xml) {
        xml.text("Key", self.spelling.key(detail.file.name.in_scope()))
            .time("LastModified", detail.stored_at)
            .text("ETag", Fingerprint::of(detail).quoted_etag())
            .text("Size", detail.file.stat.size)
            .text("StorageClass", restore::storage_class(detail));
        if with_owner {
            xml.person("Owner", &self.owner);
        }
        if let Some(restoration) = restore::Restoration::of(detail) {
            xml.group("RestoreStatus", |xml| restoration.describe(xml));
        }
    }
}

pub(super) fn objects(call: &Call<'_>) -> Result<Reply> {
    let is_second = call.parameter("list-type") == Some("2");
    let (token, start) = (call.parameter("continuation-token"), call.parameter("start-after"));
    let after = match token.filter(|it| !it.is_empty()) {
        _ if !is_second => call.parameter("marker").unwrap_or_default().to_owned(),
        Some(token) => (hex::decode(token).ok().and_then(|it| String::from_utf8(it).ok()))
            .ok_or_else(|| {
                Code::InvalidArgument.because("the continuation token is not from a listing")
            })?,
        None => start.unwrap_or_default().to_owned(),
    };
    let (listing, mut xml) = Listing::begin(call, "ListBucketResult", &after)?;
    let (Listing { page, spelling, .. }, prefix) =
        (&listing, call.parameter("prefix").unwrap_or_default());
    xml.text("Prefix", spelling.key(prefix));
    if is_second {
        xml.text("KeyCount", page.files.len() + page.folders.len())
            .some("ContinuationToken", token)
            .some("NextContinuationToken", page.next.as_ref().map(hex::encode))
            .some("StartAfter", start.map(|it| spelling.key(it)));
    } else {
        xml.text("Marker", spelling.key(&after))
            .some("NextMarker", page.next.as_deref().map(|it| spelling.key(it)));
    }
    let with_owner = !is_second || call.parameter("fetch-owner") == Some("true");
    for detail in &page.files {
        xml.group("Contents", |xml| listing.describe(detail, with_owner, xml));
    }
    spelling.conclude(call, &page.folders, &mut xml);
    Ok(xml.reply(200))
}

/// As of a bucket that has never had versioning.
pub(super) fn versions(call: &Call<'_>) -> Result<Reply> {
    let after = call.parameter("key-marker").unwrap_or_default();
    let (listing, mut xml) = Listing::begin(call, "ListVersionsResult", after)?;
    let Listing { page, spelling, .. } = &listing;
    xml.text("Prefix", spelling.key(call.parameter("prefix").unwrap_or_default()))
        .text("KeyMarker", spelling.key(after))
        .text("VersionIdMarker", "")
        .some("NextKeyMarker", page.next.as_deref().map(|it| spelling.key(it)))
        .some("NextVersionIdMarker", page.next.as_ref().map(|_| "null"));
    for detail in &page.files {
        xml.group("Version", |xml| {
            listing.describe(detail, true, xml.text("VersionId", "null").text("IsLatest", true))
        });
    }
    spelling.conclude(call, &page.folders, &mut xml);
    Ok(xml.reply(200))
}
