//! What every page has around its content.

use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};
use tapestead_common::printable;

use super::visit::Visit;

/// An address, what it is called, and whether it is for operators alone.
const SECTIONS: [(&str, &str, bool); 6] = [
    ("/", "Overview", true),
    ("/files", "Files", false),
    ("/rules", "Rules", false),
    ("/sites", "Sites", true),
    ("/tape", "Tape", true),
    ("/peers", "Peers", true),
];

pub(super) struct Sheet<'a> {
    /// The address of the one that it belongs to.
    section: &'a str,
    title: &'a str,
    content: Markup,
    is_live: bool,
}

impl<'a> Sheet<'a> {
    /// One that the browser asks for again and again.
    pub(super) fn live(section: &'a str, title: &'a str, content: Markup) -> Self {
        Self { section, title, content, is_live: true }
    }

    pub(super) fn still(section: &'a str, title: &'a str, content: Markup) -> Self {
        Self { section, title, content, is_live: false }
    }

    pub(super) fn framed(self, visit: Option<&Visit>) -> Response {
        let title = printable(self.title);
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta name="color-scheme" content="light dark";
                    title { (title) " · Tapestead" }
                    link rel="icon" href="data:,";
                    link rel="stylesheet" href="/style.css";
                    @if self.is_live { script type="module" src="/live.js" {} }
                }
                body {
                    a.skip href="#content" { "Skip to the content" }
                    header {
                        strong { "Tapestead" }
                        @if let Some(visit) = visit { (self.menu(visit)) }
                    }
                    p.alert #stale role="alert" hidden { "The coordinator does not answer. What is shown may be out of date." }
                    main #content tabindex="-1" { h1 { (title) } (self.content) }
                }
            }
        };
        Html(page.into_string()).into_response()
    }

    fn menu(&self, visit: &Visit) -> Markup {
        html! {
            nav aria-label="Sections" {
                @for (address, name, _) in SECTIONS.into_iter().filter(|it| !it.2 || visit.is_operator()) {
                    a href=(address) aria-current=[(address == self.section).then_some("page")] { (name) }
                }
            }
            (visit.form("/sign-out", html! { span.quiet { (visit.caller.name) } button.plain { "Sign out" } }))
        }
    }
}
