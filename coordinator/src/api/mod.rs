//! The HTTP API. Each handler reads a request, calls the catalogue and returns its answer.

mod accounts;
mod audits;
mod daemon;
mod events;
mod feed;
mod files;
mod names;
mod peers;
mod policy;
mod runs;
mod tape;
mod tape_policy;

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use serde::de::DeserializeOwned;
use tapestead_common::config::Token;
use tapestead_common::http::server::{bearer, blocking};
use tapestead_common::limits::LONG_POLL;
use tapestead_common::wire::{ArchiveInfo, Problem, ProblemCode};
use tapestead_common::worker::{Flag, Workers};
use tokio::sync::watch;
use tokio::time::Instant;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::catalogue::{Catalogue, CatalogueError};

/// How often a long poll looks again with no change to wake it: a queue may have ripened, or
/// another coordinator may have changed the catalogue.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

type Reply<T> = Result<Json<T>, Problem>;

#[derive(Clone)]
pub(crate) struct App {
    pub catalogue: Arc<Catalogue>,
    pub changes: watch::Receiver<()>,
    pub workers: Workers,
    /// For calls to other archives.
    pub http: tapestead_common::http::Http,
    /// Raised when peers or their tasks have changed.
    pub peering: Flag,
}

impl App {
    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Catalogue) -> Result<T, CatalogueError> + Send + 'static,
    ) -> Reply<T> {
        let catalogue = self.catalogue.clone();
        blocking(move || Ok(call(&catalogue)?)).await.map(Json)
    }

    /// Repeats `call` until it has something, for `wait_ms` at most.
    async fn poll<T: Send + 'static>(
        mut self,
        wait_ms: u32,
        call: impl Fn(&Catalogue) -> Result<Option<T>, CatalogueError> + Clone + Send + 'static,
    ) -> Reply<Option<T>> {
        let deadline = Instant::now() + Duration::from_millis(wait_ms.into()).min(LONG_POLL);
        loop {
            self.changes.mark_unchanged();
            let reply = self.call(call.clone()).await?;
            if reply.is_some() || Instant::now() >= deadline {
                return Ok(reply);
            }
            drop(
                tokio::time::timeout_at(
                    deadline.min(Instant::now() + LOOK_AGAIN),
                    self.changes.changed(),
                )
                .await,
            );
        }
    }
}

/// The query string, refused with a [`Problem`] if it does not fit `T`.
struct Query<T>(T);

impl<T: DeserializeOwned> FromRequestParts<App> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &App) -> Result<Self, Problem> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query
            .map(|query| Self(query.0))
            .map_err(|error| Problem::new(ProblemCode::Invalid, error.body_text()))
    }
}

/// Likewise for the parameter in a path.
struct Path<T>(T);

impl<T: DeserializeOwned + Send> FromRequestParts<App> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let path = axum::extract::Path::from_request_parts(parts, app).await;
        path.map(|path| Self(path.0))
            .map_err(|error| Problem::new(ProblemCode::Invalid, error.body_text()))
    }
}

#[derive(Clone)]
struct Gate {
    admitted: Vec<Token>,
    /// A token of this archive that is not for these routes.
    other: Option<Token>,
}

async fn guard(
    State(gate): State<Gate>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let offered = bearer(request.headers()).unwrap_or_default();
    if gate.admitted.iter().any(|token| token.matches(offered)) {
        Ok(next.run(request).await)
    } else if gate.other.is_some_and(|token| token.matches(offered)) {
        let message =
            "that token is for another role: clients use admin_token, and daemons daemon_token";
        Err(Problem::new(ProblemCode::Forbidden, message))
    } else {
        Err(unknown_token())
    }
}

fn unknown_token() -> Problem {
    Problem::new(
        ProblemCode::Unauthorized,
        "the archive does not know that token; check the configuration",
    )
}

/// Which archive this is.
#[utoipa::path(get, path = "/v1/archive", responses((status = OK, body = ArchiveInfo)))]
async fn archive(State(app): State<App>) -> Json<ArchiveInfo> {
    Json(app.catalogue.archive())
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Tapestead", description = "Every reply that is not a success is a `Problem`."),
    components(schemas(Problem, tapestead_common::Selector, tapestead_common::wire::Delivery)),
    security(("token" = []))
)]
struct Document;

pub(crate) fn router(app: App, admin: &Token, daemon: &Token) -> axum::Router {
    let gate = |admitted: &[&Token], other: Option<&Token>| {
        from_fn_with_state(
            Gate { admitted: admitted.iter().copied().cloned().collect(), other: other.cloned() },
            guard,
        )
    };
    let (routes, mut document) = OpenApiRouter::with_openapi(Document::openapi())
        .merge(
            OpenApiRouter::new().routes(routes!(archive)).route_layer(gate(&[admin, daemon], None)),
        )
        .merge(
            files::routes()
                .merge(names::routes())
                .merge(accounts::routes())
                .merge(policy::routes())
                .merge(runs::routes())
                .merge(audits::routes())
                .merge(events::routes())
                .merge(peers::routes())
                .merge(tape::routes())
                .merge(tape_policy::routes())
                .route_layer(gate(&[admin], Some(daemon))),
        )
        .merge(daemon::routes().route_layer(gate(&[daemon], Some(admin))))
        .merge(feed::routes().route_layer(from_fn_with_state(
            (app.clone(), [admin.clone(), daemon.clone()]),
            feed::guard,
        )))
        .split_for_parts();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", scheme);
    routes
        .route("/v1/openapi.json", axum::routing::get(async move || Json(document)))
        .with_state(app)
}
