//! The steps that take an archive from the settings that it has to those of a file.

use std::collections::BTreeSet;

use serde::Serialize;
use serde_json::Value;
use tapestead_common::http::Method;

use super::entries::{Entry, Request, flat, words};
use super::file::{Pool, Settings, StorageClass};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Action {
    Add,
    Change,
    Remove,
}

impl Action {
    pub(super) fn sign(self) -> char {
        ['+', '~', '-'][self as usize]
    }

    pub(super) fn verb(self) -> &'static str {
        ["add", "change", "remove"][self as usize]
    }
}

#[derive(Serialize)]
pub(super) struct Step {
    pub action: Action,
    pub subject: String,
    pub changes: Vec<String>,
    /// How it leaves files less protected.
    pub caution: Option<&'static str>,
    #[serde(skip)]
    pub requests: Vec<Request>,
}

struct Plan<'a> {
    archive: &'a Settings,
    steps: Vec<Step>,
    /// They come last, and in the reverse order, since later kinds refer to earlier ones.
    removals: Vec<Step>,
}

impl Plan<'_> {
    fn compare<'e, T: Entry>(&mut self, present: &'e [T], wanted: &'e [T]) {
        // Two default rules may have one subject. One is changed only if it is clear which.
        let differing = |these: &'e [T], those: &[T]| {
            Vec::from_iter(
                these.iter().filter(|it| those.iter().all(|other| flat(other) != flat(it))),
            )
        };
        let (mut present, wanted) = (differing(present, wanted), differing(wanted, present));
        for &entry in &wanted {
            let subject = entry.subject();
            let is_single =
                |all: &[&T]| all.iter().filter(|it| it.subject() == subject).count() == 1;
            let place = present
                .iter()
                .position(|it| it.subject() == subject)
                .filter(|_| is_single(&present) && is_single(&wanted));
            let old = place.map(|it| present.remove(it));
            let (before, after) = (old.map(flat).unwrap_or_default(), flat(entry));
            let change = |key: &String| match (before.get(key), after.get(key)) {
                (before, after) if before == after || matches!(key.as_str(), "name" | "site") => {
                    None
                }
                (Some(before), after) => Some(format!(
                    "{key}: {before} -> {}",
                    after.map_or("its default", String::as_str)
                )),
                (None, after) => Some(format!("{key} = {}", after?)),
            };
            let changes = Vec::from_iter(
                BTreeSet::from_iter(before.keys().chain(after.keys()))
                    .into_iter()
                    .filter_map(change),
            );
            self.steps.push(Step {
                action: if old.is_some() { Action::Change } else { Action::Add },
                subject,
                changes,
                caution: old.and_then(|it| it.caution(Some(entry))),
                requests: entry.requests(old, self.archive),
            });
        }
        for entry in present {
            self.removals.extend(entry.path(self.archive).map(|path| Step {
                action: Action::Remove,
                subject: entry.subject(),
                changes: Vec::new(),
                caution: entry.caution(None),
                requests: vec![(Method::DELETE, path, Value::Null)],
            }));
        }
    }
}

pub(super) fn subjects(settings: &Settings) -> Vec<String> {
    fn of<T: Entry>(entries: &[T]) -> Vec<String> {
        entries.iter().map(Entry::subject).collect()
    }
    let Settings {
        site,
        organisation,
        pool,
        storage_class,
        mount_policy,
        mount_rule,
        default_rule,
        ..
    } = settings;
    [
        of(site),
        of(organisation),
        of(pool),
        of(storage_class),
        of(mount_policy),
        of(mount_rule),
        default_rule.iter().map(|it| format!("default rule {}", words(it, |_| true))).collect(),
    ]
    .concat()
}

/// Fills in what the archive would, so that applying a file twice changes nothing.
fn complete(wanted: &mut Settings, archive: &Settings) {
    for site in &mut wanted.site {
        let media = archive
            .site
            .iter()
            .find(|it| it.name == site.name)
            .and_then(|it| it.attributes.get("media"));
        media.map(|media| site.attributes.entry("media".into()).or_insert(media.clone()));
    }
    for pool in &mut wanted.pool {
        pool.organisation = pool.organisation.take().or("default".parse().ok());
    }
    // A class stays its site's default until another becomes that.
    let is_default = |all: &[StorageClass], class: &StorageClass| {
        all.iter().find(|it| it.default && it.site == class.site).map(Entry::subject)
    };
    let stated = wanted.storage_class.clone();
    for class in &mut wanted.storage_class {
        class.default = is_default(&stated, class).or(is_default(&archive.storage_class, class))
            == Some(class.subject());
    }
    for rule in &mut wanted.default_rule {
        let owner = || rule.scope.as_ref().and_then(|it| archive.owners.get(it).cloned());
        rule.account = rule.account.clone().or_else(owner).or("admin".parse().ok());
        rule.sites = rule.sites.trim_end().into();
    }
}

/// A pool that supplies another is added before that, and removed after it.
fn suppliers_first(pools: &[Pool]) -> Vec<Pool> {
    let supplier = |pool: &&Pool| {
        pools.iter().find(|it| it.site == pool.site && Some(&it.name) == pool.supply.as_ref())
    };
    let mut sorted = pools.to_vec();
    sorted.sort_by_cached_key(|pool| {
        std::iter::successors(supplier(&pool), supplier).take(pools.len()).count()
    });
    sorted
}

pub(super) fn between(archive: &Settings, mut wanted: Settings) -> Vec<Step> {
    complete(&mut wanted, archive);
    let mut plan = Plan { archive, steps: Vec::new(), removals: Vec::new() };
    plan.compare(&archive.site, &wanted.site);
    plan.compare(&archive.organisation, &wanted.organisation);
    plan.compare(&suppliers_first(&archive.pool), &suppliers_first(&wanted.pool));
    plan.compare(&archive.storage_class, &wanted.storage_class);
    plan.compare(&archive.mount_policy, &wanted.mount_policy);
    plan.compare(&archive.mount_rule, &wanted.mount_rule);
    plan.compare(&archive.default_rule, &wanted.default_rule);
    plan.steps.into_iter().chain(plan.removals.into_iter().rev()).collect()
}
