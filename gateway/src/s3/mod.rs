//! S3: which operation a request is, and how its outcome is sent.
//!
//! It is written by hand because the one crate for it, s3s, is asynchronous throughout, checks no
//! checksum, and cannot answer a restore with 202.

mod buckets;
mod chunked;
mod completion;
mod copy;
mod delete;
mod get;
mod headers;
mod listing;
mod parts;
mod payload;
mod put;
mod restore;
mod signature;
mod uploads;
mod xml;

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::mpsc;
use std::time::Duration;

use axum::http::{HeaderMap, Method};
pub(crate) use signature::{Keys, is_signed};
use tapestead_common::limits::NAME_BYTES;
use tapestead_common::wire::{FileDetail, Role, ScopeInfo};
use tapestead_common::{Name, Scope, SystemEntropy, Uid};
use xml::Xml;

use crate::Gateway;
use crate::archive::Archive;
use crate::error::{Code, Error, Result};
use crate::exchange::{Incoming, Reply, Request, decoded, header};

/// Clients give up after a minute with no byte, so a slow operation sends a space this often.
const PATIENCE: Duration = Duration::from_secs(5);

/// Those that any operation may have, besides the signature's.
const PARAMETERS: &[&str] = &[
    "bucket-region",
    "continuation-token",
    "delimiter",
    "encoding-type",
    "fetch-owner",
    "key-marker",
    "list-type",
    "marker",
    "max-buckets",
    "max-keys",
    "max-parts",
    "max-uploads",
    "part-number-marker",
    "partNumber",
    "prefix",
    "start-after",
    "upload-id-marker",
    "version-id-marker",
    "versionId",
    "x-id",
];

type Parameters = BTreeMap<String, String>;

/// A request whose signature is right, for a bucket.
struct Call<'a> {
    gateway: &'a Gateway,
    archive: Archive,
    signed: signature::Signed,
    method: &'a Method,
    headers: &'a HeaderMap,
    body: &'a mut Incoming,
    parameters: Parameters,
    bucket: Scope,
    key: String,
}

fn parse_bucket(bucket: &str) -> Result<Scope> {
    bucket.parse().map_err(|error| Code::InvalidBucketName.because(error))
}

fn parse_name(bucket: &Scope, key: &str) -> Result<Name> {
    let code = if key.len() > NAME_BYTES { Code::KeyTooLongError } else { Code::InvalidArgument };
    format!("{bucket}:{key}").parse().map_err(|error| code.because(error))
}

fn find(archive: &Archive, bucket: &Scope, name: &Name) -> Result<FileDetail> {
    archive.file(name)?.map_or_else(
        || {
            archive
                .scope(bucket)
                .and(Err(Code::NoSuchKey.because(format_args!("there is no file {name}"))))
        },
        Ok,
    )
}

/// A file has one version that S3 can name.
fn check_version(version: Option<&str>) -> Result<()> {
    match version {
        None | Some("null") => Ok(()),
        Some(_) => {
            Err(Code::NoSuchVersion
                .because("buckets have no versions; see `tapestead ls --versions`"))
        }
    }
}

fn number(parameters: &Parameters, name: &str) -> Result<Option<u32>> {
    let wrong = |_| Code::InvalidArgument.because(format_args!("{name} is a number from 0 up"));
    parameters.get(name).map(|it| it.parse().map_err(wrong)).transpose()
}

impl Call<'_> {
    fn header(&self, name: &str) -> Option<&str> {
        header(self.headers, name)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters.get(name).map(String::as_str)
    }

    fn name(&self) -> Result<Name> {
        parse_name(&self.bucket, &self.key)
    }

    fn file(&self) -> Result<FileDetail> {
        find(&self.archive, &self.bucket, &self.name()?)
    }

    fn scope(&self) -> Result<ScopeInfo> {
        self.archive.scope(&self.bucket)
    }

    /// For what the coordinator would refuse only later, or not hear of at all.
    fn check_writable(&self) -> Result<ScopeInfo> {
        let scope = self.scope()?;
        if self.signed.role < Role::Writer {
            return Err(Code::AccessDenied.because("that takes the role writer"));
        }
        Ok(scope)
    }

    fn run(&mut self) -> Result<Reply> {
        headers::refuse_unsupported(self.headers)?;
        check_version(self.parameter("versionId"))?;
        if let Some(expected) = self.header("x-amz-expected-bucket-owner")
            && expected != self.scope()?.owner.as_str()
        {
            return Err(Code::AccessDenied.because("the bucket has another owner"));
        }
        let is_plain = |name: &str| {
            PARAMETERS.contains(&name) || name.starts_with("response-") || signature::is_amz(name)
        };
        let others = self.parameters.keys().map(String::as_str).filter(|it| !is_plain(it));
        let part = Vec::from_iter(others).join("&");
        let is_copy = self.headers.contains_key("x-amz-copy-source");
        let has_number = self.parameters.contains_key("partNumber");
        match (self.key.is_empty(), self.method.as_str(), part.as_str()) {
            (true, "PUT", "") => buckets::create(self),
            (true, "HEAD", "") => buckets::head(self),
            (true, "DELETE", "") => buckets::delete(self),
            (true, "GET", "location") => buckets::empty(self, "LocationConstraint"),
            (true, "GET", "versioning") => buckets::empty(self, "VersioningConfiguration"),
            (true, "GET", "") => listing::objects(self),
            (true, "GET", "versions") => listing::versions(self),
            (true, "GET", "uploads") => uploads::list(self),
            (true, "POST", "delete") => delete::many(self),
            (false, "GET" | "HEAD", "") => get::object(self),
            (false, "GET", "attributes") => get::attributes(self),
            (false, "GET", "tagging") => get::tags(self),
            (false, "PUT", "") if is_copy && !has_number => copy::object(self),
            (false, "PUT", "") if !has_number => put::object(self),
            (false, "DELETE", "") => delete::one(self),
            (false, "POST", "restore") => restore::object(self),
            (false, "POST", "uploads") => uploads::create(self),
            (false, "PUT", "uploadId") if is_copy => copy::part(self),
            (false, "PUT", "uploadId") => parts::upload(self),
            (false, "GET", "uploadId") => parts::list(self),
            (false, "POST", "uploadId") => completion::complete(self),
            (false, "DELETE", "uploadId") => uploads::abort(self),
            (_, method, part) => {
                Err(Code::NotImplemented
                    .because(format_args!("the gateway has no {method} ?{part}")))
            }
        }
    }
}

