//! Whether a file that a client announces is needed, known already, or refused.

use tapestead_common::limits::{FILE_BYTES, LINK_BYTES};
use tapestead_common::units::show_size;
use tapestead_common::wire::{JobClass, JobKind, NewFile};
use tapestead_common::{Digest, Kind, Name, Stat, Time};

use crate::{Copy, Job, Topology};

/// What a name stands for now.
#[derive(Debug, Clone)]
pub enum Current {
    Nothing,
    /// No file can have it, for this reason.
    Taken(String),
    /// `guard` says why it must not be replaced.
    File {
        stat: Stat,
        sha256: Digest,
        has_good_copy: bool,
        guard: Option<String>,
    },
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Admission {
    NewVersion,
    Stored,
    /// Only the content can tell.
    Compare,
    Refused(String),
    /// It was to replace another version than the name has.
    Changed,
    OverQuota(String),
}

pub fn admit(file: &NewFile, current: &Current, replace: bool) -> Admission {
    if let Some(reason) = flaw(&file.name, &file.stat) {
        return Admission::Refused(reason);
    }
    let (stat, sha256, has_good_copy, guard) = match current {
        Current::Nothing => return Admission::NewVersion,
        Current::Taken(reason) => return Admission::Refused(reason.clone()),
        Current::File { stat, sha256, has_good_copy, guard } => {
            (stat, sha256, *has_good_copy, guard)
        }
    };
    let same_content = match file.sha256 {
        _ if (file.stat.kind, file.stat.size) != (stat.kind, stat.size) => false,
        Some(offered) => offered == *sha256,
        None if file.stat.size == 0 || file.stat.mtime == stat.mtime => true,
        None if replace => false,
        None => return Admission::Compare,
    };
    match (same_content, replace) {
        (false, false) => Admission::Refused("other content has that name; use --replace".into()),
        (true, _) if has_good_copy && (!replace || file.stat == *stat) => Admission::Stored,
        // The same bytes again are a repair, which nothing forbids.
        (true, _) if !has_good_copy => Admission::NewVersion,
        _ => guard.clone().map_or(Admission::NewVersion, Admission::Refused),
    }
}

impl Copy {
    /// Has an agent pull the first copy of a version from a peer.
    pub fn import(&mut self, class: JobClass, now: Time) {
        self.job = Some(Job::new(JobKind::Transfer, class, now));
    }

    /// Whether an import that broke off can go on where it was.
    pub fn can_resume(&self, topology: &Topology) -> bool {
        self.is_live() && self.obstacle(topology).is_none()
    }
}

/// Why no version can be so.
pub fn flaw(name: &Name, stat: &Stat) -> Option<String> {
    let reason = match stat.kind {
        _ if stat.size > FILE_BYTES => {
            return Some(format!("it is larger than {}", show_size(FILE_BYTES)));
        }
        _ if stat.mode > Stat::MODE_BITS => "its mode has more than permission bits",
        Kind::Link if !(1..=LINK_BYTES).contains(&stat.size) => {
            "no link has a target of that length"
        }
        Kind::Folder if stat.size != 0 => "a folder has no bytes",
        kind if (kind == Kind::Folder) != name.as_str().ends_with('/') => {
            "a name ends in a slash if it is an empty folder's, and only then"
        }
        _ => return None,
    };
    Some(reason.to_owned())
}

#[cfg(test)]
mod tests {
    use tapestead_common::Time;

    use super::*;

    fn stat() -> Stat {
        Stat { kind: Kind::File, size: 3, mtime: Time::UNIX_EPOCH, mode: 0o644, hard_link: None }
    }

    fn offer(stat: Stat, content: Option<&[u8]>, replace: bool) -> Admission {
        let file = NewFile::new("lab:a".parse().unwrap(), stat, content.map(Digest::of));
        admit(
            &file,
            &Current::File {
                stat: self::stat(),
                sha256: Digest::of(b"old"),
                has_good_copy: true,
                guard: None,
            },
            replace,
        )
    }

    #[test]
    fn a_touched_file_is_compared_and_other_content_needs_replace() {
        let touched = || Stat { mtime: Time::from_millis(1), ..stat() };
        assert_eq!(offer(stat(), None, false), Admission::Stored);
        assert_eq!(offer(stat(), None, true), Admission::Stored);
        assert_eq!(offer(touched(), None, false), Admission::Compare);
        assert_eq!(offer(touched(), Some(b"old"), false), Admission::Stored);
        assert_eq!(offer(touched(), Some(b"old"), true), Admission::NewVersion);
        assert!(matches!(offer(stat(), Some(b"new"), false), Admission::Refused(_)));
        assert!(matches!(offer(Stat { size: 4, ..stat() }, None, false), Admission::Refused(_)));
        assert_eq!(offer(stat(), Some(b"new"), true), Admission::NewVersion);
    }

    #[test]
    fn a_file_with_no_good_copy_is_not_called_stored() {
        let file = NewFile::new("lab:a".parse().unwrap(), stat(), None);
        let current = Current::File {
            stat: stat(),
            sha256: Digest::of(b"old"),
            has_good_copy: false,
            guard: Some("locked".into()),
        };
        assert_eq!(admit(&file, &current, false), Admission::NewVersion);
    }

    #[test]
    fn an_impossible_stat_is_refused() {
        for stat in [
            Stat { size: u64::MAX, ..stat() },
            Stat { mode: 0o100_644, ..stat() },
            Stat { kind: Kind::Link, size: 0, ..stat() },
            Stat { kind: Kind::Folder, size: 0, ..stat() },
        ] {
            assert!(matches!(offer(stat, None, true), Admission::Refused(_)));
        }
    }
}
