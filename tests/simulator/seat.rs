//! A coordinator that a thread keeps from one history to the next. Making the schema and preparing
//! the statements would be much of each history's cost, so the tables are put back as they were instead.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tapestead_common::{ManualClock, Time};
use tapestead_coordinator::simulation::Coordinator;
use tempfile::TempDir;

use crate::checker::Tables;
use crate::dice::Dice;
use crate::world::parse;

pub(crate) struct Seat {
    pub coordinator: Coordinator,
    pub clock: Arc<ManualClock>,
    pub dice: Arc<Dice>,
    /// Raised by each transaction that changes something.
    pub changed: Arc<AtomicBool>,
    pub tables: Arc<Tables>,
    _folder: TempDir,
}

thread_local! {
    static KEPT: RefCell<Option<Arc<Seat>>> = const { RefCell::new(None) };
}

/// SQLite and the virtual library sync, which a file system in memory does quickly.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

impl Seat {
    fn new() -> Self {
        let (clock, dice) = (Arc::new(ManualClock::new(Time::UNIX_EPOCH)), Arc::new(Dice::new()));
        let (folder, changed) = (scratch(), Arc::new(AtomicBool::new(false)));
        let (path, raised) = (folder.path().join("catalogue"), changed.clone());
        let on_change = move || raised.store(true, Relaxed);
        let coordinator = Coordinator::open(&path, clock.clone(), dice.clone(), on_change).unwrap();
        let tables = Arc::new(Tables::open(&path));
        Self { coordinator, clock, dice, changed, tables, _folder: folder }
    }

    /// With an empty catalogue.
    pub(crate) fn take(seed: u64) -> Arc<Self> {
        let seat = KEPT.take().unwrap_or_else(|| Arc::new(Self::new()));
        seat.tables.reset();
        seat.clock.set(parse("2027-01-01T00:00:00Z"));
        seat.dice.seed(seed);
        seat.changed.store(true, Relaxed);
        seat
    }

    /// After a history that has ended well.
    pub(crate) fn keep(self: Arc<Self>) {
        KEPT.set(Some(self));
    }
}
