//! Finding a name: by scope and folder, or by a part of it.

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{Browse, CollectionInfo, Locality, NameInfo, Reach};
use tapestead_common::{Scope, Selector};

use super::frame::Sheet;
use super::parts::{Tone, badge, link, more, name_link, table, text, when};
use super::visit::{Result, Visit};
use crate::catalogue::{Listing, all_pages};

const ROWS: usize = 200;
/// A search looks at so many names, and then offers to go on.
const NAMES_SEARCHED: usize = 100_000;

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let Some(scope) = visit.fields.optional::<Scope>("scope")? else { return scopes(visit) };
    let (prefix, after) = (visit.fields.text("prefix"), visit.fields.text("after"));
    let request = Browse {
        scope: scope.clone(),
        prefix: prefix.into(),
        delimiter: "/".into(),
        after: after.into(),
        limit: Some(ROWS as u32),
    };
    let (found, now) = (visit.catalogue.browse(&request)?, visit.catalogue.now());
    let within = |path: &str| path.strip_prefix(prefix).unwrap_or(path).to_owned();
    let folders = found.folders.iter().map(|folder| {
        let link = link("/files", &[("scope", scope.as_str()), ("prefix", folder)], within(folder));
        [link, text(""), text(""), text("")]
    });
    let files = found.files.iter().map(|it| {
        let link = name_link(&it.file.name, within(it.file.name.in_scope()));
        [link, text(show_size(it.file.stat.size)), locality(it.locality), when(it.stored_at, now)]
    });
    let collections = match prefix.is_empty() && after.is_empty() {
        true => visit.catalogue.collections(&scope, ROWS + 1)?,
        false => Vec::new(),
    };
    let content = html! {
        (trail(scope.as_str(), prefix))
        (search_form(scope.as_str(), ""))
        @if !collections.is_empty() {
            h2 { "Datasets and containers" }
            (names(collections.iter().take(ROWS).cloned().map(NameInfo::Collection), ""))
            @if collections.len() > ROWS { p.quiet { "These are the first " (ROWS) ". A search finds the others." } }
            h2 { "Files" }
        }
        (table(["Name", "Size", "Where", "Stored"], folders.chain(files), "There are no files here."))
        (more("/files", &[("scope", scope.as_str()), ("prefix", prefix)], found.next.as_deref(), "Next page"))
    };
    visit.show(Sheet::live("/files", &format!("{scope}:{prefix}"), content))
}

fn scopes(visit: &Visit) -> Result<Response> {
    let page = visit.catalogue.scopes(visit.fields.text("after"))?;
    let rows = page.items.iter().map(|it| {
        let link = link("/files", &[("scope", it.name.as_str())], &it.name);
        [link, text(&it.owner), text(show_count(it.files, "file")), text(show_size(it.bytes))]
    });
    let content = html! {
        (search_form("", ""))
        (table(["Scope", "Owner", "Files", "Size"], rows, "Nothing is stored yet. `tapestead put` stores a folder."))
        (more("/files", &[], page.next.as_deref(), "Next page"))
    };
    visit.show(Sheet::live("/files", "Files", content))
}

pub(super) fn search(visit: &Visit) -> Result<Response> {
    let (scope, words) = (visit.fields.text("scope"), visit.fields.text("text"));
    let mut scopes = match visit.fields.optional::<Scope>("scope")? {
        Some(scope) => vec![scope],
        None => all_pages(|after| visit.catalogue.scopes(after))?
            .into_iter()
            .map(|it| it.name)
            .collect(),
    };
    // In the order of the names in them, so that one name says how far the search has come.
    scopes.sort_by_cached_key(|it| format!("{it}:"));
    let (wanted, mut found, mut seen) = (words.trim().to_lowercase(), Vec::new(), 0);
    let (mut after, mut next) = (visit.fields.text("after").to_owned(), None);
    'search: for selector in scopes.into_iter().map(Selector::Scope) {
        loop {
            let page = visit.catalogue.list(&selector, &Listing::default(), &after)?;
            for it in page.items {
                (after, seen) = (it.name().to_string(), seen + 1);
                found.extend(after.to_lowercase().contains(&wanted).then_some(it));
                if found.len() == ROWS || seen == NAMES_SEARCHED {
                    next = Some(after);
                    break 'search;
                }
            }
            let Some(last) = page.next else { break };
            after = last;
        }
    }
    let content = html! {
        (search_form(scope, words))
        (names(found, if next.is_some() { "No name so far has that in it." } else { "No name has that in it." }))
        (more("/search", &[("scope", scope), ("text", words)], next.as_deref(), "Search further"))
    };
    visit.show(Sheet::still("/files", "Search", content))
}

fn search_form(scope: &str, words: &str) -> Markup {
    let label = if scope.is_empty() {
        "Part of a name".into()
    } else {
        format!("Part of a name in {scope}")
    };
    html! {
        form.row action="/search" role="search" {
            input type="hidden" name="scope" value=(scope);
            label { (label) input type="search" name="text" value=(words) required; }
            button { "Search" }
        }
    }
}

/// Links to the scope, and to each folder that `path` leads through.
pub(super) fn trail(scope: &str, path: &str) -> Markup {
    let folders = path.match_indices('/').filter_map(|(at, _)| path.get(..=at));
    html! {
        nav.choices aria-label="Folders above" {
            (link("/files", &[], "All scopes"))
            (link("/files", &[("scope", scope)], format_args!("{scope}:")))
            @for folder in folders {
                (link("/files", &[("scope", scope), ("prefix", folder)], folder.split_inclusive('/').next_back().unwrap_or(folder)))
            }
        }
    }
}

pub(super) fn names(names: impl IntoIterator<Item = NameInfo>, empty: &str) -> Markup {
    let rows = names.into_iter().map(|it| {
        let (kind, size) = match &it {
            NameInfo::File(file) => ("file".into(), file.stat.size),
            NameInfo::Collection(CollectionInfo { kind, files, size, .. }) => {
                (format!("{kind} of {}", show_count(*files, "file")), *size)
            }
        };
        [name_link(it.name(), it.name()), text(kind), text(show_size(size))]
    });
    table(["Name", "Kind", "Size"], rows, empty)
}

fn locality(it: Locality) -> Markup {
    html! {
        @for (medium, reach) in [("disk", it.disk), ("tape", it.tape)] {
            @match reach {
                Reach::Online => (badge(Tone::Plain, medium)),
                Reach::Offline => (badge(Tone::Busy, format_args!("{medium}, offline"))),
                Reach::None => {}
            }
        }
        @if (it.disk, it.tape) == (Reach::None, Reach::None) { (badge(Tone::Bad, "nowhere")) }
    }
}
