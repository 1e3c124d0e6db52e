//! GET and HEAD of a file, as both protocols have them: conditions, ranges and the body.

use std::ops::Range;

use axum::http::{HeaderMap, Method};
use tapestead_common::http::byte_range;
use tapestead_common::unescape;
use tapestead_common::wire::{FileDetail, Reach};

use crate::archive::Archive;
use crate::error::{Code, Result};
use crate::exchange::{Reply, header, http_date, parse_http_date};
use crate::labels::{self, CONTENT_HEADERS, Fingerprint, content_key};

/// Whether a header such as `If-Match` names that ETag.
pub(crate) fn names_etag(list: &str, etag: &str) -> bool {
    let bare = |it: &str| it.trim().trim_start_matches("W/").trim_matches('"').to_owned();
    list.trim() == "*" || list.split(',').any(|it| bare(it) == etag)
}

/// Fails if a condition does. Says whether the client has the file already. `prefix` is before the
/// name of each header.
pub(crate) fn is_unmodified(
    headers: &HeaderMap,
    prefix: &str,
    detail: &FileDetail,
) -> Result<bool> {
    let (etag, modified) = (Fingerprint::of(detail).etag, detail.stored_at.to_unix().0);
    let header = |name| header(headers, &format!("{prefix}{name}"));
    let same = |tags, date| {
        let by_date = || Some(modified <= parse_http_date(header(date)?)?);
        header(tags).map(|it| names_etag(it, &etag)).or_else(by_date)
    };
    if same("if-match", "if-unmodified-since") == Some(false) {
        return Err(Code::PreconditionFailed.because("the file is not as the request expects"));
    }
    Ok(same("if-none-match", "if-modified-since") == Some(true))
}

/// An empty file needs no copy to be read.
pub(crate) fn needs_recall(detail: &FileDetail) -> bool {
    detail.file.stat.size > 0
        && detail.locality.disk == Reach::None
        && detail.locality.tape != Reach::None
}

pub(crate) fn check_on_disk(detail: &FileDetail) -> Result<()> {
    if needs_recall(detail) {
        let name = &detail.file.name;
        return Err(Code::InvalidObjectState
            .because(format_args!("{name} is only on tape; restore or stage it first")));
    }
    Ok(())
}

/// Absent for all of the file.
pub(crate) fn asked_range(headers: &HeaderMap, detail: &FileDetail) -> Result<Option<Range<u64>>> {
    let is_same =
        |it: &str| it == Fingerprint::of(detail).quoted_etag() || it == http_date(detail.stored_at);
    let (size, asked) = (detail.file.stat.size, header(headers, "range"));
    let asked = asked.filter(|_| header(headers, "if-range").is_none_or(is_same));
    match asked.and_then(|it| byte_range(it, size)) {
        Some(range) if range.is_empty() => {
            Err(Code::InvalidRange.because(format_args!("the file has {size} bytes")))
        }
        range => Ok(range),
    }
}

pub(crate) fn reply(
    archive: &Archive,
    (method, headers): (&Method, &HeaderMap),
    detail: &FileDetail,
    range: impl FnOnce() -> Result<Option<Range<u64>>>,
) -> Result<Reply> {
    let mut reply = Reply::new(200)
        .with("etag", Fingerprint::of(detail).quoted_etag())
        .with("last-modified", http_date(detail.stored_at));
    if is_unmodified(headers, "", detail)? {
        reply.status = 304;
        return Ok(reply);
    }
    reply.set("accept-ranges", "bytes");
    reply.set("content-type", "application/octet-stream");
    let metadata = labels::current(detail);
    for name in CONTENT_HEADERS {
        metadata.get(&content_key(name)).map(|value| reply.set(name, unescape(value)));
    }
    let (size, range) = (detail.file.stat.size, range()?);
    if let Some(Range { start, end }) = range {
        reply.status = 206;
        reply.set("content-range", format!("bytes {start}-{}/{size}", end - 1));
    }
    let range = range.unwrap_or(0..size);
    reply.set("content-length", (range.end - range.start).to_string());
    if method == Method::HEAD {
        return Ok(reply);
    }
    check_on_disk(detail)?;
    let mut reading = archive.read(&detail.file, range)?;
    Ok(reply.streamed(move |body| {
        loop {
            match reading.chunk()? {
                chunk if chunk.is_empty() => return Ok(()),
                chunk => body.send(chunk)?,
            }
        }
    }))
}
