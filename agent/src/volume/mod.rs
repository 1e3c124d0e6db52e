//! A volume: a driver and its part of the inventory, kept in step through any crash.

mod checking;
mod intake;
mod landing;
mod manifest;
mod marker;
mod mending;
mod sighting;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard};

pub(crate) use intake::Outcome;
pub(crate) use marker::recognise;
pub(crate) use mending::Proved;
use tapestead_common::wire::{Failure, Fault, VolumeStatus};
use tapestead_common::worker::lock;
use tapestead_common::{Chain, CopyId, Record, SiteName, Uid};

use crate::driver::{Changes, Driver, Listed, Object};
use crate::inventory::{Held, Inventory, InventoryError, Shelf};

#[derive(Debug, thiserror::Error)]
pub enum VolumeError {
    /// Nothing is known of its contents, and nothing is written to it.
    #[error("the volume at {place} {reason}")]
    Unavailable { place: String, reason: String },
    #[error("cannot {action} the volume at {place}")]
    Storage { action: &'static str, place: String, source: io::Error },
    #[error("the inventory of site {1} has no copy {0}")]
    Unknown(CopyId, SiteName),
    #[error(transparent)]
    Inventory(#[from] InventoryError),
}

impl VolumeError {
    pub(crate) fn fails(&self, copy: CopyId) -> Failure {
        let fault = if matches!(self, Self::Unavailable { .. }) {
            Fault::Unreachable
        } else {
            Fault::Failed
        };
        Failure { copy, fault, reason: Chain(self).to_string() }
    }
}

type Result<T> = std::result::Result<T, VolumeError>;

pub(crate) struct Volume {
    pub id: Uid,
    pub site: SiteName,
    archive: Uid,
    driver: Box<dyn Driver>,
    inventory: Arc<Inventory>,
    key: i64,
    /// Held while copies land, move or go, and while the manifest grows.
    naming: Mutex<()>,
    /// The copies that some intake is receiving.
    arriving: Mutex<BTreeSet<CopyId>>,
}

/// A volume on which nothing lands, moves or goes for as long as this lives.
pub(crate) struct Still<'a> {
    volume: &'a Volume,
    _naming: MutexGuard<'a, ()>,
}

fn unavailable(driver: &dyn Driver, reason: impl Into<String>) -> VolumeError {
    VolumeError::Unavailable { place: driver.describe(), reason: reason.into() }
}

fn storage(driver: &dyn Driver, action: &'static str) -> impl Fn(io::Error) -> VolumeError {
    move |source| VolumeError::Storage { action, place: driver.describe(), source }
}

impl Volume {
    pub(crate) fn status(&self) -> VolumeStatus {
        let free =
            self.check().and_then(|()| self.driver.free_bytes().map_err(self.storage("measure")));
        let fault = free.as_ref().err().map(|error| Chain(error).to_string());
        let newest = self.shelf(|shelf| shelf.newest()).unwrap_or_default();
        let (site, adopted) = (self.site.clone(), self.is_adopted());
        VolumeStatus { id: self.id, site, free_bytes: free.unwrap_or(0), fault, adopted, newest }
    }

    pub(crate) fn is_adopted(&self) -> bool {
        self.driver.is_adopted()
    }

    pub(crate) fn describe(&self) -> String {
        self.driver.describe()
    }

    /// Finishes what a crash has left half done, so that inventory and storage ought to agree.
    pub(crate) fn still(&self) -> Result<Still<'_>> {
        let _naming = lock(&self.naming);
        self.finish_landings().map(|()| Still { volume: self, _naming })
    }

    fn stat(&self, place: &[u8]) -> Result<Option<Listed>> {
        self.driver.stat(place).map_err(self.storage("read"))
    }

    /// The row of a copy whose file is as it was written.
    fn fresh(&self, object: Object, record: &Record) -> Held {
        Held::new(object, record, self.driver.keeps_mtime().then(|| record.entry.stat.mtime.into()))
    }

    fn storage(&self, action: &'static str) -> impl Fn(io::Error) -> VolumeError {
        storage(&*self.driver, action)
    }

    /// Of a change to the storage. One that went to an empty mount point has not happened.
    fn confirm<T>(&self, action: &'static str, result: io::Result<T>) -> Result<T> {
        let value = result.map_err(self.storage(action))?;
        self.check().map(|()| value)
    }

    fn begin(&self) -> Result<Box<dyn Changes + '_>> {
        self.driver.begin().map_err(self.storage("write to"))
    }

    /// A change by itself.
    fn change(
        &self,
        action: &'static str,
        change: impl FnOnce(&mut dyn Changes) -> io::Result<()>,
    ) -> Result<()> {
        self.confirm(action, self.driver.begin().and_then(|mut changes| change(&mut *changes)))
    }

    pub(crate) fn shelf<T>(
        &self,
        body: impl FnOnce(&Shelf<'_>) -> std::result::Result<T, InventoryError>,
    ) -> Result<T> {
        Ok(self.inventory.shelf(self.key, body)?)
    }

    pub(crate) fn held(&self, copy: CopyId) -> Result<Held> {
        let look = || self.shelf(|shelf| shelf.held(copy));
        // The catalogue learns of a file that is being adopted just before the inventory does.
        let held = match look()? {
            None => {
                let _naming = lock(&self.naming);
                look()?
            }
            held => held,
        };
        held.ok_or_else(|| VolumeError::Unknown(copy, self.site.clone()))
    }

    pub(crate) fn read(&self, held: &Held, offset: u64) -> Result<Box<dyn Read + Send>> {
        self.driver
            .read(&held.object, offset)
            .map_err(|error| self.check().err().unwrap_or_else(|| self.storage("read")(error)))
    }

    /// Deletes copies for good, whether they are held, staged or unknown.
    pub(crate) fn delete(&self, copies: &[CopyId]) -> Result<()> {
        let _naming = lock(&self.naming);
        self.check()?;
        let unlanded: BTreeSet<_> = self
            .shelf(|shelf| shelf.landings())?
            .into_iter()
            .map(|(object, _)| object.copy)
            .collect();
        // It finishes nothing first, since that takes room, and a full disk is cured by deleting.
        let (mut objects, mut unsettled) = (Vec::new(), self.shelf(|shelf| shelf.moves())?);
        for &copy in copies {
            let held = self.shelf(|shelf| shelf.held(copy))?;
            unsettled.extend(held.as_ref().map(|it| it.object.clone()));
            objects.push(match held {
                Some(held) if self.owns_its_path(&held, unlanded.contains(&copy))? => held.object,
                _ => Object::by_id(copy),
            });
        }
        self.change("delete from", |changes| {
            changes.cover(&unsettled);
            changes.delete(&objects)
        })?;
        self.shelf(|shelf| copies.iter().try_for_each(|&copy| shelf.bury(copy)))
    }

    /// What is at a copy's path may be another's: it has yet to land, someone has written over it,
    /// or the inventory is out of date. That is left, for a run to report.
    fn owns_its_path(&self, held: &Held, is_landing: bool) -> Result<bool> {
        let Some(path) = held.object.path.as_ref().filter(|_| !self.is_adopted()) else {
            return Ok(false);
        };
        let Some(file) = self.stat(path)?.filter(|it| it.size == held.size) else {
            return Ok(false);
        };
        if !is_landing && held.seen.is_none_or(|seen| seen == file.mtime.into()) {
            Ok(true)
        } else {
            self.is_intact(held)
        }
    }
}
