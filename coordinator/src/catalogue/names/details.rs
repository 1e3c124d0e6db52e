//! Files with all that a reader asks about them, by name or a level at a time.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::{BATCH_FILES, NAME_BYTES};
use tapestead_common::wire::*;
use tapestead_common::{Name, NameId, RuleId, Time};
use tapestead_planner::{Browser, Lock, LockState};

use crate::catalogue::columns::STAT;
use crate::catalogue::error::{check_batch, check_cursor, invalid};
use crate::catalogue::ledger::Ledger;
use crate::catalogue::{Catalogue, Result, Tx};

/// How many names are read at a time where most of them may be in one folder.
const STRIDE: usize = 32;
/// No name has room for more of the last character.
const LONGEST_RUN: usize = NAME_BYTES / char::MAX.len_utf8();

impl Catalogue {
    /// `None` for a name that stands for no file.
    pub(crate) fn look_up(&self, Lookup { names }: &Lookup) -> Result<Vec<Option<FileDetail>>> {
        check_batch("names", names.len())?;
        names.iter().try_for_each(|name| self.caller.check_scope(name.scope()))?;
        self.read(|tx| {
            let rows = tx.rows_named(names)?;
            let details = tx.details(rows.values().map(|row| row.id))?;
            Ok(names.iter().map(|name| details.get(name).cloned()).collect())
        })
    }

    pub(crate) fn browse(&self, request: &Browse) -> Result<Browsed> {
        let Browse { scope, prefix, delimiter, after, limit } = request;
        [prefix, delimiter, after].into_iter().try_for_each(|text| check_cursor(text))?;
        let room = limit.map_or(BATCH_FILES, |it| it as usize);
        if !(1..=BATCH_FILES).contains(&room) {
            return Err(invalid(format!("`limit` is from 1 to {BATCH_FILES}")));
        }
        let stride = if delimiter.is_empty() { room + 1 } else { STRIDE };
        let first = format!("{scope}:{prefix}");
        // It ends the scan at the prefix, wherever the next name that is no tombstone may be.
        let end = format!("{first}{}", char::MAX.to_string().repeat(LONGEST_RUN));
        let sql = "SELECT id, name FROM names WHERE name >= $1 AND name <> $2 AND name <= $3
                   AND version_id IS NOT NULL ORDER BY name LIMIT $4";
        self.read(|tx| {
            tx.find_scope(scope)?;
            let (mut browser, mut files) = (Browser::new(request, room), Vec::new());
            let mut seen = Some(after.clone());
            while let Some(last) = seen.filter(|_| browser.next.is_none()) {
                let after = format!("{scope}:{}", browser.skip_from(&last));
                let from = first.clone().max(after.clone());
                let rows: Vec<(NameId, Name)> = tx.all(sql, (from, after, end.clone(), stride))?;
                files.extend(rows.iter().filter(|it| browser.take(it.1.in_scope())).map(|it| it.0));
                seen = rows.get(stride - 1).map(|it| it.1.in_scope().to_owned());
            }
            let files = tx.details(files)?.into_values().collect();
            Ok(Browsed { files, folders: browser.folders, next: browser.next })
        })
    }
}

impl Tx<'_, '_> {
    fn details(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeMap<Name, FileDetail>> {
        let sql = format!(
            "SELECT n.id, v.id, v.generation, {STAT}, v.sha256, n.name, v.due_at, CAST(NULL AS BIGINT), 0, v.arrived_at
             FROM batch JOIN names n ON n.id = batch.id JOIN versions v ON v.id = n.version_id"
        );
        let files: Vec<(NameId, FileInfo, Option<Time>)> =
            self.over("id BIGINT", names).all(&sql, ())?;
        if files.is_empty() {
            return Ok(BTreeMap::new());
        }
        let mut metadata = self.metadata_of(files.iter().map(|it| it.0))?;
        let holdings = Ledger::open(self, files.iter().map(|it| it.1.version))?.holdings;
        let locks = holdings.values().flat_map(|it| &it.locks);
        let recalls = BTreeSet::from_iter(locks.filter(|it| it.terms.recall).map(|it| it.rule));
        let ends: BTreeMap<RuleId, Option<Time>> =
            self.rule_rows(recalls)?.into_iter().map(|it| (it.id, it.expires_at)).collect();
        let hold = |lock: &Lock| {
            let state = match lock.state {
                LockState::Ok => RuleState::Ok,
                LockState::Replicating => RuleState::Replicating,
                LockState::Stuck => RuleState::Stuck,
            };
            let (rule, activity) = (lock.rule, lock.terms.activity.clone());
            Some(Hold { rule, activity, state, expires_at: *ends.get(&rule)? })
        };
        let topology = self.topology()?;
        let detail = |(id, file, arrived_at): (_, FileInfo, Option<Time>)| {
            let holding = holdings.get(&file.version)?;
            let detail = FileDetail {
                stored_at: arrived_at.unwrap_or(file.stat.mtime),
                metadata: metadata.remove(&id).unwrap_or_default(),
                locality: holding.locality(&topology),
                holds: holding.locks.iter().filter_map(hold).collect(),
                file,
            };
            Some((detail.file.name.clone(), detail))
        };
        Ok(files.into_iter().filter_map(detail).collect())
    }
}
