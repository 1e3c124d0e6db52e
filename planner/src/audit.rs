//! The rolling audit: which medium of a site is read next, how much of it, and when.
//!
//! A site is read at the even pace that takes all of it in four fifths of its period, the oldest
//! copy first. That spreads even what arrived in one day over the next period. First audits, and
//! copies that are nearly overdue, are held back only by the site's rate limit.

use std::time::Duration;

use tapestead_common::limits::{BATCH_BYTES, BATCH_FILES};
use tapestead_common::wire::{CopyState, JobClass, SiteKind};
use tapestead_common::{AuditId, CopyId, Time};

use crate::{Copy, Holding, Site, Tape, Topology};

const HOUR: Duration = Duration::from_secs(60 * 60);
const DAY: Duration = HOUR.saturating_mul(24);
const DISK_PERIOD: Duration = DAY.saturating_mul(60);
const TAPE_PERIOD: Duration = DAY.saturating_mul(365);
const BYTES_PER_SECOND: u64 = 100_000_000;
/// What finding a file costs, in bytes that could have been read meanwhile.
const SEEK_BYTES: u64 = 64 << 10;
/// A batch is this much of the period's work, so that a small site is not read all at once.
const BATCHES: u32 = 1000;
/// So many files are read from a tape that has just been filled.
const SAMPLE: u64 = 100;

/// When the good copies on a medium were last read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Ages {
    /// The oldest among those that have never been read back.
    pub unaudited: Option<Time>,
    /// The oldest among the rest.
    pub audited: Option<Time>,
    /// The newest of all, which is in the future after a clock has been put back.
    pub newest: Option<Time>,
}

