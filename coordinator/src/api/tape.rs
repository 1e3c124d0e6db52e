//! Routes for tapes, drives and libraries.

use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{Barcode, DaemonName, DriveName, MoveId, RuleId};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::policy::IdCursor;
use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(tapes))
        .routes(routes!(tape, change_tape))
        .routes(routes!(explain_tape))
        .routes(routes!(start_task, cancel_task))
        .routes(routes!(queues))
        .routes(routes!(plan))
        .routes(routes!(change_library))
        .routes(routes!(label))
        .routes(routes!(export))
        .routes(routes!(import))
        .routes(routes!(move_outcome))
        .routes(routes!(drives))
        .routes(routes!(change_drive))
        .routes(routes!(libraries))
        .routes(routes!(mounts))
        .routes(routes!(requests))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct MountFilter {
    barcode: Option<Barcode>,
    drive: Option<DriveName>,
}

#[utoipa::path(get, path = "/v1/tapes", params(Cursor), responses((status = OK, body = Page<TapeInfo>)))]
async fn tapes(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<TapeInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.tapes(&after)).await
}

#[utoipa::path(patch, path = "/v1/tapes/{name}", params(("name" = Barcode, Path)), request_body = TapeChange,
    responses((status = OK, body = TapeInfo)))]
async fn change_tape(
    app: App,
    Path(barcode): Path<Barcode>,
    Body(change): Body<TapeChange>,
) -> Reply<TapeInfo> {
    app.call(move |catalogue| catalogue.change_tape(&barcode, &change)).await
}

#[utoipa::path(get, path = "/v1/tapes/{name}", params(("name" = Barcode, Path)), responses((status = OK, body = TapeInfo)))]
async fn tape(app: App, Path(barcode): Path<Barcode>) -> Reply<TapeInfo> {
    app.call(move |catalogue| catalogue.tape(&barcode)).await
}

/// What waits for a tape, and what it waits for.
#[utoipa::path(get, path = "/v1/tapes/{name}/explanation", params(("name" = Barcode, Path)),
    responses((status = OK, body = Explanation)))]
async fn explain_tape(app: App, Path(barcode): Path<Barcode>) -> Reply<Explanation> {
    app.call(move |catalogue| catalogue.explain_tape(&barcode)).await
}

/// Starts a repack or a verification.
#[utoipa::path(post, path = "/v1/tapes/{name}/task", params(("name" = Barcode, Path)), request_body = NewTapeTask,
    responses((status = OK, body = TapeInfo)))]
async fn start_task(
    app: App,
    Path(barcode): Path<Barcode>,
    Body(task): Body<NewTapeTask>,
) -> Reply<TapeInfo> {
    app.call(move |catalogue| catalogue.start_task(&barcode, &task)).await
}

#[utoipa::path(delete, path = "/v1/tapes/{name}/task", params(("name" = Barcode, Path)),
    responses((status = OK, body = TapeInfo)))]
async fn cancel_task(app: App, Path(barcode): Path<Barcode>) -> Reply<TapeInfo> {
    app.call(move |catalogue| catalogue.cancel_task(&barcode)).await
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct QueueFilter {
    /// Only the queues in which this rule has jobs.
    rule: Option<RuleId>,
}

/// What waits for a drive, why, and until when.
#[utoipa::path(get, path = "/v1/queues", params(QueueFilter), responses((status = OK, body = Page<QueueInfo>)))]
async fn queues(app: App, Query(filter): Query<QueueFilter>) -> Reply<Page<QueueInfo>> {
    app.call(move |catalogue| catalogue.queue_infos(filter.rule).map(Page::whole)).await
}

/// The next mounts of each drive, if no more work comes. It changes nothing.
#[utoipa::path(get, path = "/v1/plan", responses((status = OK, body = Page<PlannedMount>)))]
async fn plan(app: App) -> Reply<Page<PlannedMount>> {
    app.call(|catalogue| catalogue.plan().map(Page::whole)).await
}

#[utoipa::path(patch, path = "/v1/libraries/{name}", params(("name" = DaemonName, Path)), request_body = LibraryChange,
    responses((status = OK, body = LibraryInfo)))]
async fn change_library(
    app: App,
    Path(name): Path<DaemonName>,
    Body(change): Body<LibraryChange>,
) -> Reply<LibraryInfo> {
    app.call(move |catalogue| catalogue.change_library(&name, &change)).await
}

/// Has tapes labelled.
#[utoipa::path(post, path = "/v1/labels", request_body = LabelRequest, responses((status = OK)))]
async fn label(app: App, Body(request): Body<LabelRequest>) -> Reply<()> {
    app.call(move |catalogue| catalogue.label(&request)).await
}

/// Has a tape moved to a mail slot.
#[utoipa::path(post, path = "/v1/tapes/{name}/export", params(("name" = Barcode, Path)), responses((status = OK, body = MoveId)))]
async fn export(app: App, Path(barcode): Path<Barcode>) -> Reply<MoveId> {
    app.call(move |catalogue| catalogue.export(&barcode)).await
}

/// Has all that is in a library's mail slots moved to its slots.
#[utoipa::path(post, path = "/v1/libraries/{name}/import", params(("name" = DaemonName, Path)), responses((status = OK, body = MoveId)))]
async fn import(app: App, Path(library): Path<DaemonName>) -> Reply<MoveId> {
    app.call(move |catalogue| {
        catalogue.request_move(&MoveRequest { library, task: RobotTask::Import })
    })
    .await
}

/// How a move went. Null until the robot has done it.
#[utoipa::path(get, path = "/v1/moves/{id}", params(("id" = MoveId, Path)), responses((status = OK, body = Option<MoveOutcome>)))]
async fn move_outcome(app: App, Path(id): Path<MoveId>) -> Reply<Option<MoveOutcome>> {
    app.call(move |catalogue| catalogue.move_outcome(id)).await
}

#[utoipa::path(get, path = "/v1/drives", responses((status = OK, body = Page<DriveInfo>)))]
async fn drives(app: App) -> Reply<Page<DriveInfo>> {
    app.call(|catalogue| catalogue.drives().map(Page::whole)).await
}

#[utoipa::path(patch, path = "/v1/drives/{name}", params(("name" = DriveName, Path)), request_body = DriveChange,
    responses((status = OK, body = DriveInfo)))]
async fn change_drive(
    app: App,
    Path(name): Path<DriveName>,
    Body(change): Body<DriveChange>,
) -> Reply<DriveInfo> {
    app.call(move |catalogue| catalogue.change_drive(&name, &change)).await
}

#[utoipa::path(get, path = "/v1/libraries", responses((status = OK, body = Page<LibraryInfo>)))]
async fn libraries(app: App) -> Reply<Page<LibraryInfo>> {
    app.call(|catalogue| catalogue.libraries().map(Page::whole)).await
}

/// The mounts that have ended, oldest first.
#[utoipa::path(get, path = "/v1/mounts", params(MountFilter, IdCursor), responses((status = OK, body = Page<MountInfo>)))]
async fn mounts(
    app: App,
    Query(filter): Query<MountFilter>,
    Query(cursor): Query<IdCursor>,
) -> Reply<Page<MountInfo>> {
    app.call(move |catalogue| {
        catalogue.mount_log(filter.barcode, filter.drive, cursor.after.unwrap_or(0))
    })
    .await
}

/// What an operator is asked to do now.
#[utoipa::path(get, path = "/v1/requests", responses((status = OK, body = Page<String>)))]
async fn requests(app: App) -> Reply<Page<String>> {
    app.call(|catalogue| catalogue.requests().map(Page::whole)).await
}
