//! The batches of a mount that writes, from when they are written until the coordinator knows of them.

use std::collections::VecDeque;

use tapestead_common::CopyId;
use tapestead_common::session::HeldLease;
use tapestead_common::tape::Place;
use tapestead_common::wire::{Bundle, Failure, Member, MountReport};

use super::{Mount, Result};

pub(super) struct Batch<'a> {
    pub lease: HeldLease<'a>,
    pub written: Vec<(CopyId, Place)>,
    pub failed: Vec<Failure>,
}

#[derive(Default)]
pub(super) struct Batches<'a> {
    pub unflushed: Vec<Batch<'a>>,
    /// Oldest first.
    unsent: VecDeque<(Option<HeldLease<'a>>, MountReport)>,
}

impl Batches<'_> {
    /// Gives each unflushed batch a report like `pattern`, of the files that its flush has covered.
    pub(super) fn close(&mut self, pattern: MountReport) {
        if self.unflushed.is_empty() {
            return self.unsent.push_back((None, pattern));
        }
        for Batch { lease, mut written, failed } in self.unflushed.drain(..) {
            written.retain(|(_, place)| {
                pattern.flushed.is_some_and(|flushed| place.bundle.file < flushed.end.file)
            });
            let bundle = |same: &[(CopyId, Place)]| Bundle {
                start: same[0].1.bundle,
                members: same
                    .iter()
                    .map(|&(copy, place)| Member { copy, offset: place.offset })
                    .collect(),
            };
            let bundles = written.chunk_by(|a, b| a.1.bundle == b.1.bundle).map(bundle).collect();
            let report = MountReport { lease: Some(lease.id), bundles, failed, ..pattern.clone() };
            self.unsent.push_back((Some(lease), report));
        }
    }

    pub(super) fn send(&mut self, most: usize, mount: Mount<'_>) -> Result<()> {
        std::iter::from_fn(|| self.unsent.pop_front())
            .take(most)
            .try_for_each(|(_lease, report)| mount.report(&report))
    }
}
