//! What the coordinator's and the agent's servers share.

use std::io;

use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::sync::Semaphore;

pub use super::listener::{ListenError, Listener};
use crate::limits::{BODIES_BYTES, BODY_BYTES, BODY_TIME, short_reason};
use crate::units::show_size;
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

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        /// A permit for each byte that is held, by any request of the process.
        static ROOM: Semaphore = Semaphore::const_new(BODIES_BYTES);
        /// Heartbeats and claims are this small, and are never crowded out.
        const FREE_BYTES: usize = 16 << 10;

        let invalid = |reason| {
            Problem::new(ProblemCode::Invalid, format!("cannot read the request: {reason}"))
        };
        let too_large =
            || invalid(format!("its body is larger than {}", show_size(BODY_BYTES as u64)));
        let busy = |_| {
            Problem::new(
                ProblemCode::Unavailable,
                "the server is reading too many large requests; try again",
            )
        };
        let body = request.into_body();
        if axum::body::HttpBody::size_hint(&body).lower() > BODY_BYTES as u64 {
            return Err(too_large());
        }
        let read = async {
            let (mut chunks, mut bytes, mut room) =
                (body.into_data_stream(), Vec::new(), Vec::new());
            while let Some(chunk) =
                chunks.next().await.transpose().map_err(|error| invalid(error.to_string()))?
            {
                if bytes.len() + chunk.len() > BODY_BYTES {
                    return Err(too_large());
                } else if bytes.len() + chunk.len() > FREE_BYTES {
                    room.push(ROOM.try_acquire_many(chunk.len() as u32).map_err(busy)?);
                }
                bytes.extend_from_slice(&chunk);
            }
            serde_json::from_slice(&bytes)
                .map(Self)
                .map_err(|error| invalid(short_reason(&error.to_string())))
        };
        tokio::time::timeout(BODY_TIME, read)
            .await
            .unwrap_or_else(|_| Err(invalid("its body came too slowly".into())))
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
