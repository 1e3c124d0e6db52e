//! What this agent's volumes hold, in SQLite.

use std::path::Path;
use std::sync::Mutex;

use rusqlite::{Connection, OptionalExtension, Transaction, TransactionBehavior, params};
use tapestead_common::worker::lock;
use tapestead_common::{CopyId, Digest, Generation, Record, SiteName, Uid};

use crate::driver::Object;

/// A migration's number is its place here, from 1. One that has been released never changes.
const MIGRATIONS: &[&str] = &["
    CREATE TABLE archive (uid TEXT NOT NULL);
    CREATE TABLE volumes (id INTEGER PRIMARY KEY, uid TEXT NOT NULL UNIQUE, site TEXT NOT NULL UNIQUE);
    CREATE TABLE copies (
        volume     INTEGER NOT NULL REFERENCES volumes,
        id         INTEGER NOT NULL,
        name       TEXT NOT NULL,
        generation INTEGER NOT NULL,
        size       INTEGER NOT NULL,
        sha256     BLOB NOT NULL,
        -- Null for a copy that is kept by id.
        path       BLOB,
        PRIMARY KEY (volume, id)
    ) WITHOUT ROWID;
    CREATE UNIQUE INDEX copies_by_path ON copies (volume, path) WHERE path IS NOT NULL;
    -- Copies that are staged, verified and durable, and have yet to land.
    CREATE TABLE landings (
        volume INTEGER NOT NULL, id INTEGER NOT NULL, record TEXT NOT NULL, PRIMARY KEY (volume, id)
    ) WITHOUT ROWID;
    -- Ids that were ordered deleted, so that a late transfer cannot bring one back.
    CREATE TABLE deleted (volume INTEGER NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (volume, id)) WITHOUT ROWID;
"];

#[derive(Debug, thiserror::Error)]
pub enum InventoryError {
    #[error("cannot use the agent's inventory")]
    Sqlite(#[from] rusqlite::Error),
    #[error("the agent's inventory holds an unreadable record")]
    Record(#[from] serde_json::Error),
    #[error(
        "the inventory has format {0}, which is newer than this release; use a newer Tapestead"
    )]
    Newer(usize),
    #[error(
        "the inventory belongs to archive {0}, and the coordinator serves another; check its address and database"
    )]
    Foreign(String),
}

type Result<T> = std::result::Result<T, InventoryError>;

pub(crate) struct Inventory(Mutex<Connection>);

/// The rows of one volume, within a transaction.
pub(crate) struct Shelf<'a> {
    tx: &'a Transaction<'a>,
    volume: i64,
}

#[derive(Debug, Clone)]
pub(crate) struct Held {
    pub object: Object,
    pub generation: Generation,
    pub size: u64,
    pub sha256: Digest,
}

impl Inventory {
    pub(crate) fn open(path: &Path, archive: Uid) -> Result<Self> {
        let mut connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA foreign_keys = ON",
        )?;
        let tx = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        let format: usize = tx.query_row("PRAGMA user_version", [], |row| row.get(0))?;
        for migration in MIGRATIONS.get(format..).ok_or(InventoryError::Newer(format))? {
            tx.execute_batch(migration)?;
        }
        tx.execute_batch(&format!("PRAGMA user_version = {}", MIGRATIONS.len()))?;
        tx.execute(
            "INSERT INTO archive SELECT ?1 WHERE NOT EXISTS (SELECT 1 FROM archive)",
            [archive.to_string()],
        )?;
        let owner: String = tx.query_row("SELECT uid FROM archive", [], |row| row.get(0))?;
        if owner != archive.to_string() {
            return Err(InventoryError::Foreign(owner));
        }
        tx.commit()?;
        Ok(Self(Mutex::new(connection)))
    }

    /// The key of a site's volume here, and its identity.
    pub(crate) fn volume(&self, site: &SiteName) -> Result<Option<(i64, Uid)>> {
        let sql = "SELECT id, unhex(uid) FROM volumes WHERE site = ?1";
        Ok(lock(&self.0)
            .query_row(sql, [site.as_str()], |row| Ok((row.get(0)?, Uid(row.get(1)?))))
            .optional()?)
    }

    pub(crate) fn add_volume(&self, site: &SiteName, uid: Uid) -> Result<i64> {
        let sql = "INSERT INTO volumes (uid, site) VALUES (?1, ?2)";
        let connection = lock(&self.0);
        connection.execute(sql, (uid.to_string(), site.as_str()))?;
        Ok(connection.last_insert_rowid())
    }

    /// What `body` changes is durable when this returns.
    pub(crate) fn shelf<T>(
        &self,
        volume: i64,
        body: impl FnOnce(&Shelf<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut connection = lock(&self.0);
        let tx = connection.transaction()?;
        let value = body(&Shelf { tx: &tx, volume })?;
        tx.commit()?;
        Ok(value)
    }
}

