//! Rules, as users add, change and remove them. The judge does the work that follows.

mod cold;
mod describe;
mod explain;
mod preview;
mod recalls;

use std::time::Duration;

use tapestead_common::limits::NAME_BYTES;
use tapestead_common::units::{show_count, show_seconds};
use tapestead_common::wire::*;
use tapestead_common::{AccountId, AccountName, ClassName, Name, NameId, RuleId, Time};
use tapestead_planner::{Rule, SiteExpression, Topology, Wish, check_attribute};

use super::error::{check_seconds, check_text, conflict, invalid, not_found};
use super::events::About;
use super::judge::Pass;
use super::names::check_metadata;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

pub(super) const ACTIVITY_BYTES: usize = 255;

/// Ends in a condition, to which more can be added.
pub(super) const RULE_ROWS: &str = "
    SELECT r.id, n.id, n.name, r.filter, r.after_arrival, a.id, a.name, r.copies, r.sites,
           r.group_by, r.weight, r.spread, r.prefer, r.avoid, r.sources, r.activity, r.storage_class, r.purge,
           r.offload, r.locked, r.lifetime_seconds, r.expires_at, r.created_at, r.stuck_since
    FROM rules r JOIN accounts a ON a.id = r.account_id LEFT JOIN names n ON n.id = r.name_id
    WHERE r.removed = 0";

fields!(RuleOptions {
    grouping: Grouping,
    weight: Option<String>,
    spread: Option<String>,
    prefer: Option<String>,
    avoid: Option<String>,
    sources: Option<String>,
    activity: Option<String>,
    storage_class: Option<ClassName>,
    purge: bool,
    offload: bool,
});

fields! {
    #[derive(Clone)]
    pub(super) struct RuleRow {
        pub id: RuleId,
        pub name: Option<(NameId, Name)>,
        /// With the arrival after which it applies.
        pub default: Option<(Filter, i64)>,
        pub account: (AccountId, AccountName),
        pub copies: u32,
        pub sites: String,
        pub options: RuleOptions,
        pub locked: bool,
        pub lifetime_seconds: Option<u64>,
        pub expires_at: Option<Time>,
        pub created_at: Time,
        pub stuck_since: Option<Time>,
    }
}

impl RuleRow {
    pub(super) fn planned<'t>(&self, topology: &'t Topology) -> Result<Rule<'t>> {
        let Self { id, copies, sites, account, options, .. } = self.clone();
        Rule::new(
            Wish { id, copies, sites, account, options },
            self.stuck_for(topology.now),
            topology,
        )
        .map_err(invalid)
    }

    fn is_a_recall(&self) -> bool {
        self.name.is_none() && self.default.is_none()
    }

    fn wish(&self) -> String {
        let lock = if self.locked { ", locked" } else { "" };
        let lifetime = self
            .lifetime_seconds
            .map(|it| format!(", for {}", show_seconds(it)))
            .unwrap_or_default();
        match self.is_a_recall() {
            true => format!("holds what is recalled{lifetime}"),
            false => format!(
                "asks for {} on {}{lock}{lifetime}",
                show_count(self.copies.into(), "copy"),
                self.sites
            ),
        }
    }

    fn stuck_for(&self, now: Time) -> Duration {
        self.stuck_since.map(|since| now.since(since)).unwrap_or_default()
    }

    pub(super) fn lock_notice(&self) -> String {
        format!("rule {0} is locked; `tapestead rule set {0} --unlock` lifts that", self.id)
    }

    fn set_lifetime(&mut self, seconds: Option<u64>, now: Time) {
        self.lifetime_seconds = seconds;
        self.expires_at =
            seconds.filter(|_| self.default.is_none()).map(|it| now.plus(Duration::from_secs(it)));
    }

    fn check(&self) -> Result<()> {
        let RuleOptions { weight, spread, prefer, avoid, sources, activity, .. } = &self.options;
        for text in [prefer, avoid, sources].into_iter().flatten().chain([&self.sites]) {
            check_text("a site expression", text, usize::MAX)
                .map_err(|_| invalid("a site expression holds no NUL"))?;
        }
        [weight, spread]
            .into_iter()
            .flatten()
            .try_for_each(|key| check_attribute(key, "true"))
            .map_err(invalid)?;
        check_text("an activity", activity.as_deref().unwrap_or_default(), ACTIVITY_BYTES)?;
        check_seconds("a lifetime", self.lifetime_seconds)?;
        if let Some((filter, _)) = &self.default {
            check_text("a pattern", filter.pattern.as_deref().unwrap_or_default(), NAME_BYTES)?;
            check_metadata(&filter.metadata)?;
            if self.locked && !filter.metadata.is_empty() {
                return Err(invalid(
                    "a rule that goes by metadata cannot be locked, since metadata can be changed",
                ));
            }
        }
        match (self.copies, self.lifetime_seconds) {
            (0, _) => Err(invalid("a rule asks for at least one copy")),
            (_, Some(0)) => Err(invalid("a lifetime is at least a second")),
            _ => Ok(()),
        }
    }
}

