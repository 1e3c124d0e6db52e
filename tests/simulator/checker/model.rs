//! What users have been promised, from their own requests and replies alone.

use std::time::Duration;

use tapestead_common::{Digest, Time};

use super::{Promise, broken};

pub(crate) const TRASH: Duration = Duration::from_secs(600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    /// It must never arrive: it was not announced, or its name has changed since.
    Abandoned,
    /// It may arrive at any time, even if its sender has seen the upload fail.
    Announced,
    Current,
    /// It must be kept until then.
    InTrash(Time),
    MayGo,
    Purged,
}

/// One content of a name. No two have the same bytes, and a later one has a higher serial.
#[derive(Debug, Clone)]
pub(crate) struct Content {
    pub serial: usize,
    pub name: String,
    pub bytes: Vec<u8>,
    pub sha256: Digest,
    pub(super) fate: Fate,
    /// The archive has dropped its sound copies for a fresh one that had rotted unseen.
    pub(super) is_forfeit: bool,
}

#[derive(Default)]
pub(crate) struct Model(pub(super) Vec<Content>);

impl Model {
    /// With `again`, the content that is on its way to that name, if there is one.
    pub(crate) fn draft(&mut self, name: &str, size: usize, again: bool) -> Content {
        if let Some(earlier) = self.of(name).find(|it| again && it.fate == Fate::Announced) {
            return earlier.clone();
        }
        let serial = self.0.len();
        let bytes = format!("{serial} is {name}.").bytes().cycle().take(size).collect::<Vec<_>>();
        let (name, sha256, fate) = (name.to_owned(), Digest::of(&bytes), Fate::Abandoned);
        self.0.push(Content { serial, name, bytes, sha256, fate, is_forfeit: false });
        self.0[serial].clone()
    }

    fn of(&mut self, name: &str) -> impl Iterator<Item = &mut Content> {
        self.0.iter_mut().filter(move |it| it.name == name)
    }

    fn turn(&mut self, name: &str, from: Fate, to: Fate) {
        self.of(name).filter(|it| it.fate == from).for_each(|it| it.fate = to);
    }

    pub(crate) fn announced(&mut self, serial: usize) {
        self.turn(&self.0[serial].name.clone(), Fate::Announced, Fate::Abandoned);
        self.0[serial].fate = Fate::Announced;
    }

    /// The catalogue has been looked at since the agent told it.
    pub(crate) fn acknowledged(&self, serial: usize) {
        if matches!(self.0[serial].fate, Fate::Announced | Fate::Abandoned) {
            broken(Promise::NothingLost, format!("content {serial} is acknowledged, and no file"));
        }
    }

    pub(crate) fn removed(&mut self, name: &str, now: Time) {
        self.turn(name, Fate::Announced, Fate::Abandoned);
        self.turn(name, Fate::Current, Fate::InTrash(now.plus(TRASH)));
    }

    pub(super) fn make_current(&mut self, serial: usize, now: Time) {
        self.removed(&self.0[serial].name.clone(), now);
        self.0[serial].fate = Fate::Current;
    }

    pub(crate) fn may_purge(&mut self, name: &str) {
        let in_trash = self.of(name).filter(|it| matches!(it.fate, Fate::InTrash(_)));
        in_trash.for_each(|it| it.fate = Fate::MayGo);
    }

    /// Holds what the catalogue has of each content against its fate: `Some(true)` if its name
    /// stands for it, and `Some(false)` if it is in the trash.
    pub(super) fn compare(&mut self, found: &[Option<bool>], now: Time) {
        for (serial, found) in found.iter().enumerate() {
            if *found == Some(true) && self.0[serial].fate == Fate::Announced {
                self.make_current(serial, now);
            }
        }
        for (Content { serial, name, fate, .. }, found) in self.0.iter_mut().zip(found) {
            let promise = match (*fate, found) {
                (Fate::Current, Some(true))
                | (Fate::InTrash(_) | Fate::MayGo, Some(false))
                | (Fate::Abandoned | Fate::Announced | Fate::Purged, None) => continue,
                (Fate::InTrash(until), None) if now < until => Promise::NothingLost,
                (Fate::InTrash(_) | Fate::MayGo, None) => {
                    *fate = Fate::Purged;
                    continue;
                }
                (Fate::Current, _) => Promise::NothingLost,
                _ => Promise::NothingComesBack,
            };
            broken(promise, format!("content {serial} of {name} is {fate:?}; current: {found:?}"));
        }
    }
}
