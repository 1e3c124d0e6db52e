//! `account` and `group`.

use anyhow::Result;
use tapestead_common::http::Method;
use tapestead_common::units::show_size;
use tapestead_common::wire::{AccountChange, AccountInfo, GroupInfo, NewAccount, NewGroup};

use crate::arguments::{AccountCommand, AccountSettings, GroupCommand};
use crate::client::Client;
use crate::output::{Output, joined, or_dash};

fn change(AccountSettings { quotas, join, leave }: AccountSettings) -> AccountChange {
    let groups =
        leave.into_iter().map(|it| (it, false)).chain(join.into_iter().map(|it| (it, true)));
    AccountChange { quotas: quotas.into_iter().collect(), groups: groups.collect() }
}

pub(super) fn accounts(command: AccountCommand, client: &Client, output: Output) -> Result<()> {
    let account: AccountInfo = match command {
        AccountCommand::Add { name, settings } => client.once(
            Method::POST,
            "/v1/accounts",
            &NewAccount { name, settings: change(settings) },
        )?,
        AccountCommand::Set { name, settings } => {
            client.once(Method::PATCH, &format!("/v1/accounts/{name}"), &change(settings))?
        }
        AccountCommand::Show { name } => client.get(&format!("/v1/accounts/{name}"), &[])?,
        AccountCommand::Ls => {
            return output.table(
                ["ACCOUNT", "USED", "GROUPS"],
                client.list("/v1/accounts", None),
                |it: &AccountInfo| {
                    [
                        it.name.to_string(),
                        show_size(it.usage.iter().map(|at| at.bytes).sum()),
                        joined(&it.groups),
                    ]
                },
            );
        }
    };
    let groups = if account.groups.is_empty() {
        String::new()
    } else {
        format!(", in {}", joined(&account.groups))
    };
    output.result(&account, format_args!("account {}{groups}", account.name))?;
    output.table(
        ["SITE", "FILES", "USED", "QUOTA", "LEFT"],
        account.usage.iter().filter(|_| !output.json).map(Ok),
        |at| {
            let [quota, left] = [0, at.bytes]
                .map(|used| or_dash(at.quota.map(|quota| show_size(quota.saturating_sub(used)))));
            [at.site.to_string(), at.files.to_string(), show_size(at.bytes), quota, left]
        },
    )
}

pub(super) fn groups(command: GroupCommand, client: &Client, output: Output) -> Result<()> {
    let (group, verb): (GroupInfo, _) = match command {
        GroupCommand::Add { name } => {
            (client.once(Method::POST, "/v1/groups", &NewGroup { name })?, "added")
        }
        GroupCommand::Rm { name } => {
            (client.once(Method::DELETE, &format!("/v1/groups/{name}"), &())?, "removed")
        }
        GroupCommand::Ls => {
            let groups = client.list("/v1/groups", None);
            return output.table(["GROUP", "ACCOUNTS"], groups, |it: &GroupInfo| {
                [it.name.to_string(), joined(&it.accounts)]
            });
        }
    };
    output.result(&group, format_args!("{verb} group {}", group.name))
}
