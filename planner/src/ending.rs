//! The end of a version: expiry, and leaving the trash for good.

use std::time::Duration;

use tapestead_common::{Name, ParseError, Scope, Time, VersionId};

use crate::{Holding, Life};

const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60 * 60);

/// When to look again at what has been held up since `due`. The pauses double.
pub fn look_again(due: Time, now: Time) -> Time {
    now.plus(now.since(due).clamp(SHORTEST_PAUSE, LONGEST_PAUSE))
}

/// What a file is called in an archive scope. If that name is in use, `version` sets it apart.
pub fn archive_name(
    archive: &Scope,
    name: &Name,
    version: Option<VersionId>,
) -> Result<Name, ParseError> {
    let folder = version.map(|version| format!("~{version}")).unwrap_or_default();
    format!("{archive}:{}{folder}/{}", name.scope(), name.in_scope()).parse()
}

impl Holding {
    /// Why the older versions of this one's name must stay.
    pub fn needs_predecessors(&self) -> Option<String> {
        let reason = match self.good().next() {
            Some(_) => self.unmet_rule()?,
            None => "it has no good copy".to_owned(),
        };
        Some(format!("the version that replaced it is not yet safe: {reason}"))
    }

    /// Ends a version that is in the trash. All its copies go.
    pub fn purge(&mut self, now: Time) {
        if self.life == Life::Trash {
            self.life = Life::Purged;
            self.unlock(|_| true, now);
            self.discard(|_| true, now);
        }
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::CopyId;
    use tapestead_common::wire::{CopyState, JobKind};

    use super::*;
    use crate::fixture::*;

    #[test]
    fn only_a_version_in_the_trash_is_purged_and_then_its_last_copy_goes_too() {
        let mut holding = holding(&[DISK1, TAPE], &[DISK1, DISK2]);
        holding.purge(now());
        assert_eq!(holding.locks.len(), 2);
        holding.life = Life::Trash;
        holding.purge(now());
        settle(&mut holding);
        assert_eq!(states(&holding), [CopyState::Deleting]);
        assert!(holding.route(CopyId(1), &topology()).unwrap().has_job(JobKind::Delete));
    }

    #[test]
    fn a_successor_is_safe_with_a_good_copy_and_every_lock_ok() {
        assert_eq!(holding(&[DISK1], &[DISK1]).needs_predecessors(), None);
        assert!(holding(&[DISK1], &[DISK2]).needs_predecessors().is_some());
        assert!(holding(&[], &[]).needs_predecessors().is_some());
    }

    #[test]
    fn a_version_in_the_trash_that_cannot_be_made_again_holds_no_rule_up() {
        let mut holding = holding(&[], &[DISK1]);
        holding.life = Life::Trash;
        settle(&mut holding);
        assert!(holding.locks.is_empty() && holding.copies.is_empty());
    }
}
