//! The rule of a recall, which keeps files on disk for their reader.

use std::time::Duration;

use tapestead_common::wire::{DownloadRequest, Grouping, RuleOptions};
use tapestead_common::{AccountName, RuleId, Scope};
use tapestead_planner::Terms;

use super::RuleRow;
use crate::catalogue::{Result, Sequence, Tx};

/// How long a recall goes on for a reader that has stopped asking.
const READERS_LIFETIME_SECONDS: u64 = 60 * 60;

pub(in crate::catalogue) struct RecallRule {
    row: RuleRow,
    is_saved: bool,
}

impl RecallRule {
    pub(crate) fn id(&self) -> Option<RuleId> {
        self.is_saved.then_some(self.row.id)
    }

    pub(crate) fn account(&self) -> AccountName {
        self.row.account.1.clone()
    }

    pub(crate) fn terms(&self) -> Terms {
        Terms { recall: true, ..Terms::new(self.row.account.0, &self.row.options) }
    }

    pub(crate) fn save(&mut self, tx: &mut Tx<'_, '_>) -> Result<()> {
        if !std::mem::replace(&mut self.is_saved, true) {
            self.row.id = tx.new_id(Sequence::Rules)?;
            tx.insert_rule(&self.row)?;
        }
        Ok(())
    }
}

impl Tx<'_, '_> {
    /// The one that a request names, renewed. If that is gone, the draft of another.
    pub(in crate::catalogue) fn recall_rule(
        &mut self,
        request: &DownloadRequest,
    ) -> Result<RecallRule> {
        let now = self.now;
        if let Some(row) = self.rule_rows(request.rule)?.pop().filter(RuleRow::is_a_recall) {
            self.caller.check_account(&row.account.1)?;
            let lifetime = Duration::from_secs(row.lifetime_seconds.unwrap_or(0));
            let sql = "UPDATE rules SET expires_at = $2 WHERE id = $1 AND expires_at < $3";
            self.execute(sql, (row.id, now.plus(lifetime), now.plus(lifetime / 2)))?;
            return Ok(RecallRule { row, is_saved: true });
        }
        let account = match request.recall.account.clone() {
            Some(name) => (self.find_account(&name)?, name),
            None => {
                let sql = "SELECT s.name FROM versions v JOIN names n ON n.id = v.name_id
                           JOIN scopes s ON s.id = n.scope_id WHERE v.id = $1";
                let scope: Option<Scope> = self.optional(sql, request.versions.first().copied())?;
                self.owner_of(scope.as_ref().map(Scope::as_str))?
            }
        };
        let (sources, activity) =
            (request.site.as_ref().map(ToString::to_string), request.recall.activity.clone());
        let (name, default, locked, lifetime_seconds, expires_at, stuck_since) = Default::default();
        let mut row = RuleRow {
            id: RuleId(0),
            name,
            default,
            account,
            copies: 1,
            sites: "media=disk".into(),
            options: RuleOptions {
                grouping: Grouping::None,
                sources,
                activity,
                purge: request.recall.purge,
                ..RuleOptions::default()
            },
            locked,
            lifetime_seconds,
            expires_at,
            created_at: now,
            stuck_since,
        };
        row.set_lifetime(request.recall.keep_seconds.or(Some(READERS_LIFETIME_SECONDS)), now);
        row.check().map(|()| RecallRule { row, is_saved: false })
    }
}
