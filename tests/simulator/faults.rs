//! What goes wrong, and the budget that leaves recovery possible: every disk comes back, rot never
//! takes a file's last sound copy, and there are more tapes than faults to close them.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tapestead_agent::simulation::Touch;
use tapestead_common::Time;
use tapestead_common::limits::SILENCE;

use crate::checker::{Promise, broken};
use crate::dice::Dice;
use crate::world::{DISKS, SITES, TAPE, World};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    LostRequest,
    LostReply,
    LateRequest,
    RepeatedRequest,
    CutStream,
    /// Of one daemon, for longer than a lease lasts.
    Silence,
    Kill,
    PowerCut,
    /// Of the coordinator.
    Restart,
    FullDisk,
    VanishedDisk,
    DiskError,
    Rot,
    Tape,
    ClockJump,
}

use Fault::*;

const IN_MESSAGES: [Fault; 4] = [LostRequest, LostReply, LateRequest, RepeatedRequest];
const IN_HOSTS: [Fault; 10] =
    [Silence, Kill, PowerCut, Restart, FullDisk, VanishedDisk, DiskError, Rot, Tape, ClockJump];

impl Fault {
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        IN_MESSAGES.into_iter().chain([CutStream]).chain(IN_HOSTS)
    }

    /// What it is counted under.
    pub(crate) fn key(self) -> String {
        format!("fault {self:?}")
    }
}

const READ: u8 = 0x08;
const WRITE: u8 = 0x0A;
const FILEMARK: u8 = 0x10;
const LOAD: u8 = 0x1B;
const MOVE: u8 = 0xA5;
const MOTIONS: &[u8] = &[READ, WRITE, FILEMARK, LOAD, MOVE];
const MISREAD: &str = "{ sense = [3, 0x11, 0] }";

/// The commands that each can befall, and its effect in `faults.toml`.
const TAPE_FAULTS: [(&[u8], &str); 10] = [
    (&[WRITE, FILEMARK], "{ sense = [3, 0x0C, 0] }"),
    (&[WRITE, FILEMARK], "{ deferred = [3, 0x0C, 0] }"),
    (&[READ], MISREAD),
    (&[MOVE, LOAD], "{ sense = [4, 0x15, 1] }"),
    (&[READ, WRITE], "'flip_bit'"),
    (&[READ, WRITE, FILEMARK], "'reset'"),
    (&[READ, WRITE], "'rewind'"),
    (MOTIONS, "'no_answer'"),
    (MOTIONS, "'path_lost'"),
    (&[READ, WRITE], "{ alerts = [20] }"),
];

/// The faults of one history. Each history leaves some kinds out, so that the others run deep.
#[derive(Debug, Default)]
pub(crate) struct Weather {
    pub kinds: Vec<Fault>,
    /// Of messages, how many meet a fault; and of waits, in how many others take steps.
    message_percent: usize,
    pub overlap_percent: usize,
    pub has_tape: bool,
    tape_faults_left: usize,
    /// Two read errors may rightly condemn a sound copy, so there is one at most.
    has_misread: bool,
}

impl Weather {
    pub(crate) fn draw(dice: &Dice) -> Self {
        Self {
            kinds: Fault::all().filter(|_| dice.chance(65)).collect(),
            message_percent: dice.one_of(&[5, 15, 30]),
            overlap_percent: dice.one_of(&[10, 25, 40]),
            has_tape: dice.chance(50),
            tape_faults_left: 3,
            has_misread: false,
        }
    }

    pub(crate) fn calm(&mut self) {
        *self = Self { has_tape: self.has_tape, ..Self::default() };
    }
}

/// A fault that waits, so as to strike in the middle of a daemon's work.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Fuse {
    fault: Fault,
    /// How many file operations or tape commands pass first.
    skip: usize,
    counts_looks: bool,
    tape: (&'static [u8], &'static str),
}

impl World {
    fn befall(&self, fault: Fault, whom: &str) {
        self.count(&fault.key());
        self.note(format_args!("! {fault:?}: {whom}"));
    }

    fn strikes_message(&self, fault: Fault, share: usize) -> bool {
        let weather = &self.state().weather;
        weather.kinds.contains(&fault) && self.dice.chance(weather.message_percent / share)
    }

    pub(crate) fn fault_in_message(&self, what: &str) -> Option<Fault> {
        let fault = Some(self.dice.one_of(&IN_MESSAGES)).filter(|&it| self.strikes_message(it, 1));
        fault.inspect(|&fault| self.befall(fault, what))
    }

    pub(crate) fn cuts_stream(&self) -> bool {
        self.strikes_message(CutStream, 3).then(|| self.befall(CutStream, "its bytes")).is_some()
    }

    pub(crate) fn inject(&self) {
        let kinds = self.state().weather.kinds.clone();
        let Some(fault) = self.dice.pick(kinds.into_iter().filter(|it| IN_HOSTS.contains(it)))
        else {
            return;
        };
        let (disk, daemon) = (self.dice.below(DISKS), self.dice.below(self.daemons()));
        match fault {
            Silence => self.fall_silent(daemon),
            Restart => {
                self.befall(fault, "the coordinator");
                self.clock.advance(Duration::from_secs(self.dice.one_of(&[1, 30, 4000])));
                self.state().watched = Duration::ZERO;
            }
            ClockJump => self.jump_clock(daemon),
            Rot => self.rot(),
            Kill | PowerCut if self.dice.chance(30) => self.strike(daemon, fault),
            FullDisk | VanishedDisk if self.dice.chance(50) => self.strike(disk, fault),
            Kill | PowerCut => self.light_fuse(daemon, fault),
            Tape => self.light_fuse(TAPE, fault),
            _ => self.light_fuse(disk, fault),
        }
    }

