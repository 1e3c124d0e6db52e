//! One round of an auditor: claim copies to read again, read them, and report. Auditors are workers
//! of their own, so a long reading keeps no transfer waiting.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tapestead_common::limits::LONG_POLL_MS;
use tapestead_common::link::{Auditor, LinkError};
use tapestead_common::session::Session;
use tapestead_common::wire::{AuditClaim, ClaimRequest, Report};
use tapestead_common::worker::Pace;

use crate::jobs::{LOOK_AGAIN, hand_in};
use crate::volume::Volume;

/// Direct reads have no read-ahead, so only several at once keep a disk and the processors busy.
const READERS: usize = 8;

pub(crate) fn round(
    session: &Session,
    coordinator: &dyn Auditor,
    volume: &Volume,
) -> Result<Pace, LinkError> {
    if volume.check().is_err() {
        return Ok(Pace::After(LOOK_AGAIN));
    }
    let request = ClaimRequest { session: session.id, volume: volume.id, wait_ms: LONG_POLL_MS };
    let Some(AuditClaim { lease, copies, bytes_per_second }) = coordinator.audit_claim(&request)?
    else {
        return Ok(Pace::Now);
    };
    let (_lease, started, bytes) = (session.hold(lease, &[]), Instant::now(), AtomicU64::new(0));
    let pace = |more: usize| {
        let Some(rate) = bytes_per_second else { return };
        let read = bytes.fetch_add(more as u64, Relaxed) + more as u64;
        let due = Duration::try_from_secs_f64(read as f64 / rate as f64).unwrap_or_default();
        session.stop.wait(due.saturating_sub(started.elapsed()));
    };
    let mut report = Report::new(volume.id, Some(lease));
    volume.verify_all(
        &copies,
        if bytes_per_second.is_some() { 1 } else { READERS },
        &pace,
        &mut report,
    );
    hand_in(session, volume, &report).map(|()| Pace::Now)
}
