//! Figures over time, as lines.

use maud::{Markup, html};
use tapestead_common::Time;
use tapestead_common::units::show_span;

const WIDTH: f64 = 600.0;
const HEIGHT: f64 = 200.0;

pub(super) struct Line {
    pub name: &'static str,
    pub points: Vec<(Time, u64)>,
}

/// All lines start from zero and share their scale. `show` spells a value.
pub(super) fn chart(
    title: &str,
    lines: &[Line],
    (from, to): (Time, Time),
    show: fn(u64) -> String,
) -> Markup {
    let top = lines.iter().flat_map(|it| &it.points).map(|it| it.1).max().unwrap_or(0);
    let span = to.since(from);
    let place = |&(at, value): &(Time, u64)| {
        let x = WIDTH * at.since(from).as_secs_f64() / span.as_secs_f64().max(1.0);
        format!("{x:.1},{:.1} ", HEIGHT * (1.0 - value as f64 / top.max(1) as f64))
    };
    html! {
        figure.chart {
            figcaption { (title) }
            ul.legend {
                @for (colour, line) in lines.iter().enumerate() {
                    li.(format!("colour-{colour}")) { (line.name) " " b { (show(line.points.last().map_or(0, |it| it.1))) } }
                }
            }
            small.quiet { (show(top)) }
            svg viewBox=(format!("0 0 {WIDTH} {HEIGHT}")) preserveAspectRatio="none" role="img"
                aria-label=(format!("{title}: at most {} in the last {}", show(top), show_span(span))) {
                @for (colour, line) in lines.iter().enumerate() {
                    // The last point comes twice, so that a line of one point is a dot.
                    polyline.(format!("colour-{colour}")) points=(String::from_iter(line.points.iter().chain(line.points.last()).map(place))) {}
                }
            }
            div.axis { small { (show_span(span)) " ago" } small { "now" } }
        }
    }
}
