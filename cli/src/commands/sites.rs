//! `site add`, `site set` and `site ls`.

use anyhow::Result;
use tapestead_common::http::Method;
use tapestead_common::units::show_size;
use tapestead_common::wire::{NewSite, SiteChange, SiteInfo};

use crate::arguments::SiteCommand;
use crate::client::Client;
use crate::output::Output;

pub(super) fn run(command: SiteCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        SiteCommand::Add { name, attributes } => {
            let site = NewSite { name, attributes: attributes.into_iter().collect() };
            table([client.once(Method::POST, "/v1/sites", &site)], output)
        }
        SiteCommand::Set { name, attributes, unset } => {
            let set = attributes.into_iter().map(|(key, value)| (key, Some(value)));
            let change = SiteChange {
                attributes: unset.into_iter().map(|key| (key, None)).chain(set).collect(),
            };
            table([client.once(Method::PATCH, &format!("/v1/sites/{name}"), &change)], output)
        }
        SiteCommand::Ls { expression } => {
            table(client.list("/v1/sites", expression.as_deref().map(|it| ("match", it))), output)
        }
    }
}

pub(super) fn table(
    sites: impl IntoIterator<Item = Result<SiteInfo>>,
    output: Output,
) -> Result<()> {
    output.table(["SITE", "STATE", "COPIES", "STORED", "FREE", "ATTRIBUTES", ""], sites, |site| {
        let quoted = |value: &str| {
            if value.contains(' ') { format!("\"{value}\"") } else { value.to_owned() }
        };
        let attributes: Vec<_> =
            site.attributes.iter().map(|(key, value)| format!("{key}={}", quoted(value))).collect();
        let (stored, free, reason) = (
            show_size(site.bytes),
            show_size(site.free_bytes),
            site.reason.clone().unwrap_or_default(),
        );
        [
            site.name.to_string(),
            site.state.to_string(),
            site.files.to_string(),
            stored,
            free,
            attributes.join(" "),
            reason,
        ]
    })
}
