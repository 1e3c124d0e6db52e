//! The coordinator's background work. All of it is safe for several coordinators to do at once.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tapestead_common::http::Http;
use tapestead_common::limits::SILENCE;
use tapestead_common::worker::{Flag, Pace, Workers};
use tapestead_common::{SystemEntropy, Uid};
use tokio::runtime::Handle;

use crate::catalogue::{Catalogue, CatalogueError};
use crate::courier;
use crate::peering::Supervisor;

/// Lets requests get at SQLite's one writer between two batches.
const BREATH: Duration = Duration::from_millis(1);
const TICK: Duration = Duration::from_secs(1);

pub(crate) fn spawn(
    catalogue: &Catalogue,
    changed: &Flag,
    workers: &Workers,
    runtime: Handle,
) -> std::io::Result<Vec<JoinHandle<()>>> {
    let catalogue = Arc::new(catalogue.in_the_background());
    let judge = {
        let (catalogue, changed) = (catalogue.clone(), changed.clone());
        move || {
            changed.take();
            let (unfinished, due) = (catalogue.judge()?, catalogue.wake_jobs()?);
            if !unfinished {
                changed.wait(due.unwrap_or(TICK).min(TICK));
            }
            Ok::<_, CatalogueError>(Pace::After(BREATH))
        }
    };
    let sweeper = {
        let (catalogue, started) = (catalogue.clone(), Instant::now());
        move || sweep(&catalogue, started.elapsed()).map(|()| Pace::After(TICK))
    };
    let tender = {
        let catalogue = catalogue.clone();
        move || catalogue.tend().map(|more| Pace::After(if more { BREATH } else { TICK }))
    };
    let historian = {
        let catalogue = catalogue.clone();
        move || catalogue.keep_reading().map(Pace::After)
    };
    let courier = move || {
        courier::round(&catalogue, &runtime)
            .map(|any| Pace::After(if any { 10 * BREATH } else { TICK / 4 }))
    };
    Ok(vec![
        workers.spawn("judge".into(), judge)?,
        workers.spawn("sweeper".into(), sweeper)?,
        workers.spawn("tender".into(), tender)?,
        workers.spawn("readings".into(), historian)?,
        workers.spawn("webhooks".into(), courier)?,
    ])
}

/// One round of the sweeper, in a coordinator that has been running for `watched`.
pub(crate) fn sweep(catalogue: &Catalogue, watched: Duration) -> Result<(), CatalogueError> {
    // No daemon could renew a lease while the coordinator was away.
    if watched > SILENCE {
        catalogue.expire_leases()?;
    }
    catalogue.watch_sites(watched)?;
    catalogue.expire_uploads()?;
    catalogue.reroute_recalls()?;
    catalogue.reroute_transfers()
}

/// `nudged` cuts its rest short.
pub(crate) fn spawn_peering(
    catalogue: &Catalogue,
    nudged: &Flag,
    workers: &Workers,
    http: Http,
) -> std::io::Result<JoinHandle<()>> {
    let (catalogue, nudged) = (Arc::new(catalogue.in_the_background()), nudged.clone());
    let mut supervisor = Supervisor::new(catalogue, http, Uid::random(&SystemEntropy)?);
    workers.spawn("peers".into(), move || {
        nudged.take();
        supervisor.round().map(|()| {
            nudged.wait(TICK);
            Pace::Now
        })
    })
}
