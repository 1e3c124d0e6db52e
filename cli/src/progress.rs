//! Progress on standard error: a bar on a terminal, and elsewhere a plain line now and then.

use std::fmt::Display;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::worker::lock;

use crate::output::{note, printable};

const TEMPLATE: &str = "{prefix} {wide_bar} {msg}  {binary_bytes}/{binary_total_bytes}  {binary_bytes_per_sec}  {eta} left";
const PLAIN_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Progress {
    bar: ProgressBar,
    noun: &'static str,
    done: AtomicU64,
    total: AtomicU64,
    failures: AtomicU64,
    last_line: Mutex<Instant>,
}

impl Progress {
    /// `noun` is what is counted beside bytes.
    pub(crate) fn new(activity: &'static str, noun: &'static str) -> Self {
        let style =
            ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        let bar = ProgressBar::new(0).with_style(style).with_prefix(activity);
        if std::io::stderr().is_terminal() {
            bar.enable_steady_tick(Duration::from_millis(250));
        }
        let (done, total, failures) = Default::default();
        Self { bar, noun, done, total, failures, last_line: Mutex::new(Instant::now()) }
    }

    pub(crate) fn expect(&self, count: u64, bytes: u64) {
        self.total.fetch_add(count, Relaxed);
        self.bar.inc_length(bytes);
    }

    pub(crate) fn advance(&self, count: u64, bytes: u64) {
        self.done.fetch_add(count, Relaxed);
        self.bar.inc(bytes);
        self.show();
    }

    /// For bytes that must travel again.
    pub(crate) fn take_back(&self, bytes: u64) {
        self.bar.dec(bytes);
    }

    /// For work that is counted elsewhere. Each pair is a count and bytes.
    pub(crate) fn set(&self, done: (u64, u64), total: (u64, u64)) {
        self.done.store(done.0, Relaxed);
        self.total.store(total.0, Relaxed);
        self.bar.set_length(total.1);
        self.bar.set_position(done.1);
        self.show();
    }

    fn show(&self) {
        let counts = || {
            format!(
                "{}/{}",
                self.done.load(Relaxed),
                show_count(self.total.load(Relaxed), self.noun)
            )
        };
        if !self.bar.is_hidden() {
            return self.bar.set_message(counts());
        }
        let mut last_line = lock(&self.last_line);
        if last_line.elapsed() >= PLAIN_EVERY {
            *last_line = Instant::now();
            let [done, total, rate] =
                [self.bar.position(), self.bar.length().unwrap_or(0), self.bar.per_sec() as u64]
                    .map(show_size);
            note(format_args!("{}: {}, {done}/{total}, {rate}/s", self.bar.prefix(), counts()));
        }
    }

    /// Names one thing that could not be done, and lets the rest go on.
    pub(crate) fn fail(&self, what: impl Display, reason: impl Display) {
        self.failures.fetch_add(1, Relaxed);
        self.bar.suspend(|| note(printable(format_args!("{what}: {reason}"))));
    }

    pub(crate) fn has_failures(&self) -> bool {
        self.failures.load(Relaxed) > 0
    }

    /// Takes the bar away. Returns how many things failed.
    pub(crate) fn finish(self) -> u64 {
        self.failures.load(Relaxed)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
