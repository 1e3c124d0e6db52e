//! Routes for another archive that receives from this one.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use tapestead_common::PeerId;
use tapestead_common::config::Token;
use tapestead_common::http::server::{Body, bearer};
use tapestead_common::tree::{Children, Sum};
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::{App, Query, Reply, unknown_token};

type Caller = Extension<PeerId>;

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

/// Admits the token of a feed. Its state has the archive's own tokens.
pub(super) async fn guard(
    State((app, others)): State<(App, [Token; 2])>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let offered = bearer(request.headers()).unwrap_or_default().to_owned();
    if others.iter().any(|token| token.matches(&offered)) {
        return Err(Problem::new(
            ProblemCode::Forbidden,
            "that token is not a peer's; `tapestead peer share` makes one",
        ));
    }
    let Json(peer) = app.call(move |catalogue| catalogue.peer_with_token(&offered)).await?;
    request.extensions_mut().insert(peer.ok_or_else(unknown_token)?);
    Ok(next.run(request).await)
}

#[utoipa::path(get, path = "/v1/feed", responses((status = OK, body = FeedInfo)))]
async fn feed(State(app): State<App>, Extension(peer): Caller) -> Reply<FeedInfo> {
    app.call(move |catalogue| catalogue.feed_info(peer)).await
}

#[utoipa::path(post, path = "/v1/feed/take", request_body = Take, responses((status = OK, body = Taken)))]
async fn take(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<Take>,
) -> Reply<Taken> {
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
async fn held(
    State(app): State<App>,
    Extension(peer): Caller,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<Example>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.feed_held(peer, &after)).await
}

#[utoipa::path(post, path = "/v1/feed/subscription", request_body = Subscription, responses((status = OK, body = FeedTerms)))]
async fn subscribe(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<Subscription>,
) -> Reply<FeedTerms> {
    app.call(move |catalogue| catalogue.subscribe(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/fetch", request_body = Fetch, responses((status = OK, body = DownloadPlan)))]
async fn fetch(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<Fetch>,
) -> Reply<DownloadPlan> {
    app.call(move |catalogue| catalogue.fetch(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/tree", request_body = NameQuestion, responses((status = OK, body = Vec<Vec<Sum>>)))]
async fn feed_tree(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<NameQuestion>,
) -> Reply<Vec<Children>> {
    app.call(move |catalogue| catalogue.feed_tree(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/outlines", request_body = OutlineRequest, responses((status = OK, body = Vec<Outline>)))]
async fn outlines(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<OutlineRequest>,
) -> Reply<Vec<Outline>> {
    app.call(move |catalogue| catalogue.feed_outlines(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/repairs", request_body = Repairs, responses((status = OK, body = RepairsQueued)))]
async fn repairs(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<Repairs>,
) -> Reply<RepairsQueued> {
    app.call(move |catalogue| catalogue.queue_repairs(peer, &request)).await
}

#[utoipa::path(post, path = "/v1/feed/synced", request_body = Synced, responses((status = OK)))]
async fn synced(
    State(app): State<App>,
    Extension(peer): Caller,
    Body(request): Body<Synced>,
) -> Reply<()> {
    app.call(move |catalogue| catalogue.synced(peer, &request)).await
}
