//! Which copy a reader gets, and when one must be recalled first.

use tapestead_common::wire::{CopyState, JobClass, Purpose};
use tapestead_common::{CopyId, RuleId, SiteId, VolumeId};

use crate::routing::no_source;
use crate::{Copy, Holding, Lock, Merit, Terms, Topology};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Download {
    Read(CopyId, VolumeId),
    /// It is on its way to that site.
    Recalling(SiteId),
    Unavailable(String),
}

#[derive(Debug, Clone)]
pub struct Reader<'a> {
    /// The bytes must be this site's.
    pub site: Option<SiteId>,
    /// Copies that have failed it.
    pub avoid: &'a [CopyId],
    /// Those that have just given it wrong bytes, or none.
    pub mismatched: &'a [CopyId],
    /// Whether it checks what it reads against the digest.
    pub checks: bool,
    /// Those of its rule.
    pub terms: Terms,
    /// Whether its rule holds a file even once that can be read.
    pub keeps: bool,
    /// Of a recall.
    pub class: JobClass,
}

impl Holding {
    /// Finds a copy on disk, or else plans a recall, which lasts only if [`Self::hold`] follows.
    pub fn download(&mut self, reader: &Reader<'_>, topology: &Topology) -> Download {
        let Reader { site, avoid, .. } = *reader;
        let wrong = self.copies.iter().map(|it| it.id).filter(|id| reader.mismatched.contains(id));
        Vec::from_iter(wrong).into_iter().for_each(|id| self.suspect(id, topology.now));
        let at_site = |copy: &Copy| site.is_none_or(|site| site == copy.site);
        let comes_from_site =
            |copy: &Copy| copy.recalled_from.and_then(|id| self.copy(id)).is_some_and(at_site);
        // For a reader that checks the digest, a suspect copy is better than none.
        let suspects = || {
            self.copies.iter().filter(|it| {
                reader.checks && it.state == CopyState::Suspect && it.volume().is_some()
            })
        };
        let wanted =
            || self.good().chain(suspects()).filter(|it| at_site(it) || comes_from_site(it));
        let usable =
            || wanted().filter(|it| !avoid.contains(&it.id) && it.obstacle(topology).is_none());
        let on_disk = usable().find_map(|copy| Some((copy.id, copy.volume()?)));
        if let Some((copy, volume)) = on_disk {
            let wanted = self.copy_mut(copy).filter(|it| it.used_at != Some(Copy::UNWANTED));
            wanted.into_iter().for_each(|it| it.used_at = Some(topology.now));
            return Download::Read(copy, volume);
        }

        // Recalling again what has just been recalled and failed the reader would never end.
        let failed = || self.copies.iter().filter(|copy| avoid.contains(&copy.id));
        let recalls = |id| failed().filter(|copy| copy.recalled_from == Some(id)).count();
        let shun: Vec<SiteId> = failed().map(|copy| copy.site).collect();
        let Some(source) = usable().find(|copy| recalls(copy.id) < 2) else {
            return Download::Unavailable(match site {
                _ if !shun.is_empty() => "no other copy can be read".to_owned(),
                Some(site) if wanted().next().is_none() => {
                    format!("it has no good copy at site {}", topology.site_name(site))
                }
                _ => no_source(wanted(), topology),
            });
        };
        let Terms { account, activity, .. } = &reader.terms;
        if topology.policies.resolve(Purpose::Read, *account, activity.as_deref()).is_none() {
            let reason = "it is on tape, and no mount rule matches the account or the activity; see `tapestead mount-rule ls`";
            return Download::Unavailable(reason.into());
        }
        let earlier =
            self.recalls().find(|it| comes_from_site(it) && it.obstacle(topology).is_none());
        match earlier.map(|copy| (copy.id, copy.site, copy.job_obstacle())) {
            Some((_, site, None)) => Download::Recalling(site),
            // This reader is told now, and any other starts afresh.
            Some((id, _, Some(reason))) => {
                self.copy_mut(id)
                    .and_then(|copy| copy.job.as_mut())
                    .into_iter()
                    .for_each(|job| job.revive());
                Download::Unavailable(reason)
            }
            None => match self.recall(source, reader.class, &shun, topology) {
                Ok(copy) => {
                    let site = copy.site;
                    self.copies.push(copy);
                    Download::Recalling(site)
                }
                Err(reason) => Download::Unavailable(reason),
            },
        }
    }

    /// The site at which a reader's rule is to have a lock.
    fn hold_at(&self, reader: &Reader<'_>, download: &Download) -> Option<SiteId> {
        match *download {
            Download::Recalling(site) => Some(site),
            Download::Read(copy, _) if reader.keeps => self.copy(copy).map(|copy| copy.site),
            _ => None,
        }
    }

    /// Whether a reader that has no rule yet needs one. It may ride on the recall of another like it.
    pub fn needs_rule(&self, reader: &Reader<'_>, download: &Download) -> bool {
        let is_held =
            |site| self.locks.iter().any(|lock| lock.site == site && lock.terms == reader.terms);
        self.hold_at(reader, download).is_some_and(|site| reader.keeps || !is_held(site))
    }

