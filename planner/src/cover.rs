//! Which rules cover a name.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::{Filter, Metadata};
use tapestead_common::{Name, NameId, RuleId};
use wildmatch::WildMatch;

#[derive(Debug, Clone)]
pub struct Subject {
    pub id: NameId,
    pub name: Name,
    /// A version's place in the order in which all versions were stored. A collection has none.
    pub arrival: Option<i64>,
}

#[derive(Debug, Clone)]
pub struct DefaultRule {
    id: RuleId,
    filter: Filter,
    pattern: Option<WildMatch>,
    /// It covers the versions that arrived after this.
    after: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cover {
    pub rule: RuleId,
    /// The oldest of the subject's parents that the rule reaches it through.
    pub through: Option<NameId>,
}

/// All that bears on some subjects.
#[derive(Debug, Default)]
pub struct Covers {
    /// Of the subjects, and of every collection above them.
    pub parents: BTreeMap<NameId, BTreeSet<NameId>>,
    pub rules: BTreeMap<NameId, Vec<RuleId>>,
    pub defaults: Vec<DefaultRule>,
    /// Of the subjects and their parents, if a default rule asks for any.
    pub metadata: BTreeMap<NameId, Metadata>,
}

impl DefaultRule {
    pub fn new(id: RuleId, filter: Filter, after: i64) -> Self {
        Self { id, pattern: filter.pattern.as_deref().map(WildMatch::new), filter, after }
    }
}

impl Covers {
    fn parents_of(&self, name: NameId) -> impl Iterator<Item = NameId> {
        self.parents.get(&name).into_iter().flatten().copied()
    }

    /// A name, and every collection that it is in at any depth.
    pub fn lineage(&self, name: NameId) -> BTreeSet<NameId> {
        let (mut found, mut next) = (BTreeSet::new(), vec![name]);
        while let Some(name) = next.pop() {
            if found.insert(name) {
                next.extend(self.parents_of(name));
            }
        }
        found
    }

    /// In the order of their ids.
    pub fn of(&self, subject: &Subject) -> Vec<Cover> {
        let on = |name| self.rules.get(&name).into_iter().flatten().copied();
        let mut covers: Vec<_> = on(subject.id).map(|rule| Cover { rule, through: None }).collect();
        for parent in self.parents_of(subject.id) {
            let rules = self.lineage(parent).into_iter().flat_map(on);
            covers.extend(rules.map(|rule| Cover { rule, through: Some(parent) }));
        }
        let defaults = self.defaults.iter().filter(|rule| self.admits(rule, subject));
        covers.extend(
            defaults.map(|it| Cover { rule: it.id, through: self.parents_of(subject.id).next() }),
        );
        covers.sort_by_key(|cover| cover.rule);
        covers.dedup_by_key(|cover| cover.rule);
        covers
    }

    fn admits(&self, rule: &DefaultRule, Subject { id, name, arrival }: &Subject) -> bool {
        let has = |(key, value): (&String, &String)| {
            let owners = self.parents_of(*id).chain([*id]);
            owners.filter_map(|owner| self.metadata.get(&owner)?.get(key)).any(|it| it == value)
        };
        arrival.is_some_and(|arrival| arrival > rule.after)
            && rule.filter.scope.as_ref().is_none_or(|scope| scope.as_str() == name.scope())
            && rule.pattern.as_ref().is_none_or(|pattern| pattern.matches(name.in_scope()))
            && rule.filter.metadata.iter().all(has)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(name: &str, arrival: i64) -> Subject {
        Subject { id: NameId(9), name: name.parse().unwrap(), arrival: Some(arrival) }
    }

    #[test]
    fn a_rule_that_reaches_a_file_twice_covers_it_once_through_the_older_dataset() {
        let links = [(9, vec![3, 2]), (2, vec![1]), (3, vec![1])];
        let covers = Covers {
            parents: links
                .map(|(name, up)| (NameId(name), up.into_iter().map(NameId).collect()))
                .into(),
            rules: [1, 3, 4, 9].map(|name| (NameId(name), vec![RuleId(name)])).into(),
            ..Covers::default()
        };
        let found = covers.of(&file("lab:a", 1)).into_iter();
        let found: Vec<_> = found.map(|it| (it.rule.0, it.through.map(|name| name.0))).collect();
        assert_eq!(found, [(1, Some(2)), (3, Some(3)), (9, None)]);
    }

    #[test]
    fn a_default_rule_wants_a_later_file_that_meets_all_of_its_filter() {
        let pair = |key: &str| (key.to_owned(), "yes".to_owned());
        let filter = Filter {
            scope: "lab".parse().ok(),
            pattern: Some("*.ra?".into()),
            metadata: [pair("own"), pair("shared")].into(),
            existing: false,
        };
        let mut covers = Covers {
            parents: [(NameId(9), [NameId(1)].into())].into(),
            defaults: vec![DefaultRule::new(RuleId(1), filter, 5)],
            metadata: [(NameId(9), [pair("own")].into()), (NameId(1), [pair("shared")].into())]
                .into(),
            ..Covers::default()
        };
        let files = [
            file("lab:x/a.raw", 6),
            file("lab:a.raw", 5),
            file("lib:a.raw", 6),
            file("lab:a.jpg", 6),
        ];
        assert_eq!(files.each_ref().map(|it| covers.of(it).len()), [1, 0, 0, 0]);
        covers.parents.clear();
        assert_eq!(covers.of(&files[0]), []);
    }
}
