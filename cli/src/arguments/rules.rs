//! `rule` and `explain`.

use std::str::FromStr;

use clap::{Args, Subcommand};
use tapestead_common::wire::Grouping;
use tapestead_common::{AccountName, Barcode, ClassName, Name, ParseError, RuleId, Scope};

use super::{OrNone, any_bytes, or_none, pair, seconds};

#[derive(Subcommand)]
pub(crate) enum RuleCommand {
    /// Ask for N copies of a file, dataset or container, each at another site
    Add(Box<RuleAdd>),
    /// List rules
    Ls {
        /// Only those made on this name
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Option<Name>,
    },
    /// Show a rule and its progress at each site
    Show { id: i64 },
    /// Change a rule's copies, lifetime or lock
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        id: i64,
        #[arg(long, value_name = "N", group = "change", value_parser = clap::value_parser!(u32).range(1..))]
        copies: Option<u32>,
        /// From now on; 'none' is for ever
        #[arg(long, value_name = "DURATION", group = "change", value_parser = or_none(seconds))]
        lifetime: Option<OrNone<u64>>,
        /// Forbid its removal, and the end of its files
        #[arg(long, group = "change", visible_alias = "locked")]
        lock: bool,
        /// Lift that
        #[arg(long, group = "change", conflicts_with = "lock")]
        unlock: bool,
        /// Return once the rule is ok, or cannot become so
        #[arg(long)]
        wait: bool,
    },
    /// Give a rule other sites; the old copies stay until the new ones are good
    Move {
        id: i64,
        /// A site expression
        #[arg(long, value_name = "EXPR")]
        sites: String,
        /// Return once the rule is ok, or cannot become so
        #[arg(long)]
        wait: bool,
    },
    /// Remove a rule; its copies stay as cache, unless it was added with --purge
    Rm {
        id: i64,
        /// Show the rule, and remove nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Args)]
pub(crate) struct RuleAdd {
    #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>(), required_unless_present = "default")]
    #[arg(conflicts_with_all = ["default", "scope", "pattern", "metadata", "existing"])]
    pub name: Option<Name>,
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub copies: u32,
    /// A site expression, such as media=disk or 'disk1|disk2'
    #[arg(long, value_name = "EXPR")]
    pub sites: String,
    /// Whose quota it uses [default: the scope's owner]
    #[arg(long)]
    pub account: Option<AccountName>,
    /// Remove the rule after this long; a default rule lets each file go after this long
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    pub lifetime: Option<u64>,
    /// Forbid its removal, and the end of its files
    #[arg(long)]
    pub locked: bool,
    /// Drop the copies that it lets go, if others remain, and do not leave them as cache
    #[arg(long)]
    pub purge: bool,
    /// Once a file has this rule's copies, drop those on disk that no rule holds
    #[arg(long)]
    pub offload: bool,
    /// How many copies a tape site keeps, and in which pools [default: each site's own]
    #[arg(long, value_name = "CLASS")]
    pub storage_class: Option<ClassName>,
    /// A label for its jobs, which a mount rule may match
    #[arg(long, value_name = "TEXT")]
    pub activity: Option<String>,
    /// Return once the rule is ok, or cannot become so
    #[arg(long)]
    pub wait: bool,
    /// Show where the bytes would go, and add nothing
    #[arg(long)]
    pub dry_run: bool,

    /// Which files are kept at the same sites: none, dataset or all
    #[arg(long, default_value_t, help_heading = "Placement")]
    pub grouping: Grouping,
    /// Put each copy at another value of this attribute, such as building
    #[arg(long, value_name = "KEY", help_heading = "Placement")]
    pub spread: Option<String>,
    /// Draw sites in proportion to this attribute
    #[arg(long, value_name = "KEY", help_heading = "Placement")]
    pub weight: Option<String>,
    /// Take these sites first
    #[arg(long, value_name = "EXPR", help_heading = "Placement")]
    pub prefer: Option<String>,
    /// Never take these
    #[arg(long, value_name = "EXPR", help_heading = "Placement")]
    pub avoid: Option<String>,
    /// Copy from these sites alone
    #[arg(long, value_name = "EXPR", help_heading = "Placement")]
    pub sources: Option<String>,

    /// Cover every file that is stored from now on, and not one name
    #[arg(long, help_heading = "Default rules")]
    pub default: bool,
    /// Only the files of this scope
    #[arg(long, help_heading = "Default rules")]
    pub scope: Option<Scope>,
    /// Only those whose name after the colon is like this, with * and ?
    #[arg(long, help_heading = "Default rules")]
    pub pattern: Option<String>,
    /// Only those that have this metadata, or are in a dataset that has
    #[arg(long = "meta", value_name = "KEY=VALUE", value_parser = pair, help_heading = "Default rules")]
    pub metadata: Vec<(String, String)>,
    /// Also those that are stored already
    #[arg(long, help_heading = "Default rules")]
    pub existing: bool,
}

#[derive(Clone)]
pub(crate) enum Explained {
    Rule(RuleId),
    Name(Name),
    Tape(Barcode),
}

impl FromStr for Explained {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.parse::<i64>() {
            Ok(id) if id.to_string() == text => Ok(Self::Rule(RuleId(id))),
            _ => text.parse().map(Self::Tape).or_else(|_| text.parse().map(Self::Name)),
        }
    }
}
