//! `ls` and `where`.

use anyhow::Result;
use tapestead_common::Selector;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{CopyInfo, NameInfo};

use crate::client::Client;
use crate::output::{Output, or_dash};

pub(super) fn list(name: &Selector, client: &Client, output: Output) -> Result<()> {
    let name = name.to_string();
    output.table(
        ["KIND", "SIZE", "SHA256", "NAME"],
        client.list("/v1/names", Some(("name", &name))),
        |item| match item {
            NameInfo::File(it) => [
                it.stat.kind.to_string(),
                show_size(it.stat.size),
                it.sha256.to_string(),
                it.name.to_string(),
            ],
            NameInfo::Dataset(it) => [
                it.kind.to_string(),
                show_size(it.size),
                format!("({})", show_count(it.files, "file")),
                it.name.to_string(),
            ],
        },
    )
}

pub(super) fn copies(name: &Selector, client: &Client, output: Output) -> Result<()> {
    let name = name.to_string();
    let copies = client.list("/v1/copies", Some(("name", &name)));
    output.table(
        ["SITE", "STATE", "VERIFIED", "BARCODE", "BUNDLE", "NAME"],
        copies,
        |it: &CopyInfo| {
            let verified = or_dash(it.verified_at.map(|time| format!("{time:.0}")));
            [
                it.site.to_string(),
                it.state.to_string(),
                verified,
                or_dash(it.barcode.as_ref()),
                or_dash(it.bundle),
                it.name.to_string(),
            ]
        },
    )
}
