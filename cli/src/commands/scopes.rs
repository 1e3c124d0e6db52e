//! `scope`.

use anyhow::Result;
use tapestead_common::http::Method;
use tapestead_common::units::{show_seconds, show_size};
use tapestead_common::wire::{NewScope, ScopeArchive, ScopeChange, ScopeInfo};

use crate::arguments::{ScopeCommand, ScopeSettings};
use crate::client::Client;
use crate::output::Output;

fn change(
    ScopeSettings { owner, trash, archive_to, archive_for, no_archive }: ScopeSettings,
) -> ScopeChange {
    let archive =
        archive_to.map(|scope| Some(ScopeArchive { scope, lifetime_seconds: archive_for }));
    ScopeChange { owner, trash_seconds: trash, archive: archive.or(no_archive.then_some(None)) }
}

pub(super) fn run(command: ScopeCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        ScopeCommand::Add { name, settings } => table(
            [client.once(
                Method::POST,
                "/v1/scopes",
                &NewScope { name, settings: change(settings) },
            )],
            output,
        ),
        ScopeCommand::Set { name, settings } => table(
            [client.once(Method::PATCH, &format!("/v1/scopes/{name}"), &change(settings))],
            output,
        ),
        ScopeCommand::Rm { name } => {
            let removed: ScopeInfo =
                client.once(Method::DELETE, &format!("/v1/scopes/{name}"), &())?;
            output.result(&removed, format_args!("removed scope {name}"))
        }
        ScopeCommand::Ls => table(client.list("/v1/scopes", None), output),
    }
}

fn table(scopes: impl IntoIterator<Item = Result<ScopeInfo>>, output: Output) -> Result<()> {
    output.table(["SCOPE", "OWNER", "FILES", "SIZE", "TRASH", "ON EXPIRY"], scopes, |it| {
        let expiry = match &it.archive {
            None => "to the trash".to_owned(),
            Some(ScopeArchive { scope, lifetime_seconds: None }) => format!("to scope {scope}"),
            Some(ScopeArchive { scope, lifetime_seconds: Some(seconds) }) => {
                format!("to scope {scope} for {}", show_seconds(*seconds))
            }
        };
        [
            it.name.to_string(),
            it.owner.to_string(),
            it.files.to_string(),
            show_size(it.bytes),
            show_seconds(it.trash_seconds),
            expiry,
        ]
    })
}
