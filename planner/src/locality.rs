//! Whether a version can be read without a recall, and when it leaves disk for tape.

use tapestead_common::wire::{CopyState, Locality, Reach};
use tapestead_common::{RuleId, SiteId};

use crate::{Copy, Holding, LockState, Topology};

impl Holding {
    pub fn locality(&self, topology: &Topology) -> Locality {
        // As for a download, a suspect copy on disk is better than none.
        let is_readable = |copy: &&Copy| matches!(copy.state, CopyState::Good | CopyState::Suspect);
        let on_disk = || self.copies.iter().filter(is_readable).filter(|it| it.volume().is_some());
        let reach = |copy: &Copy| match copy.obstacle(topology) {
            Some(_) => Reach::Offline,
            None => Reach::Online,
        };
        let on_tape = self.copies.iter().filter(is_readable).filter(|it| it.on_tape().is_some());
        let tape = on_tape.map(|it| if it.is_good() { reach(it) } else { Reach::Offline }).max();
        let is_kept =
            |site: SiteId| self.locks.iter().any(|it| it.site == site && !it.terms.recall);
        Locality {
            disk: on_disk().map(reach).max().unwrap_or(Reach::None),
            tape: tape.unwrap_or(Reach::None),
            cold: tape.is_some()
                && on_disk().all(|it| it.recalled_from.is_some() && !is_kept(it.site)),
        }
    }

    /// Has some copies on disk go at once, unless a lock holds them. Each still needs a survivor.
    pub(crate) fn offload(&mut self, which: impl Fn(&Copy) -> bool) {
        let locked = Vec::from_iter(self.locks.iter().map(|lock| lock.site));
        let cache = |it: &&mut Copy| it.volume().is_some() && !locked.contains(&it.site);
        for copy in self.copies.iter_mut().filter(cache).filter(|it| which(it)) {
            copy.used_at = copy.used_at.map(|_| Copy::UNWANTED);
        }
    }

    /// A reader is done with it. Only one who may write has a say in copies that nobody recalled.
    pub fn leave_disk(&mut self, may_write: bool) {
        if self.good().any(|copy| copy.on_tape().is_some()) {
            self.offload(|copy| may_write || copy.recalled_from.is_some());
        }
    }

    /// The rules that offload, and have all that they ask for.
    pub(crate) fn offloading_rules(&self) -> Vec<RuleId> {
        let is_met = |rule: &RuleId| {
            self.shortfalls.iter().all(|it| it.0 != *rule)
                && self.locks.iter().all(|it| it.rule != *rule || it.state == LockState::Ok)
        };
        self.locks.iter().filter(|it| it.terms.offload).map(|it| it.rule).filter(is_met).collect()
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::CopyId;

    use super::*;
    use crate::fixture::*;

    fn unwanted(holding: &Holding) -> Vec<SiteId> {
        let copies = holding.copies.iter().filter(|it| it.used_at == Some(Copy::UNWANTED));
        copies.map(|it| it.site).collect()
    }

    #[test]
    fn a_file_is_cold_while_all_that_it_has_on_disk_was_recalled_and_no_rule_keeps_it() {
        let of = |holding: &Holding| {
            let Locality { disk, tape, cold } = holding.locality(&topology());
            format!("{disk} {tape} {cold}")
        };
        assert_eq!(of(&holding(&[], &[])), "none none false");
        assert_eq!(of(&holding(&[DISK1], &[])), "online none false");
        assert_eq!(of(&holding(&[TAPE], &[])), "none online true");
        assert_eq!(of(&holding(&[TAPE, DISK1], &[])), "online online false");
        for (locks, expected) in
            [(&[][..], "online online true"), (&[DISK1], "online online false")]
        {
            let mut recalled = holding(&[TAPE, DISK1], locks);
            recalled.copies[1].recalled_from = Some(CopyId(1));
            assert_eq!(of(&recalled), expected);
        }
        let mut away = topology();
        away.volumes[0].agent.seen_at = None;
        assert_eq!(holding(&[TAPE, DISK1], &[]).locality(&away).disk, Reach::Offline);
    }

    #[test]
    fn a_rule_offloads_once_when_it_is_met_and_spares_what_another_holds() {
        let mut holding = holding(&[DISK1, DISK2], &[DISK2, TAPE]);
        holding.locks[1].rule = RuleId(7);
        holding.locks[1].terms.offload = true;
        settle(&mut holding);
        assert_eq!(unwanted(&holding), []);
        let copy = holding.copies[2].id;
        holding.stored(copy, medium(TAPE), now());
        settle(&mut holding);
        assert_eq!(unwanted(&holding), [DISK1]);
        holding.copies[0].used_at = Some(now());
        settle(&mut holding);
        assert_eq!(unwanted(&holding), []);
    }

    #[test]
    fn only_what_is_on_tape_leaves_disk_and_for_a_reader_only_what_was_recalled() {
        let left = |sites: &[SiteId], may_write| {
            let mut holding = holding(sites, &[]);
            holding.copies[0].recalled_from = Some(CopyId(3));
            holding.leave_disk(may_write);
            unwanted(&holding)
        };
        assert_eq!(left(&[DISK1, DISK2], true), []);
        assert_eq!(left(&[DISK1, DISK2, TAPE], false), [DISK1]);
        assert_eq!(left(&[DISK1, DISK2, TAPE], true), [DISK1, DISK2]);
    }
}
