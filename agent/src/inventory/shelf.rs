//! The rows of one volume, within a transaction.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::str::FromStr;

use rusqlite::types::Type;
use rusqlite::{OptionalExtension, Row, Transaction, params};
use tapestead_common::tree::{Marked, Sum};
use tapestead_common::{CopyId, Digest, Generation, Name, ParseError, Record, Time};

use super::Result;
use crate::driver::{Object, Stamp};

const COLUMNS: &str = "id, path, name, generation, size, sha256, mtime, seen, condition";

pub(crate) struct Shelf<'a> {
    pub(super) tx: &'a Transaction<'a>,
    pub(super) volume: i64,
    /// What is to be added to each leaf when the transaction ends.
    pub(super) growth: RefCell<BTreeMap<i64, Sum>>,
}

tapestead_common::words! {
    pub enum Condition {
        Sound = "sound",
        /// It has been read, and was wrong or missing.
        Damaged = "damaged",
        /// The catalogue does not know it. It is kept, and no longer compared.
        Disowned = "disowned",
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Held {
    pub object: Object,
    pub name: Name,
    pub generation: Generation,
    pub size: u64,
    pub sha256: Digest,
    pub mtime: Time,
    pub seen: Option<Stamp>,
    pub condition: Condition,
}

impl Held {
    pub(crate) fn new(
        object: Object,
        Record { entry, sha256 }: &Record,
        seen: Option<Stamp>,
    ) -> Self {
        let (name, generation, size, mtime) =
            (entry.name.clone(), entry.generation, entry.stat.size, entry.stat.mtime);
        Self {
            object,
            name,
            generation,
            size,
            sha256: *sha256,
            mtime,
            seen,
            condition: Condition::Sound,
        }
    }

    pub(crate) fn marked(&self) -> Option<Marked> {
        (self.condition != Condition::Disowned).then(|| Marked {
            name: self.name.clone(),
            generation: self.generation,
            sha256: self.sha256,
            damaged: self.condition == Condition::Damaged,
        })
    }

    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            object: Object { copy: CopyId(row.get(0)?), path: row.get(1)? },
            name: parsed(row, 2)?,
            generation: Generation(row.get(3)?),
            size: row.get(4)?,
            sha256: Digest(row.get(5)?),
            mtime: Time::from_millis(row.get(6)?),
            seen: row.get::<_, Option<_>>(7)?.map(Stamp),
            condition: parsed(row, 8)?,
        })
    }
}

fn parsed<T: FromStr<Err = ParseError>>(row: &Row<'_>, column: usize) -> rusqlite::Result<T> {
    let failure =
        |error| rusqlite::Error::FromSqlConversionFailure(column, Type::Text, Box::new(error));
    row.get_ref(column)?.as_str()?.parse().map_err(failure)
}

impl<'a> Shelf<'a> {
    pub(super) fn new(tx: &'a Transaction<'a>, volume: i64) -> Self {
        Self { tx, volume, growth: RefCell::default() }
    }

    fn find(&self, condition: &str, key: impl rusqlite::ToSql) -> Result<Option<Held>> {
        let sql = format!("SELECT {COLUMNS} FROM copies WHERE volume = ?1 AND {condition}");
        Ok(self
            .tx
            .prepare_cached(&sql)?
            .query_row(params![self.volume, key], Held::from_row)
            .optional()?)
    }

    fn run(&self, sql: &str, key: i64) -> Result<()> {
        self.tx.prepare_cached(sql)?.execute((self.volume, key))?;
        Ok(())
    }

    pub(crate) fn held(&self, copy: CopyId) -> Result<Option<Held>> {
        self.find("id = ?2", copy.0)
    }

    pub(crate) fn holder_of(&self, place: &[u8]) -> Result<Option<Held>> {
        match Object::kept_at(place) {
            Some(copy) => self.held(copy),
            None => self.find("path = ?2", place),
        }
    }

    /// In the order of their ids.
    pub(crate) fn each(
        &self,
        ids: Range<i64>,
        most: u32,
        mut each: impl FnMut(Held),
    ) -> Result<()> {
        let sql = format!(
            "SELECT {COLUMNS} FROM copies WHERE volume = ?1 AND id >= ?2 AND id < ?3 ORDER BY id LIMIT ?4"
        );
        let mut statement = self.tx.prepare_cached(&sql)?;
        let mut rows =
            statement.query_map((self.volume, ids.start, ids.end, most), Held::from_row)?;
        Ok(rows.try_for_each(|held| held.map(&mut each))?)
    }

    pub(crate) fn was_deleted(&self, copy: CopyId) -> Result<bool> {
        let sql = "SELECT 1 FROM deleted WHERE volume = ?1 AND id = ?2";
        Ok(self.tx.prepare_cached(sql)?.exists((self.volume, copy.0))?)
    }

    fn insert(&self, held: &Held) -> Result<()> {
        let sql =
            format!("INSERT INTO copies (volume, {COLUMNS}) VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)");
        self.tx.prepare_cached(&sql)?.execute(params![
            self.volume,
            held.object.copy.0,
            held.object.path,
            held.name.as_str(),
            held.generation.0,
            held.size,
            held.sha256.0,
            held.mtime.millis(),
            held.seen.map(|it| it.0),
            held.condition.as_str(),
        ])?;
        self.count(held, |mark| mark);
        Ok(())
    }

