//! Routes for files and datasets. A name may hold anything, so it never stands in a path.

use serde::Deserialize;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use tapestead_common::{Name, Selector, VersionId};
use utoipa::IntoParams;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{App, Query, Reply};
use crate::catalogue::{Listing, check_cursor};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(name))
        .routes(routes!(list))
        .routes(routes!(copies))
        .routes(routes!(folders))
        .routes(routes!(browse))
        .routes(routes!(look_up))
        .routes(routes!(announce, change_upload))
        .routes(routes!(download))
        .routes(routes!(release))
        .routes(routes!(evict))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Named {
    pub name: Name,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Version {
    /// One that may be in the trash, in place of the current one.
    version: Option<VersionId>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(default)]
#[into_params(parameter_in = Query)]
struct Narrowing {
    /// Of what follows the colon.
    prefix: Option<String>,
    /// A JSON object of keys and values that a name must have.
    metadata: Option<String>,
    /// The files of a container, in place of its members.
    files: bool,
    /// Also what is in the trash.
    versions: bool,
    /// Only what is in the trash.
    trash: bool,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Selection {
    name: Selector,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Cursor {
    /// `next` of the page before.
    after: Option<String>,
}

impl Cursor {
    pub(super) fn checked(self) -> Result<Option<String>, Problem> {
        check_cursor(self.after.as_deref().unwrap_or_default())?;
        Ok(self.after)
    }
}

/// What a name stands for.
#[utoipa::path(get, path = "/v1/name", params(Named, Version), responses((status = OK, body = NameInfo)))]
async fn name(
    app: App,
    Query(query): Query<Named>,
    Query(which): Query<Version>,
) -> Reply<NameInfo> {
    app.call(move |catalogue| catalogue.name(&query.name, which.version)).await
}

/// The names in a scope, the members of a collection, or one file. A page may be empty and have a next.
#[utoipa::path(get, path = "/v1/names", params(Selection, Narrowing, Cursor), responses((status = OK, body = Page<NameInfo>)))]
async fn list(
    app: App,
    Query(query): Query<Selection>,
    Query(Narrowing { prefix, metadata, files, versions, trash }): Query<Narrowing>,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<NameInfo>> {
    let metadata = serde_json::from_str(metadata.as_deref().unwrap_or("{}")).map_err(|error| {
        Problem::new(
            ProblemCode::Invalid,
            format!("`metadata` is no JSON object of texts: {error}"),
        )
    })?;
    let listing = Listing { prefix, metadata, files, versions, trash };
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.list(&query.name, &listing, &after)).await
}

/// The copies of the files in a scope or a dataset, or of one file.
#[utoipa::path(get, path = "/v1/copies", params(Selection, Cursor), responses((status = OK, body = Page<CopyInfo>)))]
async fn copies(
    app: App,
    Query(query): Query<Selection>,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<CopyInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.copies(&query.name, &after)).await
}

/// The times and modes of a dataset's folders, each after all that it holds.
#[utoipa::path(get, path = "/v1/folders", params(Named, Cursor), responses((status = OK, body = Page<Folder>)))]
async fn folders(
    app: App,
    Query(query): Query<Named>,
    Query(cursor): Query<Cursor>,
) -> Reply<Page<Folder>> {
    let after = cursor.checked()?;
    app.call(move |catalogue| catalogue.folders(&query.name, after.as_deref())).await
}

/// The files of a scope in full, and with a delimiter its folders.
#[utoipa::path(get, path = "/v1/files", params(Browse), responses((status = OK, body = Browsed)))]
async fn browse(app: App, Query(request): Query<Browse>) -> Reply<Browsed> {
    app.call(move |catalogue| catalogue.browse(&request)).await
}

/// For each name its file in full, or `null` if it stands for none.
#[utoipa::path(post, path = "/v1/lookups", request_body = Lookup, responses((status = OK, body = Vec<Option<FileDetail>>)))]
async fn look_up(app: App, Body(request): Body<Lookup>) -> Reply<Vec<Option<FileDetail>>> {
    app.call(move |catalogue| catalogue.look_up(&request)).await
}

#[utoipa::path(patch, path = "/v1/uploads", request_body = UploadChange, responses((status = OK)))]
async fn change_upload(app: App, Body(request): Body<UploadChange>) -> Reply<()> {
    app.call(move |catalogue| catalogue.change_upload(&request)).await
}

#[utoipa::path(post, path = "/v1/releases", request_body = Release, responses((status = OK)))]
async fn release(app: App, Body(request): Body<Release>) -> Reply<()> {
    app.call(move |catalogue| catalogue.release(&request)).await
}

/// Announces files, and says which of them to send, and to which agent.
#[utoipa::path(post, path = "/v1/uploads", request_body = UploadRequest, responses((status = OK, body = UploadPlan)))]
async fn announce(app: App, Body(request): Body<UploadRequest>) -> Reply<UploadPlan> {
    app.call(move |catalogue| catalogue.announce(&request)).await
}

/// Says where versions can be read, and recalls those that are only on tape.
#[utoipa::path(post, path = "/v1/downloads", request_body = DownloadRequest, responses((status = OK, body = DownloadPlan)))]
async fn download(app: App, Body(request): Body<DownloadRequest>) -> Reply<DownloadPlan> {
    app.call(move |catalogue| catalogue.download(&request)).await
}

/// Drops the copies at a site that may go.
#[utoipa::path(post, path = "/v1/evictions", request_body = EvictionRequest, responses((status = OK, body = EvictionReply)))]
async fn evict(app: App, Body(request): Body<EvictionRequest>) -> Reply<EvictionReply> {
    app.call(move |catalogue| catalogue.evict(&request)).await
}
