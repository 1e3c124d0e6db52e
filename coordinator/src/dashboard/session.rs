//! Signing in. A session is a cookie that any coordinator of the archive can check, and that says
//! which token was shown. The token is looked up for each request, so revoking it ends its sessions.

use std::time::Duration;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Redirect, Response};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use maud::html;
use tapestead_common::wire::{Problem, ProblemCode, Role};
use tapestead_common::{Digest, Time};

use super::Dashboard;
use super::frame::Sheet;
use super::visit::{Fields, Result, Visit, status_of};
use crate::catalogue::{Caller, Catalogue};

const LIFETIME: Duration = Duration::from_secs(12 * 60 * 60);

pub(super) struct Session {
    /// Of the token.
    digest: Digest,
    until: Time,
}

/// Comparing digests tells nothing of what they are of, however long it takes.
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    Digest::of(a) == Digest::of(b)
}

fn masked(bytes: [u8; 32], tag: &[u8], catalogue: &Catalogue) -> [u8; 32] {
    let mask = catalogue.sign("session mask", tag);
    std::array::from_fn(|at| bytes[at] ^ mask[at])
}

impl Session {
    fn signed(&self, purpose: &str, catalogue: &Catalogue) -> [u8; 32] {
        catalogue.sign(purpose, &[&self.digest.0[..], &self.until.millis().to_be_bytes()].concat())
    }

    /// Its tag, the digest under a mask that follows from the tag, and when it ends.
    fn sealed(&self, catalogue: &Catalogue) -> String {
        let tag = self.signed("session", catalogue);
        let digest = masked(self.digest.0, &tag, catalogue);
        BASE64_URL_SAFE_NO_PAD
            .encode([&tag[..], &digest, &self.until.millis().to_be_bytes()].concat())
    }

    fn opened(text: &str, catalogue: &Catalogue) -> Option<Self> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (tag, rest) = bytes.split_first_chunk::<32>()?;
        let (digest, until) = rest.split_first_chunk()?;
        let until = Time::from_millis(i64::from_be_bytes(until.try_into().ok()?));
        let session = Self { digest: Digest(masked(*digest, tag, catalogue)), until };
        (are_equal(tag, &session.signed("session", catalogue)) && catalogue.now() < until)
            .then_some(session)
    }

    /// What its forms carry, and no other site can know.
    pub(super) fn proof(&self, catalogue: &Catalogue) -> String {
        BASE64_URL_SAFE_NO_PAD.encode(self.signed("form", catalogue))
    }

    pub(super) fn is_proved_by(&self, proof: &str, catalogue: &Catalogue) -> bool {
        are_equal(proof.as_bytes(), self.proof(catalogue).as_bytes())
    }
}

impl Dashboard {
    /// Archives on one host share a browser's cookies.
    fn cookie_name(&self) -> String {
        format!("tapestead-{}", self.app.catalogue.archive().id)
    }

    fn with_cookie(&self, value: &str, lifetime: Duration, address: &str) -> Response {
        let (name, seconds) = (self.cookie_name(), lifetime.as_secs());
        let secure = if self.is_secure { "; Secure" } else { "" };
        let cookie =
            format!("{name}={value}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Strict{secure}");
        ([(header::SET_COOKIE, cookie)], Redirect::to(address)).into_response()
    }
}

/// `None` if the visitor has to sign in.
pub(super) async fn resume(
    dashboard: &Dashboard,
    headers: &HeaderMap,
) -> Result<Option<(Session, Caller)>> {
    let name = dashboard.cookie_name();
    let session = (headers.get_all(header::COOKIE).iter())
        .filter_map(|it| str::from_utf8(it.as_bytes()).ok())
        .flat_map(|it| it.split(';'))
        .filter_map(|it| it.trim().strip_prefix(&name)?.strip_prefix('='))
        .find_map(|it| Session::opened(it, &dashboard.app.catalogue));
    let Some(session) = session else { return Ok(None) };
    match dashboard.app.identify(session.digest).await {
        Ok(caller) => Ok(Some((session, caller))),
        Err(problem) if problem.code == ProblemCode::Unauthorized => Ok(None),
        Err(problem) => Err(problem),
    }
}

fn form(trouble: Option<&str>) -> Response {
    let content = html! {
        @if let Some(trouble) = trouble { p.alert role="alert" { (trouble) } }
        form.stack method="post" action="/sign-in" {
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            p.quiet { "Yours is in your client.toml. An admin makes one with " code { "tapestead token add" } "." }
            button { "Sign in" }
        }
    };
    Sheet::still("", "Sign in", content).framed(None)
}

pub(super) async fn sign_in_form() -> Response {
    form(None)
}

pub(super) async fn sign_in(State(dashboard): State<Dashboard>, request: Request) -> Response {
    let signed_in = async {
        let digest = Digest::of(Fields::of(request).await?.text("token").trim().as_bytes());
        if !dashboard.app.identify(digest).await?.has_role(Role::Reader) {
            return Err(Problem::new(
                ProblemCode::Forbidden,
                "that token is a daemon's or a peer's",
            ));
        }
        let catalogue = &dashboard.app.catalogue;
        let session = Session { digest, until: catalogue.now().plus(LIFETIME) };
        Ok(dashboard.with_cookie(&session.sealed(catalogue), LIFETIME, "/"))
    };
    signed_in.await.unwrap_or_else(|problem| {
        let page = form(Some(&problem.message));
        (status_of(problem), page).into_response()
    })
}

pub(super) fn sign_out(visit: &Visit) -> Result<Response> {
    Ok(visit.dashboard.with_cookie("", Duration::ZERO, "/sign-in"))
}
