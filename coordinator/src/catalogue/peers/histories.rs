//! The one write path for histories, and for the hash trees and outboxes that follow from them.
//!
//! No request states its change to a name. A history is kept with what the catalogue last showed,
//! and whatever differs from that when a transaction ends is the change.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::history::{Fact, Facts, History, Writer};
use tapestead_common::tree::{Sum, key_of};
use tapestead_common::wire::{Difference, EventKind, JobClass};
use tapestead_common::{NameId, Time, Uid};

use super::outbox::Outgoing;
use crate::catalogue::events::About;
use crate::catalogue::names::NameRow;
use crate::catalogue::tree::Growth;
use crate::catalogue::{Result, Tx};
use crate::sql::{as_text, fields};

pub(super) const CONCURRENT: &str = "it was written in two archives at once";

tapestead_common::words! {
    pub(super) enum Attention {
        /// It has several versions, or a peer's change is held back.
        Conflict = "conflict",
        /// A collection that it should join or leave is not here, or is in the trash.
        Unsettled = "unsettled",
    }
}
as_text!(Attention);

fields! {
    #[derive(Clone, PartialEq)]
    pub(super) struct Kept {
        pub history: History,
        mark: Sum,
        shown: Option<Facts>,
        pub changed_at: Time,
        pub held: Option<String>,
        pub attention: Option<Attention>,
    }
}

/// A locked name with its history, which has taken in all that the catalogue shows.
pub(super) struct Chronicle {
    pub row: NameRow,
    pub history: History,
    pub shown: Facts,
    pub held: Option<String>,
    pub is_unsettled: bool,
    /// How a change to it is passed on, and the archives that have it already.
    pub class: Option<JobClass>,
    pub via: Vec<Uid>,
    pub changed_at: Time,
    kept: Option<Kept>,
}

/// What a name with no history is taken to be.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unrecorded {
    /// This transaction has written it.
    New,
    /// It is older than any peer.
    Old,
}

impl Chronicle {
    pub(super) fn was_a_conflict(&self) -> bool {
        self.kept.as_ref().is_some_and(|it| it.attention == Some(Attention::Conflict))
    }

    pub(super) fn mark(&self) -> Sum {
        self.history.mark(&self.row.name)
    }

    fn to_keep(&self) -> Kept {
        let shown = (self.shown != self.history.view()).then(|| self.shown.clone());
        let held = self.held.clone().filter(|_| shown.is_some() || self.history.beings().len() > 1);
        let attention = if held.is_some() || self.history.beings().len() > 1 {
            Some(Attention::Conflict)
        } else {
            (self.is_unsettled && shown.is_some()).then_some(Attention::Unsettled)
        };
        let same = self.kept.as_ref().filter(|it| it.history.vector() == self.history.vector());
        let changed_at = same.map_or(self.changed_at, |it| it.changed_at);
        Kept {
            history: self.history.clone(),
            mark: self.mark(),
            shown,
            changed_at,
            held,
            attention,
        }
    }
}

impl Kept {
    fn shown(&self) -> Facts {
        self.shown.clone().unwrap_or_else(|| self.history.view())
    }
}

impl Tx<'_, '_> {
    pub(super) fn writer(&self) -> Writer {
        Writer::of_catalogue(&self.identity.secret, self.epoch)
    }

