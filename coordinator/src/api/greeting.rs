//! A daemon's hello. Its protocol is checked first, since the rest may differ between releases.

use axum::extract::{FromRequest, Request};
use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::{Hello, Problem, ProblemCode};

use crate::catalogue::check_protocol;

pub(super) struct Greeting(pub Hello);

impl<S: Send + Sync> FromRequest<S> for Greeting {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let Body(hello) = Body::<serde_json::Value>::from_request(request, state).await?;
        if let Ok(protocol) = u32::deserialize(&hello["protocol"]) {
            check_protocol(protocol)?;
        }
        Hello::deserialize(hello).map(Self).map_err(|error| {
            Problem::new(ProblemCode::Invalid, format!("cannot read the request: {error}"))
        })
    }
}
