//! What this agent's volumes hold, in SQLite.

mod shelf;
mod tree;

use std::path::Path;
use std::sync::Mutex;

use rusqlite::{Connection, OptionalExtension, TransactionBehavior};
pub(crate) use shelf::{Condition, Held, Shelf};
use tapestead_common::worker::lock;
use tapestead_common::{SiteName, Uid};

/// A migration's number is its place here, from 1. One that has been released never changes.
const MIGRATIONS: &[&str] = &[include_str!("schema.sql")];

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
        "the inventory belongs to archive {0}, and the coordinator serves another; check its address and database. A coordinator whose catalogue is lost needs `archive = \"{0}\"` in its configuration"
    )]
    Foreign(String),
}

type Result<T> = std::result::Result<T, InventoryError>;

pub(crate) struct Inventory(Mutex<Connection>);

impl Inventory {
    /// Whether one that may be in use knows of a volume at that place. It is only read.
    pub(crate) fn has_seen(path: &Path, site: &SiteName, place: &str) -> bool {
        let sql = "SELECT 1 FROM places WHERE site = ?1 AND place = ?2";
        Connection::open_with_flags(path, rusqlite::OpenFlags::SQLITE_OPEN_READ_ONLY)
            .and_then(|it| it.prepare(sql)?.exists([site.as_str(), place]))
            .unwrap_or(false)
    }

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

    pub(crate) fn last_seen_at(&self, site: &SiteName, place: &str) -> Result<Option<Uid>> {
        let sql = "SELECT unhex(v.uid) FROM places p JOIN volumes v ON v.id = p.volume WHERE p.site = ?1 AND p.place = ?2";
        Ok(lock(&self.0)
            .query_row(sql, (site.as_str(), place), |row| row.get(0).map(Uid))
            .optional()?)
    }

    /// Returns the volume's key here.
    pub(crate) fn enter_volume(&self, uid: Uid, site: &SiteName, place: &str) -> Result<i64> {
        let mut connection = lock(&self.0);
        let tx = connection.transaction()?;
        let sql = "INSERT INTO volumes (uid) VALUES (?1) ON CONFLICT DO UPDATE SET uid = uid RETURNING id";
        let key = tx.query_row(sql, [uid.to_string()], |row| row.get(0))?;
        tx.execute(
            "INSERT OR REPLACE INTO places VALUES (?1, ?2, ?3)",
            (site.as_str(), place, key),
        )?;
        tx.commit()?;
        Ok(key)
    }

    /// What `body` changes is durable when this returns, and the hash tree with it.
    pub(crate) fn shelf<T>(
        &self,
        volume: i64,
        body: impl FnOnce(&Shelf<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut connection = lock(&self.0);
        let tx = connection.transaction()?;
        let shelf = Shelf::new(&tx, volume);
        let value = body(&shelf)?;
        shelf.save_leaves()?;
        tx.commit()?;
        Ok(value)
    }
}
