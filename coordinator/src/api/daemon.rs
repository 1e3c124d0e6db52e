//! Routes for agents and drive daemons. A request for work is held open until there is some.

use tapestead_common::tree::{Children, Sum};
use tapestead_common::wire::*;
use tapestead_common::{MoveId, Note, Record};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::greeting::Greeting;
use super::own::Own;
use super::{App, Reply};
use crate::catalogue::Claimed;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(hello))
        .routes(routes!(heartbeat))
        .routes(routes!(claim))
        .routes(routes!(report))
        .routes(routes!(audit_claim))
        .routes(routes!(reads))
        .routes(routes!(mount))
        .routes(routes!(mount_claim))
        .routes(routes!(mount_report))
        .routes(routes!(mount_end))
        .routes(routes!(request_move))
        .routes(routes!(await_move))
        .routes(routes!(next_move))
        .routes(routes!(notes))
        .routes(routes!(next_part))
        .routes(routes!(report_part))
        .routes(routes!(tree))
        .routes(routes!(sightings))
        .routes(routes!(foundlings))
        .routes(routes!(volume_contents))
        .routes(routes!(tape_contents))
}

#[utoipa::path(post, path = "/v1/daemon/hello", request_body = Hello, responses((status = OK, body = Welcome)))]
async fn hello(app: App, Greeting(hello): Greeting) -> Reply<Welcome> {
    app.call(move |catalogue| {
        catalogue.check_claims(&[Claimed::Hello(&hello)])?;
        catalogue.hello(&hello)
    })
    .await
}

#[utoipa::path(post, path = "/v1/daemon/heartbeat", request_body = Heartbeat, responses((status = OK, body = Pulse)))]
async fn heartbeat(app: App, Own(heartbeat): Own<Heartbeat>) -> Reply<Pulse> {
    app.call(move |catalogue| catalogue.heartbeat(&heartbeat)).await
}

#[utoipa::path(post, path = "/v1/daemon/claim", request_body = ClaimRequest, responses((status = OK, body = Option<Claim>)))]
async fn claim(app: App, Own(request): Own<ClaimRequest>) -> Reply<Option<Claim>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.claim(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/report", request_body = Report, responses((status = OK, body = ReportReceipt)))]
async fn report(app: App, Own(report): Own<Report>) -> Reply<ReportReceipt> {
    app.call(move |catalogue| catalogue.report(&report)).await
}

#[utoipa::path(post, path = "/v1/daemon/audit", request_body = ClaimRequest, responses((status = OK, body = Option<AuditClaim>)))]
async fn audit_claim(app: App, Own(request): Own<ClaimRequest>) -> Reply<Option<AuditClaim>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.audit_claim(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/reads", request_body = Reads, responses((status = OK)))]
async fn reads(app: App, Own(reads): Own<Reads>) -> Reply<()> {
    app.call(move |catalogue| catalogue.record_reads(&reads)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount", request_body = MountRequest, responses((status = OK, body = Option<MountOrder>)))]
async fn mount(app: App, Own(request): Own<MountRequest>) -> Reply<Option<MountOrder>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.mount(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/claim", request_body = MountClaimRequest,
    responses((status = OK, body = Option<MountClaim>)))]
async fn mount_claim(app: App, Own(request): Own<MountClaimRequest>) -> Reply<Option<MountClaim>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.mount_claim(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/report", request_body = MountReport, responses((status = OK)))]
async fn mount_report(app: App, Own(report): Own<MountReport>) -> Reply<()> {
    app.call(move |catalogue| catalogue.mount_report(&report)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/end", request_body = MountEnd, responses((status = OK)))]
async fn mount_end(app: App, Own(end): Own<MountEnd>) -> Reply<()> {
    app.call(move |catalogue| catalogue.mount_end(&end)).await
}

/// For a drive whose robot another daemon owns.
#[utoipa::path(post, path = "/v1/daemon/move", request_body = MoveRequest, responses((status = OK, body = MoveId)))]
async fn request_move(app: App, Own(request): Own<MoveRequest>) -> Reply<MoveId> {
    app.call(move |catalogue| catalogue.request_move(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/move/outcome", request_body = OutcomeRequest,
    responses((status = OK, body = Option<MoveOutcome>)))]
async fn await_move(app: App, Own(request): Own<OutcomeRequest>) -> Reply<Option<MoveOutcome>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.move_outcome(request.id)).await
}

#[utoipa::path(post, path = "/v1/daemon/robot", request_body = RobotRequest, responses((status = OK, body = Option<MoveOrder>)))]
async fn next_move(app: App, Own(request): Own<RobotRequest>) -> Reply<Option<MoveOrder>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.next_move(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/notes", request_body = NotesRequest,
    responses((status = OK, body = Option<Vec<Note>>)))]
async fn notes(app: App, Own(request): Own<NotesRequest>) -> Reply<Option<Vec<Note>>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.notes(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run", request_body = ClaimRequest,
    responses((status = OK, body = Option<PartOrder>)))]
async fn next_part(app: App, Own(request): Own<ClaimRequest>) -> Reply<Option<PartOrder>> {
    app.poll(request.wait_ms, move |catalogue| catalogue.next_part(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run/report", request_body = PartReport,
    responses((status = OK)))]
async fn report_part(app: App, Own(request): Own<PartReport>) -> Reply<()> {
    app.call(move |catalogue| catalogue.report_part(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run/tree", request_body = TreeRequest,
    responses((status = OK, body = Vec<Vec<Sum>>)))]
async fn tree(app: App, Own(request): Own<TreeRequest>) -> Reply<Vec<Children>> {
    app.call(move |catalogue| catalogue.tree(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run/sightings", request_body = Sightings,
    responses((status = OK, body = Verdicts)))]
async fn sightings(app: App, Own(request): Own<Sightings>) -> Reply<Verdicts> {
    app.call(move |catalogue| catalogue.sightings(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run/foundlings", request_body = Foundlings,
    responses((status = OK, body = Vec<Option<Record>>)))]
async fn foundlings(app: App, Own(request): Own<Foundlings>) -> Reply<Vec<Option<Record>>> {
    app.call(move |catalogue| catalogue.foundlings(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/run/contents", request_body = VolumeContents,
    responses((status = OK)))]
async fn volume_contents(app: App, Own(request): Own<VolumeContents>) -> Reply<()> {
    app.call(move |catalogue| catalogue.volume_contents(&request)).await
}

#[utoipa::path(post, path = "/v1/daemon/mount/contents", request_body = TapeContents,
    responses((status = OK)))]
async fn tape_contents(app: App, Own(request): Own<TapeContents>) -> Reply<()> {
    app.call(move |catalogue| catalogue.tape_contents(&request)).await
}
