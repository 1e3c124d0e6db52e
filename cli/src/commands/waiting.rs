//! When to stop waiting for work that seems stuck.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::client::Client;

/// Long enough for a daemon to restart, and for a job that is tried again to fail again.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Stall {
    retried: bool,
    /// Since when the work has been stuck, and how much was left then.
    since: Option<(Instant, u64)>,
}

impl Stall {
    /// Whether the work has stood still for too long. Whoever waits may just have repaired
    /// something, so what has failed is first tried once more.
    pub(super) fn is_final(&mut self, stuck: bool, left: u64, client: &Client) -> Result<bool> {
        if stuck && !std::mem::replace(&mut self.retried, true) {
            client.post::<()>("/v1/jobs/retry", &())?;
        }
        self.since = stuck.then(|| {
            self.since.filter(|&(_, before)| before == left).unwrap_or((Instant::now(), left))
        });
        Ok(self.since.is_some_and(|(since, _)| since.elapsed() > GRACE))
    }
}
