//! A scope's cold rule: the default rule for the files that are labelled to go to tape and leave disk.

use tapestead_common::wire::{COLD, Filter, Grouping, NewRule, RuleInfo, RuleOptions};
use tapestead_common::{RuleId, Scope};

use super::{RULE_ROWS, RuleRow};
use crate::catalogue::{Caller, Catalogue, Result};

impl Catalogue {
    /// Adds it if the scope has none, for the scope's owner. An operator may change it like any other.
    pub(crate) fn cold_rule(&self, scope: &Scope) -> Result<RuleInfo> {
        let metadata = [(COLD.0.into(), COLD.1.into())].into();
        let filter = Filter { scope: Some(scope.clone()), metadata, ..Filter::default() };
        let find = || -> Result<Option<RuleId>> {
            let defaults: Vec<RuleRow> = self.read(|tx| {
                tx.find_scope(scope)?;
                let sql = format!("{RULE_ROWS} AND r.name_id IS NULL AND r.filter IS NOT NULL");
                Ok(tx.all(&sql, ())?)
            })?;
            let is_it = |it: &RuleRow| it.default.as_ref().is_some_and(|it| it.0 == filter);
            Ok(defaults.into_iter().find(is_it).map(|it| it.id))
        };
        // A writer may ask for this one rule, though it can add no other default rule.
        let trusted = self.for_caller(Caller::admin(&self.caller.name));
        if let Some(id) = find()? {
            return trusted.rule(id);
        }
        let rule = NewRule {
            name: None,
            default: Some(filter.clone()),
            copies: 1,
            sites: "media=tape".into(),
            account: None,
            lifetime_seconds: None,
            locked: false,
            options: RuleOptions { grouping: Grouping::None, offload: true, ..Default::default() },
        };
        // Another request may have added it meanwhile.
        trusted.add_rule(&rule).or_else(|error| trusted.rule(find()?.ok_or(error)?))
    }
}
