//! Makes names show what their histories say, as far as this archive's locked rules allow.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tapestead_common::history::{Fact, Facts, History};
use tapestead_common::wire::{Filter, JobClass};
use tapestead_common::{Name, NameId, Prefixes, VersionId};
use tapestead_planner::Life;
use tapestead_planner::peering::{Guard, Relabelling, contenders, relabel, versions};

use super::histories::Chronicle;
use crate::catalogue::error::refusal;
use crate::catalogue::names::{NameKind, NameRow, Succession};
use crate::catalogue::{Result, Tx};

/// What locked rules forbid, of some names.
#[derive(Default)]
struct Guards {
    locks: BTreeMap<NameId, String>,
    pinned: Facts,
}

impl Guards {
    /// A collection's metadata may be why a rule covers its files.
    fn of(&self, row: &NameRow) -> Guard<'_> {
        static NONE: Facts = Facts::new();
        let lock = self.locks.get(&row.id).map(String::as_str);
        Guard {
            lock,
            pinned: if lock.is_some() || row.kind != NameKind::File { &self.pinned } else { &NONE },
        }
    }
}

/// What is left to do for versions once their names have their labels, which rules go by.
#[derive(Default)]
struct Turnover {
    restored: Vec<VersionId>,
    /// Those that have just arrived: the ones that are current, and the others.
    fresh: BTreeSet<VersionId>,
    spare: Vec<VersionId>,
}

impl Tx<'_, '_> {
    /// Saves the chronicles too.
    pub(super) fn settle(&mut self, mut chronicles: Vec<Chronicle>) -> Result<()> {
        if chronicles.is_empty() {
            return Ok(());
        }
        let guards = self.peer_guards(&chronicles)?;
        for chronicle in &mut chronicles {
            chronicle.held = self.settle_collection(
                &chronicle.row,
                &chronicle.history,
                guards.of(&chronicle.row),
            )?;
        }
        self.read_rows_again(&mut chronicles)?;
        let Turnover { restored, fresh, spare } = self.settle_versions(&mut chronicles, &guards)?;
        self.read_rows_again(&mut chronicles)?;
        let relabelled = self.settle_labels(&mut chronicles, &guards, &fresh)?;

        let class = chronicles.iter().filter_map(|it| it.class).min().unwrap_or(JobClass::Repair);
        self.restore_versions(&restored)?;
        // One that is not current gets its rules' copies too, before it keeps them in the trash.
        self.reconcile_as(fresh.into_iter().chain(relabelled).chain(spare.iter().copied()), class)?;
        self.trash_versions(
            &spare,
            None,
            "it has come from a peer, and is not the current version",
        )?;
        self.keep_contenders(chronicles.iter().filter(|it| {
            it.was_a_conflict() || it.held.is_some() || it.history.beings().len() > 1
        }))?;

        let mut facts = self.facts_of(chronicles.iter().map(|it| &it.row))?;
        chronicles
            .iter_mut()
            .for_each(|it| it.shown = facts.remove(&it.row.id).unwrap_or_default());
        self.save_chronicles(&chronicles)
    }

    pub(super) fn received(&mut self) -> Result<Prefixes> {
        let each: Vec<Prefixes> = self.all("SELECT prefixes FROM subscriptions", ())?;
        Ok(each.iter().flat_map(Prefixes::iter).map(str::to_owned).collect())
    }

    fn peer_guards(&mut self, chronicles: &[Chronicle]) -> Result<Guards> {
        let filters: Vec<Option<Filter>> =
            self.all("SELECT DISTINCT filter FROM rules WHERE locked = 1 AND removed = 0", ())?;
        if filters.is_empty() {
            return Ok(Guards::default());
        }
        let subjects = self.subjects(chronicles.iter().map(|it| it.row.id))?;
        let pinned = filters.into_iter().flatten().flat_map(|it| it.metadata);
        Ok(Guards {
            locks: self.locked(&subjects)?,
            pinned: pinned.map(|(key, value)| Fact::Meta { key, value }).collect(),
        })
    }

    fn read_rows_again(&mut self, chronicles: &mut [Chronicle]) -> Result<()> {
        let changed = Vec::from_iter(
            chronicles.iter().map(|it| it.row.id).filter(|id| self.touched.contains(id)),
        );
        let mut rows =
            BTreeMap::from_iter(self.name_rows(changed)?.into_iter().map(|row| (row.id, row)));
        for chronicle in chronicles {
            rows.remove(&chronicle.row.id).into_iter().for_each(|row| chronicle.row = row);
        }
        Ok(())
    }

