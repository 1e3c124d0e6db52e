//! `ls` and `where`.

use anyhow::Result;
use tapestead_common::Selector;
use tapestead_common::units::show_size;
use tapestead_common::wire::{CollectionInfo, CopyInfo, FileInfo, Metadata, NameInfo};

use crate::arguments::Ls;
use crate::client::Client;
use crate::output::{Output, or_dash};

pub(super) fn list(arguments: &Ls, client: &Client, output: Output) -> Result<()> {
    let Ls { name, prefix, metadata, files, versions, trash } = arguments;
    let (name, metadata) =
        (name.to_string(), serde_json::to_string(&Metadata::from_iter(metadata.clone()))?);
    let flags =
        [("files", files), ("versions", versions), ("trash", trash)].into_iter().filter(|it| *it.1);
    let texts = [
        ("name", name.as_str()),
        ("metadata", &metadata),
        ("prefix", prefix.as_deref().unwrap_or_default()),
    ];
    let items = client.list("/v1/names", flags.map(|it| (it.0, "true")).chain(texts));
    if !versions && !trash {
        return output.table(["KIND", "SIZE", "SHA256", "NAME"], items, cells);
    }
    output.table(["KIND", "SIZE", "VERSION", "MODIFIED", "STATE", "NAME"], items, |item| {
        let ([kind, size, _, name], file) = (cells(item), item.clone().into_file());
        let (NameInfo::File(FileInfo { purge_at, .. })
        | NameInfo::Collection(CollectionInfo { purge_at, .. })) = item;
        let state = match (purge_at, file.as_ref().and_then(|it| it.expires_at)) {
            _ if file.as_ref().is_some_and(|it| it.contested) => "contested".to_owned(),
            (Some(at), _) => format!("in the trash until {at:.0}"),
            (_, Some(at)) => format!("expires {at:.0}"),
            _ => "current".to_owned(),
        };
        let modified = or_dash(file.as_ref().map(|it| format!("{:.0}", it.stat.mtime)));
        [kind, size, or_dash(file.map(|it| it.version)), modified, state, name]
    })
}

fn cells(item: &NameInfo) -> [String; 4] {
    let (kind, size, content) = match item {
        NameInfo::File(it) => (it.stat.kind.as_str(), it.stat.size, it.sha256.to_string()),
        NameInfo::Collection(it) => {
            (it.kind.as_str(), it.size, format!("({})", super::names::contents(it)))
        }
    };
    [kind.to_owned(), show_size(size), content, item.name().to_string()]
}

pub(super) fn copies(name: &Selector, client: &Client, output: Output) -> Result<()> {
    let name = name.to_string();
    let copies = client.list("/v1/copies", [("name", name.as_str())]);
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