/// The bucket and the key. Either may be empty.
fn target(request: &Request, domain: Option<&str>) -> Result<(String, String)> {
    let path = decoded(request.path.strip_prefix('/').unwrap_or_default())?;
    let host = header(&request.headers, "host").and_then(|it| it.split(':').next());
    let in_host =
        host.zip(domain).and_then(|(host, domain)| host.strip_suffix(domain)?.strip_suffix('.'));
    let (bucket, key) = match in_host {
        Some(bucket) => (bucket, path.as_str()),
        None => path.split_once('/').unwrap_or((&path, "")),
    };
    Ok((bucket.to_owned(), key.to_owned()))
}

fn run(gateway: &Gateway, request: &mut Request) -> Result<Reply> {
    let parameters = signature::parameters(&request.query)?;
    let (signed, archive) = signature::check(gateway, request, &parameters)?;
    let (bucket, key) = target(request, gateway.config.domain.as_deref())?;
    if bucket.is_empty() && key.is_empty() && request.method == Method::GET {
        return buckets::list(&archive, &signed, &parameters);
    }
    let Request { method, headers, body, .. } = request;
    let bucket = parse_bucket(&bucket)?;
    Call { gateway, archive, signed, method, headers, body, parameters, bucket, key }.run()
}

fn describe(error: &Error, id: &str) -> Xml {
    if matches!(error.code.status(), 500 | 503 | 507) {
        tracing::warn!("request {id}: {error}");
    }
    let mut xml = Xml::bare("Error");
    xml.text("Code", format_args!("{:?}", error.code)).text("Message", error).text("RequestId", id);
    xml.some("StorageClass", (error.code == Code::InvalidObjectState).then_some("GLACIER"));
    xml
}

fn request_id() -> String {
    format!("{:.16}", Uid::random(&SystemEntropy).map(|it| it.to_string()).unwrap_or_default())
}

pub(crate) fn answer(gateway: &Gateway, request: &mut Request) -> Reply {
    let id = request_id();
    let reply =
        run(gateway, request).unwrap_or_else(|it| describe(&it, &id).reply(it.code.status()));
    reply.with("x-amz-request-id", id)
}

/// A thread that counts as its request's, even when the client has gone.
struct Awaited(Option<std::thread::JoinHandle<()>>);

impl Drop for Awaited {
    fn drop(&mut self) {
        drop(self.0.take().map(|thread| thread.join()));
    }
}

/// For work that moves a whole file. If that is slow, its failure comes with the status 200, as S3's does.
fn patiently(work: impl FnOnce() -> Result<Xml> + Send + 'static) -> Result<Reply> {
    let (done, outcome) = mpsc::channel();
    let worker = Awaited(Some(std::thread::Builder::new().spawn(move || drop(done.send(work())))?));
    if let Ok(outcome) = outcome.recv_timeout(PATIENCE) {
        return Ok(outcome?.reply(200));
    }
    Ok(Reply::new(200).with("content-type", xml::CONTENT_TYPE).streamed(move |body| {
        let _worker = worker;
        body.write_all(xml::DECLARATION.as_bytes())?;
        loop {
            body.flush()?;
            let xml = match outcome.recv_timeout(PATIENCE) {
                Err(mpsc::RecvTimeoutError::Timeout) => {
                    body.write_all(b" ")?;
                    continue;
                }
                Err(error) => describe(&Code::InternalError.because(error), &request_id()),
                Ok(outcome) => outcome.unwrap_or_else(|error| describe(&error, &request_id())),
            };
            return body.write_all(xml.finish().as_bytes());
        }
    }))
}
