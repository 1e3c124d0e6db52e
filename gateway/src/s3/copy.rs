//! Copying an object, or part of one into an upload. The bytes go through the gateway.

use std::io;
use std::ops::Range;

use tapestead_common::http::byte_range;
use tapestead_common::wire::FileDetail;
use tapestead_common::{Clock, SystemClock};

use super::payload::parse_algorithm;
use super::xml::Xml;
use super::{Call, check_version, find, headers, parse_bucket, parse_name, parts, patiently};
use crate::archive::Draft;
use crate::download::{check_on_disk, is_unmodified};
use crate::error::{Code, Result};
use crate::exchange::{Reply, decoded};
use crate::labels::{self, Checksum, Fingerprint};

fn source(call: &Call<'_>) -> Result<FileDetail> {
    let stated = call.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) =
        stated.split_once("?versionId=").map_or((stated, None), |it| (it.0, Some(it.1)));
    check_version(version)?;
    let path = decoded(path)?;
    let (bucket, key) = (path.strip_prefix('/').unwrap_or(&path).split_once('/'))
        .ok_or_else(|| Code::InvalidArgument.because("x-amz-copy-source is like bucket/key"))?;
    let bucket = parse_bucket(bucket)?;
    let detail = find(&call.archive, &bucket, &parse_name(&bucket, key)?)?;
    if is_unmodified(call.headers, "x-amz-copy-source-", &detail)? {
        return Err(Code::PreconditionFailed.because("the source is not as the request expects"));
    }
    check_on_disk(&detail).map(|()| detail)
}

fn result(root: &'static str, etag: &str, checksum: Option<&Checksum>) -> Xml {
    let mut xml = Xml::new(root);
    xml.text("ETag", format_args!("\"{etag}\"")).time("LastModified", SystemClock.now());
    checksum.inspect(|it| it.describe(&mut xml));
    xml
}

pub(super) fn object(call: &Call<'_>) -> Result<Reply> {
    call.check_writable()?;
    let (name, source) = (call.name()?, source(call)?);
    let asked = call.header("x-amz-checksum-algorithm").map(parse_algorithm).transpose()?;
    let changes = asked.is_some() || call.headers.contains_key("x-amz-storage-class");
    let metadata = match call.header("x-amz-metadata-directive").unwrap_or("COPY") {
        "REPLACE" => headers::metadata(call.headers)?,
        "COPY" if name != source.file.name || changes => labels::current(&source),
        "COPY" => {
            return Err(Code::InvalidRequest
                .because("a copy onto itself must change its metadata or its storage class"));
        }
        _ => {
            return Err(
                Code::InvalidArgument.because("x-amz-metadata-directive is COPY or REPLACE")
            );
        }
    };
    let (metadata, fingerprint) = (call.classed(metadata)?, Fingerprint::of(&source));
    let kept = fingerprint.checksum.as_ref().map(|it| it.algorithm);
    if name == source.file.name && asked.is_none_or(|it| Some(it) == kept) {
        // No byte moves, and the file keeps its version, with its time and mode.
        call.replaces()?;
        call.archive.relabel(&source, fingerprint.add_to(metadata))?;
        return Ok(
            result("CopyObjectResult", &fingerprint.etag, fingerprint.checksum.as_ref()).reply(200)
        );
    }
    // One onto itself must not undo a put that has come in between.
    let replaces =
        call.replaces()?.or((name == source.file.name).then_some(Some(source.file.version)));
    let algorithm = asked.or(kept);
    let algorithms = Fingerprint::ALGORITHMS.into_iter().chain(algorithm).collect();
    let (size, archive) = (source.file.stat.size, call.archive.clone());
    let draft =
        Draft { name, size, replaces, metadata, algorithms, like: Some(source.file.stat.clone()) };
    patiently(move || {
        let copied = archive.store(draft, archive.read(&source.file, 0..size)?, |_, sums| {
            let checksum =
                algorithm.map(|algorithm| Checksum { algorithm, value: sums.base64(algorithm) });
            Ok(Fingerprint::new(sums, checksum))
        })?;
        Ok(result("CopyObjectResult", &copied.etag, copied.checksum.as_ref()))
    })
}

/// Unlike a `Range`, it has both its ends, and they lie within the source.
fn source_range(header: &str, size: u64) -> Result<Range<u64>> {
    let range = byte_range(header, u64::MAX).filter(|it| it.end < u64::MAX);
    match range.ok_or_else(|| {
        Code::InvalidArgument.because("x-amz-copy-source-range is like bytes=0-99")
    })? {
        range if range.end > size => {
            Err(Code::InvalidRange.because(format_args!("the source has {size} bytes")))
        }
        range => Ok(range),
    }
}

pub(super) fn part(call: &Call<'_>) -> Result<Reply> {
    let (slot, source, archive) = (parts::Slot::of(call)?, source(call)?, call.archive.clone());
    let size = source.file.stat.size;
    let range =
        call.header("x-amz-copy-source-range").map_or(Ok(0..size), |it| source_range(it, size))?;
    let length = range.end - range.start;
    parts::check_size(length, &call.gateway.state)?;
    patiently(move || {
        if range != (0..size) {
            // A range cannot be checked, and damage in it would become a good copy of a new file.
            let read_all = || {
                Ok(io::copy(&mut archive.read(&source.file, 0..size)?, &mut io::sink())
                    .map(drop)?)
            };
            slot.once(&format!("source-{}", source.file.version), read_all)?;
        }
        let part =
            slot.fill((archive.read(&source.file, range)?, length), Vec::new(), |_, _| {
                Ok(Vec::new())
            })?;
        Ok(result("CopyPartResult", &part.etag, part.checksums.first()))
    })
}
