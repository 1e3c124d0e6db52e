//! One request of someone who has signed in: what they sent, and what they get.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use axum::Form;
use axum::extract::{FromRequest, Request};
use axum::http::{HeaderMap, Method, header};
use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use tapestead_common::http::server::blocking;
use tapestead_common::limits::BODY_TIME;
use tapestead_common::wire::{Problem, ProblemCode, Role};

use super::frame::Sheet;
use super::session::Session;
use super::{Dashboard, session};
use crate::catalogue::{Caller, Catalogue};

pub(super) type Result<T> = std::result::Result<T, Problem>;
pub(super) type Handler = fn(&Visit) -> Result<Response>;

/// A query or a form.
#[derive(Default)]
pub(super) struct Fields(BTreeMap<String, String>);

impl Fields {
    pub(super) async fn of(request: Request) -> Result<Self> {
        if request.method() == Method::POST && is_from_elsewhere(request.headers()) {
            return Err(Problem::new(
                ProblemCode::Forbidden,
                "that form was sent from another site",
            ));
        }
        match tokio::time::timeout(BODY_TIME, Form::from_request(request, &())).await {
            Ok(Ok(Form(fields))) => Ok(Self(fields)),
            Ok(Err(error)) => Err(Problem::new(ProblemCode::Invalid, error.body_text())),
            Err(_) => Err(Problem::new(ProblemCode::Invalid, "the form came too slowly")),
        }
    }

    /// Empty if it is absent.
    pub(super) fn text(&self, key: &str) -> &str {
        self.0.get(key).map_or("", String::as_str)
    }

    pub(super) fn parse<T: FromStr<Err: Display>>(&self, key: &str) -> Result<T> {
        self.text(key)
            .parse()
            .map_err(|error| Problem::new(ProblemCode::Invalid, format!("{key}: {error}")))
    }

    pub(super) fn optional<T: FromStr<Err: Display>>(&self, key: &str) -> Result<Option<T>> {
        (!self.text(key).is_empty()).then(|| self.parse(key)).transpose()
    }
}

/// By what the browser says. Another port of the same host is another site, though it shares cookies.
fn is_from_elsewhere(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|it| it.to_str().unwrap_or_default());
    match (text("sec-fetch-site"), text(header::ORIGIN.as_str())) {
        (Some(site), _) => site != "same-origin",
        (None, Some(origin)) => {
            origin.split_once("://").map(|it| it.1) != text(header::HOST.as_str())
        }
        (None, None) => false,
    }
}

pub(super) struct Visit {
    pub dashboard: Dashboard,
    /// The visitor's.
    pub catalogue: Catalogue,
    pub caller: Caller,
    pub fields: Fields,
    session: Session,
}

impl Visit {
    pub(super) fn is_operator(&self) -> bool {
        self.caller.has_role(Role::Operator)
    }

    /// One that shows, when it comes back, which sign-in it was given to.
    pub(super) fn form(&self, action: &str, content: Markup) -> Markup {
        html! {
            form method="post" action=(action) {
                input type="hidden" name="proof" value=(self.session.proof(&self.catalogue));
                (content)
            }
        }
    }

    pub(super) fn show(&self, sheet: Sheet<'_>) -> Result<Response> {
        Ok(sheet.framed(Some(self)))
    }
}

pub(super) fn go_to(address: &str) -> Result<Response> {
    Ok(Redirect::to(address).into_response())
}

/// A page that says what is wrong, with the status that the API would give.
pub(super) fn refusal(problem: Problem, visit: Option<&Visit>) -> Response {
    let sheet = Sheet::still(
        "",
        "That cannot be done",
        html! { p.alert role="alert" { (problem.message) } },
    );
    (status_of(problem), sheet.framed(visit)).into_response()
}

pub(super) fn status_of(problem: Problem) -> axum::http::StatusCode {
    problem.into_response().status()
}

pub(super) async fn answer(
    dashboard: Dashboard,
    request: Request,
    least: Role,
    handler: Handler,
) -> Response {
    let answered = async {
        let Some((session, caller)) = session::resume(&dashboard, request.headers()).await? else {
            return go_to("/sign-in");
        };
        let is_form = request.method() == Method::POST;
        let fields = Fields::of(request).await?;
        let catalogue = dashboard.app.catalogue.for_caller(caller.clone());
        let visit = Visit { dashboard, catalogue, caller, fields, session };
        blocking(move || {
            let forbidden = |message: String| Err(Problem::new(ProblemCode::Forbidden, message));
            let response = if !visit.caller.has_role(least) {
                forbidden(format!("that takes the role {least}"))
            } else if is_form
                && !visit.session.is_proved_by(visit.fields.text("proof"), &visit.catalogue)
            {
                forbidden("that form is not from this sign-in; load its page again".into())
            } else {
                handler(&visit)
            };
            Ok(response.unwrap_or_else(|problem| refusal(problem, Some(&visit))))
        })
        .await
    };
    answered.await.unwrap_or_else(|problem| refusal(problem, None))
}
