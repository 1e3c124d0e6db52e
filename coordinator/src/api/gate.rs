//! Who may use each route. One that is not named here is an admin's.

use std::sync::Arc;

use axum::extract::{FromRequestParts, MatchedPath, Request, State};
use axum::http::Method;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use tapestead_common::Digest;
use tapestead_common::http::server::bearer;
use tapestead_common::wire::{Problem, ProblemCode, Role};
use utoipa::openapi::OpenApi;

use super::App;
use crate::catalogue::{Caller, Standing};

/// A method or `*`, and a path after `/v1/`.
const READERS: &[&str] = &[
    "GET name",
    "GET names",
    "GET files",
    "POST lookups",
    "GET scopes",
    "GET scopes/{name}",
    "GET copies",
    "GET folders",
    "GET metadata",
    "GET report",
    "GET explanation",
    "POST downloads",
    "POST releases",
    "GET rules",
    "GET rules/{id}",
    "GET rules/{id}/explanation",
    "GET sites",
    "GET queues",
    "GET requests",
    "POST jobs/retry",
];
const WRITERS: &[&str] = &[
    "* uploads",
    "POST scopes",
    "DELETE scopes/{name}",
    "POST scopes/{name}/cold-rule",
    "* collections",
    "POST attachments",
    "POST detachments",
    "PATCH metadata",
    "POST removals",
    "POST file-removals",
    "POST restorations",
    "POST expiries",
    "POST rules",
    "POST rules/preview",
    "* rules/{id}",
];
/// Besides reading all but [`SECRETS`].
const OPERATORS: &[&str] = &[
    "POST evictions",
    "POST sites",
    "PATCH sites/{name}",
    "POST audits",
    "POST losses/preview",
    "POST runs",
    "POST labels",
    "PATCH tapes/{name}",
    "* tapes/{name}/task",
    "POST tapes/{name}/export",
    "POST libraries/{name}/import",
    "PATCH libraries/{name}",
    "PATCH drives/{name}",
    "* pools",
    "* pools/{name}",
    "* storage-classes",
    "* storage-classes/{name}",
    "* mount-policies",
    "* mount-policies/{name}",
    "* mount-rules",
    "* mount-rules/{id}",
    "POST peer-tasks",
    "DELETE peer-tasks/{id}",
    "POST conflicts/resolve",
];
/// A webhook's URL may hold one.
const SECRETS: &[&str] = &["tokens", "webhooks", "catalogue"];

#[derive(Clone, Copy)]
enum Audience {
    /// Any token but one to join with.
    Anyone,
    /// A client with this role or a higher one, or a daemon, or a gateway.
    Role(Role),
    Joining,
    Peer,
}

fn audience(method: &str, path: &str) -> Audience {
    let path = path.strip_prefix("/v1/").unwrap_or(path);
    let is_in = |routes: &[&str]| {
        routes
            .iter()
            .filter_map(|it| it.split_once(' '))
            .any(|it| it == (method, path) || it == ("*", path))
    };
    match path.split('/').next().unwrap_or_default() {
        "archive" => Audience::Anyone,
        "join" => Audience::Joining,
        "feed" => Audience::Peer,
        "daemon" => Audience::Role(Role::Daemon),
        "gateway" => Audience::Role(Role::Gateway),
        _ if is_in(READERS) => Audience::Role(Role::Reader),
        _ if is_in(WRITERS) => Audience::Role(Role::Writer),
        area if is_in(OPERATORS) || (method == "GET" && !SECRETS.contains(&area)) => {
            Audience::Role(Role::Operator)
        }
        _ => Audience::Role(Role::Admin),
    }
}

impl Audience {
    fn admits(self, standing: Standing) -> bool {
        match (self, standing) {
            // An admin could add any token anyway.
            (Self::Role(Role::Gateway), Standing::Role(Role::Admin)) => true,
            (Self::Role(least), Standing::Role(role)) => {
                role == least || (least..=Role::Admin).contains(&role)
            }
            (Self::Joining, Standing::Joining) | (Self::Peer, Standing::Peer(_)) => true,
            (Self::Anyone, _) => standing != Standing::Joining,
            _ => false,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Self::Anyone => "any",
            Self::Role(role) => role.as_str(),
            Self::Joining => "joining",
            Self::Peer => "peer",
        }
    }
}

pub(super) async fn guard(
    State(app): State<App>,
    path: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let token = bearer(request.headers()).unwrap_or_default();
    let caller = app.identify(Digest::of(token.as_bytes())).await?;
    let method = if request.method() == Method::HEAD { "GET" } else { request.method().as_str() };
    let audience = audience(method, path.as_str());
    if !audience.admits(caller.standing) {
        let message = match caller.standing {
            Standing::Joining => "that token is only for joining; see `tapestead join`".into(),
            _ => format!(
                "that takes the role {}, and the token of {} is for another",
                audience.word(),
                caller.name
            ),
        };
        return Err(Problem::new(ProblemCode::Forbidden, message));
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

impl FromRequestParts<App> for App {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, app: &App) -> Result<Self, Problem> {
        let unguarded = || Problem::new(ProblemCode::Internal, "the route has no guard");
        let caller = parts.extensions.get::<Caller>().ok_or_else(unguarded)?;
        Ok(Self { catalogue: Arc::new(app.catalogue.for_caller(caller.clone())), ..app.clone() })
    }
}

/// Gives each operation an `x-role`.
pub(super) fn describe(document: &mut OpenApi) {
    for (path, item) in &mut document.paths.paths {
        let operations = [
            ("GET", &mut item.get),
            ("POST", &mut item.post),
            ("PATCH", &mut item.patch),
            ("DELETE", &mut item.delete),
        ];
        for (method, operation) in
            operations.into_iter().filter_map(|(method, it)| Some((method, it.as_mut()?)))
        {
            operation
                .extensions
                .get_or_insert_default()
                .insert("x-role".into(), audience(method, path).word().into());
        }
    }
}
