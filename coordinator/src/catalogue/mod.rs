//! The catalogue: what should exist, and what is known to.
//!
//! Each public method is one request, and as a rule one transaction. One that changes which rules
//! cover what, or what they may do, runs [alone](Catalogue::alone). The rest run side by side on
//! PostgreSQL, and lock rows in this order: a pass, files' names, datasets' names, versions, quotas,
//! counters, feeds. The few that cannot keep to it are run again if they deadlock.

mod access;
mod accounts;
mod audits;
mod backups;
mod check;
mod claims;
mod columns;
mod daemons;
mod drives;
mod endings;
mod error;
mod events;
mod judge;
mod latest;
mod leases;
mod ledger;
mod libraries;
mod losses;
mod mounts;
mod moves;
mod names;
mod notes;
mod orders;
mod peers;
mod presence;
mod queues;
mod readings;
mod recovery;
mod reports;
mod retrieval;
mod risks;
mod rules;
mod runs;
mod scopes;
mod sites;
mod status;
mod sweeper;
mod tape_policy;
mod tape_tasks;
mod tapes;
#[cfg(test)]
mod tests;
mod topology;
mod tree;
mod uploads;
mod walk;

use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use access::{Caller, Claimed, Standing};
pub use backups::Contents;
pub(crate) use backups::{back_up, migrate, restore};
pub(crate) use daemons::check_protocol;
pub(crate) use error::{CatalogueError, check_cursor};
pub(crate) use events::{Parcel, Retention};
pub(crate) use names::Listing;
pub(crate) use peers::{Link, Progress};
pub(crate) use readings::Reading;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{ArchiveInfo, JobClass, Page, SyncSchedule};
use tapestead_common::{Clock, Entropy, Epoch, NameId, Time, Uid};
use tapestead_planner::Criteria;

use crate::sql::{self, Access, Database, Location};

type Result<T, E = CatalogueError> = std::result::Result<T, E>;

pub(crate) struct Catalogue {
    shared: Arc<Shared>,
    pub caller: Caller,
}

struct Shared {
    database: Database,
    identity: Identity,
    surroundings: Surroundings,
}

pub(crate) struct Surroundings {
    pub clock: Arc<dyn Clock>,
    pub entropy: Arc<dyn Entropy>,
    pub criteria: Criteria,
    /// The archive that the catalogue must be of. A new one then takes the place of one that was lost.
    pub archive: Option<Uid>,
    pub reconcile_every: Option<Duration>,
    pub sweep_every: Option<Duration>,
    pub retention: Retention,
    /// For a peer that is added with none.
    pub peer_schedule: SyncSchedule,
    /// Called after each transaction that changed something.
    pub on_change: Box<dyn Fn() + Send + Sync>,
}

struct Identity {
    archive_id: i64,
    archive: Uid,
    secret: [u8; 32],
}

impl Identity {
    fn load(tx: &mut sql::Tx<'_>, wanted: Option<Uid>) -> Result<Self> {
        let sql =
            "SELECT a.id, a.uid, c.secret FROM catalogue c JOIN archives a ON a.id = c.archive_id";
        let (archive_id, archive, secret) = tx.one(sql, ())?;
        match wanted.filter(|&it| it != archive) {
            Some(wanted) => Err(error::conflict(format!(
                "the catalogue is of archive {archive}, and the configuration names {wanted}"
            ))),
            None => Ok(Self { archive_id, archive, secret }),
        }
    }
}

/// A transaction, with the one time at which all of it happens.
struct Tx<'t, 'c> {
    sql: &'t mut sql::Tx<'c>,
    identity: &'t Identity,
    caller: &'t Caller,
    criteria: Criteria,
    /// Of a transaction that writes.
    epoch: Epoch,
    now: Time,
    actor: String,
    /// They are written last, just before the commit.
    events: Vec<events::Batch>,
    /// The names whose histories may have to follow a change, and how urgent that is for peers.
    touched: BTreeSet<NameId>,
    urgency: JobClass,
}

#[derive(Clone, Copy)]
enum Sequence {
    Names,
    Versions,
    Arrivals,
    Copies,
    Jobs,
    Rules,
    Audits,
    Mounts,
    Notes,
    Runs,
    Others,
}

/// A full page has a next one, which starts after its last item's key.
fn page<T>(items: Vec<T>, key: impl Fn(&T) -> String) -> Page<T> {
    Page { next: items.get(BATCH_FILES - 1).map(key), items }
}

