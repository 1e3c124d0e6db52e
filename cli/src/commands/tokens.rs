//! `token`.

use anyhow::{Context, Result};
use tapestead_common::http::Method;
use tapestead_common::wire::{NewToken, Permit, Role, TokenInfo};

use crate::arguments::{OrNone, TokenCommand};
use crate::client::Client;
use crate::output::{Output, joined, note, or_dash};

const DAY_SECONDS: u64 = 24 * 60 * 60;

/// One from the command line, where `-` stands for a line of standard input.
pub(crate) fn given_token(argument: String) -> Result<String> {
    if argument != "-" {
        return Ok(argument);
    }
    Ok(std::io::stdin()
        .lines()
        .next()
        .transpose()
        .context("cannot read the token")?
        .unwrap_or_default()
        .trim()
        .into())
}

pub(super) fn run(command: TokenCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        TokenCommand::Add { name, role, scopes, account, sites, hosts, lifetime, s3 } => {
            let usual = OrNone(match role {
                Role::Daemon => Some(DAY_SECONDS),
                Role::Gateway => None,
                _ => Some(365 * DAY_SECONDS),
            });
            let request = NewToken {
                name,
                permit: Permit { role, scopes, account, sites, hosts },
                lifetime_seconds: lifetime.unwrap_or(usual).0,
                s3,
            };
            let added: TokenInfo = client.once(Method::POST, "/v1/tokens", &request)?;
            let until = added.expires_at.map(|it| format!(" until {it:.0}")).unwrap_or_default();
            let purpose = if added.joining { " for one `tapestead join`" } else { "" };
            note(format_args!(
                "Token {} is good{purpose}{until}, and is shown only now.",
                added.name
            ));
            let token = or_dash(added.token.as_ref());
            let Some(key) = &added.access_key else { return output.result(&added, token) };
            output.line(format_args!("access key: {key}"))?;
            output.result(&added, format_args!("secret key: {token}"))
        }
        TokenCommand::Rm { name } => {
            let revoked: TokenInfo =
                client.once(Method::DELETE, &format!("/v1/tokens/{name}"), &())?;
            output.result(&revoked, format_args!("revoked token {name}"))
        }
        TokenCommand::Ls => output.table(
            ["TOKEN", "ROLE", "FOR", "ACCOUNT", "EXPIRES", "ACCESS KEY", ""],
            client.list("/v1/tokens", None),
            |it: &TokenInfo| {
                let Permit { role, scopes, account, sites, hosts } = &it.permit;
                let reach = scopes
                    .iter()
                    .map(|it| format!("{it}:"))
                    .chain(sites.iter().map(ToString::to_string))
                    .chain(hosts.clone());
                let (expires, state) = (
                    or_dash(it.expires_at.map(|it| format!("{it:.0}"))),
                    if it.joining { "has not joined" } else { "" },
                );
                [
                    it.name.to_string(),
                    role.to_string(),
                    joined(reach),
                    or_dash(account.as_ref()),
                    expires,
                    or_dash(it.access_key.as_ref()),
                    state.into(),
                ]
            },
        ),
    }
}
