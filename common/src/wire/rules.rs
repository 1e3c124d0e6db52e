//! Rules: asking for them, changing them, and seeing how they do and why.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Metadata, QueueInfo};
use crate::{AccountName, ClassName, Name, RuleId, Scope, SiteName, Time};

crate::words! {
    /// Which of a rule's files are kept at the same sites.
    #[derive(Default)]
    pub enum Grouping {
        None = "none",
        #[default]
        Dataset = "dataset",
        All = "all",
    }
}

/// The files that a default rule covers. They meet all that is given.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Filter {
    pub scope: Option<Scope>,
    /// For what follows the colon. `*` stands for any text, and `?` for one character.
    pub pattern: Option<String>,
    /// Each pair is the file's own, or that of a dataset that it is in.
    pub metadata: Metadata,
    /// Also the files that were stored before the rule was made.
    pub existing: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuleOptions {
    pub grouping: Grouping,
    /// An attribute whose number is a site's weight in the draw.
    pub weight: Option<String>,
    /// An attribute that has another value at each of a file's sites.
    pub spread: Option<String>,
    /// A site expression: these sites come first.
    pub prefer: Option<String>,
    /// A site expression: these are never chosen.
    pub avoid: Option<String>,
    /// A site expression: copies are made from these alone.
    pub sources: Option<String>,
    /// A label for its jobs, which mount rules match.
    pub activity: Option<String>,
    /// For its copies at tape sites. If absent, each site's default.
    pub storage_class: Option<ClassName>,
    /// Whether the copies that it lets go are dropped, and not left as cache.
    pub purge: bool,
    /// Whether a file's copies on disk that no rule holds are dropped, once this rule's are good.
    pub offload: bool,
}

/// It has either `name` or `default`.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRule {
    pub name: Option<Name>,
    pub default: Option<Filter>,
    pub copies: u32,
    /// A site expression.
    pub sites: String,
    /// Whose quota it uses. If absent, the scope's owner's.
    pub account: Option<AccountName>,
    /// For a default rule, how long it covers each file.
    pub lifetime_seconds: Option<u64>,
    /// Whether it forbids its own removal, and the end of its files.
    #[serde(default)]
    pub locked: bool,
    #[serde(default)]
    pub options: RuleOptions,
}

impl NewRule {
    pub fn on(name: Name, copies: u32, sites: &str) -> Self {
        let (default, account, lifetime_seconds, locked, options) = Default::default();
        Self {
            name: Some(name),
            default,
            copies,
            sites: sites.into(),
            account,
            lifetime_seconds,
            locked,
            options,
        }
    }
}

/// What is left out stays.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RuleChange {
    pub copies: Option<u32>,
    /// The old copies keep their locks until the new ones are good.
    pub sites: Option<String>,
    /// From now on, or with `null` for ever.
    #[serde(deserialize_with = "super::present", skip_serializing_if = "Option::is_none")]
    pub lifetime_seconds: Option<Option<u64>>,
    pub locked: Option<bool>,
}

/// What a rule would do.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RulePreview {
    pub name: Option<Name>,
    pub copies: u32,
    pub sites: String,
    pub account: AccountName,
    pub matching_sites: Vec<SiteName>,
    pub files: u64,
    pub bytes: u64,
    pub bytes_to_move: u64,
    pub placements: Vec<Placement>,
    /// Files that would have too few copies, and why the first of them would.
    pub short_files: u64,
    pub reason: Option<String>,
}

/// What a rule would keep at one site.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Placement {
    pub site: SiteName,
    pub files: u64,
    pub bytes: u64,
    pub bytes_to_move: u64,
    /// Afterwards. Absent if the account has no limit there.
    pub quota_left: Option<u64>,
}

crate::words! {
    pub enum RuleState {
        Ok = "ok",
        Replicating = "replicating",
        /// It cannot finish as things stand. It goes on by itself once they change.
        Stuck = "stuck",
        /// It has been stuck for two weeks. It keeps its locks, and looks for other sites only when
        /// something changes.
        Suspended = "suspended",
    }
}

/// One with neither `name` nor `default` is a recall's, and holds the files that were asked for.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RuleInfo {
    pub id: RuleId,
    pub name: Option<Name>,
    pub default: Option<Filter>,
    pub copies: u32,
    pub sites: String,
    pub account: AccountName,
    pub locked: bool,
    pub lifetime_seconds: Option<u64>,
    pub expires_at: Option<Time>,
    pub options: RuleOptions,
    pub state: RuleState,
    /// Why it is stuck or suspended.
    pub reason: Option<String>,
    /// Whether some files have yet to get their locks, or to lose them.
    pub applying: bool,
    pub created_at: Time,
    pub locks: Vec<RuleLocks>,
}

impl RuleInfo {
    /// Its name, or what a default rule goes by.
    pub fn subject(&self) -> String {
        let Some(Filter { scope, pattern, metadata, existing }) = &self.default else {
            return self.name.as_ref().map_or("(a recall)".into(), ToString::to_string);
        };
        let (scope, pattern) =
            (scope.as_ref().map_or("*", |it| it.as_str()), pattern.as_deref().unwrap_or("*"));
        let metadata: String =
            metadata.iter().map(|(key, value)| format!(" {key}={value}")).collect();
        format!("{} {scope}:{pattern}{metadata}", if *existing { "all" } else { "new" })
    }

    /// How many of its copies are good, and how many it wants.
    pub fn progress(&self) -> (u64, u64) {
        self.locks
            .iter()
            .fold((0, 0), |(good, all), at| (good + at.ok, all + at.ok + at.replicating + at.stuck))
    }
}

/// A rule's locks at one site.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RuleLocks {
    pub site: SiteName,
    pub ok: u64,
    pub replicating: u64,
    pub stuck: u64,
    /// Held only until the copies that take their place are good.
    pub leaving: u64,
    pub bytes: u64,
    pub bytes_ok: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Explanation {
    pub rules: Vec<RuleExplanation>,
    /// The tape queues that its jobs are in.
    pub queues: Vec<QueueInfo>,
    /// What else holds for the name, such as its expiry.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct RuleExplanation {
    pub rule: RuleInfo,
    /// The file that `sites` speak of. Among several, one that waits is taken.
    pub file: Option<Name>,
    pub sites: Vec<SiteVerdict>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SiteVerdict {
    pub site: SiteName,
    pub chosen: bool,
    pub reason: String,
    pub waiting_for: Option<String>,
}
