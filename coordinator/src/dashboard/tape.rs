//! The picture of each library: its drives, its slots, and what waits for them.

use std::collections::{BTreeMap, BTreeSet};

use axum::response::Response;
use maud::{Markup, html};
use tapestead_common::units::{show_count, show_size, show_tape_size};
use tapestead_common::wire::*;
use tapestead_common::{Barcode, PoolName};

use super::frame::Sheet;
use super::parts::{Tone, aside, badge, or_dash, percent, table, text, when};
use super::visit::{Result, Visit};
use super::{forms, timeline};
use crate::catalogue::all_pages;

/// The style sheet has so many.
const COLOURS: usize = 6;
const MOUNTS_SHOWN: usize = 60;

struct Tapes<'a> {
    by_barcode: BTreeMap<&'a Barcode, &'a TapeInfo>,
    pools: BTreeSet<&'a PoolName>,
}

pub(super) fn page(visit: &Visit) -> Result<Response> {
    let catalogue = &visit.catalogue;
    let (libraries, drives, all) =
        (catalogue.libraries()?, catalogue.drives()?, all_pages(|after| catalogue.tapes(after))?);
    if libraries.is_empty() && all.is_empty() {
        return visit.show(Sheet::live(
            "/tape",
            "Tape",
            html! { p.quiet { "No drive daemon has joined this archive." } },
        ));
    }
    let tapes = Tapes {
        by_barcode: all.iter().map(|it| (&it.barcode, it)).collect(),
        pools: all.iter().filter_map(|it| it.pool.as_ref()).collect(),
    };
    let in_slots = BTreeSet::from_iter(
        libraries.iter().flat_map(|it| &it.elements).filter_map(|it| it.barcode.as_ref()),
    );
    let away = Vec::from_iter(all.iter().filter(|it| !in_slots.contains(&it.barcode)));
    let content = html! {
        ul.legend aria-label="Pools" { @for pool in &tapes.pools { li.(tapes.colour(Some(pool))) { "pool " (pool) } } li { "in no pool" } }
        @for library in &libraries {
            h2 { "Library " (library.name) ", at site " (library.site) }
            @if let Some(reason) = &library.reason { p.alert { (text(reason)) } }
            div.drives { @for it in drives.iter().filter(|it| it.library == library.name) { (drive(visit, it, &tapes)) } }
            @for (kind, title) in [(ElementKind::Slot, "Slots"), (ElementKind::MailSlot, "Mail slots")] {
                @let elements = Vec::from_iter(library.elements.iter().filter(|it| it.kind == kind));
                @if !elements.is_empty() {
                    h3 { (title) }
                    ol.slots { @for it in elements { li { (tapes.cartridge(it.barcode.as_ref(), it.full)) } } }
                }
            }
        }
        @if !away.is_empty() {
            h2 { "On a shelf or off-site" }
            ul.slots { @for it in away { li { (tapes.cartridge(Some(&it.barcode), true)) } } }
        }
        h2 { "Mounts" }
        (timeline::picture(&catalogue.latest_mounts(MOUNTS_SHOWN)?, &catalogue.plan()?, catalogue.now()))
        h2 { "Queues" }
        (queues(&catalogue.queue_infos(None)?, "Nothing waits for a drive."))
    };
    visit.show(Sheet::live("/tape", "Tape", content))
}

fn drive(visit: &Visit, drive: &DriveInfo, tapes: &Tapes<'_>) -> Markup {
    let tone = match drive.state {
        DriveState::Idle => Tone::Plain,
        DriveState::Down => Tone::Bad,
        _ => Tone::Busy,
    };
    html! {
        section.drive aria-label=(format!("Drive {}", drive.name)) {
            (tapes.cartridge(drive.barcode.as_ref(), drive.barcode.is_some()))
            div {
                b { (drive.name) } " " (badge(tone, drive.state))
                (aside(Some(&drive.model)))
                (aside(drive.reason.as_ref()))
                (forms::drive_form(visit, drive))
            }
        }
    }
}

impl Tapes<'_> {
    fn colour(&self, pool: Option<&PoolName>) -> String {
        let place = self.pools.iter().position(|it| Some(*it) == pool);
        place.map(|at| format!("colour-{}", at % COLOURS)).unwrap_or_default()
    }

    fn cartridge(&self, barcode: Option<&Barcode>, is_there: bool) -> Markup {
        let Some(tape) = barcode.and_then(|it| self.by_barcode.get(it)) else {
            let label =
                barcode.map_or(if is_there { "no label" } else { "empty" }, |it| it.as_str());
            return html! { div.cartridge.empty[!is_there] { small { (label) } } };
        };
        let capacity = tape.capacity_bytes.or(tape.media.map(|it| it.nominal_bytes()));
        let fill = capacity.map_or(0, |it| percent(tape.bytes, it.max(1)));
        let pool = tape.pool.as_ref().map_or("no pool".into(), |it| format!("pool {it}"));
        let about = format!(
            "{pool}, {}: {} in {}",
            tape.state,
            show_tape_size(tape.bytes),
            show_count(tape.files, "file")
        );
        let is_in_doubt = matches!(tape.state, TapeState::Disabled | TapeState::Broken);
        html! {
            div.cartridge.(self.colour(tape.pool.as_ref())).doubt[is_in_doubt] title=(about) {
                svg role="img" aria-label=(about) { rect y=(format!("{}%", 100 - fill)) width="100%" height=(format!("{fill}%")) {} }
                b { (tape.barcode) }
                small { @if tape.state != TapeState::Unlabelled { (fill) "% " } @if tape.state != TapeState::Active { (tape.state) } }
            }
        }
    }
}

pub(super) fn queues(queues: &[QueueInfo], empty: &str) -> Markup {
    let rows = queues.iter().map(|it| {
        [
            badge(Tone::Plain, it.work),
            text(&it.pool),
            or_dash(it.barcode.as_ref()),
            text(format_args!("{}, {}", show_count(it.files, "file"), show_size(it.bytes))),
            text(&it.waiting_for),
            it.finish.map_or_else(|| text("not foreseen"), |at| when(at, it.as_of)),
        ]
    });
    table(["Work", "Pool", "Tape", "Amount", "Waits for", "Done"], rows, empty)
}