    fn light_fuse(&self, daemon: usize, fault: Fault) {
        let (counts_looks, skip) = (self.dice.chance(40), self.dice.below(16));
        let (tape, skip) = match fault {
            Tape => (self.dice.one_of(&TAPE_FAULTS), skip / 4),
            _ => ((MOTIONS, ""), skip),
        };
        self.state().processes[daemon].fuse = Some(Fuse { fault, skip, counts_looks, tape });
    }

    fn burn_fuse(&self, daemon: usize, counts: impl Fn(&Fuse) -> bool) -> Option<Fuse> {
        let fuse = &mut self.state().processes[daemon].fuse;
        let burning = fuse.as_mut().filter(|it| counts(it))?;
        let Some(skip) = burning.skip.checked_sub(1) else { return fuse.take() };
        burning.skip = skip;
        None
    }

    fn strike(&self, daemon: usize, fault: Fault) {
        self.befall(fault, SITES[daemon]);
        let disk = self.hosts.get(daemon).map(|host| &host.disk);
        self.state().processes[daemon].has_changed = true;
        match (fault, disk) {
            (PowerCut, None) => self.hardware.cut_power(),
            (PowerCut, Some(disk)) => disk.lose_power(self.dice.chance(30)),
            (VanishedDisk, Some(disk)) => {
                self.state().processes[daemon].is_away = true;
                disk.set_mounted(false);
                disk.lose_power(self.dice.chance(30));
            }
            (FullDisk, _) => self.state().processes[daemon].is_full = Some(self.dice.chance(50)),
            _ => {}
        }
        if matches!(fault, Kill | PowerCut) {
            self.kill(daemon);
        }
    }

    /// Before each file operation of an agent.
    pub(crate) fn touch(&self, disk: usize, touch: Touch) -> io::Result<()> {
        let changes = matches!(touch, Touch::Grow | Touch::Change);
        let fault = self.burn_fuse(disk, |it| changes || it.counts_looks).map(|it| it.fault);
        fault.inspect(|&fault| self.strike(disk, fault));
        self.survive(disk);
        let process = &mut self.state().processes[disk];
        process.has_changed |= changes;
        if changes && process.is_away && process.workers.last() == Some(&true) {
            broken(
                Promise::AbsenceIsNoEvidence,
                format!("{} writes without its disk", SITES[disk]),
            );
        }
        match (touch, process.is_full) {
            _ if fault == Some(DiskError) => Err(io::Error::other("input/output error")),
            (Touch::Grow, Some(_)) | (Touch::Measure, Some(true)) => {
                Err(ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    /// Before each command of the drive daemon.
    pub(crate) fn command(&self, opcode: u8) -> Option<String> {
        let fuse = self.burn_fuse(TAPE, |it| it.tape.0.contains(&opcode));
        fuse.filter(|it| it.fault != Tape).inspect(|it| self.strike(TAPE, it.fault));
        self.survive(TAPE);
        self.state().processes[TAPE].has_changed |= matches!(opcode, WRITE | FILEMARK);
        let effect = fuse?.tape.1;
        {
            let weather = &mut self.state().weather;
            let misreads = opcode == READ && (effect == MISREAD || effect.contains("flip"));
            if misreads && std::mem::replace(&mut weather.has_misread, true) {
                return None;
            }
            weather.tape_faults_left = weather.tape_faults_left.checked_sub(1)?;
        }
        self.befall(Tape, &format!("{effect} at command {opcode:#04x}"));
        let device = if opcode == MOVE { "device = 'changer'" } else { "" };
        Some(format!("[[fault]]\n{device}\neffect = {effect}"))
    }

    /// Its heartbeats alone stop, so it goes on with work whose leases have expired.
    fn fall_silent(&self, daemon: usize) {
        self.befall(Silence, SITES[daemon]);
        let time = self.dice.one_of(&[SILENCE * 2, SILENCE * 2, SILENCE * 40, SILENCE * 20_000]);
        self.pass(time, Some(daemon));
    }

    fn jump_clock(&self, daemon: usize) {
        let millis = self.dice.one_of(&[-1000, 1000]) * self.dice.one_of(&[30, 4000, 200_000]);
        if self.dice.chance(30) {
            self.befall(ClockJump, &format!("{} by {millis} ms", SITES[daemon]));
            self.state().processes[daemon].skew_millis += millis;
        } else {
            self.befall(ClockJump, &format!("the coordinator by {millis} ms"));
            self.clock.set(Time::from_millis(self.now().millis() + millis));
            self.state().processes.iter_mut().for_each(|it| it.skew_millis -= millis);
        }
    }

    /// A tape is left alone while a drive may hold a block of it in memory.
    fn rot(&self) {
        let on_tape_too = self.state().busy_drives.is_empty();
        let spares = self.checker().spare_copies(on_tape_too);
        if let Some(copy) = self.dice.pick(spares) {
            self.befall(Rot, &format!("copy {copy}"));
            self.checker().rot(copy);
        }
    }

    /// Ends whatever is wrong with a host.
    pub(crate) fn repair(&self, daemon: usize) {
        let was_away = {
            let process = &mut self.state().processes[daemon];
            process.is_full = None;
            process.workers.fill(false);
            std::mem::take(&mut process.is_away)
        };
        if was_away {
            self.note(format_args!("the disk of {} is back", SITES[daemon]));
            self.hosts[daemon].disk.set_mounted(true);
        }
        self.start(daemon);
    }
}
