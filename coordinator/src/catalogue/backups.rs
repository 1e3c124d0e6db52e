//! The catalogue as a whole: what a backup, a restore and a migration do to it, and the schedule of backups.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::Serialize;
use tapestead_common::limits::short_reason;
use tapestead_common::wire::JobClass;
use tapestead_common::{Epoch, Time, Uid};
use tapestead_planner::{BackupClock, Criteria};

use super::error::conflict;
use super::{Caller, Catalogue, Identity, Result, Tx};
use crate::sql::{self, Direct, fields};

fields! {
    /// What a catalogue that has been copied holds.
    #[derive(Debug, Serialize)]
    pub struct Contents {
        pub archive: Uid,
        pub files: u64,
        pub rules: u64,
        /// The time of its last event.
        pub changed_at: Option<Time>,
        pub frozen: bool,
    }
}
fields!(BackupClock { made_at: Option<Time>, not_before: Option<Time> });

fn contents(tx: &mut sql::Tx<'_>) -> Result<Contents> {
    Ok(tx.one(
        "SELECT a.uid, (SELECT CAST(COALESCE(SUM(files), 0) AS BIGINT) FROM scopes),
                (SELECT COUNT(*) FROM rules WHERE removed = 0),
                (SELECT time FROM events ORDER BY id DESC LIMIT 1), c.frozen IS NOT NULL
         FROM catalogue c JOIN archives a ON a.id = c.archive_id",
        (),
    )?)
}

/// `Some(false)` if the database that it went to may not have got it.
fn moved(tx: &mut sql::Tx<'_>) -> Result<Option<bool>> {
    Ok(tx.one("SELECT moved FROM catalogue", ())?)
}

pub(super) fn check_not_moved(tx: &mut sql::Tx<'_>) -> Result<()> {
    let advice = match moved(tx)? {
        None => return Ok(()),
        Some(true) => "name that one as `database`",
        Some(false) => "if that one is empty, run `tapestead catalogue migrate` again",
    };
    Err(conflict(format!("the catalogue has been migrated to another database; {advice}")))
}

pub(crate) fn back_up(catalogue: &mut Direct, file: &mut Direct) -> Result<Contents> {
    catalogue.read(|source| {
        check_not_moved(source)?;
        file.write(|target| target.copy_from(source))?;
        contents(source)
    })
}

/// One transaction, so that no coordinator can meet the catalogue in its old epoch.
pub(crate) fn restore(
    file: &mut Direct,
    database: &mut Direct,
    archive: Option<Uid>,
    now: Time,
) -> Result<Contents> {
    database.write(|sql| {
        let identity = file.read(|source| {
            let identity = Identity::load(source, archive)?;
            Result::<_>::Ok(sql.copy_from(source).map(|()| identity)?)
        })?;
        sql.upgrade()?;
        let (found, epoch) = (contents(sql)?, Epoch(sql.one("SELECT epoch FROM catalogue", ())?));
        let mut tx = Tx {
            sql,
            caller: &Caller::admin("admin"),
            identity: &identity,
            criteria: Criteria { files: u64::MAX, bytes: u64::MAX },
            epoch,
            now,
            actor: "admin".into(),
            events: Vec::new(),
            touched: BTreeSet::new(),
            urgency: JobClass::Realtime,
        };
        tx.begin_epoch("the catalogue has been restored from a backup; run `tapestead recover`")?;
        // Only a hello ends the leases and mounts that the backup remembers.
        tx.execute("UPDATE daemons SET session = -id, seen_at = NULL", ())?;
        // The tape that was to be erased may have been, and been written since.
        tx.execute("UPDATE tapes SET erase = 0", ())?;
        tx.execute("UPDATE backups SET not_before = NULL, unstored = NULL, error = NULL", ())?;
        tx.write_events().map(|()| Contents { frozen: true, ..found })
    })
}

/// The old one is marked before the new one commits, so there is no instant at which both can be served.
pub(crate) fn migrate(old: &mut Direct, new: &mut Direct) -> Result<Contents> {
    let mark = |old: &mut Direct, done: bool| {
        old.write(|tx| tx.execute("UPDATE catalogue SET moved = $1", done))
    };
    let found = new.write(|target| {
        old.read(|source| {
            if moved(source)? == Some(true) {
                check_not_moved(source)?;
            }
            Result::<_>::Ok(target.copy_from(source)?)
        })?;
        target.upgrade()?;
        target.execute("UPDATE catalogue SET moved = NULL", ())?;
        let found = contents(target)?;
        Result::<_>::Ok(mark(old, false).map(|_| found)?)
    })?;
    Ok(mark(old, true).map(|_| found)?)
}

impl Catalogue {
    /// With the name of the last backup's file, if that has yet to be stored.
    pub(crate) fn backup_clock(&self) -> Result<(BackupClock, Option<String>)> {
        self.read(|tx| Ok(tx.one("SELECT made_at, not_before, unstored FROM backups", ())?))
    }

    /// Fails to get the hold if another coordinator has moved the clock since it was `seen`.
    pub(crate) fn hold_backups(&self, seen: BackupClock, every: Duration) -> Result<bool> {
        self.write(|tx| {
            let sql = "UPDATE backups SET not_before = $3
                       WHERE made_at IS NOT DISTINCT FROM $1 AND not_before IS NOT DISTINCT FROM $2";
            let until = BackupClock::end_of_hold(tx.now, every);
            Ok(tx.execute(sql, (seen, until))? > 0)
        })
    }

    pub(crate) fn record_backup(&self, made_at: Time, unstored: Option<&str>) -> Result<()> {
        let sql = "UPDATE backups SET made_at = $1, unstored = $2";
        self.write(|tx| Ok(tx.execute(sql, (made_at, unstored.map(str::to_owned))).map(drop)?))
    }

    pub(crate) fn release_backups(&self, error: Option<&str>, every: Duration) -> Result<()> {
        self.write(|tx| {
            let pause = BackupClock::end_of_pause(tx.now, every);
            match error.map(short_reason) {
                Some(error) => {
                    tx.execute("UPDATE backups SET not_before = $1, error = $2", (pause, error))?
                }
                None => tx.execute(
                    "UPDATE backups SET not_before = NULL, unstored = NULL, error = NULL",
                    (),
                )?,
            };
            Ok(())
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn backup_warning(&mut self) -> Result<Option<String>> {
        let (clock, error): (BackupClock, Option<String>) =
            self.one("SELECT made_at, not_before, error FROM backups", ())?;
        let error = error.filter(|_| clock.is_being_tried(self.now));
        Ok(error.map(|error| format!("the catalogue's scheduled backup fails: {error}")))
    }
}