impl Shelf<'_> {
    fn find(&self, condition: &str, key: impl rusqlite::ToSql) -> Result<Option<Held>> {
        let sql = format!(
            "SELECT id, path, generation, size, sha256 FROM copies WHERE volume = ?1 AND {condition}"
        );
        let held = self.tx.prepare_cached(&sql)?.query_row(params![self.volume, key], |row| {
            let object = Object { copy: CopyId(row.get(0)?), path: row.get(1)? };
            Ok(Held {
                object,
                generation: Generation(row.get(2)?),
                size: row.get(3)?,
                sha256: Digest(row.get(4)?),
            })
        });
        Ok(held.optional()?)
    }

    fn on_copy(&self, sql: &str, copy: CopyId) -> Result<usize> {
        Ok(self.tx.prepare_cached(sql)?.execute((self.volume, copy.0))?)
    }

    pub(crate) fn held(&self, copy: CopyId) -> Result<Option<Held>> {
        self.find("id = ?2", copy.0)
    }

    pub(crate) fn holder_of(&self, path: &[u8]) -> Result<Option<Held>> {
        self.find("path = ?2", path)
    }

    pub(crate) fn was_deleted(&self, copy: CopyId) -> Result<bool> {
        let sql = "SELECT 1 FROM deleted WHERE volume = ?1 AND id = ?2";
        Ok(self.tx.prepare_cached(sql)?.exists((self.volume, copy.0))?)
    }

    pub(crate) fn add_landing(&self, object: &Object, record: &Record) -> Result<()> {
        let Record { entry, sha256 } = record;
        self.tx.prepare_cached("INSERT INTO copies VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)")?.execute(
            params![
                self.volume,
                entry.copy.0,
                entry.name.as_str(),
                entry.generation.0,
                entry.stat.size,
                sha256.0,
                object.path
            ],
        )?;
        let mut landing = self.tx.prepare_cached("INSERT INTO landings VALUES (?1, ?2, ?3)")?;
        landing.execute((self.volume, entry.copy.0, serde_json::to_string(record)?))?;
        Ok(())
    }

    pub(crate) fn landings(&self) -> Result<Vec<(Object, Record)>> {
        let sql = "SELECT l.id, c.path, l.record FROM landings l CROSS JOIN copies c USING (volume, id) WHERE l.volume = ?1";
        let mut statement = self.tx.prepare_cached(sql)?;
        let rows = statement.query_map([self.volume], |row| {
            Ok((Object { copy: CopyId(row.get(0)?), path: row.get(1)? }, row.get::<_, String>(2)?))
        })?;
        rows.map(|row| {
            Ok(row.map(|(object, text)| {
                serde_json::from_str(&text).map(|record| (object, record))
            })??)
        })
        .collect()
    }

    pub(crate) fn end_landings(&self) -> Result<()> {
        self.tx.execute("DELETE FROM landings WHERE volume = ?1", [self.volume])?;
        Ok(())
    }

    /// Takes a copy's path away, and leaves it by id.
    pub(crate) fn set_aside(&self, copy: CopyId) -> Result<()> {
        self.on_copy("UPDATE copies SET path = NULL WHERE volume = ?1 AND id = ?2", copy).map(drop)
    }

    pub(crate) fn forget(&self, copy: CopyId) -> Result<()> {
        self.on_copy("DELETE FROM copies WHERE volume = ?1 AND id = ?2", copy)?;
        self.on_copy("DELETE FROM landings WHERE volume = ?1 AND id = ?2", copy).map(drop)
    }

    pub(crate) fn bury(&self, copy: CopyId) -> Result<()> {
        self.forget(copy)?;
        self.on_copy("INSERT OR IGNORE INTO deleted VALUES (?1, ?2)", copy).map(drop)
    }
}
