//! Holds three things against each other after every change: what users were promised, what the
//! catalogue says, and the bytes. It asks the planner nothing.

mod media;
mod model;
mod rows;
mod totals;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use media::Media;
pub(crate) use model::TRASH;
use model::{Content, Fate, Model};
pub(crate) use rows::Tables;
use rows::{Copy, Rows};
use tapestead_common::wire::CopyState::{Bad, Deleting, Good, Pending, Suspect};
use tapestead_common::{Time, VersionId};

/// A copy on disk is a survivor for so long after it was read.
const FRESH: Duration = Duration::from_secs(10 * 60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Promise {
    NothingLost,
    NothingComesBack,
    GoodIsDurable,
    GoodIsVerified,
    ASurvivorStays,
    LocksHold,
    AbsenceIsNoEvidence,
    BlameNeedsProof,
    ExactTotals,
    Recovers,
    /// Nothing panics, and no request fails within the coordinator.
    Works,
}

#[derive(Debug)]
pub(crate) struct Broken {
    pub promise: Promise,
    pub how: String,
}

/// Ends the history.
pub(crate) fn broken(promise: Promise, how: impl ToString) -> ! {
    std::panic::resume_unwind(Box::new(Broken { promise, how: how.to_string() }))
}

pub(crate) struct Checker {
    pub model: Model,
    tables: Arc<Tables>,
    media: Media,
    rows: Rows,
    /// What has been looked at and has yet to be judged: the rows before, and the sites whose bytes changed.
    unjudged: (Option<Rows>, Vec<usize>),
    now: Time,
    /// Each copy that has been made to rot, and the job that it had then.
    rotten: BTreeMap<i64, Option<i64>>,
    /// The copies that have been told to go. They may be gone whatever their state.
    doomed: BTreeSet<i64>,
    changes: usize,
}

impl Checker {
    pub(crate) fn new(tables: Arc<Tables>, media: Media) -> Self {
        let (model, rows, unjudged, rotten, doomed, changes) = Default::default();
        let now = Time::UNIX_EPOCH;
        Self { model, tables, media, rows, unjudged, now, rotten, doomed, changes }
    }

    /// Takes in what has changed, and returns that in words.
    pub(crate) fn look(&mut self, catalogue: bool, sites: [bool; 4], now: Time) -> Vec<String> {
        let before = catalogue.then(|| std::mem::replace(&mut self.rows, self.tables.rows()));
        let mut news = Vec::new();
        if let Some(Rows { copies: old, .. }) = &before {
            for Copy { id, version, site, state, .. } in self.rows.copies.values() {
                if old.get(id).is_none_or(|it| it.state != *state) {
                    news.push(format!("copy {id} of version {version} at {site} is {state}"));
                }
            }
            let gone = old.keys().filter(|id| !self.rows.copies.contains_key(id));
            news.extend(gone.map(|id| format!("copy {id} is gone")));
        }
        self.changes += news.len();
        (self.now, self.unjudged) = (now, (before, (0..4).filter(|&site| sites[site]).collect()));
        news
    }

    pub(crate) fn judge(&mut self, count: impl Fn(&'static str)) {
        let (before, sites) = std::mem::take(&mut self.unjudged);
        for &site in &sites {
            let before = self.media.look_again(site, &self.model);
            self.media.check_tree(site, &before);
        }
        if let Some(before) = &before {
            self.check_names();
            before.copies.values().for_each(|old| self.check_change(old, &count));
        }
        if before.is_some() || !sites.is_empty() {
            self.check_bytes();
        }
    }

    /// `None` for a version that has not arrived.
    fn serial(&self, version: i64) -> Option<usize> {
        let sha256 = self.rows.versions.get(&version)?.sha256;
        let serial = self.model.0.iter().position(|it| it.sha256 == sha256);
        serial.or_else(|| broken(Promise::GoodIsVerified, format!("nobody sent version {version}")))
    }

    /// Those that are current or in the trash, each with its serial.
    fn kept(&self) -> Vec<(i64, usize)> {
        let kept = self.rows.versions.iter().filter(|it| !it.1.is_purged);
        kept.filter_map(|(&id, _)| Some((id, self.serial(id)?))).collect()
    }

    fn copies_of(&self, version: i64) -> Vec<Copy> {
        self.rows.copies.values().filter(|it| it.version == version).cloned().collect()
    }

    fn is_sound(&mut self, copy: &Copy) -> bool {
        self.serial(copy.version).is_some_and(|it| self.media.is_sound(copy, &self.model.0[it]))
    }

    fn check_names(&mut self) {
        let mut found = vec![None; self.model.0.len()];
        for (version, serial) in self.kept() {
            found[serial] = Some(self.rows.versions[&version].is_current);
        }
        self.model.compare(&found, self.now);
    }

    fn check_change(&mut self, old: &Copy, count: impl Fn(&'static str)) {
        let (id, new) = (old.id, self.rows.copies.get(&old.id).cloned());
        match (old.state, new.as_ref().map(|it| it.state)) {
            (Pending | Deleting, None | Some(Deleting)) => _ = self.doomed.insert(id),
            (_, None | Some(Deleting)) => {
                count("copies dropped");
                self.doomed.insert(id);
                self.check_drop(old, count);
            }
            (Good | Suspect, Some(Bad)) => {
                count("copies found bad");
                if !self.rotten.contains_key(&id) && !self.doomed.contains(&id) {
                    broken(Promise::BlameNeedsProof, format!("nothing has harmed copy {id}"));
                }
            }
            (Pending, Some(Good)) => count("copies made"),
            _ => {}
        }
        // A reading may be overtaken by rot, but not if the rot came before it was asked for.
        let is_cleared = |new: &Copy| {
            let is_renewed = new.verified_at.is_some() && new.verified_at != old.verified_at;
            new.state == Good && is_renewed && old.job.is_some() && new.job != old.job
        };
        let had_rotted = self.rotten.get(&id).is_some_and(|&job| job != old.job);
        if had_rotted && new.filter(is_cleared).is_some_and(|new| !self.is_sound(&new)) {
            broken(Promise::GoodIsVerified, format!("copy {id} had rotted, and is found intact"));
        }
    }

    fn check_drop(&mut self, dropped: &Copy, count: impl Fn(&'static str)) {
        let Copy { id, version, ref site, state, .. } = *dropped;
        // One transaction may both find a copy bad and drop it.
        let state = if self.rotten.contains_key(&id) { Bad } else { state };
        let Some(&(_, serial)) = self.kept().iter().find(|it| it.0 == version) else { return };
        let mut good = self.copies_of(version);
        good.retain(|it| it.state == Good);
        let is_locked = self.rows.locks.iter().any(|it| (it.0, &it.1) == (version, site));
        if state == Good && is_locked && good.iter().all(|it| it.site != *site) {
            broken(Promise::LocksHold, format!("a lock holds copy {id}, and it is dropped"));
        }
        let horizon = Some(self.now.minus(FRESH));
        good.retain(|it| state == Bad || it.tape.is_some() || it.verified_at >= horizon);
        if good.is_empty() {
            broken(Promise::ASurvivorStays, format!("copy {id} goes with no fresh survivor"));
        }
        if state != Bad && !self.has_sound_copy(version) && !self.model.0[serial].is_forfeit {
            count("files forfeited to unseen rot");
            self.model.0[serial].is_forfeit = true;
        }
    }

    fn has_sound_copy(&mut self, version: i64) -> bool {
        let counts = |copy: &Copy| matches!(copy.state, Good | Suspect);
        self.copies_of(version).iter().any(|copy| counts(copy) && self.is_sound(copy))
    }

    fn check_bytes(&mut self) {
        for copy in Vec::from_iter(self.rows.copies.values().filter(|it| it.state == Good).cloned())
        {
            if !self.rotten.contains_key(&copy.id) && !self.is_sound(&copy) {
                broken(Promise::GoodIsDurable, format!("its medium does not hold {copy:?}"));
            }
        }
        for (version, serial) in self.kept() {
            if !self.model.0[serial].is_forfeit && !self.has_sound_copy(version) {
                broken(Promise::NothingLost, format!("version {version} has no sound copy"));
            }
        }
    }

    pub(crate) fn restored(&mut self, version: VersionId) {
        let serial = self.content_of(version).serial;
        if !matches!(self.model.0[serial].fate, Fate::InTrash(_) | Fate::MayGo) {
            broken(Promise::NothingComesBack, format!("version {version} was not in the trash"));
        }
        self.model.make_current(serial, self.now);
    }

    pub(crate) fn content_of(&self, version: VersionId) -> Content {
        self.model.0[self.serial(version.0).unwrap()].clone()
    }

    pub(crate) fn current(&self) -> Vec<(VersionId, String)> {
        let kept = self.kept().into_iter().map(|(id, serial)| (id, &self.model.0[serial]));
        let current = kept.filter(|it| it.1.fate == Fate::Current);
        current.map(|(id, content)| (VersionId(id), content.name.clone())).collect()
    }

    /// The names that have a version which is forfeit, and whether that is current.
    pub(crate) fn forfeits(&self) -> Vec<(String, bool)> {
        let forfeits = self.model.0.iter().filter(|it| it.is_forfeit && it.fate != Fate::Purged);
        forfeits.map(|it| (it.name.clone(), it.fate == Fate::Current)).collect()
    }

    /// The good and sound copies of versions that have another.
    pub(crate) fn spare_copies(&mut self, on_tape_too: bool) -> Vec<i64> {
        let mut spares = Vec::new();
        for (version, _) in self.kept() {
            let mut copies = self.copies_of(version);
            copies.retain(|it| it.state == Good && !self.rotten.contains_key(&it.id));
            let is_open = |it: &&Copy| copies.len() > 1 && (on_tape_too || it.tape.is_none());
            spares.extend(copies.iter().filter(is_open).map(|it| it.id));
        }
        spares
    }

    pub(crate) fn rot(&mut self, id: i64) {
        let copy = self.rows.copies[&id].clone();
        let site = self.media.rot(&copy, &self.content_of(VersionId(copy.version)));
        self.media.look_again(site, &self.model);
        self.rotten.insert(id, copy.job);
    }

    pub(crate) fn has_hidden_rot(&mut self) -> bool {
        self.rows.copies.clone().values().any(|it| it.state == Good && !self.is_sound(it))
    }

    pub(crate) fn changes(&self) -> usize {
        self.changes
    }

    pub(crate) fn leases(&self) -> usize {
        self.tables.all::<i64, Vec<_>>("SELECT id FROM leases", |row| row.get(0)).len()
    }

    pub(crate) fn sites_with_jobs(&self) -> Vec<String> {
        self.rows.copies.values().filter(|it| it.job.is_some()).map(|it| it.site.clone()).collect()
    }
}
