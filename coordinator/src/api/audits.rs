//! Routes for audits, losses and reports.

use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{AuditId, Name, Selector};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::policy::IdCursor;
use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(start_audit))
        .routes(routes!(audit))
        .routes(routes!(declare_loss))
        .routes(routes!(preview_loss))
        .routes(routes!(lost))
        .routes(routes!(file_reports))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Reported {
    name: Selector,
}

/// Has copies read again now. What it finds is among the events with its id.
#[utoipa::path(post, path = "/v1/audits", request_body = NewAudit, responses((status = OK, body = AuditInfo)))]
async fn start_audit(app: App, Body(audit): Body<NewAudit>) -> Reply<AuditInfo> {
    app.call(move |catalogue| catalogue.start_audit(&audit)).await
}

#[utoipa::path(get, path = "/v1/audits/{id}", params(("id" = AuditId, Path)), responses((status = OK, body = AuditInfo)))]
async fn audit(app: App, Path(id): Path<AuditId>) -> Reply<AuditInfo> {
    app.call(move |catalogue| catalogue.audit(id)).await
}

/// Writes off the copies of a site, a volume or a tape, and starts their repair.
#[utoipa::path(post, path = "/v1/losses", request_body = Loss, responses((status = OK)))]
async fn declare_loss(app: App, Body(loss): Body<Loss>) -> Reply<()> {
    app.call(move |catalogue| catalogue.declare_loss(&loss)).await
}

/// What would have no good copy left. A page may be empty and have a next.
#[utoipa::path(post, path = "/v1/losses/preview", request_body = Loss, responses((status = OK, body = Page<SoleCopy>)))]
async fn preview_loss(app: App, Body(loss): Body<Loss>) -> Reply<Page<SoleCopy>> {
    app.call(move |catalogue| catalogue.preview_loss(&loss)).await
}

/// The files that have no good copy.
#[utoipa::path(get, path = "/v1/lost", params(IdCursor), responses((status = OK, body = Page<Name>)))]
async fn lost(app: App, Query(cursor): Query<IdCursor>) -> Reply<Page<Name>> {
    app.call(move |catalogue| catalogue.lost(cursor.after.unwrap_or(0))).await
}

/// Each file's copies, when they were last read, and what was ever repaired.
#[utoipa::path(get, path = "/v1/report", params(Reported, Cursor), responses((status = OK, body = Page<FileReport>)))]
async fn file_reports(
    app: App,
    Query(query): Query<Reported>,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<FileReport>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.file_reports(&query.name, &after)).await
}