    /// Makes, restores, seals or removes a collection. Says why if that is not all that is wanted.
    fn settle_collection(
        &mut self,
        row: &NameRow,
        history: &History,
        guard: Guard<'_>,
    ) -> Result<Option<String>> {
        let beings = history.beings();
        let is_alike = |being: &&Fact| {
            row.collection_kind()
                .map_or(being.content().is_some(), |it| **being == Fact::Collection(it))
        };
        let clash = (!beings.iter().all(is_alike))
            .then(|| format!("it is a {} here, and something else at a peer", row.kind));
        let row = match (row.collection_kind(), beings.first()) {
            (Some(kind), _) if beings.contains(&&Fact::Collection(kind)) => row.clone(),
            (Some(kind), being) => {
                if let Some(lock) = guard.lock.filter(|_| row.is_current()) {
                    return Ok(Some(format!("a peer has removed it, but {lock}")));
                } else if row.is_current() {
                    self.trash_collection(row)?;
                    self.time_trash(row.id, Duration::ZERO)?;
                }
                return Ok(being.map(|_| format!("a peer has given its name to something else, and the {kind} is in the trash here")));
            }
            (None, Some(Fact::Collection(kind)))
                if beings.iter().all(|it| it.content().is_none()) =>
            {
                match refusal(self.reserve_collection(&row.name, (*kind).into()))? {
                    Ok((row, _)) => row,
                    Err(reason) => {
                        return Ok(Some(format!("a peer has made it a {kind}, but {reason}")));
                    }
                }
            }
            (None, _) => return Ok(clash),
        };
        match row.life {
            Life::Purged => {
                return Ok(Some(format!(
                    "a peer has it, and the {} is being purged here",
                    row.kind
                )));
            }
            Life::Trash => self.restore_collection(&row)?,
            Life::Current => {}
        }
        let labels = history.labels();
        self.seal_collection(
            &row,
            (labels.contains(&Fact::Closed), labels.contains(&Fact::Monotonic)),
        )
        .map(|()| clash.filter(|_| beings.len() > 1))
    }

    fn settle_versions(
        &mut self,
        chronicles: &mut [Chronicle],
        guards: &Guards,
    ) -> Result<Turnover> {
        let mut files =
            Vec::from_iter(chronicles.iter_mut().filter(|it| it.row.kind == NameKind::File));
        let (stocks, mut turnover) =
            (self.stocks(files.iter().map(|it| it.row.id))?, Turnover::default());
        let (mut removed, mut successions, mut noted, mut disturbed) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for Chronicle { row, history, held, .. } in &mut files {
            let stock = stocks.of(row.id);
            let plan = versions(history, stock, row.version, guards.of(row));
            *held = plan.held.or(held.take());
            let arrived = stock
                .iter()
                .filter(|it| it.life == Life::Current && Some(it.version) != row.version);
            let (fresh, spare): (Vec<_>, Vec<_>) =
                arrived.partition(|it| Some(it.version) == plan.current);
            let next = stock
                .iter()
                .find(|it| Some(it.version) == plan.current && plan.current != row.version);
            if plan.current.is_none() && row.version.is_some() {
                removed.push(row.clone());
            } else if next.is_some() || !spare.is_empty() {
                // Records alone tell a recovery that the newest version is the current one.
                let is_newest = fresh.iter().any(|it| it.generation == row.generation);
                noted.extend((!is_newest).then(|| row.clone()));
                disturbed.push(row.id);
            }
            successions.extend(next.map(|it| Succession {
                row: row.clone(),
                next: Some((it.version, it.content.stat.size)),
            }));
            turnover.restored.extend(next.filter(|it| it.life == Life::Trash).map(|it| it.version));
            turnover.fresh.extend(fresh.iter().map(|it| it.version));
            turnover.spare.extend(spare.iter().map(|it| it.version));
        }
        self.remove_for_peer(removed)?;
        // An upload that began before would replace a version that its user has never seen.
        self.abandon_uploads(disturbed)?;
        let replaced = Vec::from_iter(successions.iter().filter_map(|it| it.row.version));
        self.trash_versions(&replaced, None, "a peer's version has replaced it")?;
        self.next_generations(&noted)?;
        self.succeed(&successions, None).map(|()| turnover)
    }

    /// A file whose dataset is in the trash goes with that, and so comes back with it.
    fn remove_for_peer(&mut self, rows: Vec<NameRow>) -> Result<()> {
        let trashed = BTreeMap::<NameId, NameId>::from_iter(
            self.over("id BIGINT", rows.iter().map(|row| row.id)).all(
                "SELECT m.name_id, p.id FROM batch JOIN members m ON m.name_id = batch.id
             JOIN names p ON p.id = m.parent_id WHERE p.life = 'trash'",
                (),
            )?,
        );
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        rows.into_iter()
            .for_each(|row| groups.entry(trashed.get(&row.id).copied()).or_default().push(row));
        groups
            .into_iter()
            .try_for_each(|(with, rows)| self.trash_files(rows, with, "a peer has removed it"))
    }

