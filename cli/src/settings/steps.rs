//! The requests that take an archive from the settings that it has to those of a file.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde_json::{Value, json};
use tapestead_common::http::Method;
use tapestead_common::wire::{self, MountRule};

use super::file::*;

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

type Request = (Method, String, Value);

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

fn post(collection: &str, body: impl Serialize) -> Request {
    (Method::POST, format!("/v1/{collection}"), json!(body))
}

fn patch(path: String, body: impl Serialize) -> Request {
    (Method::PATCH, path, json!(body))
}

trait Entry: Serialize {
    /// Two with the same are the same thing.
    fn subject(&self) -> String;
    /// In the API. Absent if it is never removed from here.
    fn path(&self, archive: &Settings) -> Option<String>;
    fn requests(&self, present: Option<&Self>, archive: &Settings) -> Vec<Request>;

    /// Of putting `wanted` in its place, or of removing it.
    fn caution(&self, _wanted: Option<&Self>) -> Option<&'static str> {
        None
    }
}

impl Entry for Site {
    fn subject(&self) -> String {
        format!("site {}", self.name)
    }

    fn path(&self, _: &Settings) -> Option<String> {
        None
    }

    fn requests(&self, present: Option<&Self>, _: &Settings) -> Vec<Request> {
        let gone =
            present.iter().flat_map(|it| it.attributes.keys()).map(|key| (key.clone(), None));
        let set = self.attributes.iter().map(|(key, value)| (key.clone(), Some(value.clone())));
        let change = wire::SiteChange {
            attributes: gone.chain(set).collect(),
            read_only: Some(self.read_only),
            largest_file: Some(self.largest_file.map(|it| it.0)),
            scopes: Some(self.scopes.clone()),
            watermarks: Some(
                self.watermarks.map(|(high, low)| wire::Watermarks { high: high.0, low: low.0 }),
            ),
            bandwidth: Some(self.bandwidth.map(|it| it.0)),
            strays: Some(self.strays),
            audit_seconds: Some(self.audit_every.map(|it| it.0)),
            audit_rate: Some(self.audit_rate.map(|it| it.0)),
            grace_seconds: Some(self.grace.map(|it| it.0)),
            ..Default::default()
        };
        let add = present.is_none().then(|| post("sites", json!({ "name": self.name })));
        add.into_iter().chain([patch(format!("/v1/sites/{}", self.name), change)]).collect()
    }
}

impl Entry for Organisation {
    fn subject(&self) -> String {
        format!("organisation {}", self.name)
    }

    fn path(&self, _: &Settings) -> Option<String> {
        (self.name.as_str() != "default").then(|| format!("/v1/organisations/{}", self.name))
    }

    fn requests(&self, present: Option<&Self>, _: &Settings) -> Vec<Request> {
        let Self { name, read_drives, write_drives, largest_file } = self;
        let limits = json!({ "read_drives": read_drives, "write_drives": write_drives, "largest_file": largest_file.map(|it| it.0) });
        let add = present.is_none().then(|| post("organisations", json!({ "name": name })));
        add.into_iter().chain([patch(format!("/v1/organisations/{name}"), limits)]).collect()
    }
}

/// For what is added with its settings, and changed by them.
fn set(
    collection: &str,
    name: Value,
    path: String,
    is_there: bool,
    settings: impl Serialize,
) -> Vec<Request> {
    let mut new = name;
    new["settings"] = json!(settings);
    vec![if is_there { patch(path, settings) } else { post(collection, new) }]
}

impl Entry for Pool {
    fn subject(&self) -> String {
        format!("pool {} at {}", self.name, self.site)
    }

    fn path(&self, _: &Settings) -> Option<String> {
        Some(format!("/v1/pools/{}?site={}", self.name, self.site))
    }

    fn requests(&self, present: Option<&Self>, archive: &Settings) -> Vec<Request> {
        let settings = wire::PoolChange {
            organisation: self.organisation.clone(),
            supply: Some(self.supply.clone()),
        };
        let name = json!({ "name": self.name, "site": self.site });
        set("pools", name, self.path(archive).unwrap_or_default(), present.is_some(), settings)
    }
}

impl Entry for StorageClass {
    fn subject(&self) -> String {
        format!("storage class {} at {}", self.name, self.site)
    }

    fn path(&self, _: &Settings) -> Option<String> {
        Some(format!("/v1/storage-classes/{}?site={}", self.name, self.site))
    }

    fn requests(&self, present: Option<&Self>, archive: &Settings) -> Vec<Request> {
        let settings = wire::StorageClassChange {
            copies: None,
            pools: Some(self.pools.clone()),
            default: self.default,
        };
        let name = json!({ "name": self.name, "site": self.site });
        set(
            "storage-classes",
            name,
            self.path(archive).unwrap_or_default(),
            present.is_some(),
            settings,
        )
    }
}

