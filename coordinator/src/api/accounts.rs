//! Routes for accounts, groups and scopes.

use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{AccountName, GroupName, Scope};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(accounts, add_account))
        .routes(routes!(account, change_account))
        .routes(routes!(groups, add_group))
        .routes(routes!(remove_group))
        .routes(routes!(scopes, add_scope))
        .routes(routes!(scope, change_scope, remove_scope))
        .routes(routes!(cold_rule))
}

#[utoipa::path(get, path = "/v1/accounts", params(Cursor),
    responses((status = OK, body = Page<AccountInfo>)))]
async fn accounts(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<AccountInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.accounts(&after)).await
}

#[utoipa::path(post, path = "/v1/accounts", request_body = NewAccount,
    responses((status = OK, body = AccountInfo)))]
async fn add_account(app: App, Body(request): Body<NewAccount>) -> Reply<AccountInfo> {
    app.call(move |catalogue| catalogue.add_account(&request)).await
}

/// An account, with its usage and quota at each site.
#[utoipa::path(get, path = "/v1/accounts/{name}", params(("name" = AccountName, Path)),
    responses((status = OK, body = AccountInfo)))]
async fn account(app: App, Path(name): Path<AccountName>) -> Reply<AccountInfo> {
    app.call(move |catalogue| catalogue.account(&name)).await
}

#[utoipa::path(patch, path = "/v1/accounts/{name}", params(("name" = AccountName, Path)), request_body = AccountChange,
    responses((status = OK, body = AccountInfo)))]
async fn change_account(
    app: App,
    Path(name): Path<AccountName>,
    Body(request): Body<AccountChange>,
) -> Reply<AccountInfo> {
    app.call(move |catalogue| catalogue.change_account(&name, &request)).await
}

#[utoipa::path(get, path = "/v1/groups", params(Cursor),
    responses((status = OK, body = Page<GroupInfo>)))]
async fn groups(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<GroupInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.groups(&after)).await
}

#[utoipa::path(post, path = "/v1/groups", request_body = NewGroup,
    responses((status = OK, body = GroupInfo)))]
async fn add_group(app: App, Body(request): Body<NewGroup>) -> Reply<GroupInfo> {
    app.call(move |catalogue| catalogue.add_group(&request.name)).await
}

/// Removes a group, and returns it as it was.
#[utoipa::path(delete, path = "/v1/groups/{name}", params(("name" = GroupName, Path)),
    responses((status = OK, body = GroupInfo)))]
async fn remove_group(app: App, Path(name): Path<GroupName>) -> Reply<GroupInfo> {
    app.call(move |catalogue| catalogue.remove_group(&name)).await
}

#[utoipa::path(get, path = "/v1/scopes", params(Cursor),
    responses((status = OK, body = Page<ScopeInfo>)))]
async fn scopes(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<ScopeInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.scopes(&after)).await
}

#[utoipa::path(post, path = "/v1/scopes", request_body = NewScope,
    responses((status = OK, body = ScopeInfo)))]
async fn add_scope(app: App, Body(request): Body<NewScope>) -> Reply<ScopeInfo> {
    app.call(move |catalogue| catalogue.add_scope(&request)).await
}

#[utoipa::path(patch, path = "/v1/scopes/{name}", params(("name" = Scope, Path)), request_body = ScopeChange,
    responses((status = OK, body = ScopeInfo)))]
async fn change_scope(
    app: App,
    Path(name): Path<Scope>,
    Body(request): Body<ScopeChange>,
) -> Reply<ScopeInfo> {
    app.call(move |catalogue| catalogue.change_scope(&name, &request)).await
}

#[utoipa::path(get, path = "/v1/scopes/{name}", params(("name" = Scope, Path)),
    responses((status = OK, body = ScopeInfo)))]
async fn scope(app: App, Path(name): Path<Scope>) -> Reply<ScopeInfo> {
    app.call(move |catalogue| catalogue.scope(&name)).await
}

/// Removes a scope that has nothing but its trash, and returns it as it was.
#[utoipa::path(delete, path = "/v1/scopes/{name}", params(("name" = Scope, Path)),
    responses((status = OK, body = ScopeInfo)))]
async fn remove_scope(app: App, Path(name): Path<Scope>) -> Reply<ScopeInfo> {
    app.call(move |catalogue| catalogue.remove_scope(&name)).await
}

/// The rule for the scope's files whose `tapestead:class` is `cold`. It is added if there is none.
#[utoipa::path(post, path = "/v1/scopes/{name}/cold-rule", params(("name" = Scope, Path)),
    responses((status = OK, body = RuleInfo)))]
async fn cold_rule(app: App, Path(name): Path<Scope>) -> Reply<RuleInfo> {
    app.call(move |catalogue| catalogue.cold_rule(&name)).await
}
