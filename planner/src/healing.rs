//! From doubt to proof, and from a bad copy to a new one.

use tapestead_common::wire::{CopyState, Health, JobClass, JobKind, TapeState};
use tapestead_common::{AuditId, CopyId, Time};

use crate::{Copy, Holding, Job, Life, Lock, LockState, Medium, Topology, survivor_horizon};

impl Copy {
    /// Has its holder read it again, unless it has a job already.
    pub(crate) fn check(&mut self, class: JobClass, now: Time) -> &mut Job {
        let tape = self.on_tape().map(|(tape, place)| (tape, place.block()));
        self.job.take_if(|job| job.is_given_up());
        self.job.get_or_insert(Job { tape, ..Job::new(JobKind::Verify, class, now) })
    }

    /// Bad, or suspect with a holder that keeps failing to read it.
    pub(crate) fn is_ruined(&self) -> bool {
        self.state == CopyState::Bad || (self.state == CopyState::Suspect && !self.is_live())
    }

    pub(crate) fn is_being_checked(&self, topology: &Topology) -> bool {
        self.state == CopyState::Suspect && self.is_live() && self.obstacle(topology).is_none()
    }

    /// Errors prove nothing, so a copy on disk that gives only those stays suspect, and is replaced
    /// like a bad one. Its agent goes on trying, without relying on its inventory.
    pub(crate) fn give_up_reading(&mut self) {
        let on_disk = self.volume().is_some();
        if let Some(job) = self.job.as_mut().filter(|_| on_disk) {
            job.kind = JobKind::Update;
            if self.state == CopyState::Good {
                self.state = CopyState::Suspect;
            }
        }
    }

    /// Whether an operator has declared its volume or its tape lost.
    pub(crate) fn is_written_off(&self, topology: &Topology) -> bool {
        match self.medium {
            Some(Medium::Volume(id)) => topology.volume(id).is_some_and(|it| it.lost),
            Some(Medium::Tape(id, _)) => topology.tapes.get(&id).is_some_and(|it| it.lost),
            None => false,
        }
    }
}

impl Holding {
    /// For a copy on disk that has given a receiver wrong bytes, or none.
    pub fn suspect(&mut self, id: CopyId, now: Time) {
        if let Some(copy) = self.copy_mut(id).filter(|it| it.is_good() && it.volume().is_some()) {
            copy.state = CopyState::Suspect;
            // The rolling audit reads slowly, and may be past the damage.
            copy.job.take_if(|job| job.audit == Some(AuditId::ROUTINE));
            copy.check(JobClass::Realtime, now).class = JobClass::Realtime;
        }
    }

    /// Takes the verdict of an agent that has read its copy again.
    pub fn verified(&mut self, id: CopyId, intact: bool, now: Time) {
        match self
            .copy_mut(id)
            .filter(|it| it.has_job(JobKind::Verify) || it.has_job(JobKind::Update))
        {
            Some(_) if intact => self.turn_good(id, now),
            Some(copy) => {
                let (site, reconciled) = (copy.site, copy.has_job(JobKind::Update));
                (copy.state, copy.job) = (CopyState::Bad, None);
                // Cache that a run finds gone was most likely removed on purpose.
                if reconciled && self.lock_at(site).is_none() && self.good().next().is_some() {
                    self.discard(|copy| copy.id == id, now);
                }
                // Those that waited for the verdict look for another source, or are stuck.
                let waiting = self.copies.iter_mut().filter(|it| it.state == CopyState::Pending);
                waiting.filter_map(|copy| copy.job.as_mut()).for_each(Job::resume);
            }
            None => {}
        }
    }

    /// No daemon will answer for a copy on a medium that is lost. One that had bytes is bad. An
    /// upload's is left for whoever gives the upload up.
    pub(crate) fn write_off(&mut self, topology: &Topology) {
        let is_upload = self.sha256.is_none();
        self.copies.retain_mut(|copy| match copy.state {
            _ if !copy.is_written_off(topology) => true,
            CopyState::Pending => is_upload,
            CopyState::Deleting => false,
            _ => {
                (copy.state, copy.job) = (CopyState::Bad, None);
                true
            }
        });
    }

