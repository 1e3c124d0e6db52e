//! Signed requests to one bucket, with time-outs and retries.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Response, StatusCode};
use md5::{Digest as _, Md5};
use tapestead_common::Digest;
use tapestead_common::http::Http;
use tapestead_common::http::outside::{Connections, connections};

use super::error::{Result, S3Error};
use super::keys::{encode, encode_path};
use super::sign::{Headers, sign};
use super::{S3Config, xml};

pub(super) const ATTEMPTS: u32 = 5;
/// Each pause is twice the one before.
const FIRST_PAUSE: Duration = Duration::from_millis(if cfg!(test) { 5 } else { 250 });
/// A request gets more time for its body, as if it went this slowly.
const SLOWEST_BYTES_PER_SECOND: u64 = 32 << 10;
/// A page of 1,000 of the longest keys, all escaped, fits.
const LONGEST_REPLY_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Patience {
    /// A heartbeat waits for it, so the time-out covers all attempts together.
    Brief,
    Usual,
    /// The server moves gigabytes before it answers.
    Long,
}

impl Patience {
    pub(super) fn timeout(self) -> Duration {
        Duration::from_secs(match self {
            Self::Brief => 3,
            Self::Usual => 60,
            Self::Long => 30 * 60,
        })
    }
}

#[derive(Clone)]
pub(super) struct Request {
    method: Method,
    /// Empty for the bucket itself.
    key: String,
    query: BTreeMap<&'static str, String>,
    headers: Headers,
    body: Bytes,
    patience: Patience,
}

impl Request {
    pub(super) fn new(method: Method, key: &str) -> Self {
        let (query, headers, body) = Default::default();
        Self { method, key: key.to_owned(), query, headers, body, patience: Patience::Usual }
    }

    pub(super) fn query(mut self, name: &'static str, value: &str) -> Self {
        self.query.insert(name, encode(value));
        self
    }

    pub(super) fn header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.insert(name.to_owned(), value.into());
        self
    }

    pub(super) fn headers(mut self, headers: &Headers) -> Self {
        self.headers.extend(headers.clone());
        self
    }

    pub(super) fn patience(self, patience: Patience) -> Self {
        Self { patience, ..self }
    }

    /// Returns the body's MD5 too, in hexadecimal as an ETag has it.
    pub(super) fn body(self, body: Bytes) -> (Self, String) {
        let md5 = Md5::digest(&body);
        (Self { body, ..self }.header("content-md5", BASE64_STANDARD.encode(md5)), hex::encode(md5))
    }
}

pub(super) struct Client {
    pub config: S3Config,
    http: Http,
    connections: Connections,
    /// The server has said that it does not implement conditional changes.
    unconditional: AtomicBool,
}

impl Client {
    pub(super) fn new(config: S3Config, http: Http) -> io::Result<Self> {
        let connections = connections(config.endpoint.secure, Patience::Usual.timeout())?;
        Ok(Self { config, http, connections, unconditional: false.into() })
    }

    /// Returns the whole reply. Any but a success is an error.
    pub(super) fn call(&self, request: &Request) -> Result<Response<Bytes>> {
        self.persist(request, async |reply: Response<Incoming>| {
            let (head, body) = reply.into_parts();
            let body = collect(body).await?;
            // A copy or a completion can fail after its status has been sent.
            if request.method != Method::GET && xml::read(&body, "Error", |_| Ok(())).is_ok() {
                return Err(S3Error::refused(head.status, &body));
            }
            Ok(Response::from_parts(head, body))
        })
    }

    /// Returns as soon as the head of a successful reply is there.
    pub(super) fn open(&self, request: &Request) -> Result<Response<Incoming>> {
        self.persist(request, async |reply| Ok(reply))
    }

    /// Reads the rest of a short reply, so that its connection can be used again.
    pub(super) fn drain(&self, reply: Response<Incoming>) {
        drop(self.wait(Patience::Brief.timeout(), collect(reply.into_body())));
    }

    pub(super) fn wait<T>(
        &self,
        limit: Duration,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let done = self.http.runtime().block_on(async { tokio::time::timeout(limit, work).await });
        done.map_err(|_| S3Error::Broken("it did not answer in time".into()))?
    }

    fn persist<T>(
        &self,
        request: &Request,
        finish: impl AsyncFn(Response<Incoming>) -> Result<T>,
    ) -> Result<T> {
        let (start, digest) = (Instant::now(), Digest::of(&request.body));
        let timeout = request.patience.timeout()
            + Duration::from_secs(request.body.len() as u64 / SLOWEST_BYTES_PER_SECOND);
        let left = || match request.patience {
            Patience::Brief => timeout.saturating_sub(start.elapsed()),
            _ => timeout,
        };
        let mut failures = 0;
        loop {
            let mut headers = request.headers.clone();
            if self.unconditional.load(Ordering::Relaxed) {
                headers.retain(|name, _| !name.starts_with("if-"));
            }
            let conditional = headers.keys().any(|name| name.starts_with("if-"));
            let attempt = async { finish(self.send(request, headers, digest).await?).await };
            match self.wait(left(), attempt) {
                Err(error) if conditional && error.has(StatusCode::NOT_IMPLEMENTED) => {
                    self.unconditional.store(true, Ordering::Relaxed);
                }
                Err(it) if it.may_pass() && failures + 1 < ATTEMPTS && pause(failures) < left() => {
                    std::thread::sleep(pause(failures));
                    failures += 1;
                }
                result => return result,
            }
        }
    }

    async fn send(
        &self,
        request: &Request,
        mut headers: Headers,
        digest: Digest,
    ) -> Result<Response<Incoming>> {
        let Request { method, key, body, .. } = request;
        let path = if key.is_empty() { format!("/{}", self.config.bucket) } else { self.path(key) };
        let pairs: Vec<_> =
            request.query.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let query = pairs.join("&");
        let now = jiff::Timestamp::now();
        sign(&self.config, now, [method.as_str(), &path, &query], &mut headers, digest);
        if matches!(*method, Method::PUT | Method::POST) {
            // S3 wants it for an empty body too.
            headers.insert("content-length".into(), body.len().to_string());
        }

        let mark = if query.is_empty() { "" } else { "?" };
        let url = format!("{}{path}{mark}{query}", self.config.endpoint.url());
        let head = hyper::Request::builder().method(method).uri(url);
        let head = headers.iter().fold(head, |head, (name, value)| head.header(name, value));
        let whole = head.body(Full::new(body.clone())).map_err(io::Error::other)?;
        let reply = self.connections.request(whole).await.map_err(|it| S3Error::broken(&it))?;
        match reply.status() {
            status if status.is_success() => Ok(reply),
            status => Err(S3Error::refused(status, &collect(reply.into_body()).await?)),
        }
    }

    pub(super) fn path(&self, key: &str) -> String {
        format!("/{}/{}", self.config.bucket, encode_path(key))
    }
}

pub(super) fn pause(failures: u32) -> Duration {
    FIRST_PAUSE * (1 << failures)
}

async fn collect(body: Incoming) -> Result<Bytes> {
    let whole = Limited::new(body, LONGEST_REPLY_BYTES).collect().await;
    Ok(whole.map_err(|error| S3Error::broken(&*error))?.to_bytes())
}

pub(super) fn header<'a, B>(reply: &'a Response<B>, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}
