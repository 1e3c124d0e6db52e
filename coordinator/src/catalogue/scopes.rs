//! Scopes: who owns them, and what becomes of their files.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{NewScope, Page, Role, ScopeArchive, ScopeChange, ScopeInfo};
use tapestead_common::{AccountId, AccountName, Name, Scope, Time};

use super::error::{check_seconds, conflict, not_found};
use super::{Catalogue, Result, Sequence, Tx, page};
use crate::sql::fields;

/// Ends in a condition. A file that comes out of the trash brings its scope back.
const SCOPES: &str = "SELECT s.name, o.name, s.trash_seconds, a.name, s.archive_seconds, s.files, s.bytes, s.created_at
                      FROM scopes s JOIN accounts o ON o.id = s.owner_id LEFT JOIN scopes a ON a.id = s.archive_id
                      WHERE (s.removed = 0 OR s.files > 0)";

fields!(ScopeArchive { scope: Scope, lifetime_seconds: Option<u64> });
fields!(ScopeInfo { name: Scope, owner: AccountName, trash_seconds: u64, archive: Option<ScopeArchive>, files: u64, bytes: u64, created_at: Time });

impl Catalogue {
    pub(crate) fn add_scope(&self, NewScope { name, settings }: &NewScope) -> Result<ScopeInfo> {
        if *settings != ScopeChange::default() {
            self.caller.check_role(Role::Admin, "give a scope settings")?;
        }
        self.alone(|tx| {
            if tx.scope(name)?.is_some() {
                return Err(conflict(format!(
                    "scope {name} exists already; see `tapestead scope ls`"
                )));
            }
            tx.reserve_scope(name.as_str())?;
            tx.change_scope(name, settings)
        })
    }

    pub(crate) fn scope(&self, name: &Scope) -> Result<ScopeInfo> {
        self.read(|tx| tx.scope(name)?.ok_or_else(|| unknown(name)))
    }

    /// Returns it as it was. What it has in the trash stays there for its time.
    pub(crate) fn remove_scope(&self, name: &Scope) -> Result<ScopeInfo> {
        self.alone(|tx| {
            let scope = tx.scope(name)?.ok_or_else(|| unknown(name))?;
            // ';' follows ':'.
            let sql = "SELECT name FROM names WHERE name > $1 AND name < $2
                       AND (version_id IS NOT NULL OR (kind <> 'file' AND life = 'current')) LIMIT 1";
            if let Some(held) = tx.optional::<Name>(sql, (format!("{name}:"), format!("{name};")))? {
                return Err(conflict(format!("scope {name} is not empty: it has {held}")));
            }
            tx.execute("UPDATE scopes SET removed = 1 WHERE name = $1", name.clone())?;
            Ok(scope)
        })
    }

    pub(crate) fn change_scope(&self, name: &Scope, change: &ScopeChange) -> Result<ScopeInfo> {
        self.alone(|tx| tx.change_scope(name, change))
    }

    pub(crate) fn scopes(&self, after: &str) -> Result<Page<ScopeInfo>> {
        let sql = format!("{SCOPES} AND s.name > $1 ORDER BY s.name LIMIT {BATCH_FILES}");
        let all = self.read(|tx| Ok(tx.all(&sql, after.to_owned())?))?;
        let mut page = page(all, |it: &ScopeInfo| it.name.to_string());
        page.items.retain(|it| self.caller.has_scope(it.name.as_str()));
        Ok(page)
    }
}

fn unknown(name: &Scope) -> super::CatalogueError {
    not_found(format!("there is no scope {name}; see `tapestead scope ls`"))
}

impl Tx<'_, '_> {
    fn scope(&mut self, name: &Scope) -> Result<Option<ScopeInfo>> {
        self.caller.check_scope(name.as_str())?;
        Ok(self.optional(&format!("{SCOPES} AND s.name = $1"), name.clone())?)
    }

    pub(super) fn find_scope(&mut self, name: &Scope) -> Result<i64> {
        self.caller.check_scope(name.as_str())?;
        self.find_named("scopes", "scope", name.as_str())
    }

    /// If another transaction makes it first, this one fails and is run again.
    pub(super) fn reserve_scope(&mut self, scope: &str) -> Result<i64> {
        let sql = "SELECT id, removed FROM scopes WHERE name = $1";
        if let Some((id, is_removed)) = self.optional(sql, scope.to_owned())? {
            if is_removed {
                self.execute("UPDATE scopes SET removed = 0 WHERE id = $1", id)?;
            }
            return Ok(id);
        }
        let id = self.new_id(Sequence::Others)?;
        let ((owner, _), now) = (self.owner_of(None)?, self.now);
        self.execute(
            "INSERT INTO scopes (id, name, owner_id, created_at) VALUES ($1, $2, $3, $4)",
            (id, scope.to_owned(), owner, now),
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
        self.scope(name)?.ok_or_else(|| unknown(name))
    }
}
