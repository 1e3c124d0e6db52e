//! One history: a storm of work and faults, then a calm in which everything must come right.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tapestead_common::simulation::Sabotage;
use tapestead_common::wire::{RuleState, Status};
use tapestead_common::worker::lock;

use crate::checker::{Broken, Promise, broken};
use crate::faults::Weather;
use crate::seat::Seat;
use crate::steps::Worker;
use crate::world::{DISKS, DRIVES, Journal, TAPE, World};

const STEPS: usize = 60;
/// After a round that changes no copy, the next comes this many times later.
const SLOWING: u32 = 8;
const LONGEST_PAUSE: Duration = Duration::from_secs(2 * 24 * 60 * 60);
const MOST_ROUNDS: usize = 60;

pub(crate) fn run(seed: u64, sabotage: Option<Sabotage>) -> (Journal, Result<(), Broken>) {
    let journal = Arc::new(Mutex::default());
    Sabotage::choose(sabotage);
    let result = catch_unwind(AssertUnwindSafe(|| {
        let seat = Seat::take(seed);
        let world = World::new(seat.clone(), journal.clone());
        world.storm();
        world.calm();
        seat.keep();
    }));
    Sabotage::choose(None);
    let result = result.map_err(|cause| match cause.downcast() {
        Ok(broken) => *broken,
        Err(_) => Broken { promise: Promise::Works, how: "something has panicked".into() },
    });
    (std::mem::take(&mut *lock(&journal)), result)
}

impl World {
    fn storm(&self) {
        let weather = Weather::draw(&self.dice);
        self.note(format_args!("{weather:?}"));
        self.state().weather.has_tape = weather.has_tape;
        self.state().watched = Duration::from_secs(60 * 60);
        (0..self.daemons()).for_each(|daemon| self.start(daemon));
        self.set_up();
        self.state().weather = weather;
        for step in 1..=STEPS {
            self.step();
            if step % 10 == 0 {
                self.checker().check_totals();
            }
        }
    }

    fn calm(&self) {
        self.note("the faults stop");
        self.state().weather.calm();
        self.state().processes.iter_mut().for_each(|it| it.fuse = None);
        (0..self.daemons()).for_each(|daemon| self.repair(daemon));
        while self.deliver_late() {}
        self.set_quota(None);
        self.settle();
        if self.checker().has_hidden_rot() {
            self.audit();
            self.settle();
        }
        let rules = Vec::from_iter(self.state().rules.values().cloned());
        self.checker().check_at_rest(&rules);
        let current = self.checker().current();
        let recalled = Vec::from_iter(current.into_iter().filter(|it| !self.get(it.0)));
        if !recalled.is_empty() {
            self.settle();
        }
        if let Some((_, name)) = recalled.iter().find(|it| !self.get(it.0)) {
            broken(Promise::NothingLost, format!("{name} cannot be read"));
        }
        self.checker().check_totals();
        let mut after = Some(String::new());
        while let Some(page) = after.map(|after| self.ask(|it| it.check(&after)).unwrap()) {
            if let Some(difference) = page.items.first() {
                broken(Promise::ExactTotals, format!("{difference:?}"));
            }
            after = page.next;
        }
    }

    /// Everyone works, and time passes, until nothing is left to do.
    fn settle(&self) {
        let mut pause = Duration::from_secs(1);
        for _ in 0..MOST_ROUNDS {
            let changes = self.checker().changes();
            self.round(pause);
            if self.is_at_rest() {
                return;
            }
            let has_moved = self.checker().changes() != changes;
            pause =
                if has_moved { Duration::from_secs(1) } else { LONGEST_PAUSE.min(pause * SLOWING) };
        }
        let Status { rules, obstacles, judging, audits, tape_tasks, .. } =
            self.ask(|it| it.status()).unwrap();
        let jobs = self.ask(|it| it.jobs(0.into())).unwrap().items;
        let state = format!("judging {judging}, {audits} audits, {tape_tasks} tape tasks");
        broken(Promise::Recovers, format!("{rules:?}, {state}, {obstacles:?}, {jobs:?}"));
    }

    fn round(&self, pause: Duration) {
        self.pass(pause, None);
        (0..self.daemons()).for_each(|daemon| self.start(daemon));
        let forfeits = self.checker().forfeits();
        for (name, is_current) in forfeits {
            if is_current {
                self.remove(&name);
                self.observe();
            }
            self.purge(&name);
        }
        self.tend();
        (0..100).find(|_| !self.judge());
        for disk in 0..DISKS {
            for worker in [Worker::Jobs, Worker::Audits, Worker::Notes] {
                self.work(disk, worker);
            }
        }
        if self.daemons() > TAPE {
            self.keep_a_tape_ready();
            (0..DRIVES).for_each(|drive| self.mount(drive));
        }
        self.observe();
        // While the readings that it has asked for are fresh.
        self.tend();
    }

    fn is_at_rest(&self) -> bool {
        let ids = Vec::from_iter(self.state().rules.keys().copied());
        let is_ok = |&id| self.ask(|it| it.rule(id)).unwrap().state == RuleState::Ok;
        let is_idle = |it: Status| !it.judging && it.audits + it.tape_tasks == 0;
        let has_no_jobs = self.checker().sites_with_jobs().is_empty();
        has_no_jobs && ids.iter().all(is_ok) && is_idle(self.ask(|it| it.status()).unwrap())
    }
}
