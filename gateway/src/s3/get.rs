//! Reading an object, and what is known of it.

use std::ops::Range;

use tapestead_common::wire::FileDetail;

use super::payload::checksum_header;
use super::xml::Xml;
use super::{Call, headers, number, restore};
use crate::digests::{Algorithm, to_base64};
use crate::download;
use crate::error::{Code, Result};
use crate::exchange::Reply;
use crate::labels::{CONTENT_HEADERS, Checksum, Fingerprint};

impl Checksum {
    pub(super) fn kind(&self) -> &'static str {
        if self.value.contains('-') { "COMPOSITE" } else { "FULL_OBJECT" }
    }

    pub(super) fn show(&self, reply: &mut Reply) {
        reply.set(&checksum_header(self.algorithm), &self.value);
    }

    pub(super) fn describe(&self, xml: &mut Xml) {
        xml.text(&format!("Checksum{}", self.algorithm), &self.value);
    }
}

/// The one that its sender stated, or else the SHA-256 that every file has.
fn checksum(detail: &FileDetail) -> Checksum {
    let sha256 =
        || Checksum { algorithm: Algorithm::Sha256, value: to_base64(&detail.file.sha256.0) };
    Fingerprint::of(detail).checksum.unwrap_or_else(sha256)
}

fn part(
    call: &Call<'_>,
    fingerprint: &Fingerprint,
    size: u64,
    number: u32,
) -> Result<Option<Range<u64>>> {
    match (fingerprint.parts(), u64::from(number)) {
        _ if call.headers.contains_key("range") => {
            Err(Code::InvalidRequest.because("ask for a range or for a part"))
        }
        (None | Some(1), 1) => Ok(None),
        (Some(parts), number) if (1..=parts).contains(&number) => {
            let unknown =
                || Code::NotImplemented.because("the parts were too uneven to be remembered");
            // Any writer can set the metadata that this comes from.
            let range = fingerprint.part(number).filter(|it| !it.is_empty() && it.end <= size);
            range.map(Some).ok_or_else(unknown)
        }
        _ => Err(Code::InvalidPart.because(format_args!("the object has no part {number}"))),
    }
}

pub(super) fn object(call: &Call<'_>) -> Result<Reply> {
    let (detail, number) = (call.file()?, number(&call.parameters, "partNumber")?);
    let fingerprint = Fingerprint::of(&detail);
    let mut reply =
        download::reply(&call.archive, (call.method, call.headers), &detail, || match number {
            Some(number) => part(call, &fingerprint, detail.file.stat.size, number),
            None => download::asked_range(call.headers, &detail),
        })?;
    for name in CONTENT_HEADERS {
        call.parameter(&format!("response-{name}")).map(|value| reply.set(name, value));
    }
    headers::show_metadata(&detail, &mut reply);
    restore::show(&detail, &mut reply);
    number
        .and(fingerprint.parts())
        .map(|parts| reply.set("x-amz-mp-parts-count", parts.to_string()));
    if call.header("x-amz-checksum-mode").is_some_and(|it| it.eq_ignore_ascii_case("enabled")) {
        let whole = checksum(&detail);
        let of_part =
            number.and_then(|it| fingerprint.part_checksums.get((it as usize).checked_sub(1)?));
        let value = if reply.status == 200 { Some(&whole.value) } else { of_part };
        if let Some(value) = value {
            Checksum { value: value.clone(), ..whole }.show(&mut reply);
            reply.set("x-amz-checksum-type", whole.kind());
        }
    }
    Ok(reply)
}

pub(super) fn attributes(call: &Call<'_>) -> Result<Reply> {
    let (detail, mut xml) = (call.file()?, Xml::new("GetObjectAttributesResponse"));
    let asked =
        call.headers.get_all("x-amz-object-attributes").iter().filter_map(|it| it.to_str().ok());
    let (fingerprint, checksum) = (Fingerprint::of(&detail), checksum(&detail));
    for name in asked.flat_map(|it| it.split(',')).map(str::trim) {
        match (name, fingerprint.parts()) {
            ("ETag", _) => xml.text(name, &fingerprint.etag),
            ("Checksum", _) => {
                xml.group(name, |xml| checksum.describe(xml.text("ChecksumType", checksum.kind())))
            }
            ("ObjectParts", Some(parts)) => {
                xml.group(name, |xml| _ = xml.text("PartsCount", parts))
            }
            ("ObjectParts", None) => continue,
            ("StorageClass", _) => xml.text(name, restore::storage_class(&detail)),
            ("ObjectSize", _) => xml.text(name, detail.file.stat.size),
            _ => {
                return Err(Code::InvalidArgument
                    .because(format_args!("an object has no attribute {name}")));
            }
        };
    }
    Ok(xml.reply(200).with("last-modified", crate::exchange::http_date(detail.stored_at)))
}

/// None can be set. The AWS CLI asks before it copies an object.
pub(super) fn tags(call: &Call<'_>) -> Result<Reply> {
    let mut xml = Xml::new("Tagging");
    xml.text("TagSet", "");
    call.file().map(|_| xml.reply(200))
}
