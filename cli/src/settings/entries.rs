//! Each kind of entry in the file: what it is called, and the requests that set it.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};
use tapestead_common::http::Method;
use tapestead_common::wire::{self, MountRule};

use super::file::*;

pub(super) type Request = (Method, String, Value);

fn post(collection: &str, body: impl Serialize) -> Request {
    (Method::POST, format!("/v1/{collection}"), json!(body))
}

fn patch(path: String, body: impl Serialize) -> Request {
    (Method::PATCH, path, json!(body))
}

pub(super) trait Entry: Serialize {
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
pub(super) fn words(entry: &impl Serialize, wanted: impl Fn(&str) -> bool) -> String {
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
pub(super) fn flat(entry: &impl Serialize) -> BTreeMap<String, String> {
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
