//! The coordinator: the catalogue, its HTTP API, and the workers that apply the planner's
//! decisions. It carries no file data, and opens no connection to a daemon.

mod api;
pub mod backup;
mod catalogue;
mod certificates;
mod checkup;
mod config;
mod courier;
mod dashboard;
mod metrics;
mod peering;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
mod sql;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use config::CoordinatorConfig;
use tapestead_common::http::Http;
use tapestead_common::http::server::{self, ListenError, Listener};
use tapestead_common::monitor::Monitor;
use tapestead_common::worker::{Flag, Workers};
use tapestead_common::{SystemClock, SystemEntropy};
use tapestead_planner::Criteria;

use crate::catalogue::{Catalogue, CatalogueError, Retention, Surroundings};

/// How long transactions that are under way get to finish when the coordinator stops.
const LAST_REQUESTS: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum CoordinatorError {
    #[error(transparent)]
    Catalogue(#[from] CatalogueError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error("cannot get a certificate")]
    Certificate(#[source] std::io::Error),
    #[error("cannot start a thread")]
    Thread(#[from] std::io::Error),
}

/// Serves until `stop` is raised. Calls `ready` once requests are answered.
pub fn run(
    config: CoordinatorConfig,
    stop: &Flag,
    monitor: &Monitor,
    store: backup::Store,
    ready: impl FnOnce(SocketAddr),
) -> Result<(), CoordinatorError> {
    let runtime = server::runtime()?;
    let (mut listener, workers) =
        (Listener::bind(runtime.handle(), config.listen)?, Workers::new(stop.clone()));
    listener.most_connections = config.max_connections;
    let issuer = certificates::secure(&mut listener, &config, &workers)?;
    let is_secure = issuer.is_some() || config.certificate.is_some();
    let (changed, (notify, changes)) = (Flag::default(), tokio::sync::watch::channel(()));
    let on_change = Box::new({
        let changed = changed.clone();
        move || {
            notify.send_replace(());
            changed.raise();
        }
    });
    let (clock, entropy) = (Arc::new(SystemClock), Arc::new(SystemEntropy));
    let criteria = Criteria { files: config.mount_files, bytes: config.mount_bytes };
    let [reconcile_every, sweep_every] = [config.reconcile_every, config.sweep_every]
        .map(|every| Some(every).filter(|it| !it.is_zero()));
    let (archive, retention) =
        (config.archive, Retention { age: config.keep_events, batches: config.keep_event_batches });
    let surroundings = Surroundings {
        clock,
        entropy,
        criteria,
        archive,
        reconcile_every,
        sweep_every,
        retention,
        peer_schedule: config.peer_schedule,
        on_change,
    };
    let catalogue = Arc::new(Catalogue::open(&config.database, surroundings)?);

    let (http, peering) = (Http::new()?, Flag::default());
    let mut threads = workers::spawn(&catalogue, &changed, &workers, runtime.handle().clone())?;
    threads.push(workers::spawn_peering(&catalogue, &peering, &workers, http.clone())?);
    let founders = config.founders();
    backup::spawn(config.backup, config.database, store, &catalogue, &workers)?;
    monitor.watch(metrics::Coordinator(Arc::downgrade(&catalogue)), &workers);
    let app = api::App {
        catalogue: catalogue.clone(),
        changes,
        open_polls: Arc::default(),
        workers,
        http,
        peering: peering.clone(),
        founders,
        issuer,
    };
    let address = listener.address;
    listener.serve(api::router(app.clone(), monitor).merge(dashboard::router(app, is_secure)));
    ready(address);

    monitor.keep_watch(runtime.handle(), stop);
    changed.raise();
    peering.raise();
    threads.into_iter().for_each(|thread| drop(thread.join()));
    // PostgreSQL's client must not be dropped on the runtime's threads, so `catalogue` outlives it.
    runtime.shutdown_timeout(LAST_REQUESTS);
    Ok(())
}
