//! What an operator can do: add a rule, recall, and set a drive up or down.

use axum::response::{IntoResponse, Response};
use maud::{Markup, html};
use tapestead_common::units::{parse_duration, show_count, show_size};
use tapestead_common::wire::*;
use tapestead_common::{Name, RuleId, Selector};

use super::frame::Sheet;
use super::parts::{table, text};
use super::visit::{Fields, Result, Visit, go_to, status_of};
use crate::catalogue::Listing;

/// A key, its label, and an example.
const RULE_FIELDS: [(&str, &str, &str); 4] = [
    ("name", "File, dataset or container", "lab:run-7"),
    ("copies", "Copies", "2"),
    ("sites", "Sites", "media=disk"),
    ("lifetime", "Lifetime, or empty for ever", "90 days"),
];

fn seconds(text: &str) -> Result<u64> {
    let lifetime =
        parse_duration(text).map_err(|error| Problem::new(ProblemCode::Invalid, error.to_string()));
    Ok(lifetime?.as_secs())
}

fn go_to_rule(id: RuleId) -> Result<Response> {
    go_to(&format!("/rule?id={id}"))
}

fn rule_of(fields: &Fields) -> Result<NewRule> {
    let lifetime = Some(fields.text("lifetime").trim()).filter(|it| !it.is_empty());
    let rule = NewRule::on(fields.parse("name")?, fields.parse("copies")?, fields.text("sites"));
    Ok(NewRule { lifetime_seconds: lifetime.map(seconds).transpose()?, ..rule })
}

/// The form as it was filled in, and then `outcome`.
fn rule_page(visit: &Visit, outcome: Markup) -> Result<Response> {
    let form = html! {
        div.stack {
            @for (key, label, example) in RULE_FIELDS {
                label { (label) input name=(key) value=(visit.fields.text(key)) placeholder=(example) required[key != "lifetime"]; }
            }
            button { "Show what it would do" }
        }
    };
    visit.show(Sheet::still(
        "/rules",
        "Add a rule",
        html! { (visit.form("/rules/preview", form)) (outcome) },
    ))
}

pub(super) fn new_rule(visit: &Visit) -> Result<Response> {
    rule_page(visit, html! {})
}

pub(super) fn preview_rule(visit: &Visit) -> Result<Response> {
    let preview =
        match rule_of(&visit.fields).and_then(|rule| Ok(visit.catalogue.preview_rule(&rule)?)) {
            Ok(preview) => preview,
            Err(problem) => {
                let page =
                    rule_page(visit, html! { p.alert role="alert" { (text(&problem.message)) } })?;
                return Ok((status_of(problem), page).into_response());
            }
        };
    let rows = preview.placements.iter().map(|at| {
        let quota = at.quota_left.map_or("no limit".into(), show_size);
        [
            text(&at.site),
            text(at.files),
            text(show_size(at.bytes)),
            text(show_size(at.bytes_to_move)),
            text(quota),
        ]
    });
    // It adds the rule that was previewed, whatever is typed above since.
    let confirm = html! {
        @for (key, ..) in RULE_FIELDS { input type="hidden" name=(key) value=(visit.fields.text(key)); }
        button { "Add this rule" }
    };
    let outcome = html! {
        h2 { "Dry run" }
        p {
            "It would keep " (show_count(preview.copies.into(), "copy")) " of " (show_count(preview.files, "file"))
            " (" (show_size(preview.bytes)) "), and move " (show_size(preview.bytes_to_move)) "."
        }
        (table(["Site", "Files", "Size", "To move", "Quota left"], rows, ""))
        @if let Some(reason) = &preview.reason {
            p.alert { (show_count(preview.short_files, "file")) " would be stuck: " (text(reason)) }
        }
        (visit.form("/rules/add", confirm))
    };
    rule_page(visit, outcome)
}

pub(super) fn add_rule(visit: &Visit) -> Result<Response> {
    go_to_rule(visit.catalogue.add_rule(&rule_of(&visit.fields)?)?.id)
}

pub(super) fn recall_form(visit: &Visit, name: &Name) -> Markup {
    let form = html! {
        input type="hidden" name="name" value=(name);
        div.row { label { "Keep it on disk for" input name="lifetime" value="7 days" required; } button { "Recall" } }
    };
    visit.form("/recall", form)
}

pub(super) fn recall(visit: &Visit) -> Result<Response> {
    let selector = Selector::Name(visit.fields.parse("name")?);
    let recall = RecallOptions {
        keep_seconds: Some(seconds(visit.fields.text("lifetime"))?),
        ..RecallOptions::default()
    };
    let (mut rule, mut after, mut failures) = (None, Some(String::new()), (0, None));
    while let Some(from) = after {
        let page = visit.catalogue.list(
            &selector,
            &Listing { files: true, ..Listing::default() },
            &from,
        )?;
        let versions = Vec::from_iter(
            page.items.into_iter().filter_map(NameInfo::into_file).map(|it| it.version),
        );
        if !versions.is_empty() {
            let plan = visit.catalogue.download(&DownloadRequest {
                versions,
                rule,
                recall: recall.clone(),
                ..DownloadRequest::default()
            })?;
            rule = plan.rule.or(rule);
            failures = (
                failures.0 + plan.unavailable.len() as u64,
                failures.1.or(plan.unavailable.into_iter().next()),
            );
        }
        after = page.next;
    }
    let conflict = |message| Err(Problem::new(ProblemCode::Conflict, message));
    match (rule, failures) {
        (rule, (count, Some(first))) => {
            let rest = rule.map(|id| format!(". Rule {id} recalls the rest")).unwrap_or_default();
            conflict(format!(
                "{} could not be recalled: {}{rest}",
                show_count(count, "file"),
                first.reason
            ))
        }
        (Some(id), _) => go_to_rule(id),
        (None, _) => conflict("it holds no file".into()),
    }
}

pub(super) fn drive_form(visit: &Visit, drive: &DriveInfo) -> Markup {
    let form = html! {
        input type="hidden" name="drive" value=(drive.name);
        div.row {
            @if drive.desired == DesiredState::Up {
                label { "Reason" input name="reason" required; }
                button name="state" value="down" { "Set down" }
            } @else {
                button name="state" value="up" { "Set up" }
            }
        }
    };
    visit.form("/drive", form)
}

pub(super) fn set_drive(visit: &Visit) -> Result<Response> {
    let is_down = visit.fields.parse::<DesiredState>("state")? == DesiredState::Down;
    let change = DriveChange { down: is_down.then(|| visit.fields.text("reason").into()) };
    visit.catalogue.change_drive(&visit.fields.parse("drive")?, &change)?;
    go_to("/tape")
}
