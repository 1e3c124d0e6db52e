//! Which copies may go. Every deletion of bytes starts in [`Holding::discard`], and is checked
//! once more in [`Holding::confirm_deletion`] as its order goes out.

use std::time::Duration;

use tapestead_common::wire::{CopyState, JobClass, JobKind, TapeState};
use tapestead_common::{CopyId, SiteId, Time};

use crate::{Copy, Holding, Job, Life, Medium, Topology};

/// How long a holder's word keeps a disk copy fresh.
const FRESH: Duration = Duration::from_secs(10 * 60);

/// The instant after which a disk copy must have been read in order to count as a survivor, for
/// an eviction that began at `since`.
pub fn survivor_horizon(since: Time, now: Time) -> Time {
    since.clamp(now.minus(FRESH), now)
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum EvictionVerdict {
    Kept(String),
    /// Another copy's holder has been asked to read that copy again.
    Confirming,
    Dropping,
    Dropped,
}

impl Copy {
    /// Why another copy must not be dropped on the strength of this one.
    pub(crate) fn weakness(&self, topology: &Topology) -> Option<String> {
        match self.on_tape().and_then(|(tape, _)| topology.tapes.get(&tape)) {
            Some(tape)
                if tape.repacking || !matches!(tape.state, TapeState::Active | TapeState::Full) =>
            {
                Some(format!("tape {} is {}", tape.barcode, tape.shown_state()))
            }
            Some(tape) if self.verified_at.is_none() => {
                Some(format!("its last reading from tape {} failed", tape.barcode))
            }
            _ => self.obstacle(topology),
        }
    }
}

impl Holding {
    /// Takes the next step towards having no copy at `site`. `None` if there is none.
    pub fn evict(
        &mut self,
        site: SiteId,
        horizon: Time,
        topology: &Topology,
    ) -> Option<EvictionVerdict> {
        self.at(site).next()?;
        if let Some(reason) = topology.freeze() {
            return Some(EvictionVerdict::Kept(reason));
        } else if let Some(lock) = self.lock_at(site) {
            return Some(EvictionVerdict::Kept(format!("rule {} holds it there", lock.rule)));
        }
        let has_bytes =
            |copy: &Copy| !matches!(copy.state, CopyState::Pending | CopyState::Deleting);
        if self.at(site).any(has_bytes)
            && let Err(verdict) = self.find_survivor(site, horizon, topology)
        {
            return Some(verdict);
        }
        self.discard(|copy| copy.site == site, topology.now);
        Some(match self.at(site).next() {
            None => EvictionVerdict::Dropped,
            Some(copy) => match copy.job_obstacle().or_else(|| copy.obstacle(topology)) {
                Some(reason) => EvictionVerdict::Kept(reason),
                None => EvictionVerdict::Dropping,
            },
        })
    }

    /// Succeeds if a fresh good copy is at another site. If one could be made fresh, asks for that.
    pub(crate) fn find_survivor(
        &mut self,
        site: SiteId,
        horizon: Time,
        topology: &Topology,
    ) -> Result<(), EvictionVerdict> {
        #[cfg(feature = "simulation")]
        if tapestead_common::simulation::Sabotage::DropTheLastCopyCheck.is_on() {
            return Ok(());
        }
        let obstacle = |copy: &Copy| copy.weakness(topology).or_else(|| copy.job_obstacle());
        let others = || self.good().filter(|copy| copy.site != site);
        let usable = || others().filter(|copy| obstacle(copy).is_none());
        if usable().any(|copy| copy.on_tape().is_some() || copy.verified_at > Some(horizon)) {
            return Ok(());
        }
        let Some(id) = usable().max_by_key(|copy| copy.job.is_some()).map(|copy| copy.id) else {
            return Err(EvictionVerdict::Kept(match others().find_map(obstacle) {
                Some(reason) => format!("no other copy can be confirmed: {reason}"),
                None => "no other site has a good copy".to_owned(),
            }));
        };
        if let Some(copy) = self.copy_mut(id) {
            copy.job
                .get_or_insert_with(|| Job::new(JobKind::Verify, JobClass::Realtime, topology.now));
        }
        Err(EvictionVerdict::Confirming)
    }

    /// Gives up an upload that was never acknowledged.
    pub fn abandon(&mut self, now: Time) {
        if self.sha256.is_none() {
            self.discard(|_| true, now);
        }
    }

    /// A volume gets an order to delete. Any other copy is just forgotten: a tape is not changed.
    pub(crate) fn discard(&mut self, doomed: impl Fn(&Copy) -> bool, now: Time) {
        self.copies.retain_mut(|copy| {
            if copy.state == CopyState::Deleting || !doomed(copy) {
                return true;
            }
            copy.state = CopyState::Deleting;
            copy.job = Some(Job::new(JobKind::Delete, JobClass::Realtime, now));
            matches!(copy.medium, Some(Medium::Volume(_)))
        });
    }

    /// Says whether an order may go out. A deletion waits while its survivor is out of reach. If
    /// that is lost, the copy is read again instead: an earlier order may have gone through, so it
    /// cannot simply be good again.
    pub(crate) fn confirm_deletion(&mut self, id: CopyId, topology: &Topology) -> bool {
        #[cfg(feature = "simulation")]
        if tapestead_common::simulation::Sabotage::DropTheLastCopyCheck.is_on() {
            return true;
        }
        let lost =
            self.sha256.is_some() && self.life != Life::Purged && self.good().next().is_none();
        let weakness = self
            .good()
            .map(|copy| copy.weakness(topology))
            .collect::<Option<Vec<_>>>()
            .and_then(|mut all| all.pop());
        let Some(copy) = self.copy_mut(id) else { return false };
        if let Some((reason, job)) = topology.freeze().zip(copy.job.as_mut()) {
            job.block(&reason, topology.now);
            return false;
        } else if lost {
            copy.state = CopyState::Suspect;
            // One that never turned good may be in no inventory.
            let kind = if copy.verified_at.is_some() { JobKind::Verify } else { JobKind::Update };
            copy.job = Some(Job::new(kind, JobClass::Repair, topology.now));
        } else if let Some((reason, job)) =
            weakness.filter(|_| copy.verified_at.is_some()).zip(copy.job.as_mut())
        {
            job.block(&format!("no other copy can be confirmed: {reason}"), topology.now);
            return false;
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::wire::{Failure, Fault};

    use super::*;
    use crate::fixture::*;

    fn kept(reason: &str) -> Option<EvictionVerdict> {
        Some(EvictionVerdict::Kept(reason.into()))
    }

    #[test]
    fn neither_the_last_good_copy_nor_a_locked_one_goes() {
        let mut only = holding(&[DISK1], &[TAPE]);
        assert_eq!(only.evict(DISK1, now(), &topology()), kept("no other site has a good copy"));
        let mut locked = holding(&[DISK1, TAPE], &[DISK1]);
        assert_eq!(locked.evict(DISK1, now(), &topology()), kept("rule 1 holds it there"));
        assert!(only.copies[0].is_good() && locked.copies[0].is_good());
        assert_eq!(only.evict(DISK2, now(), &topology()), None);
    }

    #[test]
    fn a_tape_survives_only_if_it_is_healthy_and_in_the_library() {
        let evict = |change: fn(&mut crate::Tape)| {
            let mut topology = topology();
            change(topology.tapes.get_mut(&TAPE1).unwrap());
            holding(&[DISK1, TAPE], &[]).evict(DISK1, now(), &topology)
        };
        assert_eq!(evict(|tape| tape.state = TapeState::Full), Some(EvictionVerdict::Dropping));
        assert_eq!(
            evict(|tape| tape.state = TapeState::Disabled),
            kept("no other copy can be confirmed: tape T1 is disabled")
        );
        assert_eq!(
            evict(|tape| tape.library = None),
            kept("no other copy can be confirmed: tape T1 is not in the library")
        );
    }

    #[test]
    fn a_disk_copy_survives_only_once_it_has_been_read_again() {
        for (intact, verdict) in [
            (true, Some(EvictionVerdict::Dropping)),
            (false, kept("no other site has a good copy")),
        ] {
            let mut holding = holding(&[DISK1, DISK2], &[]);
            assert_eq!(holding.evict(DISK1, now(), &topology()), Some(EvictionVerdict::Confirming));
            holding.verified(CopyId(2), intact, now().plus(Duration::from_millis(1)));
            assert_eq!(holding.evict(DISK1, now(), &topology()), verdict);
        }
    }

    #[test]
    fn two_copies_cannot_each_survive_the_other() {
        let mut holding = holding(&[DISK1, DISK2], &[]);
        holding.copies.iter_mut().for_each(|copy| copy.verified_at = Some(Time::never()));
        assert_eq!(holding.evict(DISK1, now(), &topology()), Some(EvictionVerdict::Dropping));
        assert_eq!(holding.evict(DISK2, now(), &topology()), kept("no other site has a good copy"));
    }

    #[test]
    fn a_deletion_waits_for_an_absent_survivor_and_is_called_off_for_a_lost_one() {
        let (mut holding, mut topology) = (holding(&[DISK1, TAPE], &[]), topology());
        holding.evict(DISK1, now(), &topology);
        assert!(
            holding.confirm_deletion(CopyId(1), &topology)
                && holding.copies[0].has_job(JobKind::Delete)
        );
        topology.tapes.get_mut(&TAPE1).unwrap().library = None;
        assert!(!holding.confirm_deletion(CopyId(1), &topology));
        holding.copies[1].state = CopyState::Bad;
        assert!(
            holding.confirm_deletion(CopyId(1), &topology)
                && holding.copies[0].has_job(JobKind::Verify)
        );
        assert_eq!(states(&holding), [CopyState::Suspect, CopyState::Bad]);
    }

    #[test]
    fn a_spared_copy_that_never_arrived_is_looked_for_without_the_inventory() {
        let mut holding = holding(&[DISK1], &[DISK2]);
        holding.copies[1].medium = Some(medium(DISK2));
        holding.unlock(|_| true, now());
        holding.copies[0].state = CopyState::Suspect;
        assert!(holding.confirm_deletion(CopyId(2), &topology()));
        assert!(holding.copies[1].has_job(JobKind::Update));
    }

    #[test]
    fn a_tape_copy_that_failed_its_recall_is_no_survivor_until_one_succeeds() {
        let mut holding = holding(&[DISK1, TAPE], &[]);
        let reader = crate::Reader {
            checks: true,
            class: JobClass::Realtime,
            site: Some(TAPE),
            avoid: &[],
            mismatched: &[],
            terms: terms(),
            keeps: false,
        };
        let download = holding.download(&reader, &topology());
        holding.hold(1.into(), &reader, &download, &topology());
        settle(&mut holding);
        holding.failed(
            &Failure { copy: CopyId(3), fault: Fault::Source, reason: String::new() },
            now(),
        );
        assert_eq!(
            holding.evict(DISK1, now(), &topology()),
            kept("no other copy can be confirmed: its last reading from tape T1 failed")
        );
        holding.copies[2].medium = Some(medium(DISK2));
        holding.stored(CopyId(3), medium(DISK2), now());
        assert_eq!(holding.evict(DISK1, now(), &topology()), Some(EvictionVerdict::Dropping));
    }

    #[test]
    fn removing_a_rule_cancels_only_what_no_other_lock_needs() {
        let mut holding = holding(&[DISK1], &[DISK1, DISK2, DISK2]);
        holding.unlock(|rule| rule.0 < 3, now());
        assert_eq!(states(&holding), [CopyState::Good, CopyState::Pending]);
        holding.unlock(|_| true, now());
        assert_eq!(states(&holding), [CopyState::Good]);
    }

    #[test]
    fn a_caller_cannot_stretch_freshness() {
        let now = crate::fixture::now();
        assert_eq!(now.since(survivor_horizon(Time::UNIX_EPOCH, now)), FRESH);
        assert_eq!(survivor_horizon(Time::never(), now), now);
    }
}
