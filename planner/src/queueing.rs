//! Which of a version's jobs wait for a drive, in which queue, and under which mount policy.
//!
//! A mount costs minutes, so no job is left in a queue when it is known that its drive would find
//! nothing to do.

use tapestead_common::PolicyId;
use tapestead_common::wire::{CopyState, JobKind, Purpose, Work};

use crate::schedule::is_for_users;
use crate::{BACKGROUND, Copy, Holding, Line, Topology};

impl Holding {
    pub(crate) fn queue_for_drives(&mut self, topology: &Topology) {
        self.tidy_repack(topology);
        self.discard_unneeded(topology);
        // Routing may add a copy, which is then queued too.
        let mut index = 0;
        while index < self.copies.len() {
            if self.needs_another_route(&self.copies[index], topology) {
                self.route_at(index, topology);
            }
            let line = self.line_of(&self.copies[index], topology);
            if let Some(job) = &mut self.copies[index].job {
                match line {
                    Ok(line) => job.line = line,
                    Err(reason) if job.is_ready() => job.block(reason, topology.now),
                    Err(_) => {}
                }
            }
            index += 1;
        }
    }

    /// Drops the plans for tape copies that no lock lacks, and then for the recalls that nobody
    /// waits for.
    fn discard_unneeded(&mut self, topology: &Topology) {
        let is_pending = |copy: &Copy| copy.state == CopyState::Pending;
        let is_needed_on_tape = |copy: &Copy| {
            let is_made = self.at(copy.site).any(|it| it.is_good() && it.pool == copy.pool);
            copy.repack_of.is_some() || (!is_made && self.locks.iter().any(|lock| lock.wants(copy)))
        };
        let for_tape =
            || self.copies.iter().filter(|it| is_pending(it) && topology.is_tape_site(it.site));
        let feeds_a_drive = for_tape().any(is_needed_on_tape);
        let is_idle_recall = |copy: &&Copy| {
            let feeds = feeds_a_drive && copy.obstacle(topology).is_none();
            is_pending(copy)
                && copy.recalled_from.is_some()
                && !feeds
                && self.lock_at(copy.site).is_none()
        };
        let unneeded = for_tape()
            .filter(|it| !is_needed_on_tape(it))
            .chain(self.copies.iter().filter(is_idle_recall));
        let unneeded: Vec<Copy> = unneeded.cloned().collect();
        self.discard(|copy| unneeded.contains(copy), topology.now);
    }

    fn needs_another_route(&self, copy: &Copy, topology: &Topology) -> bool {
        let on_disk = |it: &Copy| {
            it.volume().is_some()
                && it.obstacle(topology).is_none()
                && self.may_make(copy, it, topology)
        };
        copy.job.as_ref().filter(|job| job.is_ready()).is_some_and(|job| match job.kind {
            JobKind::Archive => !self.good().any(on_disk),
            // The next try may be from another tape.
            JobKind::Recall => job.attempts > 0 || job.error.is_some(),
            _ => false,
        })
    }