    /// Gives a reader's rule the lock that follows from its download, and no other.
    pub fn hold(
        &mut self,
        rule: RuleId,
        reader: &Reader<'_>,
        download: &Download,
        topology: &Topology,
    ) {
        let site = self.hold_at(reader, download);
        self.release(|lock| lock.rule == rule && Some(lock.site) != site, topology.now);
        if let Some(site) = site.filter(|&site| self.lock_of(rule, site).is_none()) {
            self.locks.push(Lock::new(rule, site, Merit::Needed, reader.terms.clone()));
        }
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::tape::Place;
    use tapestead_common::wire::{Failure, Fault};

    use super::*;
    use crate::Medium;
    use crate::fixture::*;

    fn reader(site: Option<SiteId>, avoid: &[CopyId]) -> Reader<'_> {
        Reader {
            class: JobClass::Realtime,
            site,
            avoid,
            mismatched: avoid,
            checks: true,
            terms: Terms { recall: true, ..terms() },
            keeps: false,
        }
    }

    /// As the catalogue does it.
    fn ask(holding: &mut Holding, reader: &Reader<'_>, topology: &Topology) -> Download {
        let download = holding.download(reader, topology);
        holding.hold(RuleId(9), reader, &download, topology);
        settle_in(holding, topology);
        download
    }

    #[test]
    fn disk_copies_are_tried_in_turn_and_then_tape() {
        let mut holding = holding(&[TAPE, DISK1, DISK2], &[]);
        let mut download = |avoid: &[CopyId]| ask(&mut holding, &reader(None, avoid), &topology());
        assert_eq!(download(&[]), Download::Read(CopyId(2), VolumeId(1)));
        assert_eq!(download(&[CopyId(2)]), Download::Read(CopyId(3), VolumeId(2)));
        for _ in 0..2 {
            assert_eq!(download(&[CopyId(2), CopyId(3)]), Download::Recalling(DISK1));
        }
        assert_eq!(holding.copies.len(), 4);
    }

    #[test]
    fn a_suspect_copy_is_only_for_a_reader_that_checks_the_digest() {
        let (mut holding, topology) = (holding(&[DISK1], &[]), &topology());
        holding.suspect(CopyId(1), now());
        assert!(matches!(holding.download(&reader(None, &[]), topology), Download::Read(..)));
        let blind = Reader { checks: false, ..reader(None, &[]) };
        assert!(matches!(holding.download(&blind, topology), Download::Unavailable(_)));
    }

    #[test]
    fn a_named_site_is_the_only_source_and_the_rule_holds_the_copy_until_it_is_offered() {
        let (mut holding, topology) = (holding(&[DISK1, TAPE], &[]), &topology());
        let refusal = Download::Unavailable("it has no good copy at site disk2".into());
        assert_eq!(ask(&mut holding, &reader(Some(DISK2), &[]), topology), refusal);
        assert_eq!(
            ask(&mut holding, &reader(Some(TAPE), &[]), topology),
            Download::Recalling(DISK2)
        );
        holding.copies[2].medium = Some(medium(DISK2));
        holding.stored(CopyId(3), medium(DISK2), now());
        assert!(holding.lock_at(DISK2).is_some());
        assert_eq!(
            ask(&mut holding, &reader(Some(TAPE), &[]), topology),
            Download::Read(CopyId(3), VolumeId(2))
        );
        assert_eq!(holding.locks, []);
    }

    #[test]
    fn a_copy_on_an_offline_disk_does_not_stand_in_for_a_recall() {
        let (mut holding, mut topology) = (holding(&[DISK1, TAPE], &[]), topology());
        topology.volumes[0].agent.seen_at = None;
        assert_eq!(ask(&mut holding, &reader(None, &[]), &topology), Download::Recalling(DISK2));
    }

    #[test]
    fn each_copy_is_tried_twice_and_then_the_reader_is_told_and_the_next_starts_afresh() {
        let (mut holding, topology) = (holding(&[TAPE, TAPE], &[]), &topology());
        holding.copies[1].medium = Some(Medium::Tape(TAPE2, Place { bundle: START, offset: 0 }));
        let mut tapes = Vec::new();
        while ask(&mut holding, &reader(None, &[]), topology) == Download::Recalling(DISK1) {
            let job = holding.copies[2].job.as_mut().unwrap();
            job.not_before = None;
            settle(&mut holding);
            tapes.push(holding.copies[2].job.as_ref().unwrap().tape.unwrap().0);
            holding.failed(
                &Failure { copy: CopyId(3), fault: Fault::Source, reason: "read error".into() },
                now(),
            );
        }
        assert_eq!((tapes, holding.copies.len()), (vec![TAPE1, TAPE1, TAPE2, TAPE2], 2));
        assert_eq!(ask(&mut holding, &reader(None, &[]), topology), Download::Recalling(DISK1));
    }

    #[test]
    fn a_reader_whom_no_mount_rule_matches_is_refused() {
        let (mut holding, mut topology) = (holding(&[TAPE], &[]), topology());
        topology.policies.matchers.clear();
        let Download::Unavailable(reason) = ask(&mut holding, &reader(None, &[]), &topology) else {
            panic!()
        };
        assert!(reason.contains("no mount rule") && holding.copies.len() == 1);
    }
}