    fn take(&self, copy: CopyId) -> Result<Option<Held>> {
        let Some(held) = self.held(copy)? else { return Ok(None) };
        self.run("DELETE FROM copies WHERE volume = ?1 AND id = ?2", copy.0)?;
        self.count(&held, |mark| -mark);
        Ok(Some(held))
    }

    /// In place of any row with its id. A copy that had its path is left by id.
    pub(crate) fn enter(&self, held: &Held) -> Result<()> {
        self.take(held.object.copy)?;
        if let Some(other) = self.find("path = ?2", &held.object.path)? {
            self.set_aside(other.object.copy)?;
        }
        self.insert(held)
    }

    /// Does nothing for a copy that is not held.
    pub(crate) fn change(&self, copy: CopyId, change: impl FnOnce(&mut Held)) -> Result<()> {
        let Some(mut held) = self.held(copy)? else { return Ok(()) };
        change(&mut held);
        self.enter(&held)
    }

    pub(crate) fn add_landing(&self, held: &Held, record: &Record) -> Result<()> {
        self.insert(held)?;
        let mut landing = self.tx.prepare_cached("INSERT INTO landings VALUES (?1, ?2, ?3)")?;
        landing.execute((self.volume, held.object.copy.0, serde_json::to_string(record)?))?;
        Ok(())
    }

    pub(crate) fn landings(&self) -> Result<Vec<(Object, Record)>> {
        let sql = "SELECT l.id, c.path, l.record FROM landings l CROSS JOIN copies c USING (volume, id) WHERE l.volume = ?1";
        let mut statement = self.tx.prepare_cached(sql)?;
        let rows = statement.query_map([self.volume], |row| {
            Ok((Object { copy: CopyId(row.get(0)?), path: row.get(1)? }, row.get::<_, String>(2)?))
        })?;
        rows.map(|row| {
            Ok(row.map(|(object, text)| {
                serde_json::from_str(&text).map(|record| (object, record))
            })??)
        })
        .collect()
    }

    pub(crate) fn end_landings(&self) -> Result<()> {
        self.tx.execute("DELETE FROM landings WHERE volume = ?1", [self.volume])?;
        Ok(())
    }

    pub(crate) fn add_move(&self, copy: CopyId) -> Result<()> {
        self.run("INSERT OR IGNORE INTO moves VALUES (?1, ?2)", copy.0)
    }

    /// Each with the path that it is to leave.
    pub(crate) fn moves(&self) -> Result<Vec<Object>> {
        let sql = "SELECT m.id, c.path FROM moves m CROSS JOIN copies c USING (volume, id) WHERE m.volume = ?1";
        let mut statement = self.tx.prepare_cached(sql)?;
        let object = |row: &Row<'_>| Ok(Object { copy: CopyId(row.get(0)?), path: row.get(1)? });
        Ok(statement.query_map([self.volume], object)?.collect::<rusqlite::Result<_>>()?)
    }

    pub(crate) fn end_moves(&self) -> Result<()> {
        self.tx.execute("DELETE FROM moves WHERE volume = ?1", [self.volume])?;
        Ok(())
    }

    /// Takes a copy's path away, and leaves it by id.
    pub(crate) fn set_aside(&self, copy: CopyId) -> Result<()> {
        self.run("DELETE FROM moves WHERE volume = ?1 AND id = ?2", copy.0)?;
        self.run("UPDATE copies SET path = NULL WHERE volume = ?1 AND id = ?2", copy.0)
    }

    pub(crate) fn forget(&self, copy: CopyId) -> Result<()> {
        self.take(copy)?;
        self.run("DELETE FROM moves WHERE volume = ?1 AND id = ?2", copy.0)?;
        self.run("DELETE FROM landings WHERE volume = ?1 AND id = ?2", copy.0)
    }

    pub(crate) fn bury(&self, copy: CopyId) -> Result<()> {
        self.forget(copy)?;
        self.run("INSERT OR IGNORE INTO deleted VALUES (?1, ?2)", copy.0)
    }

    /// Forgets all that the storage held.
    pub(crate) fn clear(&self) -> Result<()> {
        for table in ["copies", "leaves", "landings", "moves"] {
            self.tx.execute(&format!("DELETE FROM {table} WHERE volume = ?1"), [self.volume])?;
        }
        self.growth.take();
        self.set_noted(0)
    }

    /// The highest id among its copies, and the highest serial among its notes.
    pub(crate) fn newest(&self) -> Result<(i64, i64)> {
        let sql = "SELECT COALESCE((SELECT MAX(id) FROM copies WHERE volume = ?1), 0), noted FROM volumes WHERE id = ?1";
        Ok(self.tx.query_row(sql, [self.volume], |row| row.try_into())?)
    }

    pub(crate) fn set_noted(&self, serial: i64) -> Result<()> {
        self.run("UPDATE volumes SET noted = ?2 WHERE id = ?1", serial)
    }

    pub(crate) fn is_whole(&self) -> Result<bool> {
        Ok(self.tx.query_row("SELECT whole FROM volumes WHERE id = ?1", [self.volume], |row| {
            row.get(0)
        })?)
    }

    pub(crate) fn set_whole(&self) -> Result<()> {
        self.run("UPDATE volumes SET whole = ?2 WHERE id = ?1", 1)
    }
}
