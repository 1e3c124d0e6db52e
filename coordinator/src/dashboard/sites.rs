//! Sites: their room, how much of them the audit has covered, and the latest runs.

use axum::response::Response;
use maud::html;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{RunState, SiteState};

use super::frame::Sheet;
use super::parts::{Tone, aside, badge, bar, or_dash, percent, table, text, when};
use super::visit::{Result, Visit};

const RUNS_SHOWN: usize = 20;

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let (status, now) = (visit.catalogue.status()?, visit.catalogue.now());
    let sites = status.sites.iter().map(|site| {
        let tone = if site.state == SiteState::Online { Tone::Good } else { Tone::Bad };
        let state = html! {
            (badge(tone, site.state))
            @if site.limits.draining { (badge(Tone::Busy, "draining")) }
            @if site.limits.read_only { (badge(Tone::Plain, "read only")) }
            (aside(site.reason.as_ref()))
        };
        let used = percent(site.bytes, site.bytes.saturating_add(site.free_bytes).max(1));
        let room = bar(
            used,
            format_args!("{} used, {} free", show_size(site.bytes), show_size(site.free_bytes)),
        );
        let overdue = status.risks.overdue.get(&site.name).copied().unwrap_or(0);
        let covered = percent(site.files.saturating_sub(overdue), site.files);
        let audit = match site.limits.audit_seconds {
            Some(0) => text("no rolling audit"),
            _ => bar(covered, format_args!("{covered}% in time, {overdue} overdue")),
        };
        [
            text(&site.name),
            or_dash(site.kind),
            state,
            text(show_count(site.files, "copy")),
            room,
            audit,
        ]
    });
    let runs = visit.catalogue.latest_runs(RUNS_SHOWN)?;
    let parts = runs
        .iter()
        .rev()
        .flat_map(|run| run.parts.iter().map(move |part| (run, part)))
        .map(|(run, part)| {
            let tone = match part.state {
                RunState::Done => Tone::Good,
                RunState::Failed | RunState::Halted => Tone::Bad,
                _ => Tone::Busy,
            };
            let findings =
                Vec::from_iter(part.findings.iter().map(|(kind, count)| format!("{count} {kind}")));
            [
                text(format_args!(
                    "{} {}{}",
                    run.request.kind,
                    run.id,
                    if run.request.dry_run { ", dry run" } else { "" }
                )),
                when(run.started_at, now),
                html! { (text(&part.site)) (aside(part.barcode.as_ref())) },
                html! { (badge(tone, part.state)) (aside(part.reason.as_ref())) },
                text(show_count(part.statistics.copies, "copy")),
                text(if findings.is_empty() { "nothing".into() } else { findings.join(", ") }),
            ]
        });
    let content = html! {
        (table(["Site", "Kind", "State", "Holds", "Capacity", "Audit coverage"], sites, "No daemon has served a site yet."))
        h2 { "Reconciliation runs" }
        (table(["Run", "Began", "Site", "State", "Compared", "Found"], parts, "There has been none. `tapestead reconcile` starts one."))
    };
    visit.show(Sheet::live("/sites", "Sites", content))
}
