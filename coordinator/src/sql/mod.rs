//! A thin layer that runs one SQL text on SQLite and on PostgreSQL.
//!
//! The text is PostgreSQL's, with `$1` for parameters. SQLite has one writer at a time, so it
//! ignores row locks. PostgreSQL runs writers side by side at READ COMMITTED, and relies on them.

mod bulk;
#[cfg(test)]
pub(crate) mod effort;
mod migrate;
mod postgres;
mod postgres_tls;
mod sqlite;
mod value;

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

pub(crate) use bulk::Direct;
pub(crate) use value::{Columns, Row, Value, as_integer, as_text, fields};

/// How often a transaction is run when it keeps losing races.
const ATTEMPTS: u32 = 8;
const WAIT_FOR_A_CONNECTION: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    /// A connection URL, which may hold a password.
    Postgres(String),
}

impl FromStr for Location {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once("://") {
            Some(("postgres" | "postgresql", _)) => Ok(Self::Postgres(text.into())),
            None if !text.is_empty() => Ok(Self::Sqlite(text.into())),
            _ => Err("the database is a postgres:// URL or the path of a SQLite file"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum SqlError {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Postgres(#[from] ::postgres::Error),
    #[error("cannot set up TLS for the database")]
    Tls(#[source] std::io::Error),
    #[error("no connection to the database is to be had")]
    Pool(#[from] r2d2::Error),
    #[error("it holds an unexpected value: {0}")]
    Unexpected(String),
    #[error("it has schema {found}, and this release reads up to {known}; use a newer Tapestead")]
    Newer { found: u64, known: u64 },
    #[error("it is in use; stop every coordinator that has it open")]
    InUse,
    #[error("it is not empty; name a new database, or move this one aside")]
    Occupied,
    #[error("it holds no catalogue")]
    Vacant,
    #[error(transparent)]
    File(std::io::Error),
}

impl SqlError {
    /// Whether the transaction lost to another, and would see that one's work if run again.
    fn is_race(&self) -> bool {
        matches!(self, Self::Postgres(error) if postgres::is_race(error))
    }

    /// Whether the database may well be back in a while.
    pub(crate) fn is_passing(&self) -> bool {
        match self {
            Self::Sqlite(error) => sqlite::is_passing(error),
            Self::Postgres(error) => postgres::is_passing(error),
            Self::Pool(_) => true,
            _ => false,
        }
    }
}

/// The error of a transaction's body.
pub(crate) trait Abort: From<SqlError> {
    fn as_sql(&self) -> Option<&SqlError>;
}

impl Abort for SqlError {
    fn as_sql(&self) -> Option<&SqlError> {
        Some(self)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// A write with no other beside it.
    Alone,
}

/// The rows of the table `batch`, which a statement may read like any other.
struct Batch {
    /// Such as `id BIGINT, name TEXT`.
    columns: &'static str,
    values: Vec<Value>,
}

impl Batch {
    fn columns(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        self.columns.split(',').filter_map(|column| column.trim().split_once(' '))
    }

    fn names(&self) -> String {
        self.columns().map(|(name, _)| name).collect::<Vec<_>>().join(", ")
    }
}

/// A row lock is the last thing in a statement. A snapshot needs none.
fn without_row_lock(sql: &str) -> &str {
    sql.split("FOR NO KEY UPDATE").next().unwrap_or(sql)
}

struct Statement<'a> {
    sql: &'a str,
    parameters: Vec<Value>,
    batch: Option<Batch>,
}

trait Connection: bulk::Bulk + Send {
    fn begin(&mut self, access: Access) -> Result<(), SqlError>;
    fn script(&mut self, sql: &str) -> Result<(), SqlError>;
    /// Appends the values of all result rows to `out`. Returns how many rows it changed, if it
    /// is a statement without a result.
    fn run(&mut self, statement: Statement<'_>, out: &mut Vec<Value>) -> Result<u64, SqlError>;
    fn next_values(&mut self, sequence: &str, count: usize) -> Result<Vec<i64>, SqlError>;
    /// Keeps other processes from migrating until this transaction ends.
    fn lock_schema(&mut self) -> Result<(), SqlError>;
    fn is_broken(&self) -> bool;
}

impl r2d2::ManageConnection for Connector {
    type Connection = Pooled;
    type Error = SqlError;

    fn connect(&self) -> Result<Pooled, SqlError> {
        Ok(Pooled(match &self.0 {
            Location::Sqlite(path) => Box::new(sqlite::Sqlite::open(path)?),
            Location::Postgres(url) => Box::new(postgres::Postgres::connect(url)?),
        }))
    }

    fn is_valid(&self, _: &mut Pooled) -> Result<(), SqlError> {
        Ok(())
    }

    fn has_broken(&self, connection: &mut Pooled) -> bool {
        connection.0.is_broken()
    }
}

struct Connector(Location);
struct Pooled(Box<dyn Connection>);

pub(crate) struct Database {
    writers: r2d2::Pool<Connector>,
    readers: r2d2::Pool<Connector>,
}

impl Database {
    /// Opens the database, and brings its schema up to date.
    pub(crate) fn open(location: &Location) -> Result<Self, SqlError> {
        // A pool would hide why it cannot connect, and only after a long wait.
        let mut first = r2d2::ManageConnection::connect(&Connector(location.clone()))?;
        migrate::migrate(first.0.as_mut())?;
        let pool = |size| {
            r2d2::Pool::builder()
                .max_size(size)
                .min_idle(Some(1))
                .connection_timeout(WAIT_FOR_A_CONNECTION)
                .build(Connector(location.clone()))
        };
        let writers = if matches!(location, Location::Sqlite(_)) { 1 } else { 8 };
        Ok(Self { writers: pool(writers)?, readers: pool(4)? })
    }

    /// Connects, and changes nothing.
    pub(crate) fn reach(location: &Location) -> Result<(), SqlError> {
        r2d2::ManageConnection::connect(&Connector(location.clone())).map(drop)
    }

    /// Whether other coordinators may have it open.
    pub(crate) fn is_shared(&self) -> bool {
        self.writers.max_size() > 1
    }

    /// Runs `body` on one snapshot.
    pub(crate) fn read<T, E: Abort>(
        &self,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        finish(begun(&self.readers, Access::Read)?.0.as_mut(), Access::Read, body)
    }

    /// Runs `body`, again if it loses a race, and commits it durably.
    pub(crate) fn write<T, E: Abort>(
        &self,
        access: Access,
        mut body: impl FnMut(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempt = 1;
        loop {
            let result = finish(begun(&self.writers, access)?.0.as_mut(), access, &mut body);
            match result {
                Err(error)
                    if attempt < ATTEMPTS && error.as_sql().is_some_and(SqlError::is_race) =>
                {
                    attempt += 1
                }
                result => return result,
            }
        }
    }
}

/// A connection in a transaction. Those that died while idle, as in a restart of the server, are passed over.
fn begun(
    pool: &r2d2::Pool<Connector>,
    access: Access,
) -> Result<r2d2::PooledConnection<Connector>, SqlError> {
    let mut dead = 0;
    loop {
        let mut pooled = pool.get()?;
        match begin(pooled.0.as_mut(), access) {
            Err(_) if dead < pool.max_size() && pooled.0.is_broken() => dead += 1,
            result => return result.map(|()| pooled),
        }
    }
}

fn begin(connection: &mut dyn Connection, access: Access) -> Result<(), SqlError> {
    connection.begin(access).inspect_err(|_| drop(connection.script("ROLLBACK")))
}

fn transact<T, E: Abort>(
    connection: &mut dyn Connection,
    access: Access,
    body: impl FnOnce(&mut Tx<'_>) -> Result<T, E>,
) -> Result<T, E> {
    begin(connection, access)?;
    finish(connection, access, body)
}

fn finish<T, E: Abort>(
    connection: &mut dyn Connection,
    access: Access,
    body: impl FnOnce(&mut Tx<'_>) -> Result<T, E>,
) -> Result<T, E> {
    let result = body(&mut Tx { connection, access, changed: false });
    let result = result.and_then(|value| Ok(connection.script("COMMIT").map(|()| value)?));
    if result.is_err() {
        // If this fails too, the connection is broken and the pool drops it.
        drop(connection.script("ROLLBACK"));
    }
    result
}

pub(crate) struct Tx<'a> {
    connection: &'a mut dyn Connection,
    access: Access,
    changed: bool,
}

impl<'c> Tx<'c> {
    /// Returns how many rows it changed.
    pub(crate) fn execute(&mut self, sql: &str, parameters: impl Columns) -> Result<u64, SqlError> {
        Over { tx: self, batch: None }.execute(sql, parameters)
    }

    pub(crate) fn all<T: Columns>(
        &mut self,
        sql: &str,
        parameters: impl Columns,
    ) -> Result<Vec<T>, SqlError> {
        Over { tx: self, batch: None }.all(sql, parameters)
    }

    pub(crate) fn optional<T: Columns>(
        &mut self,
        sql: &str,
        parameters: impl Columns,
    ) -> Result<Option<T>, SqlError> {
        Ok(self.all(sql, parameters)?.into_iter().next())
    }

    pub(crate) fn one<T: Columns>(
        &mut self,
        sql: &str,
        parameters: impl Columns,
    ) -> Result<T, SqlError> {
        self.optional(sql, parameters)?
            .ok_or_else(|| SqlError::Unexpected("a row is missing".into()))
    }

    /// Lets the next statement read `rows` as the table `batch`. SQLite runs it for some rows
    /// at a time, so it must not aggregate, limit or depend on an order across them.
    pub(crate) fn over<T: Columns>(
        &mut self,
        columns: &'static str,
        rows: impl IntoIterator<Item = T>,
    ) -> Over<'_, 'c> {
        let mut values = Vec::new();
        rows.into_iter().for_each(|row| row.encode(&mut values));
        Over { tx: self, batch: Some(Batch { columns, values }) }
    }

    /// Numbers that `sequence` has never given to a transaction that committed.
    pub(crate) fn next_values(
        &mut self,
        sequence: &str,
        count: usize,
    ) -> Result<Vec<i64>, SqlError> {
        if count == 0 { Ok(Vec::new()) } else { self.connection.next_values(sequence, count) }
    }

    /// Whether `execute` has changed a row.
    pub(crate) fn has_changed(&self) -> bool {
        self.changed
    }
}

pub(crate) struct Over<'t, 'c> {
    tx: &'t mut Tx<'c>,
    batch: Option<Batch>,
}

impl Over<'_, '_> {
    pub(crate) fn execute(mut self, sql: &str, parameters: impl Columns) -> Result<u64, SqlError> {
        let changed = self.run(sql, parameters, &mut Vec::new())?;
        self.tx.changed |= changed > 0;
        Ok(changed)
    }

    pub(crate) fn all<T: Columns>(
        mut self,
        sql: &str,
        parameters: impl Columns,
    ) -> Result<Vec<T>, SqlError> {
        let mut values = Vec::new();
        self.run(sql, parameters, &mut values)?;
        let rows = values.len().div_ceil(T::WIDTH.max(1));
        let mut row = Row::new(values);
        (0..rows).map(|_| row.take()).collect()
    }

    fn run(
        &mut self,
        sql: &str,
        parameters: impl Columns,
        out: &mut Vec<Value>,
    ) -> Result<u64, SqlError> {
        let sql = if self.tx.access == Access::Read { without_row_lock(sql) } else { sql };
        let mut statement = Statement { sql, parameters: Vec::new(), batch: self.batch.take() };
        if statement.batch.as_ref().is_some_and(|batch| batch.values.is_empty()) {
            return Ok(0);
        }
        parameters.encode(&mut statement.parameters);
        self.tx.connection.run(statement, out)
    }
}