impl Entry for MountPolicy {
    fn subject(&self) -> String {
        format!("mount policy {}", self.name)
    }

    fn path(&self, _: &Settings) -> Option<String> {
        let is_built_in = matches!(self.name.as_str(), "default" | "background");
        (!is_built_in).then(|| format!("/v1/mount-policies/{}", self.name))
    }

    fn requests(&self, present: Option<&Self>, _: &Settings) -> Vec<Request> {
        let settings = wire::MountPolicyChange {
            archive_priority: Some(self.archive_priority),
            archive_min_age_seconds: Some(self.archive_min_age.0),
            retrieve_priority: Some(self.retrieve_priority),
            retrieve_min_age_seconds: Some(self.retrieve_min_age.0),
            longest_wait_seconds: Some(self.longest_wait.map(|it| it.0)),
        };
        let path = format!("/v1/mount-policies/{}", self.name);
        set("mount-policies", json!({ "name": self.name }), path, present.is_some(), settings)
    }
}

/// Some of an entry's settings, in words.
fn words(entry: &impl Serialize, wanted: impl Fn(&str) -> bool) -> String {
    let pairs = flat(entry).into_iter().filter(|it| wanted(&it.0));
    Vec::from_iter(pairs.map(|(key, value)| format!("{key}={value}"))).join(" ")
}

impl Entry for MountRule {
    fn subject(&self) -> String {
        let whom = words(self, |key| key != "policy");
        format!("mount rule for {}", if whom.is_empty() { "everyone" } else { &whom })
    }

    fn path(&self, archive: &Settings) -> Option<String> {
        let place = archive.mount_rule.iter().position(|it| it.subject() == self.subject())?;
        Some(format!("/v1/mount-rules/{}", archive.mount_rule_ids.get(place)?))
    }

    fn requests(&self, _: Option<&Self>, archive: &Settings) -> Vec<Request> {
        let old = self.path(archive).map(|path| (Method::DELETE, path, Value::Null));
        old.into_iter().chain([post("mount-rules", self)]).collect()
    }
}

/// One with other sites or options is another rule, so that no file loses a copy by a slip in the file.
impl Entry for DefaultRule {
    fn subject(&self) -> String {
        format!(
            "default rule {}",
            words(self, |key| !matches!(key, "copies" | "lifetime" | "locked"))
        )
    }

    fn path(&self, _: &Settings) -> Option<String> {
        self.id.map(|id| format!("/v1/rules/{id}"))
    }

    fn caution(&self, wanted: Option<&Self>) -> Option<&'static str> {
        let lifetime = |rule: &Self| rule.lifetime.map_or(u64::MAX, |it| it.0);
        match wanted {
            None => Some(
                "its files keep only what other rules hold, and a new rule covers them only with `existing = true`",
            ),
            Some(it) if self.locked && !it.locked => Some("it is unlocked"),
            Some(it) if it.copies < self.copies => Some("its files get fewer copies"),
            Some(it) if lifetime(it) < lifetime(self) => Some("it holds its files for less long"),
            Some(_) => None,
        }
    }

    fn requests(&self, present: Option<&Self>, archive: &Settings) -> Vec<Request> {
        let Self {
            scope,
            pattern,
            existing,
            metadata,
            copies,
            sites,
            account,
            lifetime,
            locked,
            ..
        } = self.clone();
        let lifetime_seconds = lifetime.map(|it| it.0);
        if let Some((path, present)) = present.and_then(|it| Some((it.path(archive)?, it))) {
            let change = wire::RuleChange {
                copies: Some(copies).filter(|&it| it != present.copies),
                sites: None,
                lifetime_seconds: Some(lifetime_seconds),
                locked: Some(locked),
            };
            return vec![patch(path, change)];
        }
        let Self {
            grouping,
            weight,
            spread,
            prefer,
            avoid,
            sources,
            activity,
            storage_class,
            purge,
            offload,
            ..
        } = self.clone();
        let options = wire::RuleOptions {
            grouping,
            weight,
            spread,
            prefer,
            avoid,
            sources,
            activity,
            storage_class,
            purge,
            offload,
        };
        let default = Some(wire::Filter { scope, pattern, metadata, existing });
        vec![post(
            "rules",
            wire::NewRule {
                name: None,
                default,
                copies,
                sites,
                account,
                lifetime_seconds,
                locked,
                options,
            },
        )]
    }
}

/// Each setting by its dotted key, with its value as the file has it.
fn flat(entry: &impl Serialize) -> BTreeMap<String, String> {
    let pairs = toml::Table::try_from(entry).unwrap_or_default().into_iter();
    pairs
        .flat_map(|(key, value)| match value {
            toml::Value::Table(inner) => Vec::from_iter(
                inner.into_iter().map(|it| (format!("{key}.{}", it.0), it.1.to_string())),
            ),
            value => vec![(key, value.to_string())],
        })
        .collect()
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
