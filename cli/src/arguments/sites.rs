//! `site`.

use clap::{Args, Subcommand};
use tapestead_common::units::parse_size;
use tapestead_common::wire::{StrayPolicy, Watermarks};
use tapestead_common::{AccountName, Name, ParseError, Scope, SiteName, Uid};

use super::{OrNone, any_bytes, or_none, pair, seconds};

#[derive(Subcommand)]
pub(crate) enum SiteCommand {
    /// Add a site; it is offline until a daemon serves it
    Add {
        name: SiteName,
        #[arg(long = "attr", value_name = "KEY=VALUE", value_parser = attribute)]
        attributes: Vec<(String, String)>,
    },
    /// Change a site's attributes and limits
    Set {
        name: SiteName,
        #[command(flatten)]
        settings: SiteSettings,
    },
    /// List sites
    Ls {
        /// Only those that a site expression matches, such as 'media=disk & building!=A'
        #[arg(long = "match", value_name = "EXPR")]
        expression: Option<String>,
    },
    /// Register the files of an existing tree or bucket where they lie; run again, it takes what is new
    Adopt {
        /// A site whose volume has `adopted = true`, or one from `up --adopt`
        name: SiteName,
        /// The dataset that they become
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        dataset: Name,
        /// The account that owns the scope
        #[arg(long, value_name = "ACCOUNT")]
        owner: Option<AccountName>,
        /// Metadata for the dataset
        #[arg(long = "meta", value_name = "KEY=VALUE", value_parser = pair)]
        metadata: Vec<(String, String)>,
        /// Return once all are registered
        #[arg(long)]
        wait: bool,
    },
    /// Fill a site again whose disks are new or half ruined, keeping what is intact
    Rebuild {
        name: SiteName,
        /// Return once it is filled
        #[arg(long)]
        wait: bool,
    },
    /// Ask for a copy of a file or a dataset at a site, within its limits and the account's quota
    Request {
        site: SiteName,
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        /// Whose quota it uses [default: the scope's owner]
        #[arg(long)]
        account: Option<AccountName>,
        /// For how long [default: until its rule is removed]
        #[arg(long, value_name = "DURATION", value_parser = seconds)]
        lifetime: Option<u64>,
        /// Return once the site has it
        #[arg(long)]
        wait: bool,
    },
    /// Write off a site's copies, as after a fire, and make them again elsewhere
    Lost {
        name: SiteName,
        /// Only this volume, as `status` names it
        #[arg(long, value_name = "ID")]
        volume: Option<Uid>,
        /// List the files that have no other copy, and change nothing
        #[arg(long)]
        dry_run: bool,
        /// Use the site's volumes or tapes again; `audit` then clears the copies that are intact
        #[arg(long, conflicts_with_all = ["volume", "dry_run"])]
        cancel: bool,
    },
    /// Move every copy away from a site; run again, it shows what is left
    Drain {
        name: SiteName,
        /// Return once the site is empty, or cannot become so
        #[arg(long)]
        wait: bool,
        /// Show what the site has, and move nothing
        #[arg(long, conflicts_with = "wait")]
        dry_run: bool,
        /// Let the site take copies again
        #[arg(long, conflicts_with_all = ["wait", "dry_run"])]
        cancel: bool,
    },
}

#[derive(Args)]
#[group(required = true, multiple = true)]
pub(crate) struct SiteSettings {
    #[arg(long = "attr", value_name = "KEY=VALUE", value_parser = attribute)]
    pub attributes: Vec<(String, String)>,
    /// Take an attribute away
    #[arg(long, value_name = "KEY")]
    pub unset: Vec<String>,
    /// Take no new copies
    #[arg(long)]
    pub read_only: bool,
    /// Take them again
    #[arg(long, conflicts_with = "read_only")]
    pub writable: bool,
    /// Take no larger file; 'none' lifts the limit
    #[arg(long, value_name = "SIZE", value_parser = or_none(parse_size))]
    pub largest_file: Option<OrNone<u64>>,
    /// Take only these scopes; '*' is all
    #[arg(long, value_name = "SCOPE,...", value_parser = scopes)]
    pub scopes: Option<OrNone<Vec<Scope>>>,
    /// Once the site stores more than HIGH, drop cache until it stores LOW, such as 9TB,8TB; 'none' keeps it all
    #[arg(long, value_name = "HIGH,LOW", value_parser = or_none(watermarks))]
    pub watermarks: Option<OrNone<Watermarks>>,
    /// The most that comes from other sites in a second, and the most that goes to them; 'none' lifts the limit
    #[arg(long, value_name = "SIZE", value_parser = or_none(rate))]
    pub bandwidth: Option<OrNone<u64>>,
    /// What a run does with a file that is no copy: report, set_aside or adopt
    #[arg(long, value_name = "POLICY")]
    pub strays: Option<StrayPolicy>,
    /// Read each copy again within this time, or 'never'; 'default' is 60 days on disk and a year on tape
    #[arg(long, value_name = "DURATION", value_parser = or_default(period))]
    pub audit_period: Option<OrNone<u64>>,
    /// The most that the rolling audit reads in a second; 'default' is 100MB
    #[arg(long, value_name = "SIZE", value_parser = or_default(rate))]
    pub audit_rate: Option<OrNone<u64>>,
    /// Make its copies elsewhere once it has been offline this long, or 'never'; 'default' is 3 days
    #[arg(long, value_name = "DURATION", value_parser = or_default(period))]
    pub grace: Option<OrNone<u64>>,
}

fn or_default(
    parse: fn(&str) -> Result<u64, ParseError>,
) -> impl Fn(&str) -> Result<OrNone<u64>, ParseError> + Clone {
    move |text| Ok(OrNone((text != "default").then(|| parse(text)).transpose()?))
}

pub(crate) fn rate(text: &str) -> Result<u64, ParseError> {
    parse_size(text.trim_end_matches("/s"))
}

/// The API writes "never" as 0, so a user's 0 must not be taken for "at once".
pub(crate) fn period(text: &str) -> Result<u64, ParseError> {
    match if text == "never" { return Ok(0) } else { seconds(text)? } {
        0 => Err(ParseError::new("duration", text, "it is a second at least, or 'never'")),
        seconds => Ok(seconds),
    }
}

/// A bare key is a tag, which is true.
fn attribute(text: &str) -> Result<(String, String), std::convert::Infallible> {
    let (key, value) = text.split_once('=').unwrap_or((text, "true"));
    Ok((key.trim().to_owned(), value.trim().to_owned()))
}

fn scopes(text: &str) -> Result<OrNone<Vec<Scope>>, ParseError> {
    Ok(OrNone(
        (text != "*").then(|| text.split(',').map(|it| it.trim().parse()).collect()).transpose()?,
    ))
}

fn watermarks(text: &str) -> Result<Watermarks, ParseError> {
    let malformed = || ParseError::new("pair of watermarks", text, "write two sizes like 9TB,8TB");
    let (high, low) = text.split_once(',').ok_or_else(malformed)?;
    Ok(Watermarks { high: parse_size(high)?, low: parse_size(low)? })
}
