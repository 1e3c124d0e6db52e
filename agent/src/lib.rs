//! The agent: it holds the bytes of a storage host's volumes, and moves them against tickets.
//! It knows nothing of rules or of tape.

mod config;
mod driver;
mod inventory;
mod jobs;
mod posix;
mod server;
mod volume;

use std::io;
use std::sync::Arc;

pub use config::AgentConfig;
use tapestead_common::http::server::{ListenError, Listener};
use tapestead_common::http::{Api, Http};
use tapestead_common::limits::PROTOCOL;
use tapestead_common::link::{Coordinator, LinkError};
use tapestead_common::session::{Session, insist};
use tapestead_common::wire::{Hello, Presence};
use tapestead_common::worker::{self, Flag};
use tapestead_common::{DirectoryLock, LockError, SystemClock, SystemEntropy};

use crate::inventory::{Inventory, InventoryError};
use crate::posix::{HostFiles, Posix};
use crate::volume::{Volume, VolumeError};

/// Batches in progress on each volume. While one syncs, the others move bytes.
const WORKERS_PER_VOLUME: usize = 3;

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
    #[error("cannot start a thread")]
    Thread(#[from] io::Error),
}

/// Serves until `stop` is raised. Calls `ready` once the coordinator knows the volumes.
///
/// Work that is under way is not waited for: it is safe to end the process at any instant.
pub fn run(config: AgentConfig, stop: &Flag, ready: impl FnOnce()) -> Result<(), AgentError> {
    let _lock = DirectoryLock::take(&config.state)?;
    let http = Http::new()?;
    let listener = Listener::bind(http.runtime(), config.listen)?;
    let coordinator = Arc::new(Api::new(http.clone(), config.coordinator, config.token));
    let archive = insist("reaching the coordinator", stop, || coordinator.archive())?.id;
    let inventory = Arc::new(Inventory::open(&config.state.join("inventory.sqlite"), archive)?);
    let open = |it: config::VolumeConfig| {
        let driver = Box::new(Posix::new(it.path, Arc::new(HostFiles)));
        Volume::open(it.site, archive, driver, inventory.clone(), &SystemEntropy).map(Arc::new)
    };
    let volumes = config.volumes.into_iter().map(open).collect::<Result<Vec<_>, _>>()?;

    let presence = || Presence {
        volumes: volumes.iter().map(|volume| volume.status()).collect(),
        library: None,
    };
    let url = config.url.unwrap_or(listener.address.into()).as_str().to_owned();
    let hello =
        Hello { protocol: PROTOCOL, name: config.name, url: Some(url), presence: presence() };
    let (session, welcome) =
        Session::start(coordinator, Arc::new(SystemClock), stop.clone(), &hello)?;
    let session = Arc::new(session);
    listener.serve(server::routes(
        session.clone(),
        volumes.iter().cloned().zip(welcome.ticket_keys).collect(),
    ));
    for volume in volumes.iter().flat_map(|volume| std::iter::repeat_n(volume, WORKERS_PER_VOLUME))
    {
        let (session, volume, agents) = (session.clone(), volume.clone(), http.clone());
        worker::spawn(format!("site {}", volume.site), stop.clone(), move || {
            jobs::round(&session, &volume, &agents)
        })?;
    }
    ready();
    Ok(session.keep_alive(stop, presence)?)
}
