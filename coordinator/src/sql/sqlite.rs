//! The catalogue in one file.

use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::ErrorCode;
use rusqlite::config::DbConfig;
use rusqlite::types::{Assign, ValueRef};

use super::{Access, Batch, Connection, SqlError, Statement, Value};

/// For another process that has the file open, such as a backup.
const BUSY_TIMEOUT: Duration = Duration::from_secs(20);
const CACHED_STATEMENTS: usize = 512;

const SETTINGS: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA synchronous = FULL;
    PRAGMA foreign_keys = ON;
    PRAGMA temp_store = MEMORY;
    PRAGMA cache_size = -16384;
    PRAGMA wal_autocheckpoint = 8192;
    PRAGMA journal_size_limit = 67108864;";

/// What a schema says, and what SQLite must be told instead.
const SCHEMA_WORDS: [(&str, &str); 3] =
    [("BIGINT PRIMARY KEY", "INTEGER PRIMARY KEY"), ("BYTEA", "BLOB"), (" COLLATE \"C\"", "")];

/// A statement gets as many of its batch's rows at once as it can. Each number costs a prepared statement.
const ROWS_AT_ONCE: [usize; 3] = [100, 10, 1];
/// An insert that takes its rows so needs no table of them.
const WHOLE_BATCH: &str = "SELECT * FROM batch WHERE true";

pub(super) struct Sqlite(pub(super) rusqlite::Connection);

impl Sqlite {
    pub(super) fn open(path: &Path) -> Result<Self, SqlError> {
        // It holds secrets, and its journal gets its mode. If this fails, so does opening it.
        drop(std::fs::File::options().write(true).create_new(true).mode(0o600).open(path));
        let connection = rusqlite::Connection::open(path)?;
        connection.busy_timeout(BUSY_TIMEOUT)?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        // Or else a statement with a parameter in its LIMIT, or against a partial index, is planned anew each time.
        connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
        connection.execute_batch(SETTINGS)?;
        Ok(Self(connection))
    }

    /// Runs a statement once for each of `rows`, which follow its parameters.
    fn repeat<'v>(
        &self,
        sql: &str,
        parameters: &[Value],
        rows: impl IntoIterator<Item = &'v [Value]>,
        out: &mut Vec<Value>,
    ) -> Result<u64, SqlError> {
        let mut prepared = self.0.prepare_cached(sql)?;
        let (width, mut changed) = (prepared.column_count(), 0);
        for row in rows {
            let mut results =
                prepared.query(rusqlite::params_from_iter(parameters.iter().chain(row)))?;
            while let Some(result) = results.next()? {
                for index in 0..width {
                    out.push(value(result.get_ref(index)?)?);
                }
            }
            changed += self.0.changes();
        }
        #[cfg(test)]
        super::effort::add_steps(&prepared);
        Ok(if width == 0 { changed } else { 0 })
    }
}

pub(super) fn is_passing(error: &rusqlite::Error) -> bool {
    use ErrorCode::{CannotOpen, DatabaseBusy, DiskFull, OutOfMemory, SystemIoFailure};
    matches!(
        error.sqlite_error_code(),
        Some(CannotOpen | DatabaseBusy | DiskFull | OutOfMemory | SystemIoFailure)
    )
}

/// The text of a statement whose `parameters` are followed by so many rows of its batch.
fn with_rows(sql: &str, parameters: usize, batch: &Batch, rows: usize) -> String {
    let row = format!("(?{})", ",?".repeat(batch.columns().count() - 1));
    // The rest count on from the first.
    let values = vec![row; rows].join(",").replacen('?', &format!("?{}", parameters + 1), 1);
    if sql.contains(WHOLE_BATCH) {
        return sql.replace(WHOLE_BATCH, &format!("VALUES {values}"));
    }
    // With no statistics, it would take any index for more selective than the batch.
    let sql = sql.replace("FROM batch JOIN", "FROM batch CROSS JOIN");
    format!("WITH batch ({}) AS (VALUES {values}) {sql}", batch.names())
}

fn translate_schema(line: &str) -> String {
    match line.strip_prefix("CREATE SEQUENCE ").and_then(|rest| rest.strip_suffix(';')) {
        Some(name) => format!("INSERT INTO sequences VALUES ('{name}', 0);"),
        None => {
            SCHEMA_WORDS.iter().fold(line.to_owned(), |line, (from, to)| line.replace(from, to))
        }
    }
}

impl rusqlite::ToSql for Value {
    fn to_sql(&self, parameter: Assign) -> rusqlite::Result<()> {
        let value = match self {
            Self::Null => ValueRef::Null,
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Text(text) => ValueRef::Text(text.as_bytes()),
            Self::Bytes(bytes) => ValueRef::Blob(bytes),
        };
        value.to_sql(parameter)
    }
}

pub(super) fn value(column: ValueRef<'_>) -> Result<Value, SqlError> {
    Ok(match column {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => Value::Integer(number),
        ValueRef::Text(text) => Value::Text(
            String::from_utf8(text.to_vec()).map_err(|it| SqlError::Unexpected(it.to_string()))?,
        ),
        ValueRef::Blob(bytes) => Value::Bytes(bytes.to_vec()),
        ValueRef::Real(number) => return Err(SqlError::Unexpected(number.to_string())),
    })
}

impl Connection for Sqlite {
    fn begin(&mut self, access: Access) -> Result<(), SqlError> {
        Ok(self.0.execute_batch(if access != Access::Read {
            "BEGIN IMMEDIATE"
        } else {
            "BEGIN"
        })?)
    }

    fn script(&mut self, sql: &str) -> Result<(), SqlError> {
        Ok(self
            .0
            .execute_batch(&sql.lines().map(translate_schema).collect::<Vec<_>>().join("\n"))?)
    }

    fn run(&mut self, statement: Statement<'_>, out: &mut Vec<Value>) -> Result<u64, SqlError> {
        let Statement { sql, parameters, batch } = statement;
        // SQLite would number `$2 ... $1` in the order of their appearance.
        let sql = super::without_row_lock(sql).replace('$', "?");
        let Some(batch) = batch else { return self.repeat(&sql, &parameters, [&[][..]], out) };
        let (width, mut rest, mut changed) = (batch.columns().count(), &batch.values[..], 0);
        for rows in ROWS_AT_ONCE {
            let chunks = rest.chunks_exact(width * rows);
            rest = chunks.remainder();
            if chunks.len() > 0 {
                let sql = with_rows(&sql, parameters.len(), &batch, rows);
                changed += self.repeat(&sql, &parameters, chunks, out)?;
            }
        }
        Ok(changed)
    }

    fn next_values(&mut self, sequence: &str, count: usize) -> Result<Vec<i64>, SqlError> {
        let sql = "UPDATE sequences SET last = last + ?2 WHERE name = ?1 RETURNING last - ?2 + 1";
        let first: i64 =
            self.0.prepare_cached(sql)?.query_row((sequence, count), |row| row.get(0))?;
        Ok((first..).take(count).collect())
    }

    fn lock_schema(&mut self) -> Result<(), SqlError> {
        self.script(
            "CREATE TABLE IF NOT EXISTS sequences (name TEXT PRIMARY KEY, last BIGINT NOT NULL)",
        )
    }

    fn is_broken(&self) -> bool {
        !self.0.is_autocommit()
    }
}
