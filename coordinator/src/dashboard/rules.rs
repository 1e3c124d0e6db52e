//! Rules: how far each has come, and why it chose its sites.

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::RuleId;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{Explanation, RuleInfo, RuleState};

use super::frame::Sheet;
use super::parts::{
    Tone, aside, badge, bar, facts, link, more, name_link, or_dash, percent, table, text, when,
};
use super::tape;
use super::visit::{Result, Visit};

pub(super) fn list(visit: &Visit) -> Result<Response> {
    let page = visit.catalogue.rules(None, RuleId(visit.fields.optional("after")?.unwrap_or(0)))?;
    let rows = page
        .items
        .iter()
        .map(|it| [rule_link(it), subject(it), text(demand(it)), state(it), progress(it)]);
    let content = html! {
        @if visit.is_operator() { p { a.button href="/rules/new" { "Add a rule" } } }
        (table(["Rule", "Covers", "Keeps", "State", "Progress"], rows, "There are no rules, so nothing has more than its first copy."))
        (more("/rules", &[], page.next.as_deref(), "Next page"))
    };
    visit.show(Sheet::live("/rules", "Rules", content))
}

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let id = RuleId(visit.fields.parse("id")?);
    let (rule, now) = (visit.catalogue.rule(id)?, visit.catalogue.now());
    let locks = rule.locks.iter().map(|at| {
        let size = format!("{} of {}", show_size(at.bytes_ok), show_size(at.bytes));
        [text(&at.site), text(at.ok), text(at.replicating), text(at.stuck), text(size)]
    });
    let about = [
        ("Covers", subject(&rule)),
        ("Keeps", text(demand(&rule))),
        ("State", state(&rule)),
        ("Progress", progress(&rule)),
        ("Account", text(&rule.account)),
        ("Made", when(rule.created_at, now)),
    ];
    let content = html! {
        (facts(about.into_iter().chain(rule.expires_at.map(|at| ("Ends", when(at, now))))))
        h2 { "Copies" }
        (table(["Site", "Good", "On their way", "Stuck", "Size"], locks, "It holds no file."))
        h2 { "Explanation" }
        (explanation(&visit.catalogue.explain_rule(id)?))
    };
    visit.show(Sheet::live("/rules", &format!("Rule {id}"), content))
}

pub(super) fn explanation(it: &Explanation) -> Markup {
    html! {
        @if it.rules.is_empty() { p.alert { "No rule covers it." } }
        @for part in &it.rules {
            p {
                (rule_link(&part.rule)) " keeps " (text(demand(&part.rule))) ". "
                @if let Some(file) = &part.file { "For " (name_link(file, file)) ":" }
            }
            (table(["Site", "Chosen", "Why", "Waits for"], part.sites.iter().map(|at| {
                let chosen = if at.chosen { badge(Tone::Good, "yes") } else { badge(Tone::Plain, "no") };
                [text(&at.site), chosen, text(&at.reason), or_dash(at.waiting_for.as_ref())]
            }), ""))
        }
        (tape::queues(&it.queues, ""))
        @for note in &it.notes { p { (text(note)) } }
    }
}

fn rule_link(rule: &RuleInfo) -> Markup {
    link("/rule", &[("id", &rule.id.to_string())], format_args!("Rule\u{a0}{}", rule.id))
}

fn subject(rule: &RuleInfo) -> Markup {
    rule.name.as_ref().map_or_else(|| text(rule.subject()), |name| name_link(name, name))
}

fn demand(rule: &RuleInfo) -> String {
    format!(
        "{} on {}{}",
        show_count(rule.copies.into(), "copy"),
        rule.sites,
        if rule.locked { ", locked" } else { "" }
    )
}

fn state(rule: &RuleInfo) -> Markup {
    let tone = match rule.state {
        RuleState::Ok => Tone::Good,
        RuleState::Replicating => Tone::Busy,
        RuleState::Stuck | RuleState::Suspended => Tone::Bad,
    };
    html! { (badge(tone, rule.state)) (aside(rule.reason.as_ref())) }
}

fn progress(rule: &RuleInfo) -> Markup {
    let (good, all) = rule.progress();
    let share = if all == 0 && rule.state != RuleState::Ok { 0 } else { percent(good, all) };
    bar(share, format_args!("{good} of {}", show_count(all, "copy")))
}
