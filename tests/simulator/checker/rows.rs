//! The catalogue's tables, read over a connection of the checker's own.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Mutex;

use rusqlite::{Connection, Row};
use tapestead_common::wire::CopyState;
use tapestead_common::worker::lock;
use tapestead_common::{Digest, Time};

use crate::world::parse;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Copy {
    pub id: i64,
    pub version: i64,
    pub site: String,
    pub state: CopyState,
    pub verified_at: Option<Time>,
    /// Its barcode, the first block of its bundle, and its offset in that.
    pub tape: Option<(String, u64, u64)>,
    pub job: Option<i64>,
}

/// One that has arrived.
#[derive(Debug, Clone)]
pub(super) struct Version {
    pub sha256: Digest,
    pub is_current: bool,
    pub is_purged: bool,
}

#[derive(Default, Clone)]
pub(super) struct Rows {
    pub versions: BTreeMap<i64, Version>,
    pub copies: BTreeMap<i64, Copy>,
    /// Each lock's version and site, and whether it is a reader's.
    pub locks: Vec<(i64, String, bool)>,
}

pub(crate) struct Tables(Mutex<Connection>);

impl Tables {
    /// Remembers what they hold.
    pub(crate) fn open(path: &Path) -> Self {
        let tables = Self(Connection::open(path).unwrap().into());
        let settings = "PRAGMA foreign_keys = OFF; PRAGMA temp_store = MEMORY";
        lock(&tables.0).execute_batch(settings).unwrap();
        tables.for_each(|it| format!("CREATE TEMP TABLE first_{it} AS SELECT * FROM {it};"));
        tables
    }

    /// To what they held when they were opened.
    pub(crate) fn reset(&self) {
        self.for_each(|it| format!("DELETE FROM {it}; INSERT INTO {it} SELECT * FROM first_{it};"));
    }

    fn for_each(&self, sql: impl Fn(String) -> String) {
        let names = "SELECT name FROM main.sqlite_schema WHERE type = 'table'";
        let script: String = self.all(names, |row| row.get(0).map(&sql));
        lock(&self.0).execute_batch(&format!("BEGIN; {script} COMMIT")).unwrap();
    }

    pub(super) fn all<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        each: impl FnMut(&Row<'_>) -> rusqlite::Result<T>,
    ) -> C {
        let connection = lock(&self.0);
        let mut statement = connection.prepare_cached(sql).unwrap();
        statement.query_map([], each).unwrap().map(Result::unwrap).collect()
    }

    pub(super) fn rows(&self) -> Rows {
        let versions = self.all(
            "SELECT v.id, v.sha256, n.version_id IS v.id, v.life = 'purged'
             FROM versions v JOIN names n ON n.id = v.name_id WHERE v.sha256 IS NOT NULL",
            |row| {
                let (id, sha256, is_current, is_purged) = row.try_into()?;
                Ok((id, Version { sha256: Digest(sha256), is_current, is_purged }))
            },
        );
        let copies = self.all(
            "SELECT c.id, c.version_id, s.name, c.state, c.verified_at, t.barcode, c.bundle_block, c.bundle_offset, j.id
             FROM copies c JOIN sites s ON s.id = c.site_id LEFT JOIN tapes t ON t.id = c.tape_id
             LEFT JOIN jobs j ON j.copy_id = c.id",
            |row| {
                let (id, version, site, job) = (row.get(0)?, row.get(1)?, row.get(2)?, row.get(8)?);
                let state = parse(row.get_ref(3)?.as_str()?);
                let verified_at = row.get::<_, Option<_>>(4)?.map(Time::from_millis);
                let tape = match row.get(5)? {
                    Some(barcode) => Some((barcode, row.get(6)?, row.get(7)?)),
                    None => None,
                };
                Ok((id, Copy { id, version, site, state, verified_at, tape, job }))
            },
        );
        let sql = "SELECT l.version_id, s.name, r.name_id IS NULL AND r.filter IS NULL
                   FROM locks l JOIN sites s ON s.id = l.site_id JOIN rules r ON r.id = l.rule_id";
        Rows { versions, copies, locks: self.all(sql, |row| row.try_into()) }
    }
}
