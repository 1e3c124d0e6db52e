//! The commands that list, arrange and end names.

use clap::{Args, Subcommand};
use tapestead_common::{Name, Selector, Time};

use super::{any_bytes, pair, seconds};

#[derive(Args)]
pub(crate) struct Ls {
    #[arg(value_name = "SCOPE:[NAME]", value_parser = any_bytes::<Selector>())]
    pub name: Selector,
    /// Only names that start so after the colon
    #[arg(long, value_name = "TEXT")]
    pub prefix: Option<String>,
    /// Only names that have this metadata
    #[arg(long = "meta", value_name = "KEY=VALUE", value_parser = pair)]
    pub metadata: Vec<(String, String)>,
    /// The files of a container, in place of its members
    #[arg(long)]
    pub files: bool,
    /// Every version, also those in the trash
    #[arg(long)]
    pub versions: bool,
    /// Only what is in the trash
    #[arg(long, conflicts_with = "versions")]
    pub trash: bool,
}

#[derive(Subcommand)]
pub(crate) enum NameCommand {
    /// Datasets: sets of files
    #[command(subcommand)]
    Dataset(CollectionCommand),
    /// Containers: sets of datasets and containers
    #[command(subcommand)]
    Container(CollectionCommand),
    /// Put files in a dataset, or datasets and containers in a container
    Attach(Family),
    /// Take them out again; they stay in the archive, without the parent's rules
    Detach(Family),
    /// Metadata: the keys and values of a file, dataset or container
    #[command(subcommand)]
    Meta(MetaCommand),
}

#[derive(Subcommand)]
pub(crate) enum CollectionCommand {
    /// Make an empty one
    Add {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
    },
    /// Show its size, and whether it is closed or monotonic
    Show {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
    },
    /// Make it closed or monotonic, for good
    Set {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        /// Its members never change again
        #[arg(long, required_unless_present = "monotonic")]
        closed: bool,
        /// It gains members, and never loses or replaces one
        #[arg(long)]
        monotonic: bool,
    },
}

#[derive(Args)]
pub(crate) struct Family {
    #[arg(value_name = "PARENT", value_parser = any_bytes::<Name>())]
    pub parent: Name,
    #[arg(value_name = "CHILD", required = true, value_parser = any_bytes::<Name>())]
    pub children: Vec<Name>,
    /// Check it, and change nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[derive(Subcommand)]
pub(crate) enum MetaCommand {
    /// List a name's keys and values
    Ls {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
    },
    /// Set some keys; the others stay
    Set {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        #[arg(value_name = "KEY=VALUE", required = true, value_parser = pair)]
        pairs: Vec<(String, String)>,
    },
    /// Take some keys away
    Rm {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        #[arg(value_name = "KEY", required = true)]
        keys: Vec<String>,
    },
}

#[derive(Subcommand)]
pub(crate) enum EndingCommand {
    /// Put a file, dataset or container in the trash
    Rm {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        /// A dataset's files go with it
        #[arg(long)]
        files: bool,
        /// Say what would go, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Take a name out of the trash, and with a dataset the files that went with it
    Undelete {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
    },
    /// Delete for good what a scope, a dataset or a file has in the trash
    Purge {
        #[arg(value_name = "SCOPE:[NAME]", value_parser = any_bytes::<Selector>())]
        name: Selector,
        /// Say what would go, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Set when a file expires, or each file that is now in a dataset or container
    Expire {
        #[arg(value_name = "SCOPE:NAME", value_parser = any_bytes::<Name>())]
        name: Name,
        #[command(flatten)]
        when: When,
        /// Say what would be set, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(crate) struct When {
    /// So long from now, such as '30 days'
    #[arg(long = "in", value_name = "DURATION", value_parser = seconds)]
    pub seconds: Option<u64>,
    /// At a time, such as 2031-01-01T00:00:00Z
    #[arg(long, value_name = "TIME")]
    pub at: Option<Time>,
    /// Take the expiry away
    #[arg(long)]
    pub never: bool,
}
