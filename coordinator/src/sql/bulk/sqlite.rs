//! Whole tables in and out of SQLite.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::{Bulk, PATIENCE, Result, Rows, listed, quoted};
use crate::sql::SqlError;
use crate::sql::sqlite::{Sqlite, value};

/// With references on, a table could not be filled before those that it refers to.
const FOR_LOADING: &str = "PRAGMA foreign_keys = OFF; PRAGMA cache_size = -16384;";

/// Every other connection holds a shared lock on the file for as long as it is open.
const ALONE: &str = "
    PRAGMA locking_mode = EXCLUSIVE;
    PRAGMA synchronous = FULL;
    BEGIN EXCLUSIVE;
    COMMIT;";

/// Without the flag that would take a name such as `file:a?b` for a URI.
fn open(path: &Path, access: OpenFlags) -> Result<Connection> {
    let path = std::path::absolute(path).map_err(SqlError::File)?;
    Ok(Connection::open_with_flags(path, access | OpenFlags::SQLITE_OPEN_NO_MUTEX)?)
}

pub(super) fn alone(path: &Path) -> Result<Sqlite> {
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(SqlError::File)?;
    match File::options().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
            return Err(SqlError::File(error));
        }
        _ => {}
    }
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.busy_timeout(PATIENCE)?;
    connection.execute_batch(ALONE).map_err(|error| match error.sqlite_error_code() {
        Some(ErrorCode::DatabaseBusy) => SqlError::InUse,
        _ => error.into(),
    })?;
    connection.execute_batch(FOR_LOADING)?;
    Ok(Sqlite(connection))
}

pub(super) fn scratch(path: &Path) -> Result<Sqlite> {
    let connection = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    connection.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;")?;
    connection.execute_batch(FOR_LOADING)?;
    Ok(Sqlite(connection))
}

pub(super) fn read_only(path: &Path) -> Result<Sqlite> {
    open(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map(Sqlite)
}

impl Bulk for Sqlite {
    fn tables(&mut self) -> Result<Vec<String>> {
        let mut names = self.0.prepare(
            "SELECT name FROM sqlite_schema
             WHERE type = 'table' AND name <> 'sequences' AND name NOT GLOB 'sqlite_*' ORDER BY name",
        )?;
        Ok(names.query_map((), |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    fn columns(&mut self, table: &str) -> Result<Vec<String>> {
        let mut names = self.0.prepare("SELECT name FROM pragma_table_info(?1)")?;
        Ok(names.query_map([table], |row| row.get(0))?.collect::<Result<_, _>>()?)
    }

    fn sequences(&mut self) -> Result<Vec<(String, i64)>> {
        let mut all = self.0.prepare("SELECT name, last FROM sequences")?;
        Ok(all.query_map((), |row| Ok((row.get(0)?, row.get(1)?)))?.collect::<Result<_, _>>()?)
    }

    fn set_sequence(&mut self, name: &str, last: i64) -> Result<()> {
        self.0.execute("UPDATE sequences SET last = ?2 WHERE name = ?1", (name, last))?;
        Ok(())
    }

    /// They are off for the whole connection, since a transaction cannot change that.
    fn release_references(&mut self) -> Result<String> {
        Ok(String::new())
    }

    fn scan(&mut self, sql: &str, take: &mut dyn FnMut(Rows<'_>) -> Result<()>) -> Result<()> {
        let mut statement = self.0.prepare(sql)?;
        let width = statement.column_count();
        take(&mut statement.query_and_then((), |row| {
            (0..width).map(|index| value(row.get_ref(index)?)).collect()
        })?)
    }

    fn load(&mut self, table: &str, columns: &[String], rows: Rows<'_>) -> Result<()> {
        let (table, slots) = (quoted(table), vec!["?"; columns.len()].join(", "));
        let mut insert = self
            .0
            .prepare(&format!("INSERT INTO {table} ({}) VALUES ({slots})", listed(columns)))?;
        for row in rows {
            insert.execute(rusqlite::params_from_iter(&row?))?;
        }
        Ok(())
    }
}
