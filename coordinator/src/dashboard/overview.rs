//! The front page: is the data safe, what needs a person, and how the archive has fared.

use std::time::Duration;

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::Status;

use super::chart::{Line, chart};
use super::frame::Sheet;
use super::parts::{link, name_link, text};
use super::visit::{Result, Visit, go_to};
use crate::catalogue::Reading;

/// What the charts can show: a word, so many minutes, and a point for each so many.
const SPANS: [(&str, u64, u64); 4] = [
    ("hour", 60, 1),
    ("day", 24 * 60, 10),
    ("month", 30 * 24 * 60, 4 * 60),
    ("year", 365 * 24 * 60, 48 * 60),
];

pub(super) fn page(visit: &Visit) -> Result<Response> {
    if !visit.is_operator() {
        return go_to("/files");
    }
    let mut status = visit.catalogue.status()?;
    status.workers.insert("coordinator".into(), visit.dashboard.app.workers.statuses());
    let Status { safe, risks, rules, jobs, .. } = &status;
    let (needs, tile) = (needs(&status), |address: &str, figure: String, note: String| {
        html! { a.tile href=(address) { b { (figure) } small.quiet { (note) } } }
    });
    let online = status.sites.iter().filter(|it| it.reason.is_none()).count();
    let is_catching_up = risks.lost == 0 && risks.overdue.is_empty() && status.obstacles.is_empty();
    let (tone, verdict) = match (safe, is_catching_up) {
        (true, _) => ("good", "Yes, your data is safe."),
        (false, true) => ("busy", "Not yet: copies are being made."),
        (false, false) => ("bad", "No, not all of it."),
    };
    let content = html! {
        section.verdict.(tone) {
            strong { (verdict) }
            p { (risks) }
        }
        h2 { "What needs a person" }
        @if needs.is_empty() { p.quiet { "Nothing does." } } @else { ul.needs { @for need in needs { li { (need) } } } }
        div.tiles {
            (tile("/files", show_size(status.bytes), format!("in {}", show_count(status.files, "file"))))
            (tile("/rules", format!("{} ok", show_count(rules.ok, "rule")),
                format!("{} replicating, {} stuck", rules.replicating, rules.stuck + rules.suspended)))
            (tile("/sites", format!("{} online", show_count(online as u64, "site")), format!("of {}", status.sites.len())))
            (tile("/tape", show_count(jobs.queued + jobs.running, "job"),
                format!("{} to move, {} for tape", show_size(jobs.bytes), show_count(status.tape_queues, "queue"))))
        }
        (charts(visit)?)
    };
    visit.show(Sheet::live("/", "Is my data safe?", content))
}

/// The gravest first.
fn needs(status: &Status) -> Vec<Markup> {
    let risks = &status.risks;
    let lost = risks.lost_files.iter().map(|name| html! { b { "Lost: " } (name_link(name, name)) });
    let unnamed = risks.lost.saturating_sub(risks.lost_files.len() as u64);
    let unnamed =
        (unnamed > 0).then(|| format!("Lost: {unnamed} more; `tapestead status --lost` lists all"));
    let failing = status.workers.iter().flat_map(|(daemon, workers)| {
        let failing = workers.iter().filter(|it| it.failing);
        failing.filter_map(move |it| {
            Some(format!("{} of {daemon} is failing: {}", it.name, it.error.as_ref()?))
        })
    });
    let offline = status
        .sites
        .iter()
        .filter_map(|it| Some(format!("site {} is offline: {}", it.name, it.reason.as_ref()?)));
    let down = status
        .drives
        .iter()
        .filter_map(|it| Some(format!("drive {} is down: {}", it.name, it.reason.as_ref()?)));
    let told = unnamed
        .into_iter()
        .chain(status.requests.clone())
        .chain(offline)
        .chain(status.troubles())
        .chain(down)
        .chain(failing);
    lost.chain(told.map(text)).collect()
}

fn charts(visit: &Visit) -> Result<Markup> {
    let (chosen, span, step) =
        SPANS.into_iter().find(|it| it.0 == visit.fields.text("span")).unwrap_or(SPANS[0]);
    let [span, step] = [span, step].map(Duration::from_mins);
    let (readings, now) = (visit.catalogue.readings(span, step)?, visit.catalogue.now());
    let times = (readings.first().map_or(now, |it| it.at), now);
    let line = |name, value: fn(&Reading) -> u64| Line {
        name,
        points: readings.iter().map(|it| (it.at, value(it))).collect(),
    };
    let rates = readings.iter().zip(readings.iter().skip(1)).map(|(before, it)| {
        let bytes = it.written_bytes.saturating_sub(before.written_bytes);
        (it.at, bytes / it.at.since(before.at).as_secs().max(1))
    });
    let stored = [line("disk", |it| it.disk_bytes), line("tape", |it| it.tape_bytes)];
    let queued = [line("disk", |it| it.disk_jobs), line("tape", |it| it.tape_jobs)];
    Ok(html! {
        h2 { "The last " (chosen) }
        nav.choices aria-label="Span of the charts" {
            @for (word, ..) in SPANS { @if word == chosen { b { (word) } } @else { (link("/", &[("span", word)], word)) } }
        }
        div.charts {
            (chart("Stored", &stored, times, show_size))
            (chart("Throughput", &[Line { name: "copies written", points: rates.collect() }], times, |it| format!("{}/s", show_size(it))))
            (chart("Queues", &queued, times, |it| show_count(it, "job")))
        }
    })
}
