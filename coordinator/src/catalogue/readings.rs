//! The archive's totals over time, for the dashboard's charts.

use std::time::Duration;

use tapestead_common::Time;

use super::{Catalogue, Result, Tx};
use crate::sql::fields;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR_MILLIS: i64 = 60 * 60 * 1000;
/// One for each minute is kept for so long, and then one for each hour.
const MINUTES_FOR: Duration = Duration::from_secs(2 * 24 * 60 * 60);
const HOURS_FOR: Duration = Duration::from_secs(400 * 24 * 60 * 60);

fields! {
    #[derive(Debug, Clone, Copy, PartialEq, Eq)]
    pub(crate) struct Reading {
        pub at: Time,
        /// Of good copies.
        pub disk_bytes: u64,
        pub tape_bytes: u64,
        /// Of all copies that were ever made.
        pub written_bytes: u64,
        /// Jobs that wait for an agent or are in its hands, and likewise for a drive.
        pub disk_jobs: u64,
        pub tape_jobs: u64,
    }
}

impl Tx<'_, '_> {
    fn reading(&mut self) -> Result<Reading> {
        let sql = "SELECT CAST($1 AS BIGINT),
                          CAST(COALESCE(SUM(CASE WHEN kind = 'disk' THEN bytes END), 0) AS BIGINT),
                          CAST(COALESCE(SUM(CASE WHEN kind = 'tape' THEN bytes END), 0) AS BIGINT),
                          CAST(COALESCE(SUM(written_bytes), 0) AS BIGINT),
                          (SELECT COUNT(*) FROM jobs WHERE work IS NULL AND audit_id IS NULL),
                          (SELECT COUNT(*) FROM jobs WHERE work IS NOT NULL)
                   FROM sites";
        Ok(self.sql.one(sql, self.now)?)
    }
}

impl Catalogue {
    pub(crate) fn reading(&self) -> Result<Reading> {
        self.read(|tx| tx.reading())
    }

    /// Fails if the database does not answer.
    pub(crate) fn ping(&self) -> Result<()> {
        self.read(|tx| Ok(tx.one::<i64>("SELECT id FROM catalogue", ()).map(drop)?))
    }

    /// Keeps one for this minute, unless a coordinator has. Returns how long it is until the next.
    pub(crate) fn keep_reading(&self) -> Result<Duration> {
        let (reading, step) = (self.reading()?, MINUTE.as_millis() as i64);
        let at = Time::from_millis(reading.at.millis() / step * step);
        self.write(|tx| {
            let sql = "INSERT INTO readings VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING";
            tx.execute(sql, Reading { at, ..reading })?;
            let sql = format!(
                "DELETE FROM readings WHERE at < $1 AND (at % {HOUR_MILLIS} <> 0 OR at < $2)"
            );
            if at.millis() % HOUR_MILLIS == 0 {
                tx.execute(&sql, (at.minus(MINUTES_FOR), at.minus(HOURS_FOR)))?;
            }
            Ok(at.plus(MINUTE).since(reading.at))
        })
    }

    /// Those of the last `span` that fall on a multiple of `step`, and then the present one.
    pub(crate) fn readings(&self, span: Duration, step: Duration) -> Result<Vec<Reading>> {
        self.read(|tx| {
            let sql =
                "SELECT * FROM readings WHERE at >= $1 AND at < $2 AND at % $3 = 0 ORDER BY at";
            let mut readings: Vec<Reading> =
                tx.sql.all(sql, (tx.now.minus(span), tx.now, step.as_millis() as i64))?;
            readings.push(tx.reading()?);
            Ok(readings)
        })
    }
}
