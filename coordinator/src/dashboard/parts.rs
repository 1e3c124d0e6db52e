//! The small things that pages are made of. All text is escaped as it goes into them.

use std::fmt::Display;

use maud::{Markup, html};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tapestead_common::printable;
use tapestead_common::units::show_span;
use tapestead_common::{Name, Time};

#[derive(Clone, Copy)]
pub(super) enum Tone {
    Good,
    Busy,
    Bad,
    Plain,
}

pub(super) fn badge(tone: Tone, word: impl Display) -> Markup {
    let class = match tone {
        Tone::Good => "good",
        Tone::Busy => "busy",
        Tone::Bad => "bad",
        Tone::Plain => "plain",
    };
    html! { span.badge.(class) { (word.to_string().replace('_', " ")) } }
}

pub(super) fn text(value: impl Display) -> Markup {
    html! { (printable(value)) }
}

pub(super) fn or_dash(value: Option<impl Display>) -> Markup {
    value.map_or_else(|| text("–"), text)
}

/// Below a badge or a figure.
pub(super) fn aside(note: Option<impl Display>) -> Markup {
    html! { @if let Some(note) = note { small.quiet { (text(note)) } } }
}

/// Pairs whose value is empty are left out.
pub(super) fn address(path: &str, query: &[(&str, &str)]) -> String {
    let pairs = query.iter().filter(|it| !it.1.is_empty()).enumerate().map(|(at, (key, value))| {
        format!(
            "{}{key}={}",
            if at == 0 { '?' } else { '&' },
            utf8_percent_encode(value, NON_ALPHANUMERIC)
        )
    });
    [path.to_owned()].into_iter().chain(pairs).collect()
}

pub(super) fn link(path: &str, query: &[(&str, &str)], label: impl Display) -> Markup {
    html! { a href=(address(path, query)) { (text(label)) } }
}

pub(super) fn name_link(name: &Name, label: impl Display) -> Markup {
    link("/name", &[("name", name.as_str())], label)
}

/// A link to the next page, if there is one.
pub(super) fn more(path: &str, query: &[(&str, &str)], next: Option<&str>, label: &str) -> Markup {
    html! { @if let Some(next) = next { p { (link(path, &[query, &[("after", next)]].concat(), label)) } } }
}

/// `5 min ago` or `in 2 h 4 min`, with the instant for whoever points at it.
pub(super) fn when(time: Time, now: Time) -> Markup {
    let words = match time > now {
        true => format!("in {}", show_span(time.since(now))),
        false => format!("{} ago", show_span(now.since(time))),
    };
    html! { time datetime=(format!("{time:.0}")) title=(format!("{time:.0}")) { (words) } }
}

pub(super) fn when_or_never(time: Option<Time>, now: Time) -> Markup {
    time.map_or_else(|| text("never"), |time| when(time, now))
}

/// From 0 to 100. All of nothing is 100.
pub(super) fn percent(part: u64, whole: u64) -> u64 {
    (u128::from(part.min(whole)) * 100).checked_div(whole.into()).map_or(100, |it| it as u64)
}

pub(super) fn bar(percent: u64, label: impl Display) -> Markup {
    html! { label.bar { progress max="100" value=(percent) {} small { (text(label)) } } }
}

/// With no rows, it is the sentence `empty`.
pub(super) fn table<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    empty: &str,
) -> Markup {
    let rows = Vec::from_iter(rows);
    html! {
        @if rows.is_empty() {
            @if !empty.is_empty() { p.quiet { (empty) } }
        } @else {
            table {
                thead { tr { @for head in heads { th scope="col" { (head) } } } }
                // On a narrow screen each cell stands under its own heading.
                tbody { @for row in rows { tr { @for (cell, head) in row.iter().zip(heads) { td data-head=(head) { div { (cell) } } } } } }
            }
        }
    }
}

pub(super) fn facts<'a>(pairs: impl IntoIterator<Item = (&'a str, Markup)>) -> Markup {
    html! { dl.facts { @for (term, value) in pairs { dt { (text(term)) } dd { (value) } } } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_a_link_and_in_its_address() {
        let name = "lab:<b>&a=\"1\"#\u{202e}".parse().unwrap();
        assert_eq!(
            name_link(&name, &name).into_string(),
            "<a href=\"/name?name=lab%3A%3Cb%3E%26a%3D%221%22%23%E2%80%AE\">lab:&lt;b&gt;&amp;a=&quot;1&quot;#\\u{202e}</a>"
        );
    }

    #[test]
    fn a_share_is_whole_only_when_nothing_lacks() {
        assert_eq!(
            [percent(0, 0), percent(999, 1000), percent(7, 3), percent(u64::MAX, u64::MAX)],
            [100, 99, 100, 100]
        );
    }
}
