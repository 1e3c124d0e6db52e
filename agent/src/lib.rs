//! The agent: it holds the bytes of a storage host's volumes, and moves them against tickets.
//! It knows nothing of rules or of tape.

mod adopted;
mod audits;
mod checkup;
mod config;
#[cfg(test)]
mod conformance;
mod driver;
mod inventory;
mod jobs;
mod metrics;
mod notes;
#[cfg(test)]
mod parser_tests;
mod posix;
mod run;
mod s3;
mod server;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod snapshot;
mod transfer_log;
mod volume;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use config::AgentConfig;
pub use snapshot::{Change, ChangeKind, SnapshotError, SnapshotInfo, Snapshots};
use tapestead_common::config::BaseUrl;
use tapestead_common::http::server::{ListenError, Listener};
use tapestead_common::http::{Api, Certifier, Http};
use tapestead_common::limits::PROTOCOL;
use tapestead_common::link::{Coordinator, LinkError};
use tapestead_common::monitor::Monitor;
use tapestead_common::session::{Session, insist};
use tapestead_common::tls::Identity;
use tapestead_common::wire::{Hello, Presence, Role};
use tapestead_common::worker::Flag;
use tapestead_common::{DirectoryLock, LockError, SystemClock, SystemEntropy};

use crate::adopted::Adopted;
use crate::config::{Storage, VolumeConfig};
use crate::driver::Driver;
use crate::inventory::{Inventory, InventoryError};
use crate::posix::{HostFiles, Posix};
use crate::run::Runner;
use crate::s3::S3;
use crate::transfer_log::TransferLog;
use crate::volume::{Volume, VolumeError};

const INVENTORY: &str = "inventory.sqlite";
/// Batches in progress on each volume. While one syncs, the others move bytes.
const WORKERS_PER_VOLUME: usize = 4;
/// While one reports, the other reads.
const AUDITORS_PER_VOLUME: usize = 2;

#[derive(Debug, thiserror::Error)]
pub enum AgentError {
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    #[error(transparent)]
    Inventory(#[from] InventoryError),
    #[error(transparent)]
    Volume(#[from] VolumeError),
    #[error(transparent)]
    Snapshot(#[from] SnapshotError),
    #[error("cannot start a thread")]
    Thread(#[from] io::Error),
}

fn driver(volume: VolumeConfig, state: &Path, http: &Http) -> Result<Box<dyn Driver>, VolumeError> {
    let driver: Box<dyn Driver> = match volume.storage {
        Storage::Posix(path) => Box::new(Posix::new(path, Arc::new(HostFiles))),
        Storage::S3(s3) => Box::new(S3::open(s3, http.clone())?),
    };
    if !volume.adopted {
        return Ok(driver);
    }
    let place = driver.describe();
    Ok(Box::new(Adopted::open(driver, state).map_err(|source| VolumeError::Storage {
        action: "adopt",
        place,
        source,
    })?))
}

/// Serves until `stop` is raised. Calls `ready` once the coordinator knows the volumes.
///
/// Work that is under way is not waited for: it is safe to end the process at any instant.
pub fn run(
    config: AgentConfig,
    stop: &Flag,
    monitor: &Monitor,
    ready: impl FnOnce(),
) -> Result<(), AgentError> {
    let _lock = DirectoryLock::take(&config.state)?;
    let http = Http::new()?;
    let (mut listener, is_secure) =
        (Listener::bind(http.runtime(), config.listen)?, config.is_secure());
    let coordinator =
        Arc::new(Api::new(http.clone(), config.coordinator, config.token, config.ca.trust));
    let url = config.url.unwrap_or(BaseUrl::new(listener.address, is_secure));
    let mut tls = None;
    if is_secure {
        let certifier = match config.certificate.zip(config.key) {
            Some((certificate, key)) => Certifier::Files(certificate, key),
            None => Certifier::Coordinator(
                Api::clone(&coordinator),
                Role::Daemon,
                url.host().to_owned(),
            ),
        };
        let identity =
            Identity::new(insist("getting a certificate", stop, || certifier.credential())?);
        listener.secure(identity.clone())?;
        tls = Some((identity, certifier));
    }
    let archive = insist("reaching the coordinator", stop, || coordinator.archive())?.id;
    let inventory = Arc::new(Inventory::open(&config.state.join(INVENTORY), archive)?);
    let mut volumes: Vec<Arc<Volume>> = Vec::new();
    for volume in config.volumes {
        let (site, driver) = (volume.site.clone(), driver(volume, &config.state, &http)?);
        let volume = Volume::open(site, archive, driver, inventory.clone(), &SystemEntropy)?;
        if let Some(twin) = volumes.iter().find(|it| it.id == volume.id) {
            let reason = format!(
                "is the same as the one at {}; check what is mounted where",
                twin.describe()
            );
            return Err(VolumeError::Unavailable { place: volume.describe(), reason }.into());
        }
        volumes.push(Arc::new(volume));
    }

    let all = volumes.clone();
    let presence = move || Presence {
        volumes: all.iter().map(|volume| volume.status()).collect(),
        library: None,
    };
    let url = url.as_str().to_owned();
    let hello =
        Hello { protocol: PROTOCOL, name: config.name, url: Some(url), presence: presence() };
    let (session, welcome) =
        Session::start(coordinator.clone(), Arc::new(SystemClock), stop.clone(), &hello)?;
    let (session, log) = (Arc::new(session), Arc::new(TransferLog::within(&config.state)));
    let keys = volumes.iter().cloned().zip(welcome.ticket_keys).collect();
    listener.serve(server::routes(session.clone(), keys, log.clone()));
    let workers = session.workers.clone();
    if let Some((identity, certifier)) = tls {
        identity.keep_fresh(&workers, move || certifier.credential())?;
    }
    for volume in &volumes {
        let (site, shared) =
            (&volume.site, || (session.clone(), coordinator.clone(), volume.clone()));
        for _ in 0..WORKERS_PER_VOLUME {
            let ((session, agents, volume), log) = (shared(), log.clone());
            workers.spawn(format!("jobs of {site}"), move || {
                jobs::round(&session, &volume, &*agents, &log)
            })?;
        }
        for (session, coordinator, volume) in
            std::iter::repeat_with(shared).take(AUDITORS_PER_VOLUME)
        {
            workers.spawn(format!("audits of {site}"), move || {
                audits::round(&session, &*coordinator, &volume)
            })?;
        }
        let (session, coordinator, volume) = shared();
        workers.spawn(format!("notes of {site}"), move || {
            notes::round(&session, &*coordinator, &volume)
        })?;
        let ((session, coordinator, volume), presence, snapshots) =
            (shared(), presence.clone(), Snapshots::within(&config.state));
        workers.spawn(format!("runs of {site}"), move || {
            Runner {
                session: &session,
                coordinator: &*coordinator,
                volume: &volume,
                snapshots: &snapshots,
                presence: &presence,
            }
            .round()
        })?;
    }
    monitor.watch(metrics::Agent { session: session.clone(), volumes, log: log.clone() }, &workers);
    workers.spawn("reporting reads".into(), move || log.report(&*coordinator))?;
    ready();
    Ok(session.keep_alive(stop, || {
        monitor.pulse();
        presence()
    })?)
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
