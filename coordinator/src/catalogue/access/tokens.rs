//! Making, finding and revoking tokens. Only their digests are stored.

use std::time::Duration;

use tapestead_common::config::{Token, is_host};
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::{AccountId, AccountName, Digest, PeerId, PeerName, Time, TokenName, Uid};

use super::{Caller, Standing, forbidden};
use crate::catalogue::error::{check_cursor, check_seconds, conflict, invalid, not_found};
use crate::catalogue::events::About;
use crate::catalogue::{Catalogue, Result, Sequence, Tx, page};
use crate::sql::fields;

/// Of scopes, of sites, and of hosts.
const MOST_LISTED: usize = 100;

const INFOS: &str = "SELECT name, permit, joining, created_at, expires_at, access_key, CAST(NULL AS TEXT) FROM tokens";
fields!(TokenInfo { name: TokenName, permit: Permit, joining: bool, created_at: Time, expires_at: Option<Time>, access_key: Option<String>, token: Option<String> });

fn check_permit(Permit { role, scopes, account, sites, hosts }: &Permit) -> Result<()> {
    let (is_scoped, is_daemon) = (*role < Role::Operator, *role == Role::Daemon);
    Err(invalid(match hosts.iter().find(|it| !is_host(it)) {
        _ if is_scoped && scopes.is_empty() => format!("a {role} needs at least one scope"),
        _ if !is_scoped && (!scopes.is_empty() || account.is_some()) => {
            "only a reader or a writer has scopes and an account".into()
        }
        _ if is_daemon && sites.is_empty() => "a daemon needs at least one site".into(),
        _ if !is_daemon && !sites.is_empty() => "only a daemon has sites".into(),
        _ if *role < Role::Daemon && !hosts.is_empty() => {
            "only a daemon or a gateway has hosts".into()
        }
        _ if scopes.len().max(sites.len()).max(hosts.len()) > MOST_LISTED => {
            format!("a token may have {MOST_LISTED} scopes, sites or hosts")
        }
        Some(host) => format!("{host:?} is neither a host's name nor its address"),
        None => return Ok(()),
    }))
}

/// Twenty capitals and digits, as clients are used to.
fn access_key(random: Uid) -> String {
    format!("TS{:.18}", random.to_string().to_uppercase())
}

impl Catalogue {
    pub(crate) fn add_token(
        &self,
        NewToken { name, permit, lifetime_seconds, s3 }: &NewToken,
    ) -> Result<TokenInfo> {
        check_permit(permit)?;
        check_seconds("a lifetime", *lifetime_seconds)?;
        if matches!(name.as_str(), "admin" | "coordinator") {
            return Err(conflict(format!(
                "events call something else {name}; choose another name"
            )));
        }
        if *s3 && permit.role > Role::Admin {
            return Err(invalid(format!("a {} has no access key", permit.role)));
        }
        let entropy = &*self.surroundings().entropy;
        let access_key = s3.then(|| Uid::random(entropy)).transpose()?.map(access_key);
        let token = match &access_key {
            Some(key) => Token::derived(&self.shared.identity.secret, key),
            None => Token::random(entropy)?,
        };
        self.alone(|tx| {
            let (mut permit, mut account) = (permit.clone(), None);
            if permit.role < Role::Operator {
                let own: AccountName = name.as_str().parse().map_err(invalid)?;
                if permit.account.is_none() && tx.find_account(&own).is_err() {
                    tx.insert_named("accounts", "account", own.as_str())?;
                }
                account = Some(tx.find_account(permit.account.get_or_insert(own))?);
            }
            let (id, now, role): (i64, _, _) = (tx.new_id(Sequence::Others)?, tx.now, permit.role);
            let expires_at = lifetime_seconds.map(|it| now.plus(Duration::from_secs(it)));
            let row = (
                id,
                name.clone(),
                token.digest(),
                permit,
                account,
                role == Role::Daemon,
                (now, expires_at, access_key.clone()),
            );
            if tx.execute(
                "INSERT INTO tokens VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING",
                row,
            )? == 0
            {
                return Err(conflict(format!(
                    "token {name} exists already; `tapestead token rm` revokes it"
                )));
            }
            Ok(TokenInfo {
                token: Some(token.reveal().into()),
                ..tx.token_changed(name, &format!("is added, with the role {role}"))?
            })
        })
    }

