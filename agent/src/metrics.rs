//! What an agent shows to its monitor.

use std::sync::Arc;

use tapestead_common::monitor::{Metrics, Watched};
use tapestead_common::session::Session;

use crate::transfer_log::TransferLog;
use crate::volume::Volume;

pub(crate) struct Agent {
    pub session: Arc<Session>,
    pub volumes: Vec<Arc<Volume>>,
    pub log: Arc<TransferLog>,
}

impl Watched for Agent {
    fn is_ready(&self) -> bool {
        self.session.is_in_touch() && self.volumes.iter().any(|it| it.check().is_ok())
    }

    fn measure(&self, metrics: &mut Metrics) {
        let volumes = Vec::from_iter(self.volumes.iter().map(|it| (it.describe(), it.status())));
        let mut online =
            metrics.family("volume_online", "Whether a volume is there, with its marker.");
        for (place, it) in &volumes {
            online.sample(&[("site", &it.site), ("volume", place)], u8::from(it.fault.is_none()));
        }
        let mut free = metrics.family("volume_free_bytes", "What copies may still take up.");
        volumes.iter().for_each(|(place, it)| {
            free.sample(&[("site", &it.site), ("volume", place)], it.free_bytes)
        });
        let moved =
            [("received", self.log.received_bytes.get()), ("sent", self.log.sent_bytes.get())];
        metrics.each(
            "agent_bytes_total",
            "Of the files that were received and sent.",
            "direction",
            moved,
        );
    }
}
