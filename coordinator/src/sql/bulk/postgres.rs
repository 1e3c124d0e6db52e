//! Whole tables in and out of PostgreSQL.

use postgres::binary_copy::BinaryCopyInWriter;
use postgres::error::SqlState;
use postgres::fallible_iterator::FallibleIterator;

use super::{Bulk, PATIENCE, Result, Rows, listed, quoted};
use crate::sql::postgres::Postgres;
use crate::sql::{SqlError, Value};

/// One end of a copy stands still for as long as the other takes.
const UNHURRIED: &str = "SET idle_in_transaction_session_timeout = 0; SET statement_timeout = 0";

pub(super) fn shared(url: &str) -> Result<Postgres> {
    let mut connection = Postgres::connect(url)?;
    connection.client.batch_execute(UNHURRIED)?;
    Ok(connection)
}

/// Every connection of ours shares this lock for as long as it is open.
pub(super) fn alone(url: &str) -> Result<Postgres> {
    let (mut connection, millis) = (shared(url)?, PATIENCE.as_millis());
    let sql = format!(
        "SET lock_timeout = {millis}; SELECT pg_advisory_lock(8386107622131787104); RESET lock_timeout"
    );
    connection.client.batch_execute(&sql).map_err(|error| match error.code() {
        Some(&SqlState::LOCK_NOT_AVAILABLE | &SqlState::T_R_DEADLOCK_DETECTED) => SqlError::InUse,
        _ => error.into(),
    })?;
    Ok(connection)
}

impl Bulk for Postgres {
    fn tables(&mut self) -> Result<Vec<String>> {
        let sql =
            "SELECT tablename::TEXT FROM pg_tables WHERE schemaname = current_schema() ORDER BY 1";
        self.client.query(sql, &[])?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn columns(&mut self, table: &str) -> Result<Vec<String>> {
        let all = self.client.prepare(&format!("SELECT * FROM {}", quoted(table)))?;
        Ok(all.columns().iter().map(|column| column.name().to_owned()).collect())
    }

    /// A sequence is outside the snapshot, so it may be further on.
    fn sequences(&mut self) -> Result<Vec<(String, i64)>> {
        let sql = "SELECT sequencename::TEXT FROM pg_sequences WHERE schemaname = current_schema()";
        let mut all = Vec::new();
        for row in self.client.query(sql, &[])? {
            // The view would show a sequence that may not be read as one that was never used.
            let name: String = row.try_get(0)?;
            let sql = format!("SELECT last_value - (NOT is_called)::INT FROM {}", quoted(&name));
            all.push((name, self.client.query_one(&sql, &[])?.try_get(0)?));
        }
        Ok(all)
    }

    fn set_sequence(&mut self, name: &str, last: i64) -> Result<()> {
        self.client.execute("SELECT setval($1::TEXT::REGCLASS, $2)", &[&quoted(name), &last])?;
        Ok(())
    }

    /// The script also gathers statistics, without which the first plans would be poor.
    fn release_references(&mut self) -> Result<String> {
        let sql = "SELECT format('ALTER TABLE %s DROP CONSTRAINT %I;', conrelid::REGCLASS, conname),
                          format('ALTER TABLE %s ADD CONSTRAINT %I %s;', conrelid::REGCLASS, conname, pg_get_constraintdef(c.oid))
                   FROM pg_constraint c JOIN pg_namespace n ON n.oid = connamespace
                   WHERE contype = 'f' AND nspname = current_schema()";
        let mut again = String::from_iter(
            self.tables()?.iter().map(|table| format!("ANALYZE {};", quoted(table))),
        );
        for row in self.client.query(sql, &[])? {
            self.client.batch_execute(row.try_get(0)?)?;
            again.push_str(row.try_get(1)?);
        }
        Ok(again)
    }

    fn scan(&mut self, sql: &str, take: &mut dyn FnMut(Rows<'_>) -> Result<()>) -> Result<()> {
        let rows = self.client.query_raw(sql, std::iter::empty::<Value>())?;
        take(&mut rows.iterator().map(|row| {
            let row = row?;
            (0..row.len()).map(|index| Ok(row.try_get(index)?)).collect()
        }))
    }

    fn load(&mut self, table: &str, columns: &[String], rows: Rows<'_>) -> Result<()> {
        let (table, columns) = (quoted(table), listed(columns));
        let shape = self.client.prepare(&format!("SELECT {columns} FROM {table}"))?;
        let types = Vec::from_iter(shape.columns().iter().map(|column| column.type_().clone()));
        let sink = self.client.copy_in(&format!("COPY {table} ({columns}) FROM STDIN BINARY"))?;
        let mut writer = BinaryCopyInWriter::new(sink, &types);
        for row in rows {
            writer.write_raw(row?)?;
        }
        writer.finish()?;
        Ok(())
    }
}
