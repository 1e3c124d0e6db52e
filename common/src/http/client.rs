//! The client of our own servers, and where their replies become results.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use reqwest::{Method, RequestBuilder, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::{Handle, Runtime};

use crate::config::{Addresses, Token};
use crate::limits::{BODY_BYTES, HEADER_TIME, STALL};
use crate::link::LinkError;
use crate::tls::{self, Trust};
use crate::wire::Problem;
use crate::worker::lock;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a request whose body and reply are JSON. Well above the longest long poll.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// Finds a host that vanished while we wait for its reply.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(15);

/// A process's runtime and its pools of connections.
#[derive(Clone)]
pub struct Http {
    runtime: Arc<Background>,
    /// One for plain HTTP, and one for each set of authorities that has been needed.
    pools: Arc<Mutex<BTreeMap<Option<Trust>, reqwest::Client>>>,
}

/// A runtime that does not make its last owner wait for blocked threads.
struct Background {
    runtime: Option<Runtime>,
    handle: Handle,
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Http {
    pub fn new() -> io::Result<Self> {
        let runtime = super::server::runtime()?;
        let handle = runtime.handle().clone();
        Ok(Self {
            runtime: Arc::new(Background { runtime: Some(runtime), handle }),
            pools: Arc::default(),
        })
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime.handle
    }

    pub(super) fn pool(&self, url: &str, trust: &Trust) -> Result<reqwest::Client, LinkError> {
        let (mut pools, trust) =
            (lock(&self.pools), url.starts_with("https:").then(|| trust.clone()));
        if let Some(pool) = pools.get(&trust) {
            return Ok(pool.clone());
        }
        let build = || {
            reqwest::Client::builder()
                .tls_backend_preconfigured(
                    trust.as_ref().map_or_else(tls::trusting_nobody, Trust::client)?,
                )
                // Proxy variables would apply to loopback too, and a redirect would drop the token.
                .no_proxy()
                .redirect(reqwest::redirect::Policy::none())
                .connect_timeout(CONNECT_TIMEOUT)
                // Well before the server closes it, which a request might cross.
                .pool_idle_timeout(HEADER_TIME / 2)
                .tcp_keepalive(KEEPALIVE)
                .tcp_user_timeout(STALL)
                .build()
                .map_err(io::Error::other)
        };
        let pool = build()
            .map_err(|error| LinkError::Untrusted { url: url.into(), detail: error.to_string() })?;
        Ok(pools.entry(trust).or_insert(pool).clone())
    }

    pub(super) fn call<T: DeserializeOwned>(
        &self,
        url: &str,
        request: RequestBuilder,
    ) -> Result<T, LinkError> {
        self.runtime().block_on(async { json(url, send(url, request).await?).await })
    }
}

/// A client of an archive: of whichever of its coordinators answers, and of its agents.
#[derive(Clone)]
pub struct Api {
    pub(super) http: Http,
    urls: Addresses,
    /// The one that is tried first. It is left only when it fails.
    current: Arc<AtomicUsize>,
    pub(super) token: Token,
    pub(super) trust: Trust,
}

impl Api {
    pub fn new(http: Http, urls: Addresses, token: Token, trust: Trust) -> Self {
        Self { http, urls, current: Arc::default(), token, trust }
    }

    /// The same archive, for another's token.
    pub fn with_token(&self, token: Token) -> Self {
        Self { token, ..self.clone() }
    }

    /// Succeeds if one of our servers answers there, and is trusted.
    pub fn reach(&self, url: &str) -> Result<(), LinkError> {
        let request = self.http.pool(url, &self.trust)?.get(url).timeout(CONNECT_TIMEOUT);
        match self.http.call(url, request) {
            Err(LinkError::Refused(_)) => Ok(()),
            result => result,
        }
    }

    pub fn get<T: DeserializeOwned>(
        &self,
        path: &str,
        query: &[(&str, &str)],
    ) -> Result<T, LinkError> {
        self.call(Method::GET, path, |request| request.query(query))
    }

    pub fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, LinkError> {
        self.call(method, path, |request| request.json(body))
    }

    /// A request that was never sent goes to the next coordinator at once. One that may have taken
    /// effect is the caller's to repeat, and then goes there.
    pub(super) fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        finish: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<T, LinkError> {
        let (urls, first) = (self.urls.all(), self.current.load(Relaxed));
        let attempt = |index: usize| {
            let url = urls[index % urls.len()].as_str();
            let request =
                self.http.pool(url, &self.trust)?.request(method.clone(), format!("{url}{path}"));
            self.http
                .call(url, finish(request.bearer_auth(self.token.reveal()).timeout(CALL_TIMEOUT)))
        };
        let mut index = first;
        loop {
            let result = attempt(index);
            let is_unsent =
                matches!(result, Err(LinkError::Connect { .. } | LinkError::Untrusted { .. }));
            if is_unsent || result.as_ref().is_err_and(LinkError::is_passing) {
                // Another thread may have moved on already.
                _ = self.current.compare_exchange(index, index + 1, Relaxed, Relaxed);
            }
            index += 1;
            if !is_unsent || index == first + urls.len() {
                return result;
            }
        }
    }
}

fn failure(url: &str, error: reqwest::Error) -> LinkError {
    // The layers in between only repeat that a request failed.
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |&e| e.source());
    let source = io::Error::other(chain.last().map(ToString::to_string).unwrap_or_default());
    let url = url.to_owned();
    if error.is_connect() && source.to_string().contains("peer certificate") {
        LinkError::Untrusted { url, detail: source.to_string() }
    } else if error.is_connect() {
        LinkError::Connect { url, source }
    } else {
        LinkError::Broken { url, source }
    }
}

/// Sends a request. Any reply but a success is an error.
pub(super) async fn send(url: &str, request: RequestBuilder) -> Result<Response, LinkError> {
    let response = request.send().await.map_err(|error| failure(url, error))?;
    if response.status().is_success() {
        return Ok(response);
    }
    Err(json::<Problem>(url, response).await?.into())
}

pub(super) async fn json<T: DeserializeOwned>(
    url: &str,
    mut response: Response,
) -> Result<T, LinkError> {
    let foreign = |detail| LinkError::Foreign { url: url.to_owned(), detail };
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(|error| failure(url, error))? {
        if body.len() + chunk.len() > BODY_BYTES {
            return Err(foreign(format!("a reply of more than {BODY_BYTES} bytes")));
        }
        body.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&body)
        .map_err(|error| foreign(format!("status {}; {error}", response.status())))
}
