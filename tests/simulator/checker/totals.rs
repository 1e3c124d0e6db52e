//! Counters and quotas, and what must hold once the archive is at rest.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::CopyState::Good;

use super::model::Fate;
use super::{Checker, Promise, broken};
use crate::users::Wish;

/// Files and bytes.
type Totals = BTreeMap<String, (usize, usize)>;

const KEPT: &str = "
    SELECT * FROM (
        SELECT 'site ' || name, files, bytes FROM sites
        UNION ALL SELECT 'tape ' || barcode, files, bytes FROM tapes
        UNION ALL SELECT 'scope', files, bytes FROM scopes
        UNION ALL SELECT 'dataset ' || name, files, bytes FROM names
        UNION ALL SELECT 'usage at ' || s.name, a.files, a.bytes FROM account_sites a JOIN sites s ON s.id = a.site_id)
    WHERE files <> 0 OR bytes <> 0";
const QUOTAS: &str = "SELECT s.name, q.bytes FROM quotas q JOIN sites s ON s.id = q.site_id";

impl Checker {
    pub(crate) fn check_totals(&self) {
        let mut found = Totals::new();
        let mut add = |key: String, serial: usize| {
            let (files, bytes) = found.entry(key).or_default();
            (*files, *bytes) = (*files + 1, *bytes + self.model.0[serial].bytes.len());
        };
        for copy in self.rows.copies.values().filter(|it| it.state == Good) {
            let serial = self.serial(copy.version).unwrap();
            add(format!("site {}", copy.site), serial);
            copy.tape.iter().for_each(|tape| add(format!("tape {}", tape.0), serial));
        }
        for content in self.model.0.iter().filter(|it| it.fate == Fate::Current) {
            add("scope".into(), content.serial);
            add(format!("dataset {}", content.name.split_once('/').unwrap().0), content.serial);
        }
        for (version, site, _) in &self.rows.locks {
            add(format!("usage at {site}"), self.serial(*version).unwrap());
        }
        let kept: Totals = self.tables.all(KEPT, |it| Ok((it.get(0)?, (it.get(1)?, it.get(2)?))));
        if kept != found {
            broken(Promise::ExactTotals, format!("{kept:?} is kept, where there is {found:?}"));
        }
        for (site, quota) in self.tables.all::<(String, usize), Vec<_>>(QUOTAS, |it| it.try_into())
        {
            // No quota refuses a recall.
            let locks = self.rows.locks.iter().filter(|it| it.1 == site && !it.2);
            let used: usize =
                locks.map(|it| self.model.0[self.serial(it.0).unwrap()].bytes.len()).sum();
            if used > quota {
                broken(
                    Promise::ExactTotals,
                    format!("rules lock {used} bytes at {site}, over {quota}"),
                );
            }
        }
    }

    /// Every rule is met by sound copies, and no volume holds what has been purged.
    pub(crate) fn check_at_rest(&mut self, rules: &[Wish]) {
        if self.has_hidden_rot() {
            broken(Promise::Recovers, "an audit of everything has left a rotten copy good");
        }
        for (version, name) in self.current() {
            let copies = self.copies_of(version.0);
            let good = BTreeSet::from_iter(
                copies.iter().filter(|it| it.state == Good).map(|it| &*it.site),
            );
            for rule in rules.iter().filter(|it| name.starts_with(it.dataset)) {
                if rule.sites.iter().filter(|it| good.contains(*it)).count() < rule.copies as usize
                {
                    broken(Promise::Recovers, format!("{name} is at {good:?}, for {rule:?}"));
                }
            }
        }
        for (site, path, serial) in self.media.landed() {
            let fate = self.model.0[serial].fate;
            if matches!(fate, Fate::Purged | Fate::Abandoned) {
                broken(Promise::NothingComesBack, format!("{path} at {site} is {fate:?}"));
            }
        }
    }
}
