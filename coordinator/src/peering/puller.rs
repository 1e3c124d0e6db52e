//! Pulling changes from one peer.

use std::time::{Duration, Instant};

use tapestead_common::Chain;
use tapestead_common::link::Feed;
use tapestead_common::wire::{DownloadPlan, Fetch, Take};
use tapestead_planner::peering::{PullPace, Pulled, room_for};

use super::{Post, Result, meeting};
use crate::catalogue::Link;

/// How long the peer may hold a request: briefly, if a receipt may fall due meanwhile.
const IDLE_WAIT_MS: u32 = 5000;
const BUSY_WAIT_MS: u32 = 25;
/// How often a long pause looks whether something else has reached the peer.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

impl Post {
    pub(super) fn keep_pulling(&self, link: &Link) {
        let (mut pace, mut feed, mut last_error) = (PullPace::default(), None, String::new());
        while !self.quit.is_raised() {
            let open = feed.take().map_or_else(|| self.open(link), Ok);
            match open.and_then(|open| Ok((self.pull(link, &*open)?, open))) {
                Ok((pulled, open)) => {
                    (feed, last_error) = (Some(open), String::new());
                    self.quit.wait(pace.pause(pulled));
                }
                Err(_) if self.quit.is_raised() => {}
                Err(error) => {
                    let message = Chain(&error).to_string();
                    if message != last_error {
                        tracing::warn!(
                            "cannot receive from peer {}: {message}; trying again",
                            link.name
                        );
                    }
                    self.sit_out(link, &message, pace.pause(Pulled::Failure));
                    last_error = message;
                }
            }
        }
    }

    fn open(&self, link: &Link) -> Result<Box<dyn Feed>> {
        let feed = (self.reach)(link)?;
        meeting::renew(&self.catalogue, link, &*feed).map(|_| feed)
    }

    /// Shows a failure, and pauses. A full-sync that gets through, or an operator, ends that early.
    fn sit_out(&self, link: &Link, failure: &str, pause: Duration) {
        let (started, is_shown) =
            (Instant::now(), self.catalogue.hear(link.peer, Err(failure)).is_ok());
        while let Some(left) = pause.checked_sub(started.elapsed())
            && !self.quit.wait(left.min(LOOK_AGAIN))
            && !(is_shown && self.catalogue.is_failing(link.peer).is_ok_and(|it| !it))
        {}
    }

    /// Hands in the receipts that are due, and takes one batch if there is room for it.
    pub(crate) fn pull(&self, link: &Link, feed: &dyn Feed) -> Result<Pulled> {
        let (receipts, holding) = self.catalogue.shipments(link.peer)?;
        let ended = Vec::from_iter(receipts.iter().map(|it| it.lease));
        let taken = feed.take(&Take {
            receipts,
            class: room_for(&Vec::from_iter(holding.values().copied()), link.workers),
            wait_ms: if holding.is_empty() { IDLE_WAIT_MS } else { BUSY_WAIT_MS },
            holding: holding.keys().copied().collect(),
        })?;
        self.rest(Duration::ZERO)?;
        self.catalogue.forget_shipments(link.peer, &ended)?;
        self.catalogue.hear(link.peer, Ok(&taken.backlog))?;
        if let Some(offer) = &taken.offer {
            let versions = self.catalogue.lacking(offer)?;
            let plan = if versions.is_empty() {
                DownloadPlan::default()
            } else {
                feed.fetch(&Fetch { versions })?
            };
            self.catalogue.accept(link.peer, offer, &plan)?;
        }
        // The peer has held the request, so one that waits for its own agents need not pause too.
        let is_busy = taken.offer.is_some() || !ended.is_empty() || !holding.is_empty();
        Ok(if is_busy { Pulled::Something } else { Pulled::Nothing })
    }
}
