//! Plain HTTP on a file's path, with the digests of RFC 3230.

use std::io::{self, BufReader};

use tapestead_common::limits::CHUNK_BYTES;
use tapestead_common::wire::{Browse, FileDetail, FileRemoval};

use super::paths;
use crate::archive::{Archive, Draft};
use crate::digests::{Algorithm, Hashing, Sums, to_base64};
use crate::error::{Code, Result};
use crate::exchange::{Reply, Request, decoded, header};
use crate::labels::{self, Fingerprint};
use crate::{Gateway, download};

const DIGESTS: [(&str, Algorithm); 3] =
    [("adler32", Algorithm::Adler32), ("md5", Algorithm::Md5), ("sha-256", Algorithm::Sha256)];

/// The known algorithms in a header's list, each with what follows `separator`.
fn listed(
    list: Option<&str>,
    separator: char,
) -> impl Iterator<Item = (&'static str, Algorithm, &str)> {
    list.into_iter().flat_map(|it| it.split(',')).filter_map(move |item| {
        let (name, rest) = item.split_once(separator).unwrap_or((item, ""));
        let &(name, algorithm) =
            DIGESTS.iter().find(|it| it.0.eq_ignore_ascii_case(name.trim()))?;
        Some((name, algorithm, rest.trim()))
    })
}

fn spell(sums: &Sums, algorithm: Algorithm) -> String {
    if algorithm == Algorithm::Adler32 { sums.hex(algorithm) } else { sums.base64(algorithm) }
}

/// If it was not kept when the file came, the file is read for it. None is recalled for that.
fn digest(archive: &Archive, detail: &FileDetail, algorithm: Algorithm) -> Result<Option<String>> {
    let kept = match algorithm {
        Algorithm::Adler32 => Fingerprint::of(detail).adler32,
        Algorithm::Md5 => Fingerprint::of(detail).md5().map(|it| to_base64(&it)),
        _ => Some(to_base64(&detail.file.sha256.0)),
    };
    if kept.is_some() || download::needs_recall(detail) {
        return Ok(kept);
    }
    let mut hashing =
        Hashing::new(archive.read(&detail.file, 0..detail.file.stat.size)?, [algorithm]);
    io::copy(&mut BufReader::with_capacity(CHUNK_BYTES, &mut hashing), &mut io::sink())?;
    Ok(Some(spell(&hashing.finish(), algorithm)))
}

/// The first that is asked for and can be had, as its header has it.
fn wanted_digest(
    archive: &Archive,
    request: &Request,
    detail: &FileDetail,
) -> Result<Option<String>> {
    let wanted = listed(header(&request.headers, "want-digest"), ';');
    for (name, algorithm, _) in wanted.filter(|it| it.2.trim_end_matches(['0', '.']) != "q=") {
        if let Some(value) = digest(archive, detail, algorithm)? {
            return Ok(Some(format!("{name}={value}")));
        }
    }
    Ok(None)
}

/// A name with two slashes in a row is meant only if some file has it.
fn find(archive: &Archive, path: &str) -> Result<FileDetail> {
    let names =
        [path, &paths::collapse(path)].into_iter().filter_map(|it| paths::name(it).ok()).collect();
    let detail = archive.look_up(names)?.into_iter().flatten().next();
    detail.ok_or_else(|| Code::NoSuchKey.because(format_args!("there is no file {path}")))
}

/// Whether a path is a scope's, or has files below it.
fn is_folder(archive: &Archive, path: &str) -> Result<bool> {
    let path = format!("{}/", path.trim_matches('/'));
    let Some((Ok(scope), prefix)) = path.split_once('/').map(|it| (it.0.parse(), it.1)) else {
        return Ok(false);
    };
    let (delimiter, after) = Default::default();
    let found = archive.browse(&Browse {
        scope,
        prefix: prefix.into(),
        delimiter,
        after,
        limit: Some(1),
    })?;
    Ok(prefix.is_empty() || !found.files.is_empty())
}

fn put(gateway: &Gateway, archive: &Archive, request: &mut Request, path: &str) -> Result<Reply> {
    let (name, Request { headers, body, .. }) = (paths::name(path)?, &mut *request);
    if headers.contains_key("digest") && listed(header(headers, "digest"), '=').next().is_none() {
        return Err(Code::NotImplemented.because("a Digest is adler32, md5 or sha-256 here"));
    }
    let replaces = (header(headers, "if-none-match") == Some("*")).then_some(None);
    // This protocol has no metadata, so the name keeps what rules may go by.
    let metadata = archive.file(&name)?.map(|it| labels::lasting(it.metadata)).unwrap_or_default();
    let algorithms = Fingerprint::ALGORITHMS.into();
    let draft = |size| Draft { name, size, replaces, metadata, algorithms, like: None };
    let seal = |sums: &Sums| {
        let md5 = header(headers, "content-md5").map(|value| ("md5", Algorithm::Md5, value));
        let is_right = |(_, algorithm, value): &(_, _, &str)| match algorithm {
            Algorithm::Adler32 => {
                format!("{value:0>8}").eq_ignore_ascii_case(&spell(sums, *algorithm))
            }
            _ => *value == spell(sums, *algorithm),
        };
        match listed(header(headers, "digest"), '=').chain(md5).find(|it| !is_right(it)) {
            Some((name, ..)) => {
                Err(Code::BadDigest.because(format_args!("the body does not match its {name}")))
            }
            None => Ok(Fingerprint::new(sums, None)),
        }
    };
    let fingerprint = match body.length {
        Some(size) => archive.store(draft(size), body, |_, sums| seal(sums))?,
        None => {
            // One who may not store must not fill the gateway's disk.
            archive.announce(Vec::new())?;
            let (file, size) = gateway.state.spool(body)?;
            archive.store(draft(size), file, |_, sums| seal(sums))?
        }
    };
    let reply = Reply::new(201).with("etag", fingerprint.quoted_etag());
    Ok(reply.with("digest", format!("adler32={}", fingerprint.adler32.unwrap_or_default())))
}

pub(super) fn answer(gateway: &Gateway, archive: &Archive, request: &mut Request) -> Result<Reply> {
    let path = &decoded(&request.path)?;
    if !request.method.is_safe()
        && ["if-match", "content-range"].iter().any(|&it| request.headers.contains_key(it))
    {
        return Err(
            Code::NotImplemented.because("a change has no If-Match and no Content-Range here")
        );
    }
    match request.method.as_str() {
        "GET" | "HEAD" => match find(archive, path) {
            // gfal2 looks for the folder before it stores a file.
            Err(error)
                if error.code == Code::NoSuchKey
                    && request.method == "HEAD"
                    && is_folder(archive, path)? =>
            {
                Ok(Reply::new(200))
            }
            found => {
                let (detail, head) = (found?, (&request.method, &request.headers));
                let digest = wanted_digest(archive, request, &detail)?;
                let mut reply = download::reply(archive, head, &detail, || {
                    download::asked_range(head.1, &detail)
                })?;
                digest.map(|digest| reply.set("digest", digest));
                Ok(reply)
            }
        },
        "PUT" => put(gateway, archive, request, &paths::collapse(path)),
        "DELETE" => {
            let file = FileRemoval { name: find(archive, path)?.file.name, version: None };
            let refusal = archive.remove(vec![file])?.pop();
            refusal
                .map_or(Ok(Reply::new(204)), |(_, reason)| Err(Code::AccessDenied.because(reason)))
        }
        other => Err(Code::MethodNotAllowed
            .because(format_args!("a file has GET, HEAD, PUT and DELETE, and no {other}"))),
    }
}
