//! What the coordinator's and the agent's servers share.

use std::io;
use std::net::SocketAddr;

use axum::extract::{DefaultBodyLimit, FromRequest, Request};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::serve::ListenerExt;
use serde::de::DeserializeOwned;
use tokio::runtime::{Handle, Runtime};

use crate::limits::BODY_BYTES;
use crate::wire::{Problem, ProblemCode};

/// These threads only shuttle bytes between sockets and pipes.
const SOCKET_THREADS: usize = 2;
/// Bounds the requests that are worked on at once; the rest wait their turn.
const BLOCKING_THREADS: usize = 128;

pub fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(SOCKET_THREADS)
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}")]
pub struct ListenError {
    address: SocketAddr,
    source: io::Error,
}

/// A bound socket that does not answer yet.
pub struct Listener {
    runtime: Handle,
    socket: tokio::net::TcpListener,
    pub address: SocketAddr,
}

impl Listener {
    pub fn bind(runtime: &Handle, address: SocketAddr) -> Result<Self, ListenError> {
        let bind = || {
            let socket = runtime.block_on(tokio::net::TcpListener::bind(address))?;
            Ok(Self { runtime: runtime.clone(), address: socket.local_addr()?, socket })
        };
        bind().map_err(|source| ListenError { address, source })
    }

    /// Answers requests for as long as the runtime lives.
    pub fn serve(self, routes: axum::Router) {
        let routes = routes
            .fallback(async || Problem::new(ProblemCode::NotFound, "there is no such route"))
            .layer(DefaultBodyLimit::max(BODY_BYTES));
        // Without it a reply is merely later.
        let socket = self.socket.tap_io(|connection| drop(connection.set_nodelay(true)));
        self.runtime.spawn(axum::serve(socket, routes).into_future());
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = match self.code {
            ProblemCode::Invalid => StatusCode::BAD_REQUEST,
            ProblemCode::Unauthorized => StatusCode::UNAUTHORIZED,
            ProblemCode::Forbidden => StatusCode::FORBIDDEN,
            ProblemCode::NotFound => StatusCode::NOT_FOUND,
            ProblemCode::Conflict | ProblemCode::SessionEnded => StatusCode::CONFLICT,
            ProblemCode::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ProblemCode::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut response = (status, axum::Json(self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let scheme = header::HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, scheme);
        }
        response
    }
}

/// A JSON body, refused with a [`Problem`] if it does not fit `T`.
pub struct Body<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let invalid = |reason| {
            Problem::new(ProblemCode::Invalid, format!("cannot read the request: {reason}"))
        };
        let bytes =
            bytes::Bytes::from_request(request, state).await.map_err(|e| invalid(e.body_text()))?;
        serde_json::from_slice(&bytes).map(Self).map_err(|error| invalid(error.to_string()))
    }
}

/// What follows `Authorization: Bearer`.
pub fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, credential) =
        headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(credential.trim())
}

/// Runs blocking work off the socket threads.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Problem> + Send + 'static,
) -> Result<T, Problem> {
    let ended = |_| Problem::new(ProblemCode::Unavailable, "the server is stopping");
    tokio::task::spawn_blocking(work).await.map_err(ended)?
}
