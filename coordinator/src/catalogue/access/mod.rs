//! Who is asking, and what of the catalogue is theirs.
//!
//! The API decides which routes a role may use. Scopes are checked here, wherever a request looks up
//! a name, a version, a rule or an account, so no request can forget to.

mod daemons;
mod tokens;

pub(crate) use daemons::Claimed;
use tapestead_common::wire::{Permit, Problem, ProblemCode, Role};
use tapestead_common::{AccountId, AccountName, Digest, Name, PeerId};

use super::{Catalogue, CatalogueError, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    Role(Role),
    /// A daemon that has yet to join.
    Joining,
    Peer(PeerId),
}

#[derive(Clone)]
pub(crate) struct Caller {
    /// Whom events name, unless a request shows which daemon it is from.
    pub name: String,
    pub standing: Standing,
    /// Of its token, for which its tickets are signed.
    pub(super) digest: Option<Digest>,
    /// Absent for the tokens of the configuration, which are bound to no scope and no site.
    permit: Option<Permit>,
    /// Of a reader or a writer.
    pub(super) account: Option<(AccountId, AccountName)>,
}

fn forbidden(message: String) -> CatalogueError {
    Problem::new(ProblemCode::Forbidden, message).into()
}

impl Caller {
    pub(crate) fn unbound(name: &str, standing: Standing, digest: Option<Digest>) -> Self {
        Self { name: name.into(), standing, digest, permit: None, account: None }
    }

    pub(super) fn admin(name: &str) -> Self {
        Self::unbound(name, Standing::Role(Role::Admin), None)
    }

    pub(super) fn has_scope(&self, scope: &str) -> bool {
        let bound = self.permit.as_ref().filter(|it| it.role < Role::Operator);
        bound.is_none_or(|it| it.scopes.iter().any(|it| it.as_str() == scope))
    }

    pub(super) fn check_scope(&self, scope: &str) -> Result<()> {
        if self.has_scope(scope) {
            Ok(())
        } else {
            Err(forbidden(format!("token {} is not for scope {scope}", self.name)))
        }
    }

    pub(super) fn check_account(&self, account: &AccountName) -> Result<()> {
        match &self.account {
            Some((_, own)) if own != account => Err(forbidden(format!(
                "token {} acts for account {own}, and not for {account}",
                self.name
            ))),
            _ => Ok(()),
        }
    }

    /// That of a client, or a higher one.
    pub(crate) fn has_role(&self, least: Role) -> bool {
        matches!(self.standing, Standing::Role(role) if (least..=Role::Admin).contains(&role))
    }

    pub(super) fn check_role(&self, least: Role, deed: &str) -> Result<()> {
        match self.has_role(least) {
            true => Ok(()),
            false => Err(forbidden(format!("it takes the role {least} to {deed}"))),
        }
    }

    /// A rule with no name is seen by its account alone.
    pub(super) fn check_rule(&self, name: Option<&Name>, account: &AccountName) -> Result<()> {
        name.map_or_else(|| self.check_account(account), |name| self.check_scope(name.scope()))
    }

    /// For a daemon's certificate.
    pub(crate) fn hosts(&self) -> &[String] {
        self.permit.as_ref().map_or(&[], |it| &it.hosts)
    }
}

impl Catalogue {
    /// What only a coordinator of this archive can work out from `bytes`, for one purpose.
    pub(crate) fn sign(&self, purpose: &str, bytes: &[u8]) -> [u8; 32] {
        let key = blake3::derive_key(
            &format!("tapestead dashboard {purpose}"),
            &self.shared.identity.secret,
        );
        blake3::keyed_hash(&key, bytes).into()
    }
}
