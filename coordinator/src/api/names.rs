//! Routes that arrange names and end them.

use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Named;
use super::{App, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(add_collection, change_collection))
        .routes(routes!(attach))
        .routes(routes!(detach))
        .routes(routes!(metadata, change_metadata))
        .routes(routes!(remove))
        .routes(routes!(remove_files))
        .routes(routes!(restore))
        .routes(routes!(purge))
        .routes(routes!(set_expiry))
}

/// Makes a dataset or a container, and its scope if need be.
#[utoipa::path(post, path = "/v1/collections", request_body = NewCollection,
    responses((status = OK, body = CollectionInfo)))]
async fn add_collection(app: App, Body(request): Body<NewCollection>) -> Reply<CollectionInfo> {
    app.call(move |catalogue| catalogue.add_collection(&request)).await
}

/// Makes a dataset or a container closed or monotonic, for good.
#[utoipa::path(patch, path = "/v1/collections", request_body = CollectionChange,
    responses((status = OK, body = CollectionInfo)))]
async fn change_collection(
    app: App,
    Body(request): Body<CollectionChange>,
) -> Reply<CollectionInfo> {
    app.call(move |catalogue| catalogue.change_collection(&request)).await
}

#[utoipa::path(post, path = "/v1/attachments", request_body = Attachment,
    responses((status = OK, body = CollectionInfo)))]
async fn attach(app: App, Body(request): Body<Attachment>) -> Reply<CollectionInfo> {
    app.call(move |catalogue| catalogue.attach(&request)).await
}

#[utoipa::path(post, path = "/v1/detachments", request_body = Attachment,
    responses((status = OK, body = CollectionInfo)))]
async fn detach(app: App, Body(request): Body<Attachment>) -> Reply<CollectionInfo> {
    app.call(move |catalogue| catalogue.detach(&request)).await
}

#[utoipa::path(get, path = "/v1/metadata", params(Named),
    responses((status = OK, body = BTreeMap<String, String>)))]
async fn metadata(app: App, Query(query): Query<Named>) -> Reply<Metadata> {
    app.call(move |catalogue| catalogue.metadata(&query.name)).await
}

/// Returns all the metadata that the name has now.
#[utoipa::path(patch, path = "/v1/metadata", request_body = MetadataChange,
    responses((status = OK, body = BTreeMap<String, String>)))]
async fn change_metadata(app: App, Body(request): Body<MetadataChange>) -> Reply<Metadata> {
    app.call(move |catalogue| catalogue.change_metadata(&request)).await
}

/// Puts a name in the trash.
#[utoipa::path(post, path = "/v1/removals", request_body = Removal,
    responses((status = OK, body = Page<Outcome>)))]
async fn remove(app: App, Body(request): Body<Removal>) -> Reply<Page<Outcome>> {
    app.call(move |catalogue| catalogue.remove(&request)).await
}

/// Returns what became of each name that stood for a file.
#[utoipa::path(post, path = "/v1/file-removals", request_body = FileRemovals,
    responses((status = OK, body = Page<Outcome>)))]
async fn remove_files(app: App, Body(request): Body<FileRemovals>) -> Reply<Page<Outcome>> {
    app.call(move |catalogue| catalogue.remove_files(&request)).await
}

/// Takes a name out of the trash.
#[utoipa::path(post, path = "/v1/restorations", request_body = Restoration,
    responses((status = OK, body = Page<Outcome>)))]
async fn restore(app: App, Body(request): Body<Restoration>) -> Reply<Page<Outcome>> {
    app.call(move |catalogue| catalogue.restore(&request)).await
}

/// Ends what is in the trash, and deletes its copies.
#[utoipa::path(post, path = "/v1/purges", request_body = Purge,
    responses((status = OK, body = Page<Outcome>)))]
async fn purge(app: App, Body(request): Body<Purge>) -> Reply<Page<Outcome>> {
    app.call(move |catalogue| catalogue.purge(&request)).await
}

#[utoipa::path(post, path = "/v1/expiries", request_body = Expiry,
    responses((status = OK, body = Page<Outcome>)))]
async fn set_expiry(app: App, Body(request): Body<Expiry>) -> Reply<Page<Outcome>> {
    app.call(move |catalogue| catalogue.set_expiry(&request)).await
}
