//! `dataset`, `container`, `attach`, `detach` and `meta`.

use anyhow::{Result, bail};
use serde::Serialize;
use tapestead_common::Name;
use tapestead_common::http::Method;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::*;

use crate::arguments::{CollectionCommand, Family, MetaCommand, NameCommand};
use crate::client::Client;
use crate::output::Output;

pub(super) fn run(command: NameCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        NameCommand::Dataset(command) => {
            collection(CollectionKind::Dataset, command, client, output)
        }
        NameCommand::Container(command) => {
            collection(CollectionKind::Container, command, client, output)
        }
        NameCommand::Attach(family) => {
            link("/v1/attachments", ["attach", "to"], family, client, output)
        }
        NameCommand::Detach(family) => {
            link("/v1/detachments", ["detach", "from"], family, client, output)
        }
        NameCommand::Meta(command) => metadata(command, client, output),
    }
}

/// Such as `3 files, closed`.
pub(super) fn contents(it: &CollectionInfo) -> String {
    let seal = if it.closed {
        ", closed"
    } else if it.monotonic {
        ", monotonic"
    } else {
        ""
    };
    show_count(it.files, "file") + seal
}

fn collection(
    kind: CollectionKind,
    command: CollectionCommand,
    client: &Client,
    output: Output,
) -> Result<()> {
    let fetch = |name: &Name| match client.get("/v1/name", &[("name", name.as_str())])? {
        NameInfo::Collection(info) if info.kind == kind => Ok(info),
        _ => bail!("{name} is not a {kind}"),
    };
    let info: CollectionInfo = match command {
        CollectionCommand::Add { name } => {
            client.once(Method::POST, "/v1/collections", &NewCollection { name, kind })?
        }
        CollectionCommand::Show { name } => fetch(&name)?,
        CollectionCommand::Set { name, closed, monotonic } => {
            fetch(&name)?;
            output.confirm(format_args!(
                "{name} will be {} for good.",
                if closed { "closed" } else { "monotonic" }
            ))?;
            client.once(
                Method::PATCH,
                "/v1/collections",
                &CollectionChange { name, closed, monotonic },
            )?
        }
    };
    output.result(
        &info,
        format_args!("{kind} {}: {}, {}", info.name, show_size(info.size), contents(&info)),
    )
}

/// One request is all or nothing. If there are several, all are checked before any is carried out.
fn link(
    path: &str,
    [verb, preposition]: [&str; 2],
    family: Family,
    client: &Client,
    output: Output,
) -> Result<()> {
    let Family { parent, mut children, dry_run } = family;
    children.sort();
    children.dedup();
    let send = |dry_run| {
        children.chunks(BATCH_FILES).try_fold(None, |_, children| {
            let request = Attachment { parent: parent.clone(), children: children.into(), dry_run };
            client.once::<CollectionInfo>(Method::POST, path, &request).map(Some)
        })
    };
    if children.len() > BATCH_FILES && !dry_run {
        send(true)?;
    }
    let verb = if dry_run { format!("would {verb}") } else { format!("{verb}ed") };
    output.result(
        &send(dry_run)?,
        format_args!("{verb} {} {preposition} {parent}", show_count(children.len() as u64, "name")),
    )
}

#[derive(Serialize)]
struct Pair {
    key: String,
    value: String,
}

fn metadata(command: MetaCommand, client: &Client, output: Output) -> Result<()> {
    let change = |name, metadata| {
        client.once(
            Method::PATCH,
            "/v1/metadata",
            &MetadataChange { name, metadata, version: None },
        )
    };
    let metadata: Metadata = match command {
        MetaCommand::Ls { name } => client.get("/v1/metadata", &[("name", name.as_str())])?,
        MetaCommand::Set { name, pairs } => {
            change(name, pairs.into_iter().map(|(key, value)| (key, Some(value))).collect())?
        }
        MetaCommand::Rm { name, keys } => {
            change(name, keys.into_iter().map(|key| (key, None)).collect())?
        }
    };
    let pairs = metadata.into_iter().map(|(key, value)| Ok(Pair { key, value }));
    output.table(["KEY", "VALUE"], pairs, |it| [it.key.clone(), it.value.clone()])
}
