//! Past and forecast mounts, a row for each drive.

use std::collections::BTreeMap;

use maud::{Markup, html};
use tapestead_common::units::{show_count, show_span};
use tapestead_common::wire::{MountInfo, PlannedMount, Purpose, Work};
use tapestead_common::{Barcode, DriveName, Time};

use super::parts::{table, text, when};

struct Stay<'a> {
    drive: &'a DriveName,
    barcode: &'a Barcode,
    work: Work,
    files: u64,
    from: Time,
    to: Time,
    /// How it ended, or that it has not.
    outcome: &'a str,
    is_forecast: bool,
}

pub(super) fn picture(past: &[MountInfo], planned: &[PlannedMount], now: Time) -> Markup {
    let past = past.iter().map(|it| Stay {
        drive: &it.drive,
        barcode: &it.barcode,
        work: it.work,
        files: it.files,
        from: it.started_at,
        to: it.ended_at,
        outcome: it.reason.as_deref().unwrap_or(it.ending.as_str()),
        is_forecast: false,
    });
    let planned = planned.iter().map(|it| Stay {
        drive: &it.drive,
        barcode: &it.barcode,
        work: it.work,
        files: it.files,
        from: it.start,
        to: it.finish,
        outcome: if it.under_way { "under way" } else { "forecast" },
        is_forecast: !it.under_way,
    });
    let stays = Vec::from_iter(past.chain(planned));
    if stays.is_empty() {
        return html! { p.quiet { "No tape has been mounted yet." } };
    }
    let first = stays.iter().map(|it| it.from).fold(now, Time::min);
    let last = stays.iter().map(|it| it.to).fold(now, Time::max);
    let share = |from: Time, to: Time| {
        100.0 * to.since(from).as_secs_f64() / last.since(first).as_secs_f64().max(0.001)
    };
    let mut rows = BTreeMap::<_, Vec<_>>::new();
    stays.iter().for_each(|it| rows.entry(it.drive).or_default().push(it));
    let list = stays.iter().rev().map(|it| {
        [
            when(it.from, now),
            text(it.drive),
            text(it.barcode),
            text(it.work),
            text(show_count(it.files, "file")),
            text(it.outcome),
        ]
    });
    html! {
        figure.timeline {
            ul.legend {
                @for purpose in [Purpose::Write, Purpose::Read, Purpose::Label] { li.(colour(purpose)) { (purpose) } }
                li.forecast { "forecast" }
            }
            @for (drive, stays) in rows {
                small { (drive) }
                svg role="img" aria-label=(format!("{} of {drive}, as listed below", show_count(stays.len() as u64, "mount"))) {
                    @for it in stays {
                        rect.(colour(it.work.purpose())).forecast[it.is_forecast] y="15%" height="70%"
                            x=(format!("{:.2}%", share(first, it.from))) width=(format!("{:.2}%", share(it.from, it.to).max(0.3))) {
                            title { (it.barcode) ": " (it.work) ", " (text(it.outcome)) }
                        }
                    }
                    @let x = format!("{:.2}%", share(first, now));
                    line x1=(x) x2=(x) y1="0" y2="100%" { title { "now" } }
                }
            }
            div.axis {
                small { (show_span(now.since(first))) " ago" }
                small { @if last > now { "in " (show_span(last.since(now))) } @else { "now" } }
            }
        }
        details { summary { "As a list" } (table(["Begins", "Drive", "Tape", "Work", "Amount", "Outcome"], list, "")) }
    }
}

fn colour(purpose: Purpose) -> &'static str {
    match purpose {
        Purpose::Write => "colour-0",
        Purpose::Read => "colour-1",
        Purpose::Label => "colour-2",
    }
}
