//! The catalogue in PostgreSQL, where several coordinators can share it.

use std::collections::HashMap;
use std::error::Error;

use bytes::BytesMut;
use postgres::error::SqlState;
use postgres::types::{FromSql, IsNull, ToSql, Type};

use super::{Access, Batch, Connection, SqlError, Statement, Value};

/// A coordinator that vanishes must not keep its row locks. The advisory lock shows a restore that
/// the catalogue is in use.
///
/// Every statement is written to walk an index and look rows up in others. The statistics know
/// nothing of the dataset that is being filled, and would have it read whole for each batch.
/// A small table that must be read whole then seems dear, and is worth neither workers nor compiling.
const SETTINGS: &str = "
    SET synchronous_commit = on;
    SET enable_seqscan = off;
    SET enable_bitmapscan = off;
    SET enable_hashjoin = off;
    SET enable_mergejoin = off;
    SET max_parallel_workers_per_gather = 0;
    SET jit = off;
    SET client_min_messages = warning;
    SET idle_in_transaction_session_timeout = '60s';
    SELECT pg_advisory_lock_shared(8386107622131787104);";

/// "tapestea" in ASCII.
const SCHEMA_LOCK: &str = "SELECT pg_advisory_xact_lock(8386107622131787105)";

pub(super) struct Postgres {
    pub(super) client: postgres::Client,
    prepared: HashMap<String, postgres::Statement>,
}

impl Postgres {
    pub(super) fn connect(url: &str) -> Result<Self, SqlError> {
        let mut client = super::postgres_tls::connect(url)?;
        client.batch_execute(SETTINGS)?;
        Ok(Self { client, prepared: HashMap::new() })
    }

    fn prepare(&mut self, sql: String) -> Result<postgres::Statement, SqlError> {
        if let Some(statement) = self.prepared.get(&sql) {
            return Ok(statement.clone());
        }
        let statement = self.client.prepare(&sql)?;
        self.prepared.insert(sql, statement.clone());
        Ok(statement)
    }
}

pub(super) fn is_race(error: &postgres::Error) -> bool {
    let races = [
        SqlState::T_R_DEADLOCK_DETECTED,
        SqlState::T_R_SERIALIZATION_FAILURE,
        SqlState::UNIQUE_VIOLATION,
    ];
    error.code().is_some_and(|code| races.contains(code))
}

pub(super) fn is_passing(error: &postgres::Error) -> bool {
    // Connection, transaction rollback, resources, operator intervention, system.
    let passing = |code: &SqlState| {
        ["08", "40", "53", "57", "58"].iter().any(|class| code.code().starts_with(class))
    };
    error.is_closed()
        || error.code().is_some_and(passing)
        || error.source().is_some_and(<dyn Error>::is::<std::io::Error>)
}

/// The text of a statement whose `parameters` are followed by an array for each column of its batch.
/// The subqueries hide its length. The planner then takes it for one row, and looks up each by itself.
fn with_batch(sql: &str, parameters: usize, batch: &Batch) -> String {
    let array = |(slot, (_, kind))| format!("(SELECT ${slot}::{kind}[])");
    let arrays = Vec::from_iter((parameters + 1..).zip(batch.columns()).map(array)).join(", ");
    let rows = format!("SELECT * FROM unnest({arrays}) LIMIT (SELECT NULL::BIGINT)");
    format!("WITH batch ({}) AS ({rows}) {sql}", batch.names())
}

type Conversion<T> = Result<T, Box<dyn Error + Sync + Send>>;

impl ToSql for Value {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Conversion<IsNull> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) if *kind == Type::INT4 => {
                i32::try_from(*number)?.to_sql(kind, out)
            }
            Self::Integer(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => text.to_sql_checked(kind, out),
            Self::Bytes(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    postgres::types::to_sql_checked!();
}

impl FromSql<'_> for Value {
    fn from_sql(kind: &Type, raw: &[u8]) -> Conversion<Self> {
        Ok(match *kind {
            Type::INT8 => Self::Integer(i64::from_sql(kind, raw)?),
            Type::INT4 => Self::Integer(i32::from_sql(kind, raw)?.into()),
            Type::BOOL => Self::Integer(bool::from_sql(kind, raw)?.into()),
            Type::BYTEA => Self::Bytes(raw.to_vec()),
            _ => Self::Text(String::from_sql(kind, raw)?),
        })
    }

    fn from_sql_null(_: &Type) -> Conversion<Self> {
        Ok(Self::Null)
    }

    fn accepts(kind: &Type) -> bool {
        [Type::INT8, Type::INT4, Type::BOOL, Type::BYTEA, Type::TEXT].contains(kind)
    }
}

impl Connection for Postgres {
    fn begin(&mut self, access: Access) -> Result<(), SqlError> {
        self.script(match access {
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            // The key is the one after the schema's.
            Access::Write => "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock_shared(8386107622131787106)",
            Access::Alone => "BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(8386107622131787106)",
        })?;
        #[cfg(test)]
        super::effort::add_rows(&mut self.client, -1);
        Ok(())
    }

    fn script(&mut self, sql: &str) -> Result<(), SqlError> {
        #[cfg(test)]
        if sql == "COMMIT" {
            super::effort::add_rows(&mut self.client, 1);
        }
        Ok(self.client.batch_execute(sql)?)
    }

    fn run(&mut self, statement: Statement<'_>, out: &mut Vec<Value>) -> Result<u64, SqlError> {
        let Statement { sql, parameters, batch } = statement;
        let (mut sql, mut arrays) = (sql.to_owned(), Vec::new());
        if let Some(batch) = &batch {
            sql = with_batch(&sql, parameters.len(), batch);
            let width = batch.columns().count();
            let column = |index| batch.values.iter().skip(index).step_by(width).collect::<Vec<_>>();
            arrays = (0..width).map(column).collect();
        }
        let scalars = parameters.iter().map(|value| value as &(dyn ToSql + Sync));
        let bound: Vec<_> = scalars.chain(arrays.iter().map(|array| array as _)).collect();
        let prepared = self.prepare(sql)?;
        if prepared.columns().is_empty() {
            return Ok(self.client.execute(&prepared, &bound)?);
        }
        for row in self.client.query(&prepared, &bound)? {
            for index in 0..row.len() {
                out.push(row.try_get(index)?);
            }
        }
        Ok(0)
    }

    fn next_values(&mut self, sequence: &str, count: usize) -> Result<Vec<i64>, SqlError> {
        let prepared = self
            .prepare(format!("SELECT nextval('{sequence}') FROM generate_series(1, $1::BIGINT)"))?;
        let rows = self.client.query(&prepared, &[&i64::try_from(count).unwrap_or(i64::MAX)])?;
        Ok(rows.iter().map(|row| row.try_get(0)).collect::<Result<_, _>>()?)
    }

    fn lock_schema(&mut self) -> Result<(), SqlError> {
        self.script(SCHEMA_LOCK)
    }

    fn is_broken(&self) -> bool {
        self.client.is_closed()
    }
}