impl Catalogue {
    pub(crate) fn add_rule(&self, rule: &NewRule) -> Result<RuleInfo> {
        self.read(|tx| tx.draft(rule).and_then(|row| tx.vet(&row)))?;
        self.alone(|tx| {
            let mut row = RuleRow { id: tx.new_id(Sequence::Rules)?, ..tx.draft(rule)? };
            tx.refuse_duplicate(&row)?;
            if let Some((_, after)) = row.default.as_mut().filter(|it| !it.0.existing) {
                *after = tx.new_id(Sequence::Arrivals)?;
            }
            tx.insert_rule(&row)?;
            let pass = match &row.name {
                Some((id, name)) => Pass::over(*id, tx.find_name(name)?.kind),
                None => Pass::ARRIVALS,
            };
            tx.queue([(row.id, pass)])?;
            tx.rule(row.id)
        })
    }

    pub(crate) fn change_rule(&self, id: RuleId, change: &RuleChange) -> Result<RuleInfo> {
        let rule = self.rule(id)?;
        self.caller.check_account(&rule.account)?;
        match change.locked {
            Some(false) if rule.locked => self.caller.check_role(Role::Admin, "unlock a rule"),
            _ if rule.locked || change.locked.is_some() => self
                .caller
                .check_role(Role::Operator, "lock a rule, or to change one that is locked"),
            _ if rule.default.is_some() => {
                self.caller.check_role(Role::Operator, "change a default rule")
            }
            _ => Ok(()),
        }?;
        let replaces = change.copies.is_some() || change.sites.is_some();
        self.read(|tx| {
            let row = tx.redraft(id, change)?;
            if replaces { tx.vet(&row) } else { Ok(()) }
        })?;
        self.alone(|tx| {
            let row = tx.redraft(id, change)?;
            tx.refuse_duplicate(&row)?;
            tx.execute(
                "UPDATE rules SET copies = $2, sites = $3, locked = $4, lifetime_seconds = $5, expires_at = $6,
                                  stuck_since = NULL, repair_at = NULL WHERE id = $1",
                (id, row.copies, row.sites.clone(), row.locked, row.lifetime_seconds, row.expires_at),
            )?;
            tx.queue(replaces.then_some((id, Pass::HELD)))?;
            let what = format!("is changed, and {}", row.wish());
            tx.record_rule_event(EventKind::RuleChanged, &row, &what)?;
            tx.rule(id)
        })
    }