    pub(crate) fn tokens(&self, after: &str) -> Result<Page<TokenInfo>> {
        let sql = format!("{INFOS} WHERE name > $1 ORDER BY name LIMIT {BATCH_FILES}");
        self.read(|tx| {
            Ok(page(tx.all(&sql, after.to_owned())?, |it: &TokenInfo| it.name.to_string()))
        })
    }

    /// With the token itself, which a gateway needs in order to check a signature.
    pub(crate) fn access_key(&self, key: &str) -> Result<TokenInfo> {
        check_cursor(key)?;
        let sql = format!("{INFOS} WHERE access_key = $1");
        let info: Option<TokenInfo> = self.read(|tx| Ok(tx.optional(&sql, key.to_owned())?))?;
        let info =
            info.ok_or_else(|| not_found("the archive does not know that access key".into()))?;
        let token = Token::derived(&self.shared.identity.secret, key);
        Ok(TokenInfo { token: Some(token.reveal().into()), ..info })
    }

    /// Returns it as it was.
    pub(crate) fn revoke_token(&self, name: &TokenName) -> Result<TokenInfo> {
        self.write(|tx| {
            let (id, info) = (
                tx.find_named("tokens", "token", name.as_str())?,
                tx.token_changed(name, "is revoked")?,
            );
            tx.execute("DELETE FROM tokens WHERE id = $1", id)?;
            Ok(info)
        })
    }

    /// Exchanges the caller's token for one that lasts until it is revoked.
    pub(crate) fn join(&self, Join { name }: &Join) -> Result<TokenInfo> {
        if name.as_str() != self.caller.name {
            return Err(forbidden(format!(
                "the token is for daemon {}, and this one is named {name}",
                self.caller.name
            )));
        }
        let token = Token::random(&*self.surroundings().entropy)?;
        self.write(|tx| {
            let sql = "UPDATE tokens SET digest = $2, joining = 0, expires_at = NULL WHERE digest = $1 AND joining = 1 RETURNING name";
            let name = tx.optional(sql, (self.caller.digest, token.digest()))?.ok_or_else(|| forbidden("the token has just been used".into()))?;
            Ok(TokenInfo { token: Some(token.reveal().into()), ..tx.token_changed(&name, "is used to join")? })
        })
    }

    /// Whose token has that digest.
    pub(crate) fn identify(&self, digest: Digest) -> Result<Caller> {
        type Row = (String, Permit, bool, Option<Time>, Option<AccountId>);
        let refuse = |message: String| Err(Problem::new(ProblemCode::Unauthorized, message).into());
        self.read(|tx| {
            let sql = "SELECT name, permit, joining, expires_at, account_id FROM tokens WHERE digest = $1";
            if let Some((name, permit, joining, expires_at, account)) = tx.optional::<Row>(sql, digest)? {
                if let Some(end) = expires_at.filter(|&it| it <= tx.now) {
                    return refuse(format!("token {name} expired at {end:.0}; an admin can add another"));
                }
                let (standing, account) = (if joining { Standing::Joining } else { Standing::Role(permit.role) }, account.zip(permit.account.clone()));
                return Ok(Caller { name, standing, digest: Some(digest), permit: Some(permit), account });
            }
            let sql = "SELECT p.id, p.name FROM feeds f JOIN peers p ON p.id = f.peer_id WHERE f.token = $1";
            match tx.optional::<(PeerId, PeerName)>(sql, digest)? {
                Some((peer, name)) => Ok(Caller::unbound(&format!("peer {name}"), Standing::Peer(peer), Some(digest))),
                None => refuse("the archive does not know that token; check the configuration".into()),
            }
        })
    }
}

impl Tx<'_, '_> {
    fn token_changed(&mut self, name: &TokenName, change: &str) -> Result<TokenInfo> {
        self.record_event(
            EventKind::TokenChanged,
            About::default(),
            &format!("token {name} {change}"),
        )?;
        Ok(self.one(&format!("{INFOS} WHERE name = $1"), name.clone())?)
    }
}
