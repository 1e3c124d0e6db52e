//! `account`, `group` and `scope`.

use clap::{Args, Subcommand};
use tapestead_common::units::parse_size;
use tapestead_common::{AccountName, GroupName, ParseError, Scope, SiteName};

use super::{or_none, seconds};

#[derive(Subcommand)]
pub(crate) enum AccountCommand {
    /// Add an account; it has no limit at a site until it is given a quota there
    Add {
        name: AccountName,
        #[command(flatten)]
        settings: AccountSettings,
    },
    /// Change its quotas and groups
    Set {
        name: AccountName,
        #[command(flatten)]
        settings: AccountSettings,
    },
    /// List accounts
    Ls,
    /// Show its usage and quota at each site
    Show { name: AccountName },
}

#[derive(Args)]
pub(crate) struct AccountSettings {
    /// How much its rules may keep at a site; SITE=none lifts the limit
    #[arg(long = "quota", value_name = "SITE=SIZE", value_parser = quota)]
    pub quotas: Vec<(SiteName, Option<u64>)>,
    /// Join a group
    #[arg(long = "group", value_name = "GROUP")]
    pub join: Vec<GroupName>,
    /// Leave a group
    #[arg(long, value_name = "GROUP")]
    pub leave: Vec<GroupName>,
}

#[derive(Subcommand)]
pub(crate) enum GroupCommand {
    /// Add a group; accounts join it with `account set --group`
    Add { name: GroupName },
    /// List groups and their accounts
    Ls,
    /// Remove a group; its accounts stay
    Rm { name: GroupName },
}

#[derive(Subcommand)]
pub(crate) enum ScopeCommand {
    /// Add a scope; `put` and `dataset add` do so too, with the defaults
    Add {
        #[arg(value_parser = scope)]
        name: Scope,
        #[command(flatten)]
        settings: ScopeSettings,
    },
    /// Change a scope
    Set {
        #[arg(value_parser = scope)]
        name: Scope,
        #[command(flatten)]
        settings: ScopeSettings,
    },
    /// Remove a scope that has nothing but its trash; storing in it brings it back
    Rm {
        #[arg(value_parser = scope)]
        name: Scope,
    },
    /// List scopes
    Ls,
}

#[derive(Args)]
pub(crate) struct ScopeSettings {
    /// The account whose quota its rules use [default: admin]
    #[arg(long, value_name = "ACCOUNT")]
    pub owner: Option<AccountName>,
    /// How long what ends from now on stays in the trash [default: 30 days]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    pub trash: Option<u64>,
    /// Move a file that expires to this scope
    #[arg(long, value_name = "SCOPE", value_parser = scope)]
    pub archive_to: Option<Scope>,
    /// There it expires after this long [default: never]
    #[arg(long, value_name = "DURATION", value_parser = seconds, requires = "archive_to")]
    pub archive_for: Option<u64>,
    /// Put a file that expires in the trash
    #[arg(long, conflicts_with = "archive_to")]
    pub no_archive: bool,
}

/// Listings write a scope with its colon.
fn scope(text: &str) -> Result<Scope, ParseError> {
    text.strip_suffix(':').unwrap_or(text).parse()
}

fn quota(text: &str) -> Result<(SiteName, Option<u64>), ParseError> {
    let (site, size) = text
        .split_once('=')
        .ok_or_else(|| ParseError::new("quota", text, "write it like disk1=5TB"))?;
    Ok((site.trim().parse()?, or_none(parse_size)(size.trim())?.0))
}
