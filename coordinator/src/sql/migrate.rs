//! Numbered migrations, each in a transaction of its own.

use super::{Access, Connection, SqlError, Tx, transact};

/// A migration's number is its place here, from 1. One that has been released never changes.
const MIGRATIONS: &[&str] = &[include_str!("../../migrations/0001_catalogue.sql")];

pub(super) fn migrate(connection: &mut dyn Connection) -> Result<(), SqlError> {
    while transact(connection, Access::Write, |tx| step(tx, usize::MAX))? {}
    Ok(())
}

/// The number of the last migration that the database has had.
pub(super) fn schema(tx: &mut Tx<'_>) -> Result<usize, SqlError> {
    match tx.one("SELECT COALESCE(MAX(number), 0) FROM migrations", ())? {
        found if found > MIGRATIONS.len() => {
            Err(SqlError::Newer { found: found as u64, known: MIGRATIONS.len() as u64 })
        }
        found => Ok(found),
    }
}

/// Applies the next migration, and says whether there was one with a number up to `last`.
pub(super) fn step(tx: &mut Tx<'_>, last: usize) -> Result<bool, SqlError> {
    tx.connection.lock_schema()?;
    tx.connection.script("CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY)")?;
    let found = schema(tx)?;
    let Some(next) = MIGRATIONS.get(found).filter(|_| found < last) else { return Ok(false) };
    tx.connection.script(next)?;
    tx.execute("INSERT INTO migrations VALUES ($1)", found + 1)?;
    Ok(true)
}
