//! What a gateway shows to its monitor.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tapestead_common::monitor::{Metrics, Watched};
use tapestead_common::worker::lock;

use crate::archive::Archive;

#[derive(Clone)]
pub(crate) struct Traffic {
    archive: Archive,
    /// By protocol and status.
    requests: Arc<Mutex<BTreeMap<(&'static str, u16), u64>>>,
}

impl Traffic {
    pub(crate) fn new(archive: Archive) -> Self {
        Self { archive, requests: Arc::default() }
    }

    pub(crate) fn count(&self, protocol: &'static str, status: u16) {
        *lock(&self.requests).entry((protocol, status)).or_default() += 1;
    }
}

impl Watched for Traffic {
    fn is_ready(&self) -> bool {
        self.archive.check_role().is_ok()
    }

    fn measure(&self, metrics: &mut Metrics) {
        let mut family = metrics.family("gateway_requests_total", "Requests that were answered.");
        for ((protocol, status), count) in lock(&self.requests).iter() {
            family.sample(&[("protocol", protocol), ("status", status)], count);
        }
    }
}
