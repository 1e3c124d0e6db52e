//! For the simulator: a drive daemon with no socket, whose drives take one round at a time, over a
//! virtual library that tells the simulator before each command.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tapestead_common::limits::PROTOCOL;
use tapestead_common::link::{Agents, Coordinator, LinkError};
use tapestead_common::session::Session;
use tapestead_common::wire::{Hello, LibraryStatus, Loader, Presence};
use tapestead_common::worker::{Flag, lock};
use tapestead_common::{Barcode, Clock, DaemonName, PoolName, SiteName};

use crate::DriveError;
use crate::config::VirtualConfig;
use crate::hardware::{cannot_use, open_changer, open_drives};
use crate::library::Library;
use crate::mount::Buffering;
use crate::scsi::{Bus, Completion, Data, Transport};
use crate::station::{Hands, Sign, Station, Surroundings};
use crate::virtual_library::{Timing, VirtualLibrary};

/// From a command's opcode to what befalls it, as a `[[fault]]` of `faults.toml`.
type Hook = dyn Fn(u8) -> Option<String> + Send + Sync;

/// What outlives a drive daemon's process.
#[derive(Clone)]
pub struct Hardware {
    library: VirtualLibrary,
    before: Arc<Hook>,
}

pub struct Daemon {
    session: Session,
    agents: Arc<dyn Agents>,
    stations: Vec<Mutex<Station>>,
    presence: Box<dyn Fn() -> Presence + Send + Sync>,
}

impl Hardware {
    pub fn new(
        folder: &Path,
        (drives, tapes, tape_size): (u16, u16, u64),
        before: impl Fn(u8) -> Option<String> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (path, timing) = (folder.to_owned(), Timing::Off);
        let shape = VirtualConfig { path, drives, tapes, tape_size, lone: false, timing };
        Ok(Self { library: VirtualLibrary::open(&shape)?, before: Arc::new(before) })
    }

    /// The drives lose what they have not flushed.
    pub fn cut_power(&self) {
        self.library.cut_power();
    }

    /// Where in its file the bytes of a tape begin that are only in a drive's buffer.
    pub fn buffered_from(&self, barcode: &Barcode) -> Option<u64> {
        self.library.buffered_from(barcode)
    }

    /// Its drives are called `drive1` and so on.
    pub fn start(
        &self,
        (name, site, pool): (DaemonName, SiteName, PoolName),
        coordinator: Arc<dyn Coordinator>,
        agents: Arc<dyn Agents>,
        clock: Arc<dyn Clock>,
    ) -> Result<Daemon, DriveError> {
        let bus = Arc::new(self.clone());
        // As a link by id would, this follows a changer that has come back under another path.
        let path = self.scan().map_err(cannot_use("the bus"))?.pop().unwrap_or_default();
        let mut changer = open_changer(self, &path)?;
        let drives = open_drives(self, Some((&path, &mut changer)), &[], name.as_str())?;
        let library = Arc::new(Library::new(changer, bus.clone()));
        let around = Surroundings {
            bus,
            hands: Hands::Robot(library.clone()),
            keys: [].into(),
            linger: Duration::ZERO,
            buffering: Buffering { bytes: 32 << 20, patience: Duration::MAX },
            clean: true,
        };
        let mut stations = Vec::new();
        for ((entry, drive), number) in drives.into_iter().zip(1..) {
            let name = format!("drive{number}").parse().map_err(cannot_use("a drive's name"))?;
            let diagnostics = Default::default();
            stations.push(Station::new(name, drive, entry.address, diagnostics, around.clone()));
        }
        library.count().map_err(cannot_use("the changer"))?;

        let signs: Vec<Arc<Sign>> = stations.iter().map(|it| it.sign.clone()).collect();
        let presence = Box::new(move || {
            let (site, pool) = (site.clone(), pool.clone());
            let drives = signs.iter().map(|sign| sign.status()).collect();
            let loader = Loader::Changer { elements: library.elements() };
            let library = Some(LibraryStatus { site, pool, drives, loader, media: None });
            Presence { volumes: Vec::new(), library }
        });
        let hello = Hello { protocol: PROTOCOL, name, url: None, presence: presence() };
        let (session, _) = Session::start(coordinator, clock, Flag::default(), &hello)?;
        let stations = stations.into_iter().map(Mutex::new).collect();
        Ok(Daemon { session, agents, stations, presence })
    }
}

impl Daemon {
    pub fn beat(&self) -> Result<(), LinkError> {
        self.session.beat(&self.presence, false)
    }

    /// One mount at most. The drive must not be in the middle of another.
    pub fn work(&self, drive: usize) -> Result<(), LinkError> {
        let Some(station) = self.stations.get(drive) else { return Ok(()) };
        lock(station).round(&self.session, &self.agents).map(drop)
    }
}

impl Bus for Hardware {
    fn scan(&self) -> io::Result<Vec<String>> {
        self.library.scan()
    }

    fn target(&self, path: &str) -> Option<String> {
        self.library.target(path)
    }

    fn open(&self, path: &str) -> io::Result<Box<dyn Transport>> {
        Ok(Box::new(Cable(self.library.open(path)?, self.clone())))
    }
}

struct Cable(Box<dyn Transport>, Hardware);

impl Transport for Cable {
    fn execute(
        &mut self,
        block: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> io::Result<Completion> {
        if let Some(fault) = block.first().and_then(|&opcode| (self.1.before)(opcode)) {
            self.1.library.follow(&fault)?;
        }
        self.0.execute(block, data, timeout)
    }

    fn largest_transfer(&self) -> usize {
        self.0.largest_transfer()
    }

    fn pause(&mut self, duration: Duration) {
        self.0.pause(duration);
    }
}
