//! Numbered migrations, each in a transaction of its own.

use super::{Access, Connection, SqlError, transact};

/// A migration's number is its place here, from 1. One that has been released never changes.
const MIGRATIONS: &[&str] = &[include_str!("../../migrations/0001_catalogue.sql")];

pub(super) fn migrate(connection: &mut dyn Connection) -> Result<(), SqlError> {
    let known = MIGRATIONS.len() as u64;
    let step = |tx: &mut super::Tx<'_>| {
        tx.connection.lock_schema()?;
        tx.connection
            .script("CREATE TABLE IF NOT EXISTS migrations (number BIGINT PRIMARY KEY)")?;
        let found: usize = tx.one("SELECT COALESCE(MAX(number), 0) FROM migrations", ())?;
        if found > MIGRATIONS.len() {
            return Err(SqlError::Newer { found: found as u64, known });
        }
        let Some(next) = MIGRATIONS.get(found) else { return Ok(false) };
        tx.connection.script(next)?;
        tx.execute("INSERT INTO migrations VALUES ($1)", found + 1)?;
        Ok(true)
    };
    while transact(connection, Access::Write, step)? {}
    Ok(())
}
