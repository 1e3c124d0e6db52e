//! Routes for peers, their tasks and conflicts.

use axum::Json;
use tapestead_common::http::Http;
use tapestead_common::http::server::{Body, blocking};
use tapestead_common::wire::*;
use tapestead_common::{PeerName, PeerTaskId};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::policy::IdCursor;
use super::{App, Path, Query, Reply};
use crate::catalogue::Catalogue;
use crate::peering;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(peers, add_peer))
        .routes(routes!(peer, change_peer, remove_peer))
        .routes(routes!(share))
        .routes(routes!(peer_tasks, start_peer_task))
        .routes(routes!(peer_task, cancel_peer_task))
        .routes(routes!(conflicts))
        .routes(routes!(resolve))
}

impl App {
    /// For a call that changes which threads should run.
    async fn direct<T: Send + 'static>(
        self,
        call: impl FnOnce(&Catalogue, &Http) -> Result<T, Problem> + Send + 'static,
    ) -> Reply<T> {
        blocking(move || call(&self.catalogue, &self.http).inspect(|_| self.peering.raise()))
            .await
            .map(Json)
    }
}

#[utoipa::path(get, path = "/v1/peers", responses((status = OK, body = Page<PeerInfo>)))]
async fn peers(app: App) -> Reply<Page<PeerInfo>> {
    app.call(|catalogue: &Catalogue| catalogue.peers().map(Page::whole)).await
}

/// Starts to receive from another archive, which must answer.
#[utoipa::path(post, path = "/v1/peers", request_body = NewPeer, responses((status = OK, body = PeerInfo)))]
async fn add_peer(app: App, Body(peer): Body<NewPeer>) -> Reply<PeerInfo> {
    app.direct(|catalogue, http| peering::add(catalogue, http, peer)).await
}

#[utoipa::path(get, path = "/v1/peers/{name}", params(("name" = PeerName, Path)), responses((status = OK, body = PeerInfo)))]
async fn peer(app: App, Path(name): Path<PeerName>) -> Reply<PeerInfo> {
    app.call(move |catalogue| catalogue.peer(&name)).await
}

#[utoipa::path(patch, path = "/v1/peers/{name}", params(("name" = PeerName, Path)), request_body = PeerChange,
    responses((status = OK, body = PeerInfo)))]
async fn change_peer(
    app: App,
    Path(name): Path<PeerName>,
    Body(change): Body<PeerChange>,
) -> Reply<PeerInfo> {
    app.direct(move |catalogue, http| peering::change(catalogue, http, &name, change)).await
}

/// Ends both directions. What has been received stays.
#[utoipa::path(delete, path = "/v1/peers/{name}", params(("name" = PeerName, Path)), responses((status = OK, body = PeerInfo)))]
async fn remove_peer(app: App, Path(name): Path<PeerName>) -> Reply<PeerInfo> {
    app.direct(move |catalogue, _| Ok(catalogue.remove_peer(&name)?)).await
}

#[utoipa::path(post, path = "/v1/shares", request_body = Share, responses((status = OK, body = PeerInfo)))]
async fn share(app: App, Body(share): Body<Share>) -> Reply<PeerInfo> {
    app.call(move |catalogue| catalogue.share(&share)).await
}

#[utoipa::path(get, path = "/v1/peer-tasks", params(IdCursor), responses((status = OK, body = Page<PeerTaskInfo>)))]
async fn peer_tasks(app: App, Query(cursor): Query<IdCursor>) -> Reply<Page<PeerTaskInfo>> {
    app.call(move |catalogue| catalogue.peer_tasks(cursor.after.unwrap_or(0))).await
}

#[utoipa::path(post, path = "/v1/peer-tasks", request_body = NewPeerTask, responses((status = OK, body = PeerTaskInfo)))]
async fn start_peer_task(app: App, Body(request): Body<NewPeerTask>) -> Reply<PeerTaskInfo> {
    app.direct(move |catalogue, _| Ok(catalogue.start_peer_task(&request)?)).await
}

#[utoipa::path(get, path = "/v1/peer-tasks/{id}", params(("id" = PeerTaskId, Path)), responses((status = OK, body = PeerTaskInfo)))]
async fn peer_task(app: App, Path(id): Path<PeerTaskId>) -> Reply<PeerTaskInfo> {
    app.call(move |catalogue| Ok(catalogue.peer_task(id)?.info)).await
}

/// What it has done or queued so far stands.
#[utoipa::path(delete, path = "/v1/peer-tasks/{id}", params(("id" = PeerTaskId, Path)), responses((status = OK, body = PeerTaskInfo)))]
async fn cancel_peer_task(app: App, Path(id): Path<PeerTaskId>) -> Reply<PeerTaskInfo> {
    app.direct(move |catalogue, _| Ok(catalogue.end_peer_task(id, Some("it was cancelled"))?)).await
}

#[utoipa::path(get, path = "/v1/conflicts", params(Cursor), responses((status = OK, body = Page<Conflict>)))]
async fn conflicts(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<Conflict>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.conflicts(&after)).await
}

/// Returns the conflict as it was.
#[utoipa::path(post, path = "/v1/conflicts/resolve", request_body = Resolution, responses((status = OK, body = Conflict)))]
async fn resolve(app: App, Body(resolution): Body<Resolution>) -> Reply<Conflict> {
    app.call(move |catalogue| catalogue.resolve(&resolution)).await
}