    /// A lock has seen to its own copy. This makes cache on disk again where it was, and lets go of
    /// the damaged copies that nothing will replace, once the file is safe without them.
    pub(crate) fn mend(&mut self, topology: &Topology) {
        if self.good().next().is_none() || self.life == Life::Purged {
            return;
        }
        for copy in Vec::from_iter(self.copies.iter().filter(|it| it.is_ruined()).cloned()) {
            if self.at(copy.site).any(|it| it.pool == copy.pool && it.state == CopyState::Pending) {
                continue;
            }
            let is_wanted = copy.volume().is_some()
                && copy.used_at != Some(Copy::UNWANTED)
                && !copy.is_written_off(topology)
                && !self.at(copy.site).any(Copy::is_live)
                && topology.site(copy.site).is_some_and(|site| site.takes_copies());
            if is_wanted {
                let job = Some(Job::new(JobKind::Transfer, JobClass::Repair, topology.now));
                self.copies.push(Copy { job, ..Copy::pending(copy.site) });
            } else if self.can_spare(&copy, topology) {
                self.discard(|it| it.id == copy.id, topology.now);
                self.write_off(topology);
            }
        }
    }

    /// A copy that has not been proved bad may hold the only right bytes, so it needs a fresh survivor.
    fn can_spare(&mut self, copy: &Copy, topology: &Topology) -> bool {
        let is_met = |lock: &Lock| lock.leaving || self.lock_state(lock) == LockState::Ok;
        let horizon = survivor_horizon(Time::UNIX_EPOCH, topology.now);
        topology.frozen.is_none()
            && self.shortfalls.is_empty()
            && self.locks.iter().all(is_met)
            && self.good().any(|it| it.weakness(topology).is_none())
            && (copy.state == CopyState::Bad
                || self.find_survivor(copy.site, horizon, topology).is_ok())
    }

    /// Its good copies, but for those at absent sites.
    pub fn counted(&self, topology: &Topology) -> u32 {
        let counts = |copy: &&Copy| topology.site(copy.site).is_some_and(|it| !it.is_absent());
        self.good().filter(counts).count().try_into().unwrap_or(u32::MAX)
    }

    /// After damage, every copy that is on its way is a repair.
    pub(crate) fn rank_repairs(&mut self, topology: &Topology) {
        let (spares, is_damaged) =
            (self.counted(topology), self.copies.iter().any(Copy::is_ruined));
        for copy in &mut self.copies {
            let Some(job) = &mut copy.job else { continue };
            if is_damaged && copy.state == CopyState::Pending {
                job.class = job.class.min(JobClass::Repair);
            }
            job.spares = if job.class == JobClass::Repair { spares } else { 0 };
        }
    }

    /// Whether `id` is the first of the `doomed` copies that may be good, and no other can be relied on.
    pub fn stands_alone(
        &self,
        id: CopyId,
        doomed: impl Fn(&Copy) -> bool,
        topology: &Topology,
    ) -> bool {
        let is_reliable = |copy: &Copy| {
            let tape = copy.on_tape().and_then(|it| topology.tapes.get(&it.0));
            let is_broken = tape.is_some_and(|it| it.state == TapeState::Broken);
            !doomed(copy)
                && !is_broken
                && topology.site(copy.site).is_some_and(|it| !it.is_absent())
        };
        let mut hopeful = self
            .copies
            .iter()
            .filter(|it| matches!(it.state, CopyState::Good | CopyState::Suspect));
        hopeful.find(|it| doomed(it)).is_some_and(|it| it.id == id) && !self.good().any(is_reliable)
    }

    pub fn health(&self) -> Health {
        let may_be_good = |it: &Copy| it.state != CopyState::Pending && it.is_live();
        let is_lacking =
            |lock: &Lock| lock.state != LockState::Ok && !lock.leaving && !lock.terms.recall;
        if self.sha256.is_none() || self.life == Life::Purged {
            Health::Safe
        } else if !self.copies.iter().any(may_be_good) {
            Health::Lost
        } else if !self.shortfalls.is_empty() || self.locks.iter().any(is_lacking) {
            Health::UnderReplicated
        } else {
            Health::Safe
        }
    }

    /// It is safe, and no damaged copy waits to be replaced.
    pub fn is_whole(&self) -> bool {
        let is_doubted = |it: &Copy| matches!(it.state, CopyState::Suspect | CopyState::Bad);
        self.good().next().is_some()
            && self.health() == Health::Safe
            && !self.copies.iter().any(is_doubted)
    }
}
