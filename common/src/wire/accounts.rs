//! Accounts, their groups, and the scopes that they own.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AccountName, GroupName, Scope, SiteName, Time};

/// What is left out stays.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AccountChange {
    /// In bytes. `null` takes the limit away.
    pub quotas: BTreeMap<SiteName, Option<u64>>,
    /// `true` joins a group, and `false` leaves it.
    pub groups: BTreeMap<GroupName, bool>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewAccount {
    pub name: AccountName,
    #[serde(default)]
    pub settings: AccountChange,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AccountInfo {
    pub name: AccountName,
    pub groups: Vec<GroupName>,
    pub usage: Vec<Usage>,
}

/// The locks of an account's rules at one site.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Usage {
    pub site: SiteName,
    pub files: u64,
    pub bytes: u64,
    /// Absent if there is no limit.
    pub quota: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewGroup {
    pub name: GroupName,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct GroupInfo {
    pub name: GroupName,
    pub accounts: Vec<AccountName>,
}

/// What is left out stays.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ScopeChange {
    pub owner: Option<AccountName>,
    /// For versions that end from now on.
    pub trash_seconds: Option<u64>,
    /// With `null`, a file that expires goes to the trash.
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub archive: Option<Option<ScopeArchive>>,
}

/// Where a scope's files go when they expire.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ScopeArchive {
    pub scope: Scope,
    /// When they expire there. If absent, never.
    pub lifetime_seconds: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewScope {
    pub name: Scope,
    #[serde(default)]
    pub settings: ScopeChange,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ScopeInfo {
    pub name: Scope,
    pub owner: AccountName,
    pub trash_seconds: u64,
    pub archive: Option<ScopeArchive>,
    /// Current versions.
    pub files: u64,
    pub bytes: u64,
    pub created_at: Time,
}
