//! Routes for sites, rules, jobs and the status.

use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{JobId, Name, RuleId, SiteName};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::{Cursor, Named};
use super::{App, Path, Query, Reply};
use crate::catalogue::Catalogue;

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(sites, add_site))
        .routes(routes!(change_site))
        .routes(routes!(rules, add_rule))
        .routes(routes!(preview_rule))
        .routes(routes!(rule, change_rule, remove_rule))
        .routes(routes!(explain_rule))
        .routes(routes!(explain_name))
        .routes(routes!(drain))
        .routes(routes!(check))
        .routes(routes!(jobs))
        .routes(routes!(retry))
        .routes(routes!(agents))
        .routes(routes!(status))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct SiteFilter {
    /// A site expression.
    #[serde(rename = "match")]
    expression: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct RuleFilter {
    /// Only the rules that were made on this name.
    name: Option<Name>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct IdCursor {
    /// `next` of the page before.
    pub after: Option<i64>,
}

#[utoipa::path(get, path = "/v1/sites", params(SiteFilter), responses((status = OK, body = Page<SiteInfo>)))]
async fn sites(app: App, Query(filter): Query<SiteFilter>) -> Reply<Page<SiteInfo>> {
    app.call(move |catalogue| catalogue.sites(filter.expression.as_deref()).map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/sites", request_body = NewSite, responses((status = OK, body = SiteInfo)))]
async fn add_site(app: App, Body(site): Body<NewSite>) -> Reply<SiteInfo> {
    app.call(move |catalogue| catalogue.add_site(&site)).await
}

#[utoipa::path(patch, path = "/v1/sites/{name}", params(("name" = SiteName, Path)), request_body = SiteChange,
    responses((status = OK, body = SiteInfo)))]
async fn change_site(
    app: App,
    Path(name): Path<SiteName>,
    Body(change): Body<SiteChange>,
) -> Reply<SiteInfo> {
    app.call(move |catalogue| catalogue.change_site(&name, &change)).await
}

#[utoipa::path(get, path = "/v1/rules", params(RuleFilter, IdCursor), responses((status = OK, body = Page<RuleInfo>)))]
async fn rules(
    app: App,
    Query(filter): Query<RuleFilter>,
    Query(cursor): Query<IdCursor>,
) -> Reply<Page<RuleInfo>> {
    app.call(move |catalogue| {
        catalogue.rules(filter.name.as_ref(), RuleId(cursor.after.unwrap_or(0)))
    })
    .await
}

/// Accepts a rule at once. Its files get their locks in the background.
#[utoipa::path(post, path = "/v1/rules", request_body = NewRule, responses((status = OK, body = RuleInfo)))]
async fn add_rule(app: App, Body(rule): Body<NewRule>) -> Reply<RuleInfo> {
    app.call(move |catalogue| catalogue.add_rule(&rule)).await
}

/// Checks a rule and places its files, without adding it.
#[utoipa::path(post, path = "/v1/rules/preview", request_body = NewRule, responses((status = OK, body = RulePreview)))]
async fn preview_rule(app: App, Body(rule): Body<NewRule>) -> Reply<RulePreview> {
    app.call(move |catalogue| catalogue.preview_rule(&rule)).await
}

#[utoipa::path(get, path = "/v1/rules/{id}", params(("id" = RuleId, Path)), responses((status = OK, body = RuleInfo)))]
async fn rule(app: App, Path(id): Path<RuleId>) -> Reply<RuleInfo> {
    app.call(move |catalogue| catalogue.rule(id)).await
}

/// Removes a rule, and returns it as it was. Its copies stay as cache, unless it purges.
#[utoipa::path(delete, path = "/v1/rules/{id}", params(("id" = RuleId, Path)), responses((status = OK, body = RuleInfo)))]
async fn remove_rule(app: App, Path(id): Path<RuleId>) -> Reply<RuleInfo> {
    app.call(move |catalogue| catalogue.remove_rule(id)).await
}

#[utoipa::path(patch, path = "/v1/rules/{id}", params(("id" = RuleId, Path)), request_body = RuleChange,
    responses((status = OK, body = RuleInfo)))]
async fn change_rule(
    app: App,
    Path(id): Path<RuleId>,
    Body(request): Body<RuleChange>,
) -> Reply<RuleInfo> {
    app.call(move |catalogue| catalogue.change_rule(id, &request)).await
}

/// Why a rule chose each site or passed it over, and what it waits for.
#[utoipa::path(get, path = "/v1/rules/{id}/explanation", params(("id" = RuleId, Path)),
    responses((status = OK, body = Explanation)))]
async fn explain_rule(app: App, Path(id): Path<RuleId>) -> Reply<Explanation> {
    app.call(move |catalogue| catalogue.explain_rule(id)).await
}

/// The same for each rule that covers a name.
#[utoipa::path(get, path = "/v1/explanation", params(Named),
    responses((status = OK, body = Explanation)))]
async fn explain_name(app: App, Query(query): Query<Named>) -> Reply<Explanation> {
    app.call(move |catalogue| catalogue.explain_name(&query.name)).await
}

/// What is left at a site, and why it cannot leave.
#[utoipa::path(get, path = "/v1/sites/{name}/drain", params(("name" = SiteName, Path)),
    responses((status = OK, body = DrainInfo)))]
async fn drain(app: App, Path(name): Path<SiteName>) -> Reply<DrainInfo> {
    app.call(move |catalogue| catalogue.drain(&name)).await
}

/// Recomputes locks, counters and usage, and lists what differs. Most pages are empty.
#[utoipa::path(get, path = "/v1/differences", params(Cursor),
    responses((status = OK, body = Page<Difference>)))]
async fn check(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<Difference>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.check(&after)).await
}

/// The jobs that are queued or running.
#[utoipa::path(get, path = "/v1/jobs", params(IdCursor), responses((status = OK, body = Page<JobInfo>)))]
async fn jobs(app: App, Query(cursor): Query<IdCursor>) -> Reply<Page<JobInfo>> {
    app.call(move |catalogue| catalogue.jobs(JobId(cursor.after.unwrap_or(0)))).await
}

/// Tries every job that has failed again now, as after a repair.
#[utoipa::path(post, path = "/v1/jobs/retry", responses((status = OK)))]
async fn retry(app: App) -> Reply<()> {
    app.call(Catalogue::retry).await
}

#[utoipa::path(get, path = "/v1/status", responses((status = OK, body = Status)))]
async fn status(app: App) -> Reply<Status> {
    let mut status = app.call(Catalogue::status).await?;
    status.workers.insert("coordinator".into(), app.workers.statuses());
    Ok(status)
}

#[utoipa::path(get, path = "/v1/agents", responses((status = OK, body = Page<AgentInfo>)))]
async fn agents(app: App) -> Reply<Page<AgentInfo>> {
    app.call(|catalogue| catalogue.agents().map(Page::whole)).await
}
