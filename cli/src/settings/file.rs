//! The file of settings, and how it is made from what the API shows. What an entry leaves out has its default.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tapestead_common::config::{Config, FORMAT};
use tapestead_common::wire::{self, Grouping, Metadata, MountRule, StrayPolicy};
use tapestead_common::*;

use super::amounts::{Period, Seconds, Size};
use crate::client::Client;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    format: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub site: Vec<Site>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub organisation: Vec<Organisation>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pool: Vec<Pool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub storage_class: Vec<StorageClass>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub mount_policy: Vec<MountPolicy>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub mount_rule: Vec<MountRule>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub default_rule: Vec<DefaultRule>,
    /// Of the archive's own, in the order of `mount_rule`.
    #[serde(skip)]
    pub mount_rule_ids: Vec<i64>,
    #[serde(skip)]
    pub owners: BTreeMap<Scope, AccountName>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Site {
    pub name: SiteName,
    #[serde(default, skip_serializing_if = "is_default")]
    pub read_only: bool,
    pub largest_file: Option<Size>,
    pub scopes: Option<Vec<Scope>>,
    /// The high one, and the low one.
    pub watermarks: Option<(Size, Size)>,
    pub bandwidth: Option<Size>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub strays: StrayPolicy,
    pub audit_every: Option<Period>,
    pub audit_rate: Option<Size>,
    pub grace: Option<Period>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub attributes: BTreeMap<String, String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Organisation {
    pub name: OrganisationName,
    pub read_drives: Option<u32>,
    pub write_drives: Option<u32>,
    pub largest_file: Option<Size>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Pool {
    pub name: PoolName,
    pub site: SiteName,
    /// If absent, `default`.
    pub organisation: Option<OrganisationName>,
    pub supply: Option<PoolName>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct StorageClass {
    pub name: ClassName,
    pub site: SiteName,
    pub pools: Vec<PoolName>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub default: bool,
}

/// It has no defaults, since those of the two built-in policies differ.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MountPolicy {
    pub name: PolicyName,
    pub archive_priority: u32,
    pub archive_min_age: Seconds,
    pub retrieve_priority: u32,
    pub retrieve_min_age: Seconds,
    pub longest_wait: Option<Seconds>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DefaultRule {
    #[serde(skip)]
    pub id: Option<RuleId>,
    pub scope: Option<Scope>,
    pub pattern: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub existing: bool,
    pub copies: u32,
    pub sites: String,
    /// If absent, the scope's owner.
    pub account: Option<AccountName>,
    pub lifetime: Option<Seconds>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub locked: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub grouping: Grouping,
    pub weight: Option<String>,
    pub spread: Option<String>,
    pub prefer: Option<String>,
    pub avoid: Option<String>,
    pub sources: Option<String>,
    pub activity: Option<String>,
    pub storage_class: Option<ClassName>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub purge: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub offload: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub metadata: Metadata,
}

impl Config for Settings {
    fn settle(&mut self, _: &Path) -> Result<(), String> {
        let (subjects, mut seen) = (super::steps::subjects(self), BTreeSet::new());
        if subjects.is_empty() {
            return Err("it has no settings; `tapestead export` writes such a file".into());
        }
        match subjects.into_iter().find(|it| !seen.insert(it.clone())) {
            Some(twice) => Err(format!("it has {twice} twice")),
            None => Ok(()),
        }
    }
}

fn all<T: DeserializeOwned, U>(
    client: &Client,
    what: &str,
    convert: impl Fn(T) -> U,
) -> Result<Vec<U>> {
    client.list(&format!("/v1/{what}"), None).map(|item| item.map(&convert)).collect()
}

fn site(wire::SiteInfo { name, attributes, limits, .. }: wire::SiteInfo) -> Site {
    Site {
        name,
        attributes,
        read_only: limits.read_only,
        largest_file: limits.largest_file.map(Size),
        scopes: limits.scopes,
        watermarks: limits.watermarks.map(|it| (Size(it.high), Size(it.low))),
        bandwidth: limits.bandwidth.map(Size),
        strays: limits.strays,
        audit_every: limits.audit_seconds.map(Period),
        audit_rate: limits.audit_rate.map(Size),
        grace: limits.grace_seconds.map(Period),
    }
}

fn default_rule(rule: wire::RuleInfo) -> Option<DefaultRule> {
    let (wire::Filter { scope, pattern, metadata, existing }, options) =
        (rule.default?, rule.options);
    let wire::RuleOptions {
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
    } = options;
    Some(DefaultRule {
        id: Some(rule.id),
        copies: rule.copies,
        sites: rule.sites,
        account: Some(rule.account),
        lifetime: rule.lifetime_seconds.map(Seconds),
        locked: rule.locked,
        scope,
        pattern,
        existing,
        metadata,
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
    })
}

impl Settings {
    pub(super) fn fetch(client: &Client) -> Result<Self> {
        let rules =
            client.list("/v1/rules", None).filter_map(|it| it.map(default_rule).transpose());
        let (mount_rule_ids, mount_rule) =
            all(client, "mount-rules", |it: wire::MountRuleInfo| (it.id, it.rule))?
                .into_iter()
                .unzip();
        Ok(Self {
            format: Some(FORMAT),
            site: all(client, "sites", site)?,
            organisation: all(client, "organisations", |it: wire::Organisation| Organisation {
                name: it.name,
                read_drives: it.read_drives,
                write_drives: it.write_drives,
                largest_file: it.largest_file.map(Size),
            })?,
            pool: all(
                client,
                "pools",
                |wire::PoolInfo { name, site, organisation, supply, .. }| Pool {
                    name,
                    site,
                    organisation: Some(organisation),
                    supply,
                },
            )?,
            storage_class: all(
                client,
                "storage-classes",
                |wire::StorageClassInfo { name, site, pools, default, .. }| StorageClass {
                    name,
                    site,
                    pools,
                    default,
                },
            )?,
            mount_policy: all(client, "mount-policies", |it: wire::MountPolicy| MountPolicy {
                name: it.name,
                archive_priority: it.archive.priority,
                archive_min_age: Seconds(it.archive.min_age_seconds),
                retrieve_priority: it.retrieve.priority,
                retrieve_min_age: Seconds(it.retrieve.min_age_seconds),
                longest_wait: it.longest_wait_seconds.map(Seconds),
            })?,
            default_rule: rules.collect::<Result<_>>()?,
            owners: all(client, "scopes", |it: wire::ScopeInfo| (it.name, it.owner))?
                .into_iter()
                .collect(),
            mount_rule,
            mount_rule_ids,
        })
    }
}
