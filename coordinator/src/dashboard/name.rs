//! One file, dataset or container: its copies or members, its rules and its history.

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{
    CollectionInfo, CopyReport, CopyState, EventFilter, FileInfo, Health, NameInfo,
};
use tapestead_common::{Name, Selector};

use super::frame::Sheet;
use super::parts::{
    Tone, aside, badge, facts, link, more, or_dash, table, text, when, when_or_never,
};
use super::visit::{Result, Visit};
use super::{files, forms, rules};
use crate::catalogue::Listing;

const EVENTS_SHOWN: usize = 200;
/// So many stretches of the log are looked through for one page.
const STRETCHES: usize = 20;

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let name: Name = visit.fields.parse("name")?;
    let info = visit.catalogue.name(&name, None)?;
    let metadata = visit.catalogue.metadata(&name)?;
    let content = html! {
        (files::trail(name.scope(), name.in_scope()))
        @match &info {
            NameInfo::File(it) => (file(visit, it)?),
            NameInfo::Collection(it) => (collection(visit, it)?),
        }
        @if !metadata.is_empty() {
            h2 { "Metadata" }
            (facts(metadata.iter().map(|(key, value)| (key.as_str(), text(value)))))
        }
        h2 { "Rules" }
        (rules::explanation(&visit.catalogue.explain_name(&name)?))
        @if visit.is_operator() {
            p { (link("/rules/new", &[("name", name.as_str())], "Add a rule")) }
            h2 { "Recall" }
            (forms::recall_form(visit, &name))
            @if let NameInfo::File(_) = info { h2 { "History" } (history(visit, &name)?) }
        }
    };
    visit.show(Sheet::live("/files", name.as_str(), content))
}

fn file(visit: &Visit, file: &FileInfo) -> Result<Markup> {
    let report = visit.catalogue.file_reports(&Selector::Name(file.name.clone()), "")?.items.pop();
    let now = visit.catalogue.now();
    let health = report.as_ref().map(|it| {
        ("State", badge(if it.health == Health::Safe { Tone::Good } else { Tone::Bad }, it.health))
    });
    let about = [
        (
            "Size",
            text(format_args!(
                "{} ({})",
                show_size(file.stat.size),
                show_count(file.stat.size, "byte")
            )),
        ),
        ("SHA-256", html! { code { (file.sha256) } }),
        ("Version", text(file.version)),
    ];
    let copies = report.iter().flat_map(|it| &it.copies).map(|CopyReport { copy, overdue }| {
        let tone = match copy.state {
            CopyState::Good => Tone::Good,
            CopyState::Pending | CopyState::Deleting => Tone::Busy,
            CopyState::Suspect | CopyState::Bad => Tone::Bad,
        };
        let read = html! { (when_or_never(copy.verified_at, now)) (aside(overdue.then_some("overdue for its audit"))) };
        [text(&copy.site), badge(tone, copy.state), or_dash(copy.barcode.as_ref()), read]
    });
    Ok(html! {
        (facts(health.into_iter().chain(about)))
        h2 { "Copies" }
        (table(["Site", "State", "Tape", "Last verified"], copies, "It has none."))
    })
}

fn collection(visit: &Visit, it: &CollectionInfo) -> Result<Markup> {
    let selector = Selector::Name(it.name.clone());
    let members =
        visit.catalogue.list(&selector, &Listing::default(), visit.fields.text("after"))?;
    let flags = [(it.closed, ", closed"), (it.monotonic, ", monotonic")];
    let flags = String::from_iter(flags.into_iter().filter(|it| it.0).map(|it| it.1));
    Ok(html! {
        (facts([
            ("Kind", text(format_args!("{}{flags}", it.kind))),
            ("Size", text(format_args!("{} in {}", show_size(it.size), show_count(it.files, "file")))),
        ]))
        h2 { "Members" }
        div.long tabindex="0" role="region" aria-label="Members" { (files::names(members.items, "It is empty.")) }
        (more("/name", &[("name", it.name.as_str())], members.next.as_deref(), "Next page"))
    })
}

fn history(visit: &Visit, name: &Name) -> Result<Markup> {
    let filter = EventFilter { name: Some(Selector::Name(name.clone())), ..EventFilter::default() };
    let (mut events, mut after) = (Vec::new(), Some(visit.fields.optional("after")?.unwrap_or(0)));
    for _ in 0..STRETCHES {
        if after.is_none() || events.len() >= EVENTS_SHOWN {
            break;
        }
        let page = visit.catalogue.events(&filter, after)?;
        after = page.next.map(|_| page.last_id);
        events.extend(page.items);
    }
    let now = visit.catalogue.now();
    let rows = events.iter().map(|it| {
        [
            when(it.time, now),
            badge(Tone::Plain, it.kind),
            or_dash(it.site.as_ref()),
            text(&it.actor),
            text(&it.message),
        ]
    });
    Ok(html! {
        (table(["When", "What", "Site", "By", "Note"], rows, "This part of the log has nothing on it."))
        (more("/name", &[("name", name.as_str())], after.map(|it| it.to_string()).as_deref(), "Later events"))
    })
}
