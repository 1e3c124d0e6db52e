//! Routes for runs, their findings, and the freeze.

use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{Name, RunId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::policy::IdCursor;
use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(runs, start_run))
        .routes(routes!(run))
        .routes(routes!(findings))
        .routes(routes!(unrecovered))
        .routes(routes!(freeze))
}

#[utoipa::path(get, path = "/v1/runs", params(IdCursor), responses((status = OK, body = Page<RunInfo>)))]
async fn runs(app: App, Query(cursor): Query<IdCursor>) -> Reply<Page<RunInfo>> {
    app.call(move |catalogue| catalogue.runs(RunId(cursor.after.unwrap_or(0)))).await
}

/// Starts to reconcile, rebuild, adopt or recover.
#[utoipa::path(post, path = "/v1/runs", request_body = NewRun, responses((status = OK, body = RunInfo)))]
async fn start_run(app: App, Body(request): Body<NewRun>) -> Reply<RunInfo> {
    app.call(move |catalogue| catalogue.start_run(&request)).await
}

#[utoipa::path(get, path = "/v1/runs/{id}", params(("id" = RunId, Path)), responses((status = OK, body = RunInfo)))]
async fn run(app: App, Path(id): Path<RunId>) -> Reply<RunInfo> {
    app.call(move |catalogue| catalogue.run(id)).await
}

#[utoipa::path(get, path = "/v1/runs/{id}/findings", params(("id" = RunId, Path), Cursor),
    responses((status = OK, body = Page<Finding>)))]
async fn findings(
    app: App,
    Path(id): Path<RunId>,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<Finding>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.findings(id, &after)).await
}

/// The files that should exist, and of which a recovery has found no copy.
#[utoipa::path(get, path = "/v1/unrecovered", params(Cursor), responses((status = OK, body = Page<Name>)))]
async fn unrecovered(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<Name>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.unrecovered(&after)).await
}

/// Forbids all deleting, or allows it again.
#[utoipa::path(post, path = "/v1/freeze", request_body = Freeze, responses((status = OK)))]
async fn freeze(app: App, Body(request): Body<Freeze>) -> Reply<()> {
    app.call(move |catalogue| catalogue.freeze(&request)).await
}
