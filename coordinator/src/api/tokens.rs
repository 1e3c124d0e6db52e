//! Routes for tokens, for joining with one, and for a daemon's certificate.

use tapestead_common::TokenName;
use tapestead_common::http::server::Body;
use tapestead_common::wire::*;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::files::Cursor;
use super::{App, Path, Query, Reply};

pub(super) fn routes() -> OpenApiRouter<App> {
    OpenApiRouter::new()
        .routes(routes!(tokens, add_token))
        .routes(routes!(revoke_token))
        .routes(routes!(join))
        .routes(routes!(certificate))
        .routes(routes!(gateway_certificate))
        .routes(routes!(access_key))
}

#[utoipa::path(get, path = "/v1/tokens", params(Cursor), responses((status = OK, body = Page<TokenInfo>)))]
async fn tokens(app: App, Query(cursor): Query<Cursor>) -> Reply<Page<TokenInfo>> {
    let after = cursor.checked()?.unwrap_or_default();
    app.call(move |catalogue| catalogue.tokens(&after)).await
}

#[utoipa::path(post, path = "/v1/tokens", request_body = NewToken, responses((status = OK, body = TokenInfo)))]
async fn add_token(app: App, Body(token): Body<NewToken>) -> Reply<TokenInfo> {
    app.call(move |catalogue| catalogue.add_token(&token)).await
}

/// No request is taken with it from now on. Its tickets last until they expire.
#[utoipa::path(delete, path = "/v1/tokens/{name}", params(("name" = TokenName, Path)), responses((status = OK, body = TokenInfo)))]
async fn revoke_token(app: App, Path(name): Path<TokenName>) -> Reply<TokenInfo> {
    app.call(move |catalogue| catalogue.revoke_token(&name)).await
}

/// Exchanges a daemon's one-time token for its own.
#[utoipa::path(post, path = "/v1/join", request_body = Join, responses((status = OK, body = TokenInfo)))]
async fn join(app: App, Body(join): Body<Join>) -> Reply<TokenInfo> {
    app.call(move |catalogue| catalogue.join(&join)).await
}

/// From the archive's own authority, for one of the hosts of the daemon's token.
#[utoipa::path(post, path = "/v1/daemon/certificate", request_body = CertificateRequest, responses((status = OK, body = IssuedCertificate)))]
async fn certificate(
    app: App,
    Body(request): Body<CertificateRequest>,
) -> Reply<IssuedCertificate> {
    let missing = "the archive has no authority of its own; set certificate and key in the daemon's configuration";
    let issuer = app.issuer.clone().ok_or_else(|| Problem::new(ProblemCode::Invalid, missing))?;
    app.call(move |catalogue| Ok(issuer.for_daemon(&catalogue.caller, &request)?)).await
}

/// Likewise for a gateway.
#[utoipa::path(post, path = "/v1/gateway/certificate", request_body = CertificateRequest, responses((status = OK, body = IssuedCertificate)))]
async fn gateway_certificate(
    app: App,
    request: Body<CertificateRequest>,
) -> Reply<IssuedCertificate> {
    certificate(app, request).await
}

/// The token that has an access key.
#[utoipa::path(get, path = "/v1/gateway/access-keys/{name}", params(("name" = String, Path)), responses((status = OK, body = TokenInfo)))]
async fn access_key(app: App, Path(key): Path<String>) -> Reply<TokenInfo> {
    app.call(move |catalogue| catalogue.access_key(&key)).await
}
