//! Accounts, their groups and their quotas.

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{AccountChange, AccountInfo, GroupInfo, NewAccount, Page, Usage};
use tapestead_common::{AccountId, AccountName, GroupName, SiteName};

use super::error::{conflict, not_found};
use super::topology::site_named;
use super::{Catalogue, Result, Sequence, Tx, page};
use crate::sql::fields;

fields!(Usage { site: SiteName, files: u64, bytes: u64, quota: Option<u64> });

impl Catalogue {
    pub(crate) fn add_account(
        &self,
        NewAccount { name, settings }: &NewAccount,
    ) -> Result<AccountInfo> {
        self.alone(|tx| {
            tx.insert_named("accounts", "account", name.as_str())?;
            tx.change_account(name, settings)
        })
    }

    pub(crate) fn change_account(
        &self,
        name: &AccountName,
        change: &AccountChange,
    ) -> Result<AccountInfo> {
        self.alone(|tx| tx.change_account(name, change))
    }

    pub(crate) fn account(&self, name: &AccountName) -> Result<AccountInfo> {
        self.read(|tx| tx.account(name))
    }

    pub(crate) fn accounts(&self, after: &str) -> Result<Page<AccountInfo>> {
        self.read(|tx| {
            let sql = "SELECT name FROM accounts WHERE name > $1 ORDER BY name LIMIT $2";
            let names: Vec<AccountName> = tx.all(sql, (after.to_owned(), BATCH_FILES))?;
            Ok(page(names.iter().map(|name| tx.account(name)).collect::<Result<_>>()?, |it| {
                it.name.to_string()
            }))
        })
    }

    pub(crate) fn add_group(&self, name: &GroupName) -> Result<GroupInfo> {
        self.write(|tx| {
            tx.insert_named("account_groups", "group", name.as_str()).and_then(|()| tx.group(name))
        })
    }

    /// Returns the group as it was. Its accounts stay.
    pub(crate) fn remove_group(&self, name: &GroupName) -> Result<GroupInfo> {
        self.alone(|tx| {
            let (id, group) = (tx.find_group(name)?, tx.group(name)?);
            tx.check_unused(
                &format!("group {name}"),
                "SELECT 'mount rule ' || id FROM mount_rules WHERE group_id = $1",
                id,
            )?;
            tx.execute("DELETE FROM group_members WHERE group_id = $1", id)?;
            tx.execute("DELETE FROM account_groups WHERE id = $1", id)?;
            Ok(group)
        })
    }

    pub(crate) fn groups(&self, after: &str) -> Result<Page<GroupInfo>> {
        self.read(|tx| {
            let sql = "SELECT name FROM account_groups WHERE name > $1 ORDER BY name LIMIT $2";
            let names: Vec<GroupName> = tx.all(sql, (after.to_owned(), BATCH_FILES))?;
            Ok(page(names.iter().map(|name| tx.group(name)).collect::<Result<_>>()?, |it| {
                it.name.to_string()
            }))
        })
    }
}

impl Tx<'_, '_> {
    /// For a table whose other columns have defaults.
    pub(super) fn insert_named(
        &mut self,
        table: &'static str,
        noun: &str,
        name: &str,
    ) -> Result<()> {
        let id: i64 = self.new_id(Sequence::Others)?;
        match self.execute(
            &format!("INSERT INTO {table} (id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING"),
            (id, name.to_owned()),
        )? {
            0 => Err(conflict(format!(
                "{} {name} exists already; see `tapestead {noun} ls`",
                noun.replace('-', " ")
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn find_named(
        &mut self,
        table: &'static str,
        noun: &str,
        name: &str,
    ) -> Result<i64> {
        let id =
            self.optional(&format!("SELECT id FROM {table} WHERE name = $1"), name.to_owned())?;
        id.ok_or_else(|| {
            not_found(format!(
                "there is no {} {name}; see `tapestead {noun} ls`",
                noun.replace('-', " ")
            ))
        })
    }

    pub(super) fn find_account(&mut self, name: &AccountName) -> Result<AccountId> {
        self.caller.check_account(name)?;
        self.find_named("accounts", "account", name.as_str()).map(AccountId)
    }

    pub(super) fn find_group(&mut self, name: &GroupName) -> Result<i64> {
        self.find_named("account_groups", "group", name.as_str())
    }

    /// A quota that is lowered takes no lock away.
    fn change_account(
        &mut self,
        name: &AccountName,
        change: &AccountChange,
    ) -> Result<AccountInfo> {
        let (id, topology) = (self.find_account(name)?, self.topology()?);
        for (site, bytes) in &change.quotas {
            let site = site_named(&topology, site)?.id;
            self.execute("DELETE FROM quotas WHERE account_id = $1 AND site_id = $2", (id, site))?;
            self.over("bytes BIGINT", *bytes)
                .execute("INSERT INTO quotas SELECT $1, $2, bytes FROM batch", (id, site))?;
        }
        for (group, &joins) in &change.groups {
            let sql = match joins {
                true => "INSERT INTO group_members VALUES ($1, $2) ON CONFLICT DO NOTHING",
                false => "DELETE FROM group_members WHERE account_id = $1 AND group_id = $2",
            };
            let group = self.find_group(group)?;
            self.execute(sql, (id, group))?;
        }
        if !change.quotas.is_empty() {
            self.wake_rules()?;
        }
        // A group's mount rule may be what its jobs lacked.
        if !change.groups.is_empty() {
            self.start_revival()?;
        }
        self.account(name)
    }

    fn account(&mut self, name: &AccountName) -> Result<AccountInfo> {
        let id = self.find_account(name)?;
        let groups = self.all(
            "SELECT g.name FROM group_members m JOIN account_groups g ON g.id = m.group_id WHERE m.account_id = $1 ORDER BY g.name",
            id,
        )?;
        let usage = self.all(
            "SELECT s.name, COALESCE(u.files, 0), COALESCE(u.bytes, 0), q.bytes FROM sites s
             LEFT JOIN account_sites u ON u.account_id = $1 AND u.site_id = s.id
             LEFT JOIN quotas q ON q.account_id = $1 AND q.site_id = s.id
             WHERE u.files > 0 OR q.bytes IS NOT NULL ORDER BY s.name",
            id,
        )?;
        Ok(AccountInfo { name: name.clone(), groups, usage })
    }

    fn group(&mut self, name: &GroupName) -> Result<GroupInfo> {
        let sql = "SELECT a.name FROM group_members m JOIN accounts a ON a.id = m.account_id WHERE m.group_id = $1 ORDER BY a.name";
        let id = self.find_group(name)?;
        Ok(GroupInfo { name: name.clone(), accounts: self.all(sql, id)? })
    }
}
