//! Copying a whole catalogue from one database to another of either kind, a row at a time.
//!
//! Tables, columns and sequences are those that the migrations have just made in the target.

mod postgres;
mod sqlite;

use std::path::Path;
use std::time::Duration;

use super::{Abort, Access, Connection, Location, SqlError, Tx, Value, migrate, transact};

/// A coordinator that was just stopped may still be on its way out.
const PATIENCE: Duration = Duration::from_secs(1);

type Result<T, E = SqlError> = std::result::Result<T, E>;
pub(super) type Rows<'a> = &'a mut dyn Iterator<Item = Result<Vec<Value>>>;

pub(super) trait Bulk {
    fn tables(&mut self) -> Result<Vec<String>>;
    fn columns(&mut self, table: &str) -> Result<Vec<String>>;
    /// Each with a number that is no less than any that it has given, or 0.
    fn sequences(&mut self) -> Result<Vec<(String, i64)>>;
    fn set_sequence(&mut self, name: &str, last: i64) -> Result<()>;
    /// Lets tables be filled in any order. Returns the script that checks their references again.
    fn release_references(&mut self) -> Result<String>;
    fn scan(&mut self, sql: &str, take: &mut dyn FnMut(Rows<'_>) -> Result<()>) -> Result<()>;
    fn load(&mut self, table: &str, columns: &[String], rows: Rows<'_>) -> Result<()>;
}

/// One connection outside the pools, which leaves the schema as it finds it.
pub(crate) struct Direct(Box<dyn Connection>);

impl Direct {
    /// To a catalogue that coordinators may be serving.
    pub(crate) fn shared(location: &Location) -> Result<Self> {
        check_exists(location)?;
        Ok(Self(match location {
            Location::Sqlite(path) => Box::new(super::sqlite::Sqlite::open(path)?),
            Location::Postgres(url) => Box::new(postgres::shared(url)?),
        }))
    }

    /// To a catalogue that nobody else has open, or can open until this is dropped.
    pub(crate) fn alone(location: &Location) -> Result<Self> {
        check_exists(location)?;
        Self::target(location)
    }

    /// Likewise, but it may be a SQLite file that does not exist yet.
    pub(crate) fn target(location: &Location) -> Result<Self> {
        Ok(Self(match location {
            Location::Sqlite(path) => Box::new(sqlite::alone(path)?),
            Location::Postgres(url) => Box::new(postgres::alone(url)?),
        }))
    }

    /// To an empty file, which the caller syncs, or else throws away.
    pub(crate) fn scratch(path: &Path) -> Result<Self> {
        Ok(Self(Box::new(sqlite::scratch(path)?)))
    }

    pub(crate) fn read_only(path: &Path) -> Result<Self> {
        Ok(Self(Box::new(sqlite::read_only(path)?)))
    }

    /// Runs `body` on one snapshot of a catalogue whose schema this release knows.
    pub(crate) fn read<T, E: Abort>(
        &mut self,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        transact(self.0.as_mut(), Access::Read, |tx| {
            if !tx.connection.tables()?.iter().any(|it| it == "migrations") {
                return Err(SqlError::Vacant.into());
            }
            migrate::schema(tx)?;
            body(tx)
        })
    }

    pub(crate) fn write<T, E: Abort>(
        &mut self,
        body: impl FnOnce(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        transact(self.0.as_mut(), Access::Write, body)
    }
}

fn check_exists(location: &Location) -> Result<()> {
    match location {
        Location::Sqlite(path) if !path.try_exists().map_err(SqlError::File)? => {
            Err(SqlError::Vacant)
        }
        _ => Ok(()),
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn listed(columns: &[String]) -> String {
    Vec::from_iter(columns.iter().map(|it| quoted(it))).join(", ")
}

impl Tx<'_> {
    /// Fills an empty database with all that `source` holds, in that one's schema.
    pub(crate) fn copy_from(&mut self, source: &mut Tx<'_>) -> Result<()> {
        if !self.connection.tables()?.is_empty() {
            return Err(SqlError::Occupied);
        }
        let schema = migrate::schema(source)?;
        while migrate::step(self, schema)? {}
        let (from, to) = (&mut *source.connection, &mut *self.connection);
        let references = to.release_references()?;
        for table in to.tables()? {
            let columns = to.columns(&table)?;
            // The migrations have put in rows that the source has too, or has removed.
            to.script(&format!("DELETE FROM {}", quoted(&table)))?;
            // Without its table, SQLite would take a column that it lacks for a text.
            let named = Vec::from_iter(columns.iter().map(|it| format!("t.{}", quoted(it))));
            let sql = format!("SELECT {} FROM {} t", named.join(", "), quoted(&table));
            from.scan(&sql, &mut |rows| to.load(&table, &columns, rows))?;
        }
        let reached = from.sequences()?;
        for (name, _) in to.sequences()? {
            let missing = || SqlError::Unexpected(format!("the sequence {name} is missing"));
            match reached.iter().find(|it| it.0 == name).ok_or_else(missing)? {
                (_, 0) => {}
                (_, last) => to.set_sequence(&name, *last)?,
            }
        }
        to.script(&references)
    }

    /// Brings the schema up to date.
    pub(crate) fn upgrade(&mut self) -> Result<()> {
        while migrate::step(self, usize::MAX)? {}
        Ok(())
    }
}