impl Catalogue {
    pub(crate) fn open(location: &Location, surroundings: Surroundings) -> Result<Self> {
        let database = Database::open(location)?;
        let (fresh, mut secret) = (Uid::random(&*surroundings.entropy)?, [0; 32]);
        surroundings.entropy.fill(&mut secret)?;
        let frozen = surroundings.archive.map(|_| {
            "the catalogue is new, and its archive is not; run `tapestead recover`".to_owned()
        });
        let identity = database.write(Access::Write, |tx| {
            tx.execute("INSERT INTO archives VALUES (1, $1) ON CONFLICT DO NOTHING", surroundings.archive.unwrap_or(fresh))?;
            tx.execute(
                "INSERT INTO catalogue (id, archive_id, epoch, secret, frozen) VALUES (1, 1, $1, $2, $3) ON CONFLICT DO NOTHING",
                (frozen.is_some(), secret, frozen.clone()),
            )?;
            backups::check_not_moved(tx)?;
            Identity::load(tx, surroundings.archive)
        })?;
        Ok(Self {
            shared: Arc::new(Shared { database, identity, surroundings }),
            caller: Caller::admin("admin"),
        })
    }

    /// The same catalogue, for work that no client has asked for.
    pub(crate) fn in_the_background(&self) -> Self {
        self.for_caller(Caller::admin("coordinator"))
    }

    pub(crate) fn for_caller(&self, caller: Caller) -> Self {
        Self { shared: self.shared.clone(), caller }
    }

    fn surroundings(&self) -> &Surroundings {
        &self.shared.surroundings
    }

    pub(crate) fn now(&self) -> Time {
        self.surroundings().clock.now()
    }

    pub(crate) fn archive(&self) -> ArchiveInfo {
        ArchiveInfo {
            id: self.shared.identity.archive,
            version: env!("CARGO_PKG_VERSION").to_owned(),
            now: self.now(),
        }
    }

    fn begin<'t, 'c>(&'t self, sql: &'t mut sql::Tx<'c>) -> Tx<'t, 'c> {
        let Shared { identity, surroundings: Surroundings { clock, criteria, .. }, .. } =
            &*self.shared;
        Tx {
            sql,
            identity,
            criteria: *criteria,
            epoch: Epoch(0),
            now: clock.now(),
            caller: &self.caller,
            actor: self.caller.name.clone(),
            events: Vec::new(),
            touched: BTreeSet::new(),
            urgency: JobClass::Realtime,
        }
    }

    fn read<T>(&self, body: impl FnOnce(&mut Tx<'_, '_>) -> Result<T>) -> Result<T> {
        self.shared.database.read(|sql| body(&mut self.begin(sql)))
    }

    fn write<T>(&self, body: impl FnMut(&mut Tx<'_, '_>) -> Result<T>) -> Result<T> {
        self.change(Access::Write, body)
    }

    /// A write that every other one is wholly before or wholly after. So a file that is stored while
    /// a rule is added either meets that rule, or is there when the rule's pass begins.
    fn alone<T>(&self, body: impl FnMut(&mut Tx<'_, '_>) -> Result<T>) -> Result<T> {
        self.change(Access::Alone, body)
    }

    fn change<T>(
        &self,
        access: Access,
        mut body: impl FnMut(&mut Tx<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let (value, changed) = self.shared.database.write(access, |sql| {
            let epoch = Epoch(sql.one("SELECT epoch FROM catalogue", ())?);
            let mut tx = Tx { epoch, ..self.begin(sql) };
            let value = body(&mut tx)?;
            tx.write_histories()?;
            tx.write_events().map(|()| (value, tx.has_changed()))
        })?;
        if changed {
            (self.surroundings().on_change)();
        }
        Ok(value)
    }
}

impl Tx<'_, '_> {
    fn new_ids<T: From<i64>>(&mut self, sequence: Sequence, count: usize) -> Result<Vec<T>> {
        let name = match sequence {
            Sequence::Names => "name_ids",
            Sequence::Versions => "version_ids",
            Sequence::Arrivals => "arrivals",
            Sequence::Copies => "copy_ids",
            Sequence::Jobs => "job_ids",
            Sequence::Rules => "rule_ids",
            Sequence::Audits => "audit_ids",
            Sequence::Mounts => "mount_log_ids",
            Sequence::Notes => "note_serials",
            Sequence::Runs => "run_ids",
            Sequence::Others => "other_ids",
        };
        let counters = self.sql.next_values(name, count)?;
        Ok(counters.into_iter().map(|counter| self.epoch.stamp(counter).into()).collect())
    }

    fn new_id<T: From<i64>>(&mut self, sequence: Sequence) -> Result<T> {
        let missing = || sql::SqlError::Unexpected("a sequence gave no number".into());
        Ok(self.new_ids(sequence, 1)?.pop().ok_or_else(missing)?)
    }
}

impl<'c> Deref for Tx<'_, 'c> {
    type Target = sql::Tx<'c>;

    fn deref(&self) -> &Self::Target {
        self.sql
    }
}

impl DerefMut for Tx<'_, '_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.sql
    }
}

/// Every item of a listing that is short by nature.
pub(crate) fn all_pages<T>(mut list: impl FnMut(&str) -> Result<Page<T>>) -> Result<Vec<T>> {
    let mut all = list("")?;
    while let Some(after) = all.next.take() {
        let page = list(&after)?;
        all.items.extend(page.items);
        all.next = page.next;
    }
    Ok(all.items)
}