    pub(super) fn histories(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeMap<NameId, Kept>> {
        let sql = "SELECT h.name_id, h.history, h.mark, h.shown, h.changed_at, h.held, h.attention
                   FROM batch JOIN histories h ON h.name_id = batch.id";
        Ok(self.over("id BIGINT", names).all(sql, ())?.into_iter().collect())
    }

    /// Ends every transaction that writes.
    pub(in crate::catalogue) fn write_histories(&mut self) -> Result<()> {
        let touched = std::mem::take(&mut self.touched);
        let sql = "SELECT EXISTS (SELECT 1 FROM trees) OR EXISTS (SELECT 1 FROM histories)";
        if touched.is_empty() || !self.one::<bool>(sql, ())? {
            return Ok(());
        }
        let (rows, trees) = (self.name_rows(touched)?, self.trees()?);
        let mut chronicles = self.open_chronicles(rows, Unrecorded::New)?;
        chronicles
            .retain(|it| it.kept.is_some() || trees.iter().any(|tree| tree.admits(&it.row.name)));
        self.keep_contenders(chronicles.iter().filter(|it| it.was_a_conflict()))?;
        self.save_chronicles(&chronicles)
    }

    pub(super) fn open_chronicles(
        &mut self,
        rows: Vec<NameRow>,
        unrecorded: Unrecorded,
    ) -> Result<Vec<Chronicle>> {
        let (mut histories, mut facts) =
            (self.histories(rows.iter().map(|row| row.id))?, self.facts_of(&rows)?);
        let vacant = rows.iter().filter(|row| !row.is_current() && histories.contains_key(&row.id));
        let awaited: Vec<NameId> = self.over("id BIGINT", vacant.map(|row| row.id)).all(
            "SELECT n.id FROM batch JOIN names n ON n.id = batch.id WHERE n.awaited IS NOT NULL",
            (),
        )?;
        let open = |row: NameRow| {
            let (kept, shown) =
                (histories.remove(&row.id), facts.remove(&row.id).unwrap_or_default());
            let (mut history, before, mut held) = match &kept {
                Some(kept) => (kept.history.clone(), kept.shown(), kept.held.clone()),
                None => Default::default(),
            };
            let is_old = kept.is_none() && unrecorded == Unrecorded::Old;
            if awaited.contains(&row.id) {
                // Nobody has removed it, and a peer may have the copy that a recovery did not find.
                held = Some("a recovery has found no copy of it".into());
            } else {
                history.record(
                    &before,
                    &shown,
                    if is_old { Writer::of_facts(&shown) } else { self.writer() },
                );
            }
            let is_unsettled = kept.as_ref().is_some_and(|it| it.attention.is_some());
            let (class, via, changed_at) =
                ((!is_old).then_some(self.urgency), Vec::new(), self.now);
            Chronicle { row, history, shown, held, is_unsettled, class, via, changed_at, kept }
        };
        Ok(rows.into_iter().map(open).collect())
    }

    pub(super) fn save_chronicles(&mut self, chronicles: &[Chronicle]) -> Result<()> {
        let (trees, mut growth) = (self.trees()?, Growth::default());
        let (mut rows, mut outgoing, mut conflicts) =
            (Vec::new(), Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for chronicle in chronicles {
            let (Chronicle { row, kept: old, .. }, new) = (chronicle, chronicle.to_keep());
            self.touched.remove(&row.id);
            if old.as_ref().map_or(new.history == History::default(), |old| *old == new) {
                continue;
            }
            let (key, old_mark) =
                (key_of(&row.name), old.as_ref().map_or(Sum::default(), |it| it.mark));
            for tree in trees.iter().filter(|tree| old_mark != new.mark && tree.has(&row.name)) {
                growth.count(tree.id, key, old_mark, -1);
                growth.count(tree.id, key, new.mark, 1);
            }
            let is_news = old.as_ref().is_none_or(|old| old.history != new.history);
            if let Some(class) = chronicle.class.filter(|_| is_news) {
                outgoing.push(Outgoing { row, class, via: &chronicle.via });
            }
            if new.attention == Some(Attention::Conflict) && !chronicle.was_a_conflict() {
                conflicts.entry(new.held.clone()).or_default().push(row.id);
            }
            rows.push((row.id, key, new));
        }
        self.over(
            "name_id BIGINT, key BIGINT, history TEXT, mark BYTEA, shown TEXT, changed_at BIGINT, held TEXT, attention TEXT",
            rows,
        )
        .execute(
            "INSERT INTO histories (name_id, key, history, mark, shown, changed_at, held, attention)
             SELECT * FROM batch WHERE true
             ON CONFLICT (name_id) DO UPDATE SET history = excluded.history, mark = excluded.mark, shown = excluded.shown,
                 changed_at = excluded.changed_at, held = excluded.held, attention = excluded.attention",
            (),
        )?;
        for (held, names) in conflicts {
            let reason = held.as_deref().unwrap_or(CONCURRENT);
            self.record_events(EventKind::Conflict, About::default(), names, reason);
        }
        self.add_to_leaves(growth)?;
        self.publish(&outgoing)
    }

    /// For members of a collection that is back from the trash. A peer whose own time in the trash
    /// was shorter has let them go.
    pub(in crate::catalogue) fn restate_members(
        &mut self,
        parent: &NameRow,
        members: BTreeSet<NameId>,
    ) -> Result<()> {
        let known = self.histories(members)?.into_keys();
        let (rows, fact) = (self.name_rows(known)?, Fact::In(parent.name.clone()));
        let mut chronicles = self.open_chronicles(rows, Unrecorded::New)?;
        for chronicle in chronicles.iter_mut().filter(|it| it.shown.contains(&fact)) {
            chronicle.history.restate(&fact, self.writer());
        }
        self.keep_contenders(chronicles.iter().filter(|it| it.was_a_conflict()))?;
        self.save_chronicles(&chronicles)
    }

    /// The names that have changed with no word to their histories.
    pub(in crate::catalogue) fn check_histories(
        &mut self,
        names: impl Iterator<Item = NameId>,
    ) -> Result<Vec<Difference>> {
        let histories = self.histories(names)?;
        let rows = self.name_rows(histories.keys().copied())?;
        let mut facts = self.facts_of(&rows)?;
        let differs = |row: &NameRow| {
            let shown = facts.remove(&row.id).unwrap_or_default();
            histories
                .get(&row.id)
                .is_some_and(|it| it.shown() != shown || it.mark != it.history.mark(&row.name))
        };
        let message = "it is not as its history for peers has it";
        let difference =
            |row: NameRow| Difference { subject: row.name.to_string(), message: message.into() };
        Ok(rows.into_iter().filter(differs).map(difference).collect())
    }
}
