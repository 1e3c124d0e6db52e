//! The HTTP API. Each handler reads a request, calls the catalogue and returns its answer.

mod accounts;
mod audits;
mod daemon;
mod events;
mod feed;
mod files;
mod gate;
mod greeting;
mod names;
mod own;
mod peers;
mod policy;
mod polls;
mod runs;
mod tape;
mod tape_policy;
mod tokens;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::middleware::from_fn_with_state;
use serde::de::DeserializeOwned;
use tapestead_common::Digest;
use tapestead_common::http::server::blocking;
use tapestead_common::monitor::Monitor;
use tapestead_common::wire::{ArchiveInfo, Problem, ProblemCode};
use tapestead_common::worker::{Flag, Workers};
use tokio::sync::watch;
use utoipa::OpenApi;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::catalogue::{Caller, Catalogue, CatalogueError};
use crate::certificates::Issuer;

type Reply<T> = Result<Json<T>, Problem>;

/// As a handler gets it, its catalogue is the caller's.
#[derive(Clone)]
pub(crate) struct App {
    pub catalogue: Arc<Catalogue>,
    pub changes: watch::Receiver<()>,
    pub open_polls: Arc<AtomicU32>,
    pub workers: Workers,
    /// For calls to other archives.
    pub http: tapestead_common::http::Http,
    /// Raised when peers or their tasks have changed.
    pub peering: Flag,
    /// The digests of the configuration's tokens, and who has each.
    pub founders: Arc<[(Digest, Caller)]>,
    pub issuer: Option<Arc<Issuer>>,
}

impl App {
    /// Whose token has that digest. Comparing digests tells nothing of the tokens, however long it takes.
    pub(crate) async fn identify(&self, digest: Digest) -> Result<Caller, Problem> {
        match self.founders.iter().find(|it| it.0 == digest) {
            Some((_, caller)) => Ok(caller.clone()),
            None => Ok(self.call(move |catalogue| catalogue.identify(digest)).await?.0),
        }
    }

    async fn call<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Catalogue) -> Result<T, CatalogueError> + Send + 'static,
    ) -> Reply<T> {
        let catalogue = self.catalogue.clone();
        blocking(move || Ok(call(&catalogue)?)).await.map(Json)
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

/// Which archive this is.
#[utoipa::path(get, path = "/v1/archive", responses((status = OK, body = ArchiveInfo)))]
async fn archive(app: App) -> Json<ArchiveInfo> {
    Json(app.catalogue.archive())
}

#[derive(OpenApi)]
#[openapi(
    info(title = "Tapestead", description = "Every reply that is not a success is a `Problem`."),
    components(schemas(Problem, tapestead_common::Selector, tapestead_common::wire::Delivery)),
    security(("token" = []))
)]
struct Document;

pub(crate) fn router(app: App, monitor: &Monitor) -> axum::Router {
    let areas = [
        accounts::routes(),
        audits::routes(),
        daemon::routes(),
        events::routes(),
        feed::routes(),
        files::routes(),
        names::routes(),
        peers::routes(),
        policy::routes(),
        runs::routes(),
        tape::routes(),
        tape_policy::routes(),
        tokens::routes(),
    ];
    let routes = OpenApiRouter::with_openapi(Document::openapi()).routes(routes!(archive));
    let (routes, mut document) =
        areas.into_iter().fold(routes, OpenApiRouter::merge).split_for_parts();
    let scheme = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", scheme);
    gate::describe(&mut document);
    routes
        .route("/metrics", monitor.metrics_route())
        .route_layer(from_fn_with_state(app.clone(), gate::guard))
        .merge(monitor.health_routes())
        .route("/v1/openapi.json", axum::routing::get(async move || Json(document)))
        .with_state(app)
}
