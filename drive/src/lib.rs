//! The drive daemon: it runs tape drives and their changer by SCSI commands, writes bundles and
//! recalls files. It knows nothing of rules or of the catalogue's schema.

mod config;
mod format;
mod library;
mod mount;
mod scsi;
mod station;
mod tape_drive;
mod virtual_library;

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

pub use config::DriveConfig;
use tapestead_common::http::{Api, Http};
use tapestead_common::limits::PROTOCOL;
use tapestead_common::link::LinkError;
use tapestead_common::session::Session;
use tapestead_common::wire::{Hello, LibraryStatus, Presence};
use tapestead_common::worker::{self, Flag, Pace};
use tapestead_common::{DriveName, SystemClock};
pub use virtual_library::check_shape as check_virtual_library;

use crate::library::{Changer, Library, find_drives};
use crate::scsi::sg::HostBus;
use crate::scsi::{Bus, Device};
use crate::station::Station;
use crate::tape_drive::TapeDrive;
use crate::virtual_library::VirtualLibrary;

/// How often the library is asked which cartridges it has.
const RECOUNT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum DriveError {
    #[error("cannot use {0}")]
    Device(String, #[source] Box<dyn Error + Send + Sync>),
    #[error("no drive of the changer is attached to this host{}", .0.iter().map(|it| format!("\n    {it}")).collect::<String>())]
    NoDrives(Vec<String>),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    #[error("cannot start a thread")]
    Thread(#[from] std::io::Error),
}

fn cannot_use<E: Into<Box<dyn Error + Send + Sync>>>(
    what: impl ToString,
) -> impl FnOnce(E) -> DriveError {
    move |error| DriveError::Device(what.to_string(), error.into())
}

/// Opens the changer and its drives, and empties the drives.
fn open_library(bus: &dyn Bus, path: &str) -> Result<(Arc<Library>, Vec<Station>), DriveError> {
    let place = format!("the changer {path}");
    let device = Device::new(bus.open(path).map_err(cannot_use(&place))?);
    let mut changer = Changer::new(device).map_err(cannot_use(&place))?;
    let elements = changer.drives().map_err(cannot_use(&place))?;
    let (paired, passed_over) =
        find_drives(bus, path, &elements).map_err(cannot_use("this host's SCSI devices"))?;

    if paired.is_empty() {
        return Err(DriveError::NoDrives(passed_over));
    }
    let library = Arc::new(Library::new(changer));
    let mut stations = Vec::new();
    for drive in paired {
        let place = format!("the drive {}", drive.identity.serial);
        let name: DriveName = drive.identity.serial.parse().map_err(cannot_use(&place))?;
        stations.push(Station::new(
            name,
            TapeDrive::new(drive.device).map_err(cannot_use(&place))?,
            drive.address,
            library.clone(),
        ));
    }
    library.count_cartridges().map_err(cannot_use(&place))?;
    Ok((library, stations))
}

/// Serves until `stop` is raised, and then until each tape is flushed and back in its slot.
/// Calls `ready` once the coordinator knows the library.
pub fn run(config: DriveConfig, stop: &Flag, ready: impl FnOnce()) -> Result<(), DriveError> {
    let (library, stations) = match &config.virtual_library {
        Some(shape) => {
            let place = format!("the virtual library in {}", shape.path.display());
            open_library(
                &VirtualLibrary::open(shape).map_err(cannot_use(place))?,
                virtual_library::CHANGER,
            )?
        }
        None => open_library(&HostBus, config.changer.as_deref().unwrap_or_default())?,
    };
    let signs: Vec<_> = stations.iter().map(|station| station.sign.clone()).collect();
    let presence = || {
        let (drives, cartridges) =
            (signs.iter().map(|sign| sign.status()).collect(), library.cartridges());
        let library = LibraryStatus {
            site: config.site.clone(),
            pool: config.pool.clone(),
            drives,
            cartridges,
        };
        Presence { volumes: Vec::new(), library: Some(library) }
    };

    let http = Http::new()?;
    let coordinator =
        Arc::new(Api::new(http.clone(), config.coordinator.clone(), config.token.clone()));
    let hello =
        Hello { protocol: PROTOCOL, name: config.name.clone(), url: None, presence: presence() };
    let session =
        Arc::new(Session::start(coordinator, Arc::new(SystemClock), stop.clone(), &hello)?.0);
    for mut station in stations {
        let (name, session, agents) =
            (format!("drive {}", station.sign.status().name), session.clone(), http.clone());
        worker::spawn(name, stop.clone(), move || station.round(&session, &agents, config.linger))?;
    }
    let counted = library.clone();
    worker::spawn("counting cartridges".into(), stop.clone(), move || {
        counted.count_cartridges().map(|()| Pace::After(RECOUNT))
    })?;
    ready();

    let idle = Flag::default();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            stop.wait_forever();
            signs.iter().for_each(|sign| sign.wait_until_idle());
            idle.raise();
        });
        Ok(session.keep_alive(&idle, presence)?)
    })
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