    /// Returns the versions whose rules may have changed.
    fn settle_labels(
        &mut self,
        chronicles: &mut [Chronicle],
        guards: &Guards,
        fresh: &BTreeSet<VersionId>,
    ) -> Result<Vec<VersionId>> {
        let (received, facts) =
            (self.received()?, self.facts_of(chronicles.iter().map(|it| &it.row))?);
        let (mut links, mut relabelled) = (BTreeMap::<(bool, Name), Vec<usize>>::new(), Vec::new());
        for (index, chronicle) in chronicles.iter_mut().enumerate() {
            let Chronicle { row, history, held, is_unsettled, .. } = chronicle;
            *is_unsettled = false;
            let Some(ours) = facts.get(&row.id).filter(|_| !history.is_tombstone()) else {
                continue;
            };
            let Relabelling { join, leave, metadata, held: kept } =
                relabel(ours, &history.labels(), &received, guards.of(row));
            relabelled
                .extend(row.version.filter(|_| join.len() + leave.len() + metadata.len() > 0));
            let refused = if metadata.is_empty() {
                None
            } else {
                refusal(self.set_metadata(row, &metadata))?.err()
            };
            *held = held.take().or(kept).or(refused);
            for link in
                join.into_iter().map(|it| (true, it)).chain(leave.into_iter().map(|it| (false, it)))
            {
                links.entry(link).or_default().push(index);
            }
        }
        // Leaving comes first, since it may undo what would be a cycle.
        let parents = self.rows_named(links.keys().map(|it| &it.1))?;
        for ((joins, parent), indexes) in links {
            let children =
                chronicles.iter_mut().enumerate().filter(|it| indexes.binary_search(&it.0).is_ok());
            let children = Vec::from_iter(children.map(|it| it.1));
            match parents.get(&parent).filter(|it| it.kind != NameKind::File) {
                Some(parent) if joins && parent.life != Life::Purged => {
                    self.join_for_peer(parent, children, fresh)?
                }
                // One in the trash keeps its members for as long as it stays there.
                Some(parent) if !joins && parent.is_current() => {
                    self.detach(parent, &Vec::from_iter(children.iter().map(|it| it.row.id)))?
                }
                _ => children.into_iter().for_each(|it| it.is_unsettled = true),
            }
        }
        Ok(relabelled)
    }

    fn join_for_peer(
        &mut self,
        parent: &NameRow,
        children: Vec<&mut Chronicle>,
        fresh: &BTreeSet<VersionId>,
    ) -> Result<()> {
        let (lineage, mut rows) = (self.lineage(parent)?, Vec::new());
        for Chronicle { row, held, .. } in children {
            match parent.misfit(row, &lineage) {
                Some(reason) => {
                    *held = Some(format!("a peer has attached it to {}, but {reason}", parent.name))
                }
                None => rows.push(&*row),
            }
        }
        // The record of a version that has just arrived names its datasets.
        let (arriving, others): (Vec<_>, _) =
            rows.into_iter().partition(|row| row.version.is_some_and(|it| fresh.contains(&it)));
        self.join(parent.id, arriving)?;
        self.attach(parent, others).map(drop)
    }

    /// A version in the trash has no date while it is contested, and gets one when that ends.
    pub(super) fn keep_contenders<'c>(
        &mut self,
        chronicles: impl Iterator<Item = &'c Chronicle> + Clone,
    ) -> Result<()> {
        let (stocks, mut kept, mut freed) =
            (self.stocks(chronicles.clone().map(|it| it.row.id))?, Vec::new(), Vec::new());
        for Chronicle { row, history, .. } in chronicles {
            let contenders = contenders(history, stocks.of(row.id));
            for stock in stocks.of(row.id).iter().filter(|it| it.life == Life::Trash) {
                match (stock.is_contested, contenders.iter().any(|it| it.version == stock.version))
                {
                    (false, true) => kept.push(stock.version),
                    (true, false) => freed.push(stock.version),
                    _ => {}
                }
            }
        }
        let sql = "UPDATE versions SET due_at = NULL, look_at = NULL, ended_with = NULL WHERE id IN (SELECT id FROM batch)";
        self.over("id BIGINT", kept).execute(sql, ())?;
        self.trash_versions(&freed, None, "it is no longer contested")
    }
}
