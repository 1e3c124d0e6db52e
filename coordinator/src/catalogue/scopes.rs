//! Scopes: who owns them, and what becomes of their files.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{NewScope, Page, ScopeArchive, ScopeChange, ScopeInfo};
use tapestead_common::{AccountId, AccountName, Scope};

use super::error::{check_seconds, conflict};
use super::{Catalogue, Result, Sequence, Tx, page};
use crate::sql::fields;

const SCOPES: &str = "SELECT s.name, o.name, s.trash_seconds, a.name, s.archive_seconds, s.files, s.bytes
                      FROM scopes s JOIN accounts o ON o.id = s.owner_id LEFT JOIN scopes a ON a.id = s.archive_id";

fields!(ScopeArchive { scope: Scope, lifetime_seconds: Option<u64> });
fields!(ScopeInfo { name: Scope, owner: AccountName, trash_seconds: u64, archive: Option<ScopeArchive>, files: u64, bytes: u64 });

impl Catalogue {
    pub(crate) fn add_scope(&self, NewScope { name, settings }: &NewScope) -> Result<ScopeInfo> {
        self.alone(|tx| {
            tx.insert_named("scopes", "scope", name.as_str())?;
            tx.change_scope(name, settings)
        })
    }

    pub(crate) fn change_scope(&self, name: &Scope, change: &ScopeChange) -> Result<ScopeInfo> {
        self.alone(|tx| tx.change_scope(name, change))
    }

    pub(crate) fn scopes(&self, after: &str) -> Result<Page<ScopeInfo>> {
        let sql = format!("{SCOPES} WHERE s.name > $1 ORDER BY s.name LIMIT {BATCH_FILES}");
        self.read(|tx| {
            Ok(page(tx.all(&sql, after.to_owned())?, |it: &ScopeInfo| it.name.to_string()))
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn find_scope(&mut self, name: &Scope) -> Result<i64> {
        self.caller.check_scope(name.as_str())?;
        self.find_named("scopes", "scope", name.as_str())
    }

    /// If another transaction makes it first, this one fails and is run again.
    pub(super) fn reserve_scope(&mut self, scope: &str) -> Result<i64> {
        if let Some(id) =
            self.optional("SELECT id FROM scopes WHERE name = $1", scope.to_owned())?
        {
            return Ok(id);
        }
        let id = self.new_id(Sequence::Others)?;
        let (owner, _) = self.owner_of(None)?;
        self.execute(
            "INSERT INTO scopes (id, name, owner_id) VALUES ($1, $2, $3)",
            (id, scope.to_owned(), owner),
        )?;
        Ok(id)
    }

    /// Whom a request is for: the caller's account, else the scope's owner, else the first account.
    pub(super) fn owner_of(&mut self, scope: Option<&str>) -> Result<(AccountId, AccountName)> {
        if let Some(account) = &self.caller.account {
            return Ok(account.clone());
        }
        let sql = "SELECT id, name FROM accounts WHERE id = COALESCE((SELECT owner_id FROM scopes WHERE name = $1), 0)";
        Ok(self.one(sql, scope.map(str::to_owned))?)
    }

    fn change_scope(&mut self, name: &Scope, change: &ScopeChange) -> Result<ScopeInfo> {
        let id = self.find_scope(name)?;
        let owner = change.owner.as_ref().map(|owner| self.find_account(owner)).transpose()?;
        check_seconds("a trash period", change.trash_seconds)?;
        self.execute(
            "UPDATE scopes SET owner_id = COALESCE($2, owner_id), trash_seconds = COALESCE($3, trash_seconds) WHERE id = $1",
            (id, owner, change.trash_seconds),
        )?;
        if let Some(archive) = &change.archive {
            let target = archive.as_ref().map(|it| self.find_scope(&it.scope)).transpose()?;
            let seconds = archive.as_ref().and_then(|it| it.lifetime_seconds);
            check_seconds("a lifetime", seconds)?;
            self.execute(
                "UPDATE scopes SET archive_id = $2, archive_seconds = $3 WHERE id = $1",
                (id, target, seconds),
            )?;
            let sql = "SELECT a.name FROM scopes s JOIN scopes a ON a.id = s.archive_id WHERE a.archive_id IS NOT NULL";
            if let Some(chained) = self.optional::<Scope>(sql, ())? {
                return Err(conflict(format!(
                    "scope {chained} would be an archive scope, and so cannot have one of its own"
                )));
            }
        }
        Ok(self.one(&format!("{SCOPES} WHERE s.id = $1"), id)?)
    }
}
