//! One archive: a coordinator, three agents and a drive daemon, all on the caller's thread.
//!
//! Daemons overlap by nesting: while one waits for the network, others take whole steps. A daemon
//! dies by unwinding, from the seam that it has reached to where it was entered.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use tapestead_agent::simulation::{Agent, Disk, Host};
use tapestead_common::wire::{Problem, ProblemCode};
use tapestead_common::worker::lock;
use tapestead_common::{Clock, ManualClock, RuleId, Time};
use tapestead_coordinator::simulation::Coordinator;
use tapestead_drive::simulation::{Daemon, Hardware};
use tempfile::TempDir;

use crate::checker::{Checker, Media, Promise, broken};
use crate::dice::Dice;
use crate::faults::{Fuse, Weather};
use crate::network::{Late, Prefetched};
use crate::seat::{Seat, scratch};
use crate::users::Wish;

/// Each has one daemon, whose number is its place here.
pub(crate) const SITES: [&str; 4] = ["disk1", "disk2", "disk3", "tape"];
pub(crate) const DISKS: usize = 3;
pub(crate) const TAPE: usize = 3;
pub(crate) const DRIVES: usize = 2;
/// Each takes about eight bundles.
const TAPES: (u16, u64) = (12, 2 << 20);

pub(crate) fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

/// All that has happened, and how often each kind of thing has.
#[derive(Default)]
pub(crate) struct Journal {
    pub trace: Vec<String>,
    pub counts: BTreeMap<String, u64>,
}

pub(crate) struct World {
    pub me: Weak<World>,
    /// The coordinator's.
    pub clock: Arc<ManualClock>,
    pub hosts: Vec<Host>,
    pub hardware: Hardware,
    pub prefetched: Mutex<Prefetched>,
    pub dice: Arc<Dice>,
    seat: Arc<Seat>,
    state: Mutex<State>,
    checker: Mutex<Checker>,
    journal: Arc<Mutex<Journal>>,
    _folder: TempDir,
}

#[derive(Default)]
pub(crate) struct State {
    pub weather: Weather,
    pub processes: [Process; 4],
    pub agents: [Option<Arc<Agent>>; DISKS],
    pub drive_daemon: Option<Arc<Daemon>>,
    pub busy_drives: BTreeSet<usize>,
    pub late: Vec<Late>,
    pub rules: BTreeMap<RuleId, Wish>,
    /// How many steps are under way.
    pub depth: usize,
    /// How long the coordinator has been running.
    pub watched: Duration,
}

#[derive(Default)]
pub(crate) struct Process {
    pub is_up: bool,
    /// For each of its workers on the stack, whether its disk was away when that began.
    pub workers: Vec<bool>,
    pub fuse: Option<Fuse>,
    pub is_away: bool,
    /// And whether it admits that.
    pub is_full: Option<bool>,
    pub has_changed: bool,
    /// Its clock less the coordinator's.
    pub skew_millis: i64,
}

struct Killed;

impl World {
    pub(crate) fn new(seat: Arc<Seat>, journal: Arc<Mutex<Journal>>) -> Arc<Self> {
        let folder = scratch();
        let library = folder.path().join("library");
        Arc::new_cyclic(|me: &Weak<Self>| {
            let host = |number: usize| {
                let (world, name) = (me.clone(), SITES[number]);
                let disk = Disk::new(move |touch| world.upgrade().unwrap().touch(number, touch));
                let archive = seat.coordinator.archive().id;
                Host::new((parse(name), parse(name)), archive, disk, folder.path()).unwrap()
            };
            let (hosts, world) = (Vec::from_iter((0..DISKS).map(host)), me.clone());
            let command = move |opcode| world.upgrade().unwrap().command(opcode);
            let hardware =
                Hardware::new(&library, (DRIVES as u16, TAPES.0, TAPES.1), command).unwrap();
            let disks = hosts.iter().map(|host| host.disk.clone()).collect();
            let media = Media::new(disks, hardware.clone(), library);
            Self {
                me: me.clone(),
                checker: Checker::new(seat.tables.clone(), media).into(),
                state: Mutex::default(),
                prefetched: Mutex::default(),
                clock: seat.clock.clone(),
                dice: seat.dice.clone(),
                seat,
                hosts,
                hardware,
                journal,
                _folder: folder,
            }
        })
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, State> {
        self.state.try_lock().expect("the state is held across a step")
    }

    pub(crate) fn checker(&self) -> MutexGuard<'_, Checker> {
        self.checker.try_lock().expect("the checker is held across a step")
    }

    pub(crate) fn now(&self) -> Time {
        self.clock.now()
    }

    pub(crate) fn note(&self, line: impl std::fmt::Display) {
        let indent = 2 * self.state().depth;
        lock(&self.journal).trace.push(format!("{:indent$}{line}", ""));
    }

    pub(crate) fn count(&self, what: &str) {
        *lock(&self.journal).counts.entry(what.into()).or_default() += 1;
    }

    /// Has the checker look at whatever has changed. Says whether any copy has.
    pub(crate) fn observe(&self) -> bool {
        let disks = self.state().processes.each_mut().map(|it| std::mem::take(&mut it.has_changed));
        let news = self.checker().look(self.seat.changed.swap(false, Relaxed), disks, self.now());
        news.iter().for_each(|line| self.note(format_args!("  = {line}")));
        self.checker().judge(|what| self.count(what));
        !news.is_empty()
    }

    /// A request of the coordinator, which may be refused but must not fail.
    pub(crate) fn ask<T>(
        &self,
        request: impl FnOnce(&Coordinator) -> Result<T, Problem>,
    ) -> Result<T, Problem> {
        request(&self.seat.coordinator).inspect_err(|problem| {
            self.note(format_args!("  refused: {problem}"));
            if matches!(problem.code, ProblemCode::Internal | ProblemCode::Unavailable) {
                broken(Promise::Works, problem);
            }
        })
    }

    /// Runs `work` in a daemon's process. `None` if that is killed meanwhile.
    pub(crate) fn enter<T>(&self, daemon: usize, work: impl FnOnce() -> T) -> Option<T> {
        {
            let process = &mut self.state().processes[daemon];
            process.workers.push(process.is_away);
        }
        let result = catch_unwind(AssertUnwindSafe(work));
        lock(&self.state).processes[daemon].workers.pop();
        match result {
            Err(cause) if !cause.is::<Killed>() => resume_unwind(cause),
            result => result.ok(),
        }
    }

    /// Its workers end as each next reaches a seam.
    pub(crate) fn kill(&self, daemon: usize) {
        let mut state = self.state();
        state.processes[daemon].is_up = false;
        match state.agents.get_mut(daemon) {
            Some(agent) => *agent = None,
            None => state.drive_daemon = None,
        }
    }

    /// Does not return if the daemon has been killed.
    pub(crate) fn survive(&self, daemon: usize) {
        let is_up = self.state().processes[daemon].is_up;
        if !is_up {
            resume_unwind(Box::new(Killed));
        }
    }
}
