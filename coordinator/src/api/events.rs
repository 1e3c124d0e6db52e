//! Routes for events and those who watch them.

use std::collections::VecDeque;

use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use tapestead_common::WebhookName;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::policy::IdCursor;
use super::polls::LOOK_AGAIN;
use super::{App, Path, Query, Reply};
use crate::catalogue::Catalogue;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(events))
        .routes(routes!(stream))
        .routes(routes!(webhooks, add_webhook))
        .routes(routes!(remove_webhook))
}

/// Oldest first. A page may be empty and have a next.
#[utoipa::path(get, path = "/v1/events", params(EventFilter, IdCursor), responses((status = OK, body = EventPage)))]
async fn events(
    app: App,
    Query(filter): Query<EventFilter>,
    Query(cursor): Query<IdCursor>,
) -> Reply<EventPage> {
    app.call(move |catalogue| catalogue.events(&filter, cursor.after.or(Some(0)))).await
}

struct Follower {
    app: App,
    filter: EventFilter,
    last_id: Option<i64>,
    is_behind: bool,
    unsent: VecDeque<Result<sse::Event, axum::Error>>,
}

impl Follower {
    async fn look(&mut self) -> Result<(), Problem> {
        self.app.changes.mark_unchanged();
        let (filter, after) = (self.filter.clone(), self.last_id);
        let page = self.app.call(move |catalogue| catalogue.events(&filter, after)).await?.0;
        if page.missed && after > Some(0) {
            let notice =
                sse::Event::default().event("missed").data("some events are no longer kept");
            self.unsent.push_back(Ok(notice));
        }
        let framed =
            |event: &Event| sse::Event::default().id(event.id.to_string()).json_data(event);
        self.unsent.extend(page.items.iter().map(framed));
        (self.last_id, self.is_behind) = (Some(page.last_id), page.next.is_some());
        Ok(())
    }

    /// An error ends the stream, and the watcher resumes it.
    async fn next(mut self) -> Option<(Result<sse::Event, axum::Error>, Self)> {
        loop {
            if let Some(event) = self.unsent.pop_front() {
                return Some((event, self));
            } else if !self.is_behind {
                drop(tokio::time::timeout(LOOK_AGAIN, self.app.changes.changed()).await);
            }
            self.look().await.ok()?;
        }
    }
}

/// Server-sent events, from after `Last-Event-ID`, else from after `after`, else from now on.
#[utoipa::path(get, path = "/v1/events/stream", params(EventFilter, IdCursor),
    responses((status = OK, body = Event, content_type = "text/event-stream")))]
async fn stream(
    app: App,
    Query(filter): Query<EventFilter>,
    Query(cursor): Query<IdCursor>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let number = |value: &axum::http::HeaderValue| {
        let id = value.to_str().ok().and_then(|it| it.parse().ok());
        id.ok_or_else(|| Problem::new(ProblemCode::Invalid, "Last-Event-ID is the id of an event"))
    };
    let last_id = headers.get("last-event-id").map(number).transpose()?.or(cursor.after);
    let mut follower = Follower { app, filter, last_id, is_behind: false, unsent: VecDeque::new() };
    follower.look().await?;
    // So that a watcher which is cut off before its first event still resumes from here.
    let start = last_id.or(follower.last_id).unwrap_or(0);
    follower.unsent.push_front(Ok(sse::Event::default().id(start.to_string())));
    Ok(Sse::new(futures_util::stream::unfold(follower, Follower::next))
        .keep_alive(KeepAlive::default()))
}

#[utoipa::path(get, path = "/v1/webhooks", responses((status = OK, body = Page<WebhookInfo>)))]
async fn webhooks(app: App) -> Reply<Page<WebhookInfo>> {
    app.call(|catalogue: &Catalogue| catalogue.webhooks().map(Page::whole)).await
}

/// From now on, the URL is sent each `Delivery` of the events that meet the filter.
#[utoipa::path(post, path = "/v1/webhooks", request_body = NewWebhook, responses((status = OK, body = WebhookInfo)))]
async fn add_webhook(app: App, Body(webhook): Body<NewWebhook>) -> Reply<WebhookInfo> {
    app.call(move |catalogue| catalogue.add_webhook(&webhook)).await
}

#[utoipa::path(delete, path = "/v1/webhooks/{name}", params(("name" = WebhookName, Path)), responses((status = OK, body = WebhookInfo)))]
async fn remove_webhook(app: App, Path(name): Path<WebhookName>) -> Reply<WebhookInfo> {
    app.call(move |catalogue| catalogue.remove_webhook(&name)).await
}
