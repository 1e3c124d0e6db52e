//! What a drive daemon shows to its monitor.

use std::sync::Arc;

use tapestead_common::monitor::{Counter, Metrics, Watched};
use tapestead_common::session::Session;

use crate::station::Sign;

/// By all the drives of the process.
pub(crate) static WRITTEN_BYTES: Counter = Counter::new();
pub(crate) static READ_BYTES: Counter = Counter::new();

pub(crate) struct Drives {
    pub session: Arc<Session>,
    pub signs: Vec<Arc<Sign>>,
}

impl Watched for Drives {
    fn is_ready(&self) -> bool {
        self.session.is_in_touch() && self.signs.iter().any(|it| it.status().fault.is_none())
    }

    fn measure(&self, metrics: &mut Metrics) {
        let faults = self
            .signs
            .iter()
            .map(|it| it.status())
            .map(|it| (it.name, u8::from(it.fault.is_some())));
        metrics.each(
            "drive_faulty",
            "Whether a fault keeps a drive from taking tapes.",
            "drive",
            faults,
        );
        let moved = [("read", READ_BYTES.get()), ("written", WRITTEN_BYTES.get())];
        metrics.each(
            "tape_bytes_total",
            "Of the blocks that were read and written.",
            "direction",
            moved,
        );
    }
}
