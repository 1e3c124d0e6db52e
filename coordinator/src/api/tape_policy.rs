//! Routes for organisations, pools, storage classes, mount policies and mount rules.
//! One that removes something returns it as it was.

use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{ClassName, OrganisationName, PolicyName, PoolName, SiteName};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(organisations, add_organisation))
        .routes(routes!(change_organisation, remove_organisation))
        .routes(routes!(pools, add_pool))
        .routes(routes!(change_pool, remove_pool))
        .routes(routes!(storage_classes, add_storage_class))
        .routes(routes!(change_storage_class, remove_storage_class))
        .routes(routes!(mount_policies, add_mount_policy))
        .routes(routes!(change_mount_policy, remove_mount_policy))
        .routes(routes!(mount_rules, add_mount_rule))
        .routes(routes!(remove_mount_rule))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct AtSite {
    /// Needed if several sites have that name.
    site: Option<SiteName>,
}

#[utoipa::path(get, path = "/v1/organisations", responses((status = OK, body = Page<Organisation>)))]
async fn organisations(app: App) -> Reply<Page<Organisation>> {
    app.call(|catalogue| catalogue.organisations().map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/organisations", request_body = Organisation,
    responses((status = OK, body = Organisation)))]
async fn add_organisation(app: App, Body(new): Body<Organisation>) -> Reply<Organisation> {
    app.call(move |catalogue| catalogue.add_organisation(&new)).await
}

#[utoipa::path(patch, path = "/v1/organisations/{name}", params(("name" = OrganisationName, Path)),
    request_body = OrganisationChange, responses((status = OK, body = Organisation)))]
async fn change_organisation(
    app: App,
    Path(name): Path<OrganisationName>,
    Body(change): Body<OrganisationChange>,
) -> Reply<Organisation> {
    app.call(move |catalogue| catalogue.change_organisation(&name, &change)).await
}

#[utoipa::path(delete, path = "/v1/organisations/{name}", params(("name" = OrganisationName, Path)),
    responses((status = OK, body = Organisation)))]
async fn remove_organisation(app: App, Path(name): Path<OrganisationName>) -> Reply<Organisation> {
    app.call(move |catalogue| catalogue.remove_organisation(&name)).await
}

#[utoipa::path(get, path = "/v1/pools", responses((status = OK, body = Page<PoolInfo>)))]
async fn pools(app: App) -> Reply<Page<PoolInfo>> {
    app.call(|catalogue| catalogue.pools().map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/pools", request_body = NewPool,
    responses((status = OK, body = PoolInfo)))]
async fn add_pool(app: App, Body(new): Body<NewPool>) -> Reply<PoolInfo> {
    app.call(move |catalogue| catalogue.add_pool(&new)).await
}

#[utoipa::path(patch, path = "/v1/pools/{name}", params(("name" = PoolName, Path), AtSite),
    request_body = PoolChange, responses((status = OK, body = PoolInfo)))]
async fn change_pool(
    app: App,
    Path(name): Path<PoolName>,
    Query(at): Query<AtSite>,
    Body(change): Body<PoolChange>,
) -> Reply<PoolInfo> {
    app.call(move |catalogue| catalogue.change_pool(&name, at.site.as_ref(), &change)).await
}

#[utoipa::path(delete, path = "/v1/pools/{name}", params(("name" = PoolName, Path), AtSite),
    responses((status = OK, body = PoolInfo)))]
async fn remove_pool(
    app: App,
    Path(name): Path<PoolName>,
    Query(at): Query<AtSite>,
) -> Reply<PoolInfo> {
    app.call(move |catalogue| catalogue.remove_pool(&name, at.site.as_ref())).await
}

#[utoipa::path(get, path = "/v1/storage-classes", responses((status = OK, body = Page<StorageClassInfo>)))]
async fn storage_classes(app: App) -> Reply<Page<StorageClassInfo>> {
    app.call(|catalogue| catalogue.storage_classes().map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/storage-classes", request_body = NewStorageClass,
    responses((status = OK, body = StorageClassInfo)))]
async fn add_storage_class(app: App, Body(new): Body<NewStorageClass>) -> Reply<StorageClassInfo> {
    app.call(move |catalogue| catalogue.add_storage_class(&new)).await
}

#[utoipa::path(patch, path = "/v1/storage-classes/{name}", params(("name" = ClassName, Path), AtSite),
    request_body = StorageClassChange, responses((status = OK, body = StorageClassInfo)))]
async fn change_storage_class(
    app: App,
    Path(name): Path<ClassName>,
    Query(at): Query<AtSite>,
    Body(change): Body<StorageClassChange>,
) -> Reply<StorageClassInfo> {
    app.call(move |catalogue| catalogue.change_storage_class(&name, at.site.as_ref(), &change))
        .await
}

#[utoipa::path(delete, path = "/v1/storage-classes/{name}", params(("name" = ClassName, Path), AtSite),
    responses((status = OK, body = StorageClassInfo)))]
async fn remove_storage_class(
    app: App,
    Path(name): Path<ClassName>,
    Query(at): Query<AtSite>,
) -> Reply<StorageClassInfo> {
    app.call(move |catalogue| catalogue.remove_storage_class(&name, at.site.as_ref())).await
}

#[utoipa::path(get, path = "/v1/mount-policies", responses((status = OK, body = Page<MountPolicy>)))]
async fn mount_policies(app: App) -> Reply<Page<MountPolicy>> {
    app.call(|catalogue| catalogue.mount_policies().map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/mount-policies", request_body = NewMountPolicy,
    responses((status = OK, body = MountPolicy)))]
async fn add_mount_policy(app: App, Body(new): Body<NewMountPolicy>) -> Reply<MountPolicy> {
    app.call(move |catalogue| catalogue.add_mount_policy(&new)).await
}

#[utoipa::path(patch, path = "/v1/mount-policies/{name}", params(("name" = PolicyName, Path)),
    request_body = MountPolicyChange, responses((status = OK, body = MountPolicy)))]
async fn change_mount_policy(
    app: App,
    Path(name): Path<PolicyName>,
    Body(change): Body<MountPolicyChange>,
) -> Reply<MountPolicy> {
    app.call(move |catalogue| catalogue.change_mount_policy(&name, &change)).await
}

#[utoipa::path(delete, path = "/v1/mount-policies/{name}", params(("name" = PolicyName, Path)),
    responses((status = OK, body = MountPolicy)))]
async fn remove_mount_policy(app: App, Path(name): Path<PolicyName>) -> Reply<MountPolicy> {
    app.call(move |catalogue| catalogue.remove_mount_policy(&name)).await
}

#[utoipa::path(get, path = "/v1/mount-rules", responses((status = OK, body = Page<MountRuleInfo>)))]
async fn mount_rules(app: App) -> Reply<Page<MountRuleInfo>> {
    app.call(|catalogue| catalogue.mount_rules().map(Page::whole)).await
}

#[utoipa::path(post, path = "/v1/mount-rules", request_body = MountRule,
    responses((status = OK, body = MountRuleInfo)))]
async fn add_mount_rule(app: App, Body(new): Body<MountRule>) -> Reply<MountRuleInfo> {
    app.call(move |catalogue| catalogue.add_mount_rule(&new)).await
}

#[utoipa::path(delete, path = "/v1/mount-rules/{id}", params(("id" = i64, Path)),
    responses((status = OK, body = MountRuleInfo)))]
async fn remove_mount_rule(app: App, Path(id): Path<i64>) -> Reply<MountRuleInfo> {
    app.call(move |catalogue| catalogue.remove_mount_rule(id)).await
}
