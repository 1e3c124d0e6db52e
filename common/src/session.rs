//! A daemon's standing with the coordinator: its session, its leases and the coordinator's time.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::bandwidth::{Bandwidth, Direction};
use crate::link::{Coordinator, LinkError};
use crate::wire::{Failure, Heartbeat, Hello, LeasedJob, Presence, ProblemCode, Welcome};
use crate::worker::{Backoff, Flag, Workers, lock};
use crate::{Clock, LeaseId, SessionId, SiteName, Time, limits};

/// Repeats a call through passing failures. Once `stop` is raised, the next failure is final.
pub fn insist<T>(
    activity: &str,
    stop: &Flag,
    mut call: impl FnMut() -> Result<T, LinkError>,
) -> Result<T, LinkError> {
    let mut backoff = Backoff::default();
    loop {
        match call() {
            Err(error) if error.is_passing() && !stop.is_raised() => {
                stop.wait(backoff.failed(activity, &error));
            }
            result => return result,
        }
    }
}

pub struct Session {
    pub id: SessionId,
    pub coordinator: Arc<dyn Coordinator>,
    /// Raised when the daemon is to stop.
    pub stop: Flag,
    pub workers: Workers,
    clock: Arc<dyn Clock>,
    /// The coordinator's clock less ours.
    skew_millis: AtomicI64,
    leases: Mutex<BTreeMap<LeaseId, Vec<LeasedJob>>>,
    is_in_touch: AtomicBool,
    /// Held during a heartbeat, so that an older presence never arrives after a newer one.
    beating: Mutex<()>,
    bandwidth: Mutex<Bandwidth>,
}

impl Session {
    /// Says hello, as often as it takes.
    pub fn start(
        coordinator: Arc<dyn Coordinator>,
        clock: Arc<dyn Clock>,
        stop: Flag,
        hello: &Hello,
    ) -> Result<(Self, Welcome), LinkError> {
        let welcome = insist("greeting the coordinator", &stop, || coordinator.hello(hello))?;
        let skew_millis = AtomicI64::new(welcome.now.millis() - clock.now().millis());
        let (leases, beating, bandwidth): (_, _, Mutex<Bandwidth>) = Default::default();
        lock(&bandwidth).rates = welcome.bandwidth.clone();
        let workers = Workers::new(stop.clone());
        Ok((
            Self {
                id: welcome.session,
                coordinator,
                stop,
                workers,
                clock,
                skew_millis,
                leases,
                is_in_touch: true.into(),
                beating,
                bandwidth,
            },
            welcome,
        ))
    }

    /// The time by the coordinator's clock, so that a wrong clock here does not void tickets.
    pub fn now(&self) -> Time {
        Time::from_millis(self.clock.now().millis() + self.skew_millis.load(Ordering::Relaxed))
    }

    /// Waits until some bytes that go between `site` and another are within its limit.
    pub fn throttle(&self, site: &SiteName, direction: Direction, bytes: usize) {
        let pause = lock(&self.bandwidth).book(site, direction, bytes, Instant::now());
        if !pause.is_zero() {
            self.stop.wait(pause);
        }
    }

    /// Keeps a lease alive for as long as the result lives.
    pub fn hold(&self, id: LeaseId, jobs: &[LeasedJob]) -> HeldLease<'_> {
        for LeasedJob { job, copy } in jobs {
            tracing::debug!(job = job.0, copy = copy.0, lease = id.0, "job is taken");
        }
        lock(&self.leases).insert(id, jobs.into());
        HeldLease { id, session: self }
    }

    /// Logs a report under the ids that the coordinator has for its jobs. `place` is a site or a tape.
    pub fn log_report(&self, lease: Option<LeaseId>, failed: &[Failure], place: &str) {
        let leases = lock(&self.leases);
        let jobs = lease.and_then(|id| leases.get(&id)).map_or(&[][..], Vec::as_slice);
        let job_of =
            |failure: &Failure| Some(jobs.iter().find(|it| it.copy == failure.copy)?.job.0);
        if let Some(first) = failed.first() {
            let (count, reason) = (failed.len(), &first.reason);
            tracing::warn!(
                job = job_of(first),
                "{count} of a batch's jobs at {place} failed, the first because: {reason}"
            );
        }
        for failure in failed.iter().skip(1) {
            tracing::debug!(job = job_of(failure), "job has failed: {}", failure.reason);
        }
        jobs.iter().for_each(|it| tracing::debug!(job = it.job.0, "job is reported"));
    }

    /// Whether the coordinator has answered the last heartbeat.
    pub fn is_in_touch(&self) -> bool {
        self.is_in_touch.load(Ordering::Relaxed)
    }

    pub fn beat(&self, presence: impl Fn() -> Presence, leaving: bool) -> Result<(), LinkError> {
        let (_turn, presence) = (lock(&self.beating), presence());
        let leases = lock(&self.leases).keys().copied().collect();
        let workers = self.workers.statuses();
        let heartbeat = Heartbeat { session: self.id, leases, presence, leaving, workers };
        let pulse = self.coordinator.heartbeat(&heartbeat);
        self.is_in_touch.store(pulse.is_ok(), Ordering::Relaxed);
        let pulse = pulse?;
        self.skew_millis.store(pulse.now.millis() - self.clock.now().millis(), Ordering::Relaxed);
        lock(&self.bandwidth).rates = pulse.bandwidth;
        Ok(())
    }

    /// Sends heartbeats until `done` is raised, and then says goodbye. Fails, and raises `stop`,
    /// only if the coordinator has ended the session.
    pub fn keep_alive(
        &self,
        done: &Flag,
        presence: impl Fn() -> Presence,
    ) -> Result<(), LinkError> {
        let mut backoff = Backoff::default();
        let mut pause: Duration = limits::HEARTBEAT;
        while !done.wait(pause) {
            pause = match self.beat(&presence, false) {
                Ok(()) => {
                    backoff = Backoff::default();
                    limits::HEARTBEAT
                }
                Err(error) if error.code() == Some(ProblemCode::SessionEnded) => {
                    self.stop.raise();
                    return Err(error);
                }
                Err(error) => backoff.failed("heartbeat", &error),
            };
        }
        // A goodbye that is lost only means that the coordinator notices later.
        drop(self.beat(&presence, true));
        Ok(())
    }
}

pub struct HeldLease<'a> {
    pub id: LeaseId,
    session: &'a Session,
}

impl Drop for HeldLease<'_> {
    fn drop(&mut self) {
        lock(&self.session.leases).remove(&self.id);
    }
}
