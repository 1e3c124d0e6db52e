//! Names that are not simply as their histories say: listing them, resolving them, and trying again.

use std::collections::BTreeSet;

use tapestead_common::history::{Fact, Facts};
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{Conflict, Contender, Example, Page, Resolution};
use tapestead_common::{Name, NameId, Prefixes};
use tapestead_planner::peering::{Stock, contenders};

use super::histories::{Attention, CONCURRENT, Chronicle, Unrecorded};
use crate::catalogue::error::{conflict, not_found, number_after};
use crate::catalogue::{Catalogue, CatalogueError, Result, Tx, page};

/// Each has its versions listed.
const CONFLICTS_AT_ONCE: usize = 100;

impl Catalogue {
    pub(crate) fn conflicts(&self, after: &str) -> Result<Page<Conflict>> {
        let after = number_after(after)?;
        self.read(|tx| {
            let names = tx.wanting(Attention::Conflict, after, CONFLICTS_AT_ONCE)?;
            let next = names.get(CONFLICTS_AT_ONCE - 1).map(ToString::to_string);
            let rows = tx.name_rows(names)?;
            let chronicles = tx.open_chronicles(rows, Unrecorded::Old)?;
            Ok(Page {
                items: chronicles
                    .iter()
                    .map(|it| tx.describe_conflict(it))
                    .collect::<Result<_>>()?,
                next,
            })
        })
    }

    /// Returns the conflict as it was.
    pub(crate) fn resolve(&self, Resolution { name, version }: &Resolution) -> Result<Conflict> {
        self.alone(|tx| {
            let row = tx.name_row(name)?;
            let found = tx.open_chronicles(vec![row], Unrecorded::Old)?.pop().filter(Chronicle::was_a_conflict);
            let mut chronicle = found.ok_or_else(|| not_found(format!("{name} has no conflict; see `tapestead peer conflicts`")))?;
            let (described, mut chosen) = (tx.describe_conflict(&chronicle)?, chronicle.shown.clone());
            if let Some(version) = version.filter(|&it| Some(it) != chronicle.row.version) {
                let missing = || not_found(format!("version {version} is no part of that conflict; see `tapestead peer conflicts`"));
                let stocks = tx.stocks([chronicle.row.id])?;
                let stock = contenders(&chronicle.history, stocks.of(chronicle.row.id)).into_iter().find(|it| it.version == version).ok_or_else(missing)?;
                let subjects = tx.subjects([chronicle.row.id])?;
                if let Some(lock) = tx.locked(&subjects)?.into_values().next() {
                    return Err(conflict(format!("{name} cannot be replaced: {lock}")));
                }
                chosen = chronicle.history.labels().into_iter().chain([Fact::File(stock.content.clone())]).collect();
            } else if chosen.is_empty() && chronicle.history.beings().iter().any(|it| it.content().is_some()) {
                return Err(conflict(format!("{name} is not here, so that would remove it at every peer; see `tapestead peer conflicts`")));
            }
            // This archive has no say in the collections that it does not receive.
            let (received, writer) = (tx.received()?, tx.writer());
            let known: Facts = chronicle.history.view().into_iter().filter(|it| it.parent().is_none_or(|it| received.admits(it))).collect();
            chronicle.history.record(&known, &chosen, writer);
            chronicle.history.affirm(&chosen, writer);
            tx.record_name_change([chronicle.row.id], "its conflict is resolved");
            tx.settle(vec![chronicle]).map(|()| described)
        })
    }

    /// The names that are not shown as their histories say, and why.
    pub(crate) fn held(&self, prefixes: &Prefixes, after: &str) -> Result<Page<Example>> {
        let after = number_after(after)?;
        self.read(|tx| {
            let sql = "SELECT name_id FROM histories WHERE attention IS NOT NULL AND name_id > $1 ORDER BY name_id LIMIT $2";
            let Page { items, next } = page(tx.all(sql, (after, BATCH_FILES))?, NameId::to_string);
            let (rows, received) = (tx.name_rows(items)?.into_iter().filter(|row| prefixes.admits(&row.name)), tx.received()?);
            let mut items = Vec::new();
            for Chronicle { row, history, shown, held, .. } in tx.open_chronicles(rows.collect(), Unrecorded::Old)? {
                let view = history.view();
                let parents = view.symmetric_difference(&shown).filter_map(Fact::parent).filter(|it| received.admits(it));
                let waiting = tx.rows_named(parents)?.into_values().find(|it| it.is_current());
                let reason = held.or(waiting.map(|it| format!("it has yet to join or leave {}", it.name)));
                items.extend(reason.map(|reason| Example { name: row.name, reason }));
            }
            Ok(Page { items, next })
        })
    }

    /// Settles once more the names that were held back or waited for something. Tells `lacking` of
    /// those whose bytes are missing.
    pub(crate) fn settle_again<E: From<CatalogueError>>(
        &self,
        prefixes: &Prefixes,
        mut lacking: impl FnMut(Vec<Name>) -> Result<(), E>,
    ) -> Result<(), E> {
        for &attention in Attention::ALL {
            let mut after = Some(0);
            while let Some(names) = after
                .map(|after| self.read(|tx| tx.wanting(attention, after, BATCH_FILES)))
                .transpose()?
            {
                after = names.get(BATCH_FILES - 1).map(|it| it.0);
                if !names.is_empty() {
                    lacking(self.alone(|tx| tx.settle_again(&names, prefixes))?)?;
                }
            }
        }
        Ok(())
    }
}

impl Tx<'_, '_> {
    fn wanting(&mut self, attention: Attention, after: i64, most: usize) -> Result<Vec<NameId>> {
        let sql = "SELECT name_id FROM histories WHERE attention IS NOT NULL AND attention = $1 AND name_id > $2 ORDER BY name_id LIMIT $3";
        Ok(self.all(sql, (attention, after, most))?)
    }

    fn settle_again(&mut self, names: &[NameId], prefixes: &Prefixes) -> Result<Vec<Name>> {
        let rows = self
            .lock_names(names.iter().copied())?
            .into_iter()
            .filter(|row| prefixes.admits(&row.name));
        let (chronicles, stocks) = (
            self.open_chronicles(rows.collect(), Unrecorded::Old)?,
            self.stocks(names.iter().copied())?,
        );
        let lacking =
            chronicles.iter().filter(|it| !it.wants(&it.history, stocks.of(it.row.id)).is_empty());
        let lacking = lacking.map(|it| it.row.name.clone()).collect();
        self.settle(chronicles).map(|()| lacking)
    }

    fn describe_conflict(
        &mut self,
        Chronicle { row, history, held, .. }: &Chronicle,
    ) -> Result<Conflict> {
        let (stocks, files, mut versions) =
            (self.stocks([row.id])?, self.versions_of(row.id)?, Vec::new());
        let current = stocks.of(row.id).iter().filter(|it| Some(it.version) == row.version);
        let mut seen = BTreeSet::new();
        for Stock { version, origin, .. } in current
            .chain(contenders(history, stocks.of(row.id)))
            .filter(|it| seen.insert(it.version))
        {
            let peer = self.optional("SELECT name FROM peers WHERE archive = $1", *origin)?;
            let file = files.iter().find(|it| it.version == *version).cloned();
            versions.extend(file.map(|file| Contender { file, origin: *origin, peer }));
        }
        Ok(Conflict {
            name: row.name.clone(),
            reason: held.clone().unwrap_or(CONCURRENT.into()),
            versions,
        })
    }
}
