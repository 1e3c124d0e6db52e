//! The turns that daemons, users and faults take.

use std::sync::Arc;
use std::time::Duration;

use tapestead_common::Chain;
use tapestead_common::wire::ProblemCode;

use crate::network::{Late, Link};
use crate::world::{DISKS, DRIVES, SITES, TAPE, World, parse};

/// How many steps may be under way at once.
const DEEPEST: usize = 3;
const STEP: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy)]
pub(crate) enum Worker {
    Jobs,
    Audits,
    Notes,
}

impl World {
    pub(crate) fn daemons(&self) -> usize {
        DISKS + usize::from(self.state().weather.has_tape)
    }

    pub(crate) fn step(&self) {
        self.state().depth += 1;
        self.clock.advance(STEP);
        let (disk, daemon) = (self.dice.below(DISKS), self.dice.below(self.daemons()));
        match self.dice.below(100) {
            0..22 => self.act(),
            22..42 => self.work(self.wanted_disk().unwrap_or(disk), Worker::Jobs),
            42..47 => self.work(disk, Worker::Audits),
            47..49 => self.work(disk, Worker::Notes),
            49..59 if self.daemons() > TAPE => self.mount(self.dice.below(DRIVES)),
            49..59 => self.work(disk, Worker::Jobs),
            59..64 => _ = self.tend(),
            64..69 => self.pass(Duration::from_secs(self.dice.one_of(&[1, 4, 40, 700])), None),
            69..76 => _ = self.deliver_late(),
            76..88 => self.inject(),
            _ => self.repair(self.ailing().unwrap_or(daemon)),
        }
        self.observe();
        self.state().depth -= 1;
    }

    /// Long polls wake those that have work.
    fn wanted_disk(&self) -> Option<usize> {
        let sites = self.checker().sites_with_jobs();
        self.dice.pick((0..DISKS).filter(|&disk| sites.iter().any(|it| it == SITES[disk])))
    }

    fn ailing(&self) -> Option<usize> {
        let (daemons, state) = (self.daemons(), self.state());
        let processes = state.processes[..daemons].iter().enumerate();
        let ailing = processes.filter(|(_, it)| !it.is_up || it.is_away || it.is_full.is_some());
        self.dice.pick(ailing.map(|it| it.0))
    }

    /// While someone waits for the network.
    pub(crate) fn meanwhile(&self) {
        let (depth, percent) = {
            let state = self.state();
            (state.depth, state.weather.overlap_percent)
        };
        if (1..DEEPEST).contains(&depth) && self.dice.chance(percent / depth) {
            (0..self.dice.one_of(&[1, 2, 4, 8])).for_each(|_| self.step());
        }
    }

    /// Says whether there was a request on its way.
    pub(crate) fn deliver_late(&self) -> bool {
        let waiting = self.state().late.len();
        let Some(index) = self.dice.pick(0..waiting) else { return false };
        let Late(what, deliver) = self.state().late.remove(index);
        self.note(format_args!("late: {what}"));
        deliver(self);
        true
    }

    /// Unless it runs, or its last process has yet to end.
    pub(crate) fn start(&self, daemon: usize) {
        {
            let process = &mut self.state().processes[daemon];
            if process.is_up || !process.workers.is_empty() {
                return;
            }
            process.is_up = true;
        }
        self.note(format_args!("{} starts", SITES[daemon]));
        let link = Arc::new(Link(self.me.clone(), daemon));
        let started = self.enter(daemon, || {
            if let Some(host) = self.hosts.get(daemon) {
                let agent = host.start(link.clone(), link, &*self.dice).ok()?;
                self.state().agents[daemon] = Some(Arc::new(agent));
            } else {
                let names = (parse("library"), parse(SITES[TAPE]), parse("default"));
                let started = self.hardware.start(names, link.clone(), link.clone(), link).ok()?;
                self.state().drive_daemon = Some(Arc::new(started));
            }
            Some(())
        });
        if started.flatten().is_none() {
            self.note("  and fails to");
            self.kill(daemon);
        }
    }

    pub(crate) fn work(&self, disk: usize, worker: Worker) {
        let Some(agent) = self.state().agents[disk].clone() else { return };
        self.note(format_args!("{}: {worker:?}", SITES[disk]));
        let link = Link(self.me.clone(), disk);
        let failure = self.enter(disk, || match worker {
            Worker::Jobs => agent.work(&link).err().map(|it| Chain(&it).to_string()),
            Worker::Audits => agent.audit(&link).err().map(|it| Chain(&it).to_string()),
            Worker::Notes => agent.take_notes(&link).err().map(|it| Chain(&it).to_string()),
        });
        failure.flatten().inspect(|failure| self.note(format_args!("  failed: {failure}")));
    }

    pub(crate) fn mount(&self, drive: usize) {
        let Some(daemon) = self.state().drive_daemon.clone() else { return };
        if self.state().busy_drives.insert(drive) {
            self.note(format_args!("drive{}", drive + 1));
            self.enter(TAPE, || daemon.work(drive));
            self.state().busy_drives.remove(&drive);
        }
    }

    /// A daemon whose session has ended stops, to be started again.
    fn beat(&self, daemon: usize) {
        let agent = self.state().agents.get(daemon).cloned().flatten();
        let drives = self.state().drive_daemon.clone().filter(|_| daemon == TAPE);
        let beat = self.enter(daemon, || agent.map(|it| it.beat()).or(drives.map(|it| it.beat())));
        if beat.flatten().and_then(|it| it.err()?.code()) == Some(ProblemCode::SessionEnded) {
            self.kill(daemon);
        }
    }

    pub(crate) fn pass(&self, time: Duration, silent: Option<usize>) {
        self.clock.advance(time);
        self.state().watched += time;
        self.note(format_args!("{time:?} pass, to {}", self.now()));
        (0..self.daemons()).filter(|&it| Some(it) != silent).for_each(|it| self.beat(it));
        let (watched, leases) = (self.state().watched, self.checker().leases());
        self.ask(|it| it.sweep(watched)).unwrap();
        let expired = leases - self.checker().leases();
        (0..expired).for_each(|_| self.count("expired leases"));
        self.judge();
    }

    /// The judge is woken by every change. Says whether there is more to do at once.
    pub(crate) fn judge(&self) -> bool {
        let more = self.ask(|it| Ok(it.judge()? | (it.wake_jobs()? == Some(Duration::ZERO))));
        self.observe();
        more.unwrap()
    }

    pub(crate) fn tend(&self) -> bool {
        self.note("the coordinator tends");
        let more = self.ask(|it| it.tend()).unwrap();
        self.observe();
        self.judge() | more
    }
}
