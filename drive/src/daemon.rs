//! The daemon's threads: one for each drive, and for a changer one that counts and one that serves
//! the moves of others.

use std::sync::Arc;
use std::time::Duration;

use tapestead_common::http::{Api, Http};
use tapestead_common::limits::{LONG_POLL_MS, PROTOCOL};
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::monitor::Monitor;
use tapestead_common::session::Session;
use tapestead_common::wire::{Hello, LibraryStatus, Loader, MoveOutcome, Presence, RobotRequest};
use tapestead_common::worker::{Flag, Pace};
use tapestead_common::{Chain, SystemClock};

use crate::hardware::{cannot_use, open_bus, open_changer, open_drives};
use crate::library::{Library, RemoteRobot, Robot};
use crate::metrics::Drives;
use crate::mount::Buffering;
use crate::serial::{Diagnostics, Scanner};
use crate::station::{Hands, Operator, Sign, Station, Surroundings};
use crate::{DriveConfig, DriveError};

/// How soon an opened door is noticed when nothing else moves.
const RECOUNT: Duration = Duration::from_secs(10);

struct Daemon {
    config: DriveConfig,
    library: Option<Arc<Library>>,
    scanner: Option<Scanner>,
    signs: Vec<Arc<Sign>>,
}

/// Serves until `stop` is raised, and then until each tape is flushed and back in its slot.
/// Calls `ready` once the coordinator knows the library.
pub fn run(
    config: DriveConfig,
    stop: &Flag,
    monitor: &Monitor,
    ready: impl FnOnce(),
) -> Result<(), DriveError> {
    let http = Http::new()?;
    let coordinator = Arc::new(Api::new(
        http.clone(),
        config.coordinator.clone(),
        config.token.clone(),
        config.ca.trust.clone(),
    ));
    let (daemon, stations) = Daemon::open(config, &http, &coordinator, stop)?;
    let daemon = Arc::new(daemon);
    let hello = Hello {
        protocol: PROTOCOL,
        name: daemon.config.name.clone(),
        url: None,
        presence: daemon.presence(),
    };
    let agents: Arc<dyn Agents> = coordinator.clone();
    let session =
        Arc::new(Session::start(coordinator, Arc::new(SystemClock), stop.clone(), &hello)?.0);
    let workers = session.workers.clone();
    for mut station in stations {
        let (name, session, agents) =
            (format!("drive {}", station.sign.status().name), session.clone(), agents.clone());
        workers.spawn(name, move || station.round(&session, &agents))?;
    }
    if let Some(library) = daemon.library.clone() {
        let (daemon, session, counted, mut done) =
            (daemon.clone(), session.clone(), library.clone(), None);
        workers.spawn("counting cartridges".into(), move || {
            counted.count().map(|()| Pace::After(RECOUNT))
        })?;
        workers.spawn("robot".into(), move || daemon.serve_move(&library, &session, &mut done))?;
    }
    monitor.watch(Drives { session: session.clone(), signs: daemon.signs.clone() }, &workers);
    ready();

    let idle = Flag::default();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            stop.wait_forever();
            daemon.signs.iter().for_each(|sign| sign.wait_until_idle());
            idle.raise();
        });
        Ok(session.keep_alive(&idle, || {
            monitor.pulse();
            daemon.presence()
        })?)
    })
}

impl Daemon {
    fn open(
        config: DriveConfig,
        http: &Http,
        coordinator: &Arc<Api>,
        stop: &Flag,
    ) -> Result<(Self, Vec<Station>), DriveError> {
        // Better now than at the first mount.
        config
            .keys
            .iter()
            .try_for_each(|key| key.fetch().map(drop))
            .map_err(|error| DriveError::Key(error.into()))?;
        let (bus, path) = (open_bus(config.virtual_library.as_ref())?, config.changer.as_deref());
        let mut changer = path.map(|path| open_changer(&*bus, path)).transpose()?;
        let drives =
            open_drives(&*bus, path.zip(changer.as_mut()), &config.drives, config.name.as_str())?;
        let library = changer.map(|changer| Arc::new(Library::new(changer, bus.clone())));
        let scanner = config.scanner.clone().map(|port| Scanner::start(port, http.runtime()));
        let hands = match (&library, config.library.clone()) {
            (Some(library), _) => Hands::Robot(library.clone()),
            (None, Some(library)) => Hands::Robot(Arc::new(RemoteRobot {
                library,
                coordinator: coordinator.clone(),
                stop: stop.clone(),
            })),
            (None, None) => Hands::Operator(Operator {
                scanner: scanner.clone(),
                patience: config.operator_wait,
            }),
        };
        let around = Surroundings {
            bus,
            hands,
            keys: config.keys.clone().into(),
            linger: config.linger,
            buffering: Buffering { bytes: config.buffer, patience: config.source_wait },
            clean: config.clean.unwrap_or(true),
        };
        let mut stations = Vec::new();
        for (entry, drive) in drives {
            let unnamed = cannot_use(format!(
                "the serial {:?} as a name; give the [[drive]] one",
                entry.serial
            ));
            let name = entry.name.map_or_else(|| entry.serial.parse(), Ok).map_err(unnamed)?;
            let diagnostics = entry
                .diagnostics
                .map(|port| Diagnostics::start(port, http.runtime()))
                .unwrap_or_default();
            stations.push(Station::new(name, drive, entry.address, diagnostics, around.clone()));
        }
        library
            .iter()
            .try_for_each(|library| library.count())
            .map_err(cannot_use("the changer"))?;
        let signs = stations.iter().map(|station| station.sign.clone()).collect();
        Ok((Self { config, library, scanner, signs }, stations))
    }

    fn presence(&self) -> Presence {
        let loader = match (&self.library, self.config.library.clone()) {
            (Some(library), _) => Loader::Changer { elements: library.elements() },
            (None, Some(library)) => Loader::Remote { library },
            (None, None) => {
                Loader::Operator { scanned: self.scanner.as_ref().and_then(Scanner::last) }
            }
        };
        let (site, pool, media) =
            (self.config.site.clone(), self.config.pool.clone(), self.config.media);
        let drives = self.signs.iter().map(|sign| sign.status()).collect();
        Presence {
            volumes: Vec::new(),
            library: Some(LibraryStatus { site, pool, drives, loader, media }),
        }
    }

    /// `done` is the outcome that the coordinator has yet to hear.
    fn serve_move(
        &self,
        library: &Library,
        session: &Session,
        done: &mut Option<MoveOutcome>,
    ) -> Result<Pace, LinkError> {
        if done.is_some() {
            // Whoever learns of the outcome must find the catalogue up to date.
            session.beat(|| self.presence(), false)?;
        }
        let wait_ms = if done.is_some() { 0 } else { LONG_POLL_MS };
        let order = session.coordinator.next_move(&RobotRequest {
            session: session.id,
            done: done.clone(),
            wait_ms,
        })?;
        *done = order.map(|order| {
            let result = library.perform(&order.task).map_err(|error| Chain(&error).to_string());
            MoveOutcome {
                id: order.id,
                error: result.clone().err(),
                barcodes: result.unwrap_or_default(),
            }
        });
        Ok(Pace::Now)
    }
}
