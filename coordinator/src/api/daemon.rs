//! Routes for agents and drive daemons. A request for work is held open until there is some.

use axum::extract::State;
use tapestead_common::MoveId;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{App, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(hello))
        .routes(routes!(heartbeat))
        .routes(routes!(claim))
        .routes(routes!(report))
        .routes(routes!(mount))
        .routes(routes!(mount_claim))
        .routes(routes!(mount_report))
        .routes(routes!(mount_end))
        .routes(routes!(request_move))
        .routes(routes!(await_move))
        .routes(routes!(next_move))
}

#[utoipa::path(post, path = "/v1/daemon/hello", request_body = Hello, responses((status = OK, body = Welcome)))]
async fn hello(State(app): State<App>, Body(hello): Body<Hello>) -> Reply<Welcome> {
    app.call(move |catalogue| catalogue.hello(&hello)).await
}

#[utoipa::path(post, path = "/v1/daemon/heartbeat", request_body = Heartbeat, responses((status = OK, body = Pulse)))]
async fn heartbeat(State(app): State<App>, Body(heartbeat): Body<Heartbeat>) -> Reply<Pulse> {
    app.call(move |catalogue| catalogue.heartbeat(&heartbeat)).await
}

#[utoipa::path(post, path = "/v1/daemon/claim", request_body = ClaimRequest, responses((status = OK, body = Option<Claim>)))]
async fn claim(State(app): State<App>, Body(request): Body<ClaimRequest>) -> Reply<Option<Claim>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.claim(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/report", request_body = Report, responses((status = OK, body = ReportReceipt)))]
async fn report(State(app): State<App>, Body(report): Body<Report>) -> Reply<ReportReceipt> {
    app.call(move |catalogue| catalogue.report(&report)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount", request_body = MountRequest, responses((status = OK, body = Option<MountOrder>)))]
async fn mount(
    State(app): State<App>,
    Body(request): Body<MountRequest>,
) -> Reply<Option<MountOrder>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.mount(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/claim", request_body = MountClaimRequest,
    responses((status = OK, body = Option<MountClaim>)))]
async fn mount_claim(
    State(app): State<App>,
    Body(request): Body<MountClaimRequest>,
) -> Reply<Option<MountClaim>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.mount_claim(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/report", request_body = MountReport, responses((status = OK)))]
async fn mount_report(State(app): State<App>, Body(report): Body<MountReport>) -> Reply<()> {
    app.call(move |catalogue| catalogue.mount_report(&report)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/end", request_body = MountEnd, responses((status = OK)))]
async fn mount_end(State(app): State<App>, Body(end): Body<MountEnd>) -> Reply<()> {
    app.call(move |catalogue| catalogue.mount_end(&end)).await
}

/// For a drive whose robot another daemon owns.
#[utoipa::path(post, path = "/v1/daemon/move", request_body = MoveRequest, responses((status = OK, body = MoveId)))]
async fn request_move(State(app): State<App>, Body(request): Body<MoveRequest>) -> Reply<MoveId> {
    app.call(move |catalogue| catalogue.request_move(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/move/outcome", request_body = OutcomeRequest,
    responses((status = OK, body = Option<MoveOutcome>)))]
async fn await_move(
    State(app): State<App>,
    Body(request): Body<OutcomeRequest>,
) -> Reply<Option<MoveOutcome>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.move_outcome(request.id)).await
}

#[utoipa::path(post, path = "/v1/daemon/robot", request_body = RobotRequest, responses((status = OK, body = Option<MoveOrder>)))]
async fn next_move(
    State(app): State<App>,
    Body(request): Body<RobotRequest>,
) -> Reply<Option<MoveOrder>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.next_move(&request)).await
}
