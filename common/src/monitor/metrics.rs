//! Figures in Prometheus's text format. Each is worked out when it is asked for.

use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Since the process began.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Metrics(String);

/// One metric, which takes a sample for each set of labels.
pub struct Family<'a> {
    text: &'a mut String,
    name: String,
}

impl Metrics {
    /// `tapestead_` goes before the name. One that ends in `_total` is a counter, and any other a gauge.
    pub fn family(&mut self, name: &str, help: &str) -> Family<'_> {
        let (name, kind) = (
            format!("tapestead_{name}"),
            if name.ends_with("_total") { "counter" } else { "gauge" },
        );
        _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
        Family { text: &mut self.0, name }
    }

    pub fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help).sample(&[], value);
    }

    /// With one label.
    pub fn each<L: Display, V: Display>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (L, V)>,
    ) {
        let mut family = self.family(name, help);
        samples.into_iter().for_each(|(text, value)| family.sample(&[(label, &text)], value));
    }

    pub(super) fn into_text(self) -> String {
        self.0
    }
}

impl Family<'_> {
    pub fn sample(&mut self, labels: &[(&str, &dyn Display)], value: impl Display) {
        let pair = |(name, value): &(&str, &dyn Display)| {
            let value =
                value.to_string().replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            format!("{name}=\"{value}\"")
        };
        _ = match Vec::from_iter(labels.iter().map(pair)).join(",") {
            labels if labels.is_empty() => writeln!(self.text, "{} {value}", self.name),
            labels => writeln!(self.text, "{}{{{labels}}} {value}", self.name),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_stays_text() {
        let mut metrics = Metrics::default();
        metrics.each("reads_total", "Reads.", "volume", [("a\"} 1\n\\", 2)]);
        let lines = Vec::from_iter(metrics.0.lines().skip(1));
        assert_eq!(
            lines,
            [
                "# TYPE tapestead_reads_total counter",
                r#"tapestead_reads_total{volume="a\"} 1\n\\"} 2"#
            ]
        );
    }
}
