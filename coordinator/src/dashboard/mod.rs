//! The dashboard: pages made on the server from what the catalogue tells the one who has signed in.

mod chart;
mod files;
mod forms;
mod frame;
mod name;
mod overview;
mod parts;
mod peers;
mod rules;
mod session;
mod sites;
mod tape;
mod timeline;
mod visit;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::map_response;
use axum::response::Response;
use axum::routing::{get, post};
use tapestead_common::wire::Role;

use self::visit::{Handler, answer};
use crate::api::App;

/// Of a form. The longest name fits, however it is escaped.
const FORM_BYTES: usize = 16 << 10;

/// A path, the least role that may see it, and what makes it.
const PAGES: &[(&str, Role, Handler)] = &[
    ("/", Role::Reader, overview::page),
    ("/files", Role::Reader, files::page),
    ("/search", Role::Reader, files::search),
    ("/name", Role::Reader, name::page),
    ("/rules", Role::Reader, rules::list),
    ("/rule", Role::Reader, rules::page),
    ("/rules/new", Role::Operator, forms::new_rule),
    ("/sites", Role::Operator, sites::page),
    ("/peers", Role::Operator, peers::page),
    ("/tape", Role::Operator, tape::page),
];
const FORMS: &[(&str, Role, Handler)] = &[
    ("/rules/preview", Role::Operator, forms::preview_rule),
    ("/rules/add", Role::Operator, forms::add_rule),
    ("/recall", Role::Operator, forms::recall),
    ("/drive", Role::Operator, forms::set_drive),
    ("/sign-out", Role::Reader, session::sign_out),
];

#[derive(Clone)]
struct Dashboard {
    app: App,
    /// Whether it is served with TLS.
    is_secure: bool,
}

pub(crate) fn router(app: App, is_secure: bool) -> Router {
    let handle = |least, handler| {
        move |State(dashboard): State<Dashboard>, request: Request| {
            answer(dashboard, request, least, handler)
        }
    };
    let asset = |kind: &'static str, text: &'static str| {
        get(async move || ([(header::CONTENT_TYPE, kind)], text))
    };
    let pages = PAGES.iter().map(|&(path, least, handler)| (path, get(handle(least, handler))));
    let forms = FORMS.iter().map(|&(path, least, handler)| (path, post(handle(least, handler))));
    (pages.chain(forms).fold(Router::new(), |router, (path, route)| router.route(path, route)))
        .route("/sign-in", get(session::sign_in_form).post(session::sign_in))
        .route("/style.css", asset("text/css; charset=utf-8", include_str!("style.css")))
        .route("/live.js", asset("text/javascript; charset=utf-8", include_str!("live.js")))
        .route_layer(DefaultBodyLimit::max(FORM_BYTES))
        .route_layer(map_response(confine))
        .with_state(Dashboard { app, is_secure })
}

/// A page loads nothing from elsewhere, runs no script that is written in it, and is not framed or kept.
async fn confine(mut response: Response) -> Response {
    let policy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; \
                  form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