    /// Returns the rule as it was. Its locks go in the background.
    pub(crate) fn remove_rule(&self, id: RuleId) -> Result<RuleInfo> {
        self.alone(|tx| {
            let (row, rule) = (tx.rule_row(id)?, tx.rule(id)?);
            self.caller.check_rule(rule.name.as_ref(), &rule.account)?;
            self.caller.check_account(&row.account.1)?;
            if row.default.is_some() {
                self.caller.check_role(Role::Operator, "remove a default rule")?;
            }
            if row.locked {
                return Err(conflict(row.lock_notice()));
            }
            tx.remove_rules(&[id], EventKind::RuleRemoved, "is removed").map(|()| rule)
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn rule_rows(
        &mut self,
        ids: impl IntoIterator<Item = RuleId>,
    ) -> Result<Vec<RuleRow>> {
        Ok(self
            .over("id BIGINT", ids)
            .all(&format!("{RULE_ROWS} AND r.id IN (SELECT id FROM batch)"), ())?)
    }

    fn rule_row(&mut self, id: RuleId) -> Result<RuleRow> {
        self.rule_rows([id])?
            .pop()
            .ok_or_else(|| not_found(format!("there is no rule {id}; see `tapestead rule ls`")))
    }

    fn insert_rule(&mut self, row: &RuleRow) -> Result<()> {
        let RuleRow { id, name, default, account, copies, sites, options, .. } = row.clone();
        let life = (row.locked, row.lifetime_seconds, row.expires_at, row.created_at);
        self.execute(
            "INSERT INTO rules (id, name_id, filter, after_arrival, account_id, copies, sites,
                                group_by, weight, spread, prefer, avoid, sources, activity, storage_class, purge,
                                offload, locked, lifetime_seconds, expires_at, created_at)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17, $18, $19, $20, $21)",
            ((id, name.map(|it| it.0), default, account.0, copies, sites), options, life),
        )?;
        self.record_rule_event(EventKind::RuleAdded, row, &format!("is added, and {}", row.wish()))
    }

    pub(super) fn record_rule_event(
        &mut self,
        kind: EventKind,
        rule: &RuleRow,
        what: &str,
    ) -> Result<()> {
        let (name, account) = (rule.name.as_ref().map(|it| &it.1), Some(rule.account.0));
        let about = About { name, rule: Some(rule.id), account, ..About::default() };
        self.record_event(kind, about, &format!("rule {} {what}", rule.id))
    }

    /// In a transaction that runs alone.
    pub(super) fn remove_rules(
        &mut self,
        ids: &[RuleId],
        kind: EventKind,
        why: &str,
    ) -> Result<()> {
        for rule in self.rule_rows(ids.iter().copied())? {
            self.record_rule_event(kind, &rule, why)?;
        }
        self.over("id BIGINT", ids.iter().copied())
            .execute("UPDATE rules SET removed = 1 WHERE id IN (SELECT id FROM batch)", ())?;
        self.over("id BIGINT", ids.iter().copied())
            .execute("DELETE FROM passes WHERE rule_id IN (SELECT id FROM batch)", ())?;
        self.queue(ids.iter().map(|&id| (id, Pass::HELD)))
    }

    /// A new rule, with an id that no other has.
    fn draft(&mut self, rule: &NewRule) -> Result<RuleRow> {
        let NewRule { name, default, copies, sites, account, lifetime_seconds, locked, options } =
            rule.clone();
        let scope = match (&name, &default) {
            (Some(name), None) => Some(name.scope()),
            (None, Some(filter)) => filter.scope.as_ref().map(|scope| scope.as_str()),
            _ => return Err(invalid("a rule has either a name or, as a default rule, a filter")),
        };
        if locked || default.is_some() {
            self.caller.check_role(Role::Operator, "add a locked rule or a default rule")?;
        }
        let account = match account {
            Some(name) => (self.find_account(&name)?, name),
            None => self.owner_of(scope)?,
        };
        let after = |tx: &mut Self, filter: Filter| {
            let newest = if filter.existing {
                0
            } else {
                tx.one(
                    "SELECT COALESCE(MAX(arrival), 0) FROM versions WHERE arrival IS NOT NULL",
                    (),
                )?
            };
            Result::<_>::Ok((filter, newest))
        };
        let mut row = RuleRow {
            id: RuleId(0),
            name: name.map(|name| self.find_name(&name).map(|row| (row.id, name))).transpose()?,
            default: default.map(|filter| after(self, filter)).transpose()?,
            account,
            copies,
            sites: sites.trim_end().to_owned(),
            options,
            locked,
            lifetime_seconds: None,
            expires_at: None,
            created_at: self.now,
            stuck_since: None,
        };
        row.set_lifetime(lifetime_seconds, self.now);
        row.check().map(|()| row)
    }

    fn redraft(&mut self, id: RuleId, change: &RuleChange) -> Result<RuleRow> {
        let mut row = self.rule_row(id)?;
        if row.is_a_recall()
            && *change
                != (RuleChange {
                    lifetime_seconds: change.lifetime_seconds,
                    ..RuleChange::default()
                })
        {
            return Err(conflict(format!(
                "rule {id} is a recall's; only its lifetime can be changed"
            )));
        }
        let weakens =
            change.sites.is_some() || change.copies.is_some_and(|copies| copies < row.copies);
        if weakens && row.locked && change.locked != Some(false) {
            return Err(conflict(row.lock_notice()));
        }
        row.copies = change.copies.unwrap_or(row.copies);
        row.sites = change.sites.as_deref().unwrap_or(&row.sites).trim_end().to_owned();
        row.locked = change.locked.unwrap_or(row.locked);
        change.lifetime_seconds.into_iter().for_each(|seconds| row.set_lifetime(seconds, self.now));
        row.check().map(|()| row)
    }

    fn refuse_duplicate(&mut self, rule: &RuleRow) -> Result<()> {
        let alike = format!("{RULE_ROWS} AND r.account_id = $1 AND r.copies = $2 AND r.id <> $3");
        let values = (rule.account.0, rule.copies, rule.id);
        let others: Vec<RuleRow> = match &rule.name {
            Some((name, _)) => self.all(&format!("{alike} AND r.name_id = $4"), (values, *name))?,
            None if rule.is_a_recall() => return Ok(()),
            None => self
                .all(&format!("{alike} AND r.name_id IS NULL AND r.filter IS NOT NULL"), values)?,
        };
        let meaning = |it: &RuleRow| {
            let expressions = [Some(&it.sites), it.options.avoid.as_ref()]
                .map(|text| text?.parse::<SiteExpression>().ok());
            (expressions, it.options.spread.clone(), it.default.clone().map(|it| it.0))
        };
        match others.iter().find(|other| meaning(other) == meaning(rule)) {
            Some(RuleRow { id, .. }) => Err(conflict(format!(
                "rule {id} asks for that already; see `tapestead rule show {id}`"
            ))),
            None => Ok(()),
        }
    }
}