    fn line_of(
        &self,
        copy: &Copy,
        topology: &Topology,
    ) -> Result<Option<(Line, PolicyId)>, &'static str> {
        let Some(job) = &copy.job else { return Ok(None) };
        let own = || self.locks.iter().filter(|lock| lock.wants(copy));
        let for_repack = copy.repack_of.is_some()
            && own().all(|lock| self.lock_state(lock) == crate::LockState::Ok);
        let line = match (job.kind, copy.pool, job.tape) {
            (JobKind::Archive, Some(pool), _) if for_repack => {
                Line::Pool(Work::RepackArchive, pool)
            }
            (JobKind::Archive, Some(pool), _) => Line::Pool(Work::Archive, pool),
            (JobKind::Recall, _, Some((tape, _))) if for_repack => {
                Line::Tape(Work::RepackRetrieve, tape)
            }
            (JobKind::Recall, _, Some((tape, _))) => Line::Tape(Work::Retrieve, tape),
            (JobKind::Verify, _, Some((tape, _))) => Line::Tape(Work::Verify, tape),
            _ => return Ok(None),
        };
        if !is_for_users(line.work()) {
            return Ok(Some((line, BACKGROUND)));
        }
        // A recall that only feeds a drive is asked for by those who want the file on tape.
        let (purpose, has_own) = (line.work().purpose(), own().next().is_some());
        let askers = self
            .locks
            .iter()
            .filter(|lock| if has_own { lock.wants(copy) } else { !lock.pools.is_empty() });
        // Nobody asks for the recall that mends damaged cache.
        let unasked = askers.clone().next().is_none().then_some(BACKGROUND);
        let policies = askers.filter_map(|it| {
            topology.policies.resolve(purpose, it.terms.account, it.terms.activity.as_deref())
        });
        let policy = policies.max_by_key(|&policy| topology.policies.rank(policy, purpose));
        // A job that has been queued keeps its policy when its mount rule goes.
        match policy.or(job.line.map(|(_, policy)| policy)).or(unasked) {
            Some(policy) => Ok(Some((line, policy))),
            None if purpose == Purpose::Write => {
                Err("no mount rule lets its account write to tape; see `tapestead mount-rule ls`")
            }
            None => {
                Err("no mount rule lets its account read from tape; see `tapestead mount-rule ls`")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::{AccountId, CopyId};

    use super::*;
    use crate::fixture::*;
    use crate::{LockState, Matcher};

    fn lines(holding: &Holding) -> Vec<Line> {
        let ready =
            holding.copies.iter().filter_map(|copy| copy.job.as_ref()).filter(|job| job.is_ready());
        ready.filter_map(|job| Some(job.line?.0)).collect()
    }

    #[test]
    fn a_class_of_two_copies_queues_for_two_pools_and_is_met_by_both_alone() {
        let mut holding = holding(&[DISK1], &[TAPE]);
        holding.locks[0].terms.storage_class = Some("double".parse().unwrap());
        settle(&mut holding);
        assert_eq!(lines(&holding), [POOL, OTHER_POOL].map(|pool| Line::Pool(Work::Archive, pool)));
        for (copy, state) in [(2, LockState::Replicating), (3, LockState::Ok)] {
            holding.stored(CopyId(copy), medium(TAPE), now());
            settle(&mut holding);
            assert_eq!(lock_states(&holding), [state]);
        }
    }

    #[test]
    fn a_pool_that_is_no_longer_on_the_route_loses_its_job() {
        let mut holding = holding(&[DISK1], &[TAPE]);
        let mut topology = topology();
        topology.classes[0].pools = vec![OTHER_POOL];
        settle_in(&mut holding, &topology);
        assert_eq!(lines(&holding), [Line::Pool(Work::Archive, OTHER_POOL)]);
    }

    #[test]
    fn a_write_is_not_queued_before_its_file_is_on_disk() {
        let mut holding = holding(&[TAPE], &[TAPE]);
        holding.locks[0].terms.storage_class = Some("double".parse().unwrap());
        settle(&mut holding);
        assert_eq!(lines(&holding), [Line::Tape(Work::Retrieve, TAPE1)]);

        holding.copies[2].medium = Some(medium(DISK1));
        holding.stored(CopyId(3), medium(DISK1), now());
        settle(&mut holding);
        assert_eq!(lines(&holding), [Line::Pool(Work::Archive, OTHER_POOL)]);
    }

    #[test]
    fn damaged_cache_is_mended_from_tape_though_no_lock_asks_for_it() {
        let mut holding = holding(&[DISK1, TAPE], &[]);
        holding.copies[0].state = CopyState::Bad;
        settle(&mut holding);
        holding.route(CopyId(3), &topology());
        settle(&mut holding);
        assert_eq!(lines(&holding), [Line::Tape(Work::Retrieve, TAPE1)]);
    }

    #[test]
    fn a_job_has_the_most_urgent_policy_among_its_locks_and_is_stuck_with_none() {
        let (mut holding, mut topology) = (holding(&[DISK1], &[TAPE, TAPE]), topology());
        holding.locks[1].terms.account = AccountId(2);
        topology.policies.policies.insert(PolicyId(7), policy((7, 0), (0, 0)));
        topology.policies.matchers.push(Matcher::new(PolicyId(7), Some(AccountId(2)), false, None));
        settle_in(&mut holding, &topology);
        assert_eq!(holding.copies[1].job.as_ref().unwrap().line.unwrap().1, PolicyId(7));

        holding.copies.pop();
        topology.policies.matchers.clear();
        settle_in(&mut holding, &topology);
        assert!(holding.copies[1].job_obstacle().unwrap().starts_with("no mount rule"));
    }
}
