//! Which copy a reader gets, and when one must be recalled first.

use tapestead_common::wire::JobClass;
use tapestead_common::{CopyId, SiteId, VolumeId};

use crate::routing::no_source;
use crate::{Copy, Holding, Topology};

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Download {
    Read(CopyId, VolumeId),
    Recalling,
    Unavailable(String),
}

impl Holding {
    /// Finds a copy on disk, or else starts a recall. With `site`, the bytes must be that site's.
    pub fn download(
        &mut self,
        site: Option<SiteId>,
        avoid: &[CopyId],
        topology: &Topology,
    ) -> Download {
        self.doubt(|copy| avoid.contains(&copy.id), topology.now);
        let at_site = |copy: &Copy| site.is_none_or(|site| site == copy.site);
        let origin = |copy: &Copy| copy.recalled_from.and_then(|id| self.copy(id));
        let wanted =
            || self.good().filter(|copy| at_site(copy) || origin(copy).is_some_and(at_site));
        let usable =
            || wanted().filter(|it| !avoid.contains(&it.id) && it.obstacle(topology).is_none());
        let on_disk = usable().find_map(|copy| Some((copy.id, copy.volume()?)));
        if let Some((copy, volume)) = on_disk {
            let wanted = self.copy_mut(copy).filter(|it| it.used_at != Some(Copy::UNWANTED));
            wanted.into_iter().for_each(|it| it.used_at = Some(topology.now));
            return Download::Read(copy, volume);
        }

        // Recalling again what has just been recalled and failed the reader would never end.
        let failed = || wanted().filter(|copy| avoid.contains(&copy.id));
        let recalls = |id| failed().filter(|copy| copy.recalled_from == Some(id)).count();
        let tapes: Vec<Copy> = usable().filter(|copy| recalls(copy.id) < 2).cloned().collect();
        let shun: Vec<SiteId> = failed().map(|copy| copy.site).collect();
        let mut reason = match site {
            _ if !shun.is_empty() => "no other copy can be read".to_owned(),
            Some(site) if wanted().next().is_none() => {
                format!("it has no good copy at site {}", topology.site_name(site))
            }
            _ => no_source(wanted(), topology),
        };
        for source in &tapes {
            match self.recall(source, JobClass::Realtime, &shun, topology) {
                Ok(()) => return Download::Recalling,
                Err(obstacle) => reason = obstacle,
            }
        }
        // The reader is told now, and the next one starts afresh.
        self.discard(
            |copy| copy.recalled_from.is_some() && !copy.is_good() && copy.job_obstacle().is_some(),
            topology.now,
        );
        Download::Unavailable(reason)
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::wire::Fault;

    use super::*;
    use crate::fixture::*;

    #[test]
    fn disk_copies_are_tried_in_turn_and_then_tape() {
        let mut holding = holding(&[TAPE, DISK1, DISK2], &[]);
        let mut download = |avoid: &[CopyId]| holding.download(None, avoid, &topology());
        assert_eq!(download(&[]), Download::Read(CopyId(2), VolumeId(1)));
        assert_eq!(download(&[CopyId(2)]), Download::Read(CopyId(3), VolumeId(2)));
        for _ in 0..2 {
            assert_eq!(download(&[CopyId(2), CopyId(3)]), Download::Recalling);
        }
        assert_eq!(holding.copies.len(), 4);
    }

    #[test]
    fn a_named_site_is_the_only_source() {
        let mut holding = holding(&[DISK1, TAPE], &[]);
        let refusal = Download::Unavailable("it has no good copy at site disk2".into());
        assert_eq!(holding.download(Some(DISK2), &[], &topology()), refusal);
        assert_eq!(holding.download(Some(TAPE), &[], &topology()), Download::Recalling);
        settle(&mut holding);
        holding.copies[2].medium = Some(medium(DISK2));
        holding.stored(CopyId(3), medium(DISK2), now());
        assert_eq!(
            holding.download(Some(TAPE), &[], &topology()),
            Download::Read(CopyId(3), VolumeId(2))
        );
    }

    #[test]
    fn a_copy_on_an_offline_disk_does_not_stand_in_for_a_recall() {
        let (mut holding, mut topology) = (holding(&[DISK1, TAPE], &[]), topology());
        topology.volumes[0].agent.seen_at = None;
        assert_eq!(holding.download(None, &[], &topology), Download::Recalling);
        assert_eq!(holding.copies[2].site, DISK2);
    }

    #[test]
    fn a_stuck_recall_ends_with_its_reason_and_the_next_reader_starts_afresh() {
        let mut holding = holding(&[TAPE], &[]);
        holding.download(None, &[], &topology());
        (0..3).for_each(|_| {
            holding.copies[1].job.as_mut().unwrap().fail(Fault::Failed, "read error", now())
        });
        assert_eq!(
            holding.download(None, &[], &topology()),
            Download::Unavailable("read error".into())
        );
        assert_eq!(holding.download(None, &[], &topology()), Download::Recalling);
    }
}