/// Why a medium is read. From most to least pressing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// Some copies were last read in what is now the future, and cannot be dated.
    Undated,
    /// Its oldest audited copy is nearly overdue.
    Late,
    First,
    Even,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TapeAudit {
    pub turn: Turn,
    /// Absent for all of the tape.
    pub sample: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AuditClocks {
    /// When the rate limit allows the next batch, or it is worth looking again.
    pub next_at: Time,
    /// When the even pace asks for one.
    pub even_at: Time,
}

#[derive(Debug, Clone, Copy)]
pub struct AuditPace {
    even_at: Time,
    period: Duration,
    pub bytes_per_second: u64,
    /// Of all the site's good copies.
    cost: u64,
    on_tape: bool,
    now: Time,
}

fn cost(files: u64, bytes: u64) -> u64 {
    bytes.saturating_add(files.saturating_mul(SEEK_BYTES))
}

impl Site {
    /// `None` if the site has no rolling audit.
    pub fn audit_pace(&self, now: Time) -> Option<AuditPace> {
        let on_tape = self.kind? == SiteKind::Tape;
        let usual = if on_tape { TAPE_PERIOD } else { DISK_PERIOD };
        let period = self.limits.audit_seconds.map_or(usual, Duration::from_secs);
        let bytes_per_second = self.limits.audit_rate.unwrap_or(BYTES_PER_SECOND).max(1);
        let cost = cost(self.files, self.bytes).max(1);
        let even_at = self.audit_clocks.map_or(now, |it| it.even_at);
        // No pause is longer than the period, unless the clock has been put back.
        let even_at = if even_at > now.plus(period) { now } else { even_at };
        (!period.is_zero()).then_some(AuditPace {
            even_at,
            period,
            bytes_per_second,
            cost,
            on_tape,
            now,
        })
    }

    /// The pace, if the next batch is due.
    pub fn audit_due(&self, now: Time) -> Option<AuditPace> {
        let pace = self.audit_pace(now).filter(|_| self.files > 0)?;
        let next_at = self.audit_clocks.map_or(now, |it| it.next_at);
        (next_at <= now || next_at > now.plus(pace.period)).then_some(pace)
    }
}

impl AuditPace {
    /// A copy that was last read before this is overdue.
    pub fn deadline(self) -> Time {
        self.now.minus(self.period)
    }

    /// A copy that has been written or read since this is left alone.
    fn rested(self) -> Time {
        let rest = self.period / 10;
        self.now.minus(if self.on_tape { rest } else { rest.min(DAY) })
    }

    /// Coordinators' clocks may differ by less than this.
    fn future(self) -> Time {
        self.now.plus(HOUR)
    }

    fn is_late(self, read_at: Time) -> bool {
        self.now.since(read_at) >= self.period - self.period / 10
    }

    /// A volume's claim to be next. The least goes first.
    pub fn turn(self, ages: Ages) -> Option<(Turn, Time)> {
        let rested = |time: Option<Time>| time.filter(|&it| it <= self.rested());
        let undated = ages.newest.filter(|&it| it > self.future()).map(|it| (Turn::Undated, it));
        let again = rested(ages.audited)
            .map(|it| (if self.is_late(it) { Turn::Late } else { Turn::Even }, it));
        let again = again.filter(|it| it.0 == Turn::Late || self.even_at <= self.now);
        [undated, again, rested(ages.unaudited).map(|it| (Turn::First, it))]
            .into_iter()
            .flatten()
            .min()
    }

    /// Which copies a turn takes: whether they have been audited, and when they were last read.
    pub fn spans(self, turn: Turn) -> Vec<(bool, (Time, Time))> {
        match turn {
            Turn::Undated => [false, true].map(|it| (it, (self.future(), Time::never()))).into(),
            _ => vec![(turn != Turn::First, (Time::UNIX_EPOCH, self.rested()))],
        }
    }

    /// Whether it goes on although the volume has other work.
    pub fn is_pressing(self, (turn, read_at): (Turn, Time)) -> bool {
        turn != Turn::Undated && self.is_late(read_at)
    }

    /// A tape's claim to be next. `tried` is when its last task began, and whether that was finished.
    pub fn tape_turn(
        self,
        tape: &Tape,
        ages: Ages,
        tried: Option<(Time, bool)>,
    ) -> Option<(TapeAudit, Time)> {
        let oldest = ages.unaudited.into_iter().chain(ages.audited).min()?;
        let whole = |turn| Some((TapeAudit { turn, sample: None }, oldest));
        match tried.filter(|it| it.0 <= self.future()) {
            Some((at, false)) if at > self.rested().max(self.now.minus(DAY)) => None,
            Some((at, true)) if at > self.rested() && !tape.unsampled => None,
            _ if ages.newest > Some(self.future()) => whole(Turn::Undated),
            _ if self.is_late(oldest) => whole(Turn::Late),
            _ if tape.unsampled && ages.newest <= Some(self.rested().max(self.now.minus(HOUR))) => {
                Some((TapeAudit { turn: Turn::First, sample: Some(SAMPLE) }, oldest))
            }
            _ => whole(Turn::Even).filter(|_| oldest <= self.rested() && self.even_at <= self.now),
        }
    }

    /// How many of a volume's next copies make a batch.
    pub fn batch(self, turn: Turn, sizes: impl Iterator<Item = u64>) -> usize {
        let most = if turn == Turn::Even { self.cost / u64::from(BATCHES) } else { BATCH_BYTES };
        let (most, mut sum) = (most.min(BATCH_BYTES), 0_u64);
        let fits = |&size: &u64| {
            sum = sum.saturating_add(cost(1, size));
            sum <= most
        };
        sizes.take(BATCH_FILES).take_while(fits).count().max(1)
    }

    /// The site's clocks after a batch of so many files and bytes.
    pub fn after(self, turn: Turn, files: u64, bytes: u64) -> AuditClocks {
        let later = |seconds: f64| {
            let pause = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
            self.now.plus(pause.min(self.period))
        };
        let (cost, period) = (cost(files, bytes) as f64, self.period.as_secs_f64());
        let is_paced = matches!(turn, Turn::Even | Turn::Late);
        AuditClocks {
            next_at: later(cost / self.bytes_per_second as f64),
            even_at: if is_paced {
                later(0.8 * period * cost / self.cost as f64)
            } else {
                self.even_at
            },
        }
    }

    /// The site's clocks when nothing is due.
    pub fn idle(self) -> AuditClocks {
        let look = self.now.plus((self.period / 50).min(HOUR));
        let next_at = if self.even_at > self.now { look.min(self.even_at) } else { look };
        AuditClocks { next_at, even_at: self.even_at }
    }
}

impl Holding {
    /// Has an audit wait for a reading of a copy. The rolling one takes only a copy with no job.
    pub fn audit(&mut self, id: CopyId, audit: AuditId, now: Time) {
        let is_open = |copy: &&mut Copy| {
            !matches!(copy.state, CopyState::Pending | CopyState::Deleting)
                && (audit != AuditId::ROUTINE || copy.job.is_none())
        };
        if let Some(copy) = self.copy_mut(id).filter(is_open) {
            copy.check(JobClass::Bulk, now).audit = Some(audit);
        }
    }

    /// Why a copy cannot be read again as things stand.
    pub fn audit_obstacle(&self, id: CopyId, topology: &Topology) -> Option<String> {
        let copy = self.copy(id)?;
        let own = match copy.on_tape() {
            Some((tape, _)) => topology.read_obstacle(tape, true),
            None => copy.obstacle(topology),
        };
        // An audit tries a reading again that was given up, but only once.
        let is_open = |job: &&crate::Job| job.is_given_up() && self.audit_of(id).is_none();
        own.or_else(|| copy.job.as_ref().filter(|job| !is_open(job))?.obstacle())
    }

    /// Whether a copy is known to be of no use, even if it cannot be read just now.
    pub fn is_damaged(&self, id: CopyId) -> bool {
        self.copy(id).is_some_and(Copy::is_ruined)
    }

    /// Lets an audit go on without a copy. A job that only the audit needed goes.
    pub fn leave_unread(&mut self, id: CopyId) {
        let Some(copy) = self.copy_mut(id) else { return };
        let is_settled = matches!(copy.state, CopyState::Good | CopyState::Bad);
        copy.job.take_if(|job| is_settled && job.class == JobClass::Bulk);
        copy.job.iter_mut().for_each(|job| job.audit = None);
    }

    /// The audit that was asked for and waits for a copy.
    pub fn audit_of(&self, id: CopyId) -> Option<AuditId> {
        self.copy(id)?.job.as_ref()?.audit.filter(|&it| it != AuditId::ROUTINE)
    }
}
