//! Requests for work, which are held open until there is some.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use tapestead_common::limits::LONG_POLL;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{App, Reply};
use crate::catalogue::{Catalogue, CatalogueError};

/// How often one looks again with no change to wake it: a queue may have ripened, or another
/// coordinator may have changed the catalogue.
pub(super) const LOOK_AGAIN: Duration = Duration::from_millis(500);
/// The pause grows to this while the request finds nothing, for the sake of an idle archive.
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
/// Every change wakes them all. Beyond so many, each rests between its looks, for a time that grows
/// with their number, so that together they cost no more than a few do.
const FEW: u32 = 64;
const REST_FOR_EACH: Duration = Duration::from_millis(3);

/// Counts among the open ones while it lives.
struct Open(Arc<AtomicU32>);

impl Open {
    fn among(count: Arc<AtomicU32>) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }

    fn rest(&self) -> Duration {
        REST_FOR_EACH * self.0.load(Relaxed).saturating_sub(FEW)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl App {
    /// Repeats `call` until it has something, for `wait_ms` at most.
    pub(super) async fn poll<T: Send + 'static>(
        mut self,
        wait_ms: u32,
        call: impl Fn(&Catalogue) -> Result<Option<T>, CatalogueError> + Clone + Send + 'static,
    ) -> Reply<Option<T>> {
        let began = Instant::now();
        let deadline = began + Duration::from_millis(wait_ms.into()).min(LONG_POLL);
        let open = Open::among(self.open_polls.clone());
        loop {
            self.changes.mark_unchanged();
            let (reply, now) = (self.call(call.clone()).await?, Instant::now());
            if reply.is_some() || now >= deadline {
                return Ok(reply);
            }
            let pause = ((now - began) / 4).clamp(LOOK_AGAIN, LONGEST_PAUSE);
            drop(timeout_at(deadline.min(now + pause), self.changes.changed()).await);
            let rested = deadline.min(now + open.rest());
            if rested > Instant::now() {
                sleep_until(rested).await;
            }
        }
    }
}
