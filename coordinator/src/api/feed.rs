//! Routes for another archive that receives from this one.

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use tapestead_common::PeerId;
use tapestead_common::http::server::Body;
use tapestead_common::tree::{Children, Sum};
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::{App, Query, Reply};
use crate::catalogue::Standing;

/// The one that calls.
struct Peer(PeerId);

impl FromRequestParts<App> for Peer {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        match App::from_request_parts(parts, app).await?.catalogue.caller.standing {
            Standing::Peer(peer) => Ok(Self(peer)),
            _ => Err(Problem::new(ProblemCode::Forbidden, "that token is not a peer's")),
        }
    }
}

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(feed))
        .routes(routes!(subscribe))
        .routes(routes!(take))
        .routes(routes!(fetch))
        .routes(routes!(feed_tree))
        .routes(routes!(outlines))
        .routes(routes!(held))
        .routes(routes!(repairs))
        .routes(routes!(synced))
}

#[utoipa::path(get, path = "/v1/feed", responses((status = OK, body = FeedInfo)))]
async fn feed(app: App, Peer(peer): Peer) -> Reply<FeedInfo> {
    app.call(move |catalogue| catalogue.feed_info(peer)).await
}

#[utoipa::path(post, path = "/v1/feed/take", request_body = Take, responses((status = OK, body = Taken)))]
async fn take(app: App, Peer(peer): Peer, Body(request): Body<Take>) -> Reply<Taken> {
    match app.clone().poll(request.wait_ms, move |catalogue| catalogue.take(peer, &request)).await?
    {
        Json(Some(taken)) => Ok(Json(taken)),
        Json(None) => {
            app.call(move |catalogue| Ok(Taken { offer: None, backlog: catalogue.backlog(peer)? }))
                .await
        }
    }
}

/// The shared names that this archive does not show as their histories say.
#[utoipa::path(get, path = "/v1/feed/held", params(Cursor), responses((status = OK, body = Page<Example>)))]
async fn held(app: App, Peer(peer): Peer, Query(cursor): Query<Cursor>) -> Reply<Page<Example>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.feed_held(peer, &after)).await
}

#[utoipa::path(post, path = "/v1/feed/subscription", request_body = Subscription, responses((status = OK, body = FeedTerms)))]
async fn subscribe(
    app: App,
    Peer(peer): Peer,
    Body(request): Body<Subscription>,
) -> Reply<FeedTerms> {
    app.call(move |catalogue| catalogue.subscribe(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/fetch", request_body = Fetch, responses((status = OK, body = DownloadPlan)))]
async fn fetch(app: App, Peer(peer): Peer, Body(request): Body<Fetch>) -> Reply<DownloadPlan> {
    app.call(move |catalogue| catalogue.fetch(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/tree", request_body = NameQuestion, responses((status = OK, body = Vec<Vec<Sum>>)))]
async fn feed_tree(
    app: App,
    Peer(peer): Peer,
    Body(request): Body<NameQuestion>,
) -> Reply<Vec<Children>> {
    app.call(move |catalogue| catalogue.feed_tree(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/outlines", request_body = OutlineRequest, responses((status = OK, body = Vec<Outline>)))]
async fn outlines(
    app: App,
    Peer(peer): Peer,
    Body(request): Body<OutlineRequest>,
) -> Reply<Vec<Outline>> {
    app.call(move |catalogue| catalogue.feed_outlines(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/repairs", request_body = Repairs, responses((status = OK, body = RepairsQueued)))]
async fn repairs(app: App, Peer(peer): Peer, Body(request): Body<Repairs>) -> Reply<RepairsQueued> {
    app.call(move |catalogue| catalogue.queue_repairs(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/synced", request_body = Synced, responses((status = OK)))]
async fn synced(app: App, Peer(peer): Peer, Body(request): Body<Synced>) -> Reply<()> {
    app.call(move |catalogue| catalogue.synced(peer, &request)).await
}
