//! For the simulator: an agent with no thread and no socket, whose workers take one round at a time.

mod disk;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use disk::{Disk, Touch};
use tapestead_common::limits::PROTOCOL;
use tapestead_common::link::{Agents, Auditor, Coordinator, LinkError, Reconciler};
use tapestead_common::session::Session;
use tapestead_common::ticket::Ticket;
use tapestead_common::wire::{Hello, Presence, Problem, ProblemCode, Tail, UploadReceipt};
use tapestead_common::worker::Flag;
use tapestead_common::{Clock, DaemonName, Entropy, SiteName, Uid};

use crate::inventory::Inventory;
use crate::posix::Posix;
use crate::posix::crashing::CrashingFiles;
use crate::server::Server;
use crate::transfer_log::TransferLog;
use crate::volume::Volume;
use crate::{AgentError, audits, jobs, notes};

/// What outlives an agent's process.
pub struct Host {
    pub disk: Disk,
    name: DaemonName,
    site: SiteName,
    archive: Uid,
    inventory: Arc<Inventory>,
    log: Arc<TransferLog>,
}

pub struct Agent {
    server: Server,
    volume: Arc<Volume>,
}

impl Host {
    pub fn new(
        (name, site): (DaemonName, SiteName),
        archive: Uid,
        disk: Disk,
        state: &Path,
    ) -> Result<Self, AgentError> {
        let inventory = Arc::new(Inventory::open(Path::new(":memory:"), archive)?);
        Ok(Self { disk, name, site, archive, inventory, log: Arc::new(TransferLog::within(state)) })
    }

    /// Its address is its name.
    pub fn start(
        &self,
        coordinator: Arc<dyn Coordinator>,
        clock: Arc<dyn Clock>,
        entropy: &dyn Entropy,
    ) -> Result<Agent, AgentError> {
        let driver = Box::new(Posix::new(CrashingFiles::ROOT.into(), Arc::new(self.disk.clone())));
        let (site, inventory) = (self.site.clone(), self.inventory.clone());
        let volume = Arc::new(Volume::open(site, self.archive, driver, inventory, entropy)?);
        let (name, url) = (self.name.clone(), Some(self.name.to_string()));
        let hello = Hello { protocol: PROTOCOL, name, url, presence: presence(&volume) };
        let (session, welcome) = Session::start(coordinator, clock, Flag::default(), &hello)?;
        let volumes = welcome.ticket_keys.into_iter().map(|key| (volume.clone(), key)).collect();
        let server = Server { session: Arc::new(session), volumes, log: self.log.clone() };
        Ok(Agent { server, volume })
    }
}

fn presence(volume: &Volume) -> Presence {
    Presence { volumes: vec![volume.status()], library: None }
}

impl Agent {
    pub fn beat(&self) -> Result<(), LinkError> {
        self.server.session.beat(|| presence(&self.volume), false)
    }

    pub fn work(&self, agents: &dyn Agents) -> Result<(), LinkError> {
        jobs::round(&self.server.session, &self.volume, agents, &self.server.log).map(drop)
    }

    pub fn audit(&self, coordinator: &dyn Auditor) -> Result<(), LinkError> {
        audits::round(&self.server.session, coordinator, &self.volume).map(drop)
    }

    pub fn take_notes(&self, coordinator: &dyn Reconciler) -> Result<(), AgentError> {
        notes::round(&self.server.session, coordinator, &self.volume).map(drop)
    }

    /// The whole body of the reply to a read.
    pub fn read(&self, ticket: &Ticket, files: &[Tail]) -> Result<Vec<u8>, Problem> {
        let (grant, mut body) =
            (self.server.for_reading(ticket, files.iter().map(|it| it.copy))?, Vec::new());
        let broken = |error: io::Error| Problem::new(ProblemCode::Internal, error.to_string());
        self.server.send_all(&grant, files, &mut body).map_err(broken).map(|()| body)
    }

    pub fn receive(&self, upload: &[u8]) -> Result<UploadReceipt, Problem> {
        self.server.receive(upload)
    }
}
