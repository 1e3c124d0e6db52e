//! A volume: a driver and its part of the inventory, kept in step through any crash.

mod intake;
mod landing;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::{Arc, Mutex};

pub(crate) use intake::Outcome;
use tapestead_common::wire::{Failure, Fault, VolumeStatus};
use tapestead_common::worker::lock;
use tapestead_common::{Chain, CopyId, Digest, Entropy, SiteName, Uid};

use crate::driver::{Driver, FORMAT, Marker, Object};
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
    driver: Box<dyn Driver>,
    inventory: Arc<Inventory>,
    key: i64,
    /// Held while copies land or go.
    naming: Mutex<()>,
    /// The copies that some intake is receiving.
    arriving: Mutex<BTreeSet<CopyId>>,
}

fn unavailable(driver: &dyn Driver, reason: impl Into<String>) -> VolumeError {
    VolumeError::Unavailable { place: driver.describe(), reason: reason.into() }
}

fn storage(driver: &dyn Driver, action: &'static str) -> impl Fn(io::Error) -> VolumeError {
    move |source| VolumeError::Storage { action, place: driver.describe(), source }
}

fn read_marker(driver: &dyn Driver) -> Result<Option<Marker>> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = |error: &dyn std::error::Error| {
        unavailable(driver, format!("has an unreadable marker: {error}"))
    };
    let Some(bytes) = driver.marker().map_err(|error| unreadable(&error))? else { return Ok(None) };
    match serde_json::from_slice(&bytes).map_err(|error| unreadable(&error))? {
        Versioned { format } if format > FORMAT => Err(unavailable(
            driver,
            format!("has format {format}, which is newer than this release"),
        )),
        _ => serde_json::from_slice(&bytes).map(Some).map_err(|error| unreadable(&error)),
    }
}

impl Volume {
    /// Storage that the inventory has never seen becomes a volume. One that it knows opens even
    /// when it is absent, and is offline until it is back.
    pub(crate) fn open(
        site: SiteName,
        archive: Uid,
        driver: Box<dyn Driver>,
        inventory: Arc<Inventory>,
        entropy: &dyn Entropy,
    ) -> Result<Self> {
        let (key, id) = match inventory.volume(&site)? {
            Some(known) => known,
            None => {
                let id = Self::adopt(&site, archive, &*driver, entropy)?;
                (inventory.add_volume(&site, id)?, id)
            }
        };
        Ok(Self {
            id,
            site,
            driver,
            inventory,
            key,
            naming: Mutex::default(),
            arriving: Mutex::default(),
        })
    }

    fn adopt(
        site: &SiteName,
        archive: Uid,
        driver: &dyn Driver,
        entropy: &dyn Entropy,
    ) -> Result<Uid> {
        match read_marker(driver)? {
            Some(marker) if marker.archive != archive => {
                Err(unavailable(driver, "belongs to another archive"))
            }
            Some(marker) if marker.site != *site => {
                Err(unavailable(driver, format!("belongs to site {}", marker.site)))
            }
            _ if driver.has_history().map_err(storage(driver, "read"))? => Err(unavailable(
                driver,
                "holds copies that this agent's inventory lacks; restore the agent's state folder",
            )),
            Some(marker) => Ok(marker.volume),
            None => {
                let format = || {
                    let marker = Marker {
                        format: FORMAT,
                        archive,
                        volume: Uid::random(entropy)?,
                        site: site.clone(),
                    };
                    driver
                        .format(&[serde_json::to_vec_pretty(&marker)?, b"\n".into()].concat())
                        .map(|()| marker.volume)
                };
                format().map_err(storage(driver, "set up"))
            }
        }
    }

    /// Fails unless the storage is there and is this volume.
    pub(crate) fn check(&self) -> Result<()> {
        match read_marker(&*self.driver)? {
            Some(marker) if marker.volume == self.id => Ok(()),
            Some(_) => Err(unavailable(&*self.driver, "has the marker of another volume")),
            None => Err(unavailable(&*self.driver, "has no marker file; is its disk mounted?")),
        }
    }

    pub(crate) fn status(&self) -> VolumeStatus {
        let free =
            self.check().and_then(|()| self.driver.free_bytes().map_err(self.storage("measure")));
        let fault = free.as_ref().err().map(|error| Chain(error).to_string());
        VolumeStatus { id: self.id, site: self.site.clone(), free_bytes: free.unwrap_or(0), fault }
    }

    fn storage(&self, action: &'static str) -> impl Fn(io::Error) -> VolumeError {
        storage(&*self.driver, action)
    }

    fn shelf<T>(
        &self,
        body: impl FnOnce(&Shelf<'_>) -> std::result::Result<T, InventoryError>,
    ) -> Result<T> {
        Ok(self.inventory.shelf(self.key, body)?)
    }

    pub(crate) fn held(&self, copy: CopyId) -> Result<Held> {
        self.shelf(|shelf| shelf.held(copy))?
            .ok_or_else(|| VolumeError::Unknown(copy, self.site.clone()))
    }

    pub(crate) fn read(&self, held: &Held, offset: u64) -> Result<Box<dyn Read + Send>> {
        self.driver
            .read(&held.object, offset)
            .map_err(|error| self.check().err().unwrap_or_else(|| self.storage("read")(error)))
    }

    /// Reads a copy again, and says whether it is intact. An error proves nothing either way.
    pub(crate) fn verify(&self, copy: CopyId) -> Result<bool> {
        self.check()?;
        if self.shelf(|shelf| shelf.was_deleted(copy))? {
            return Ok(false);
        }
        let held = self.held(copy)?;
        let intact = match self.driver.read(&held.object, 0).and_then(Digest::of_reader) {
            Ok(found) => found == (held.sha256, held.size),
            Err(error) if error.kind() == io::ErrorKind::NotFound => false,
            Err(error) => return Err(self.storage("read")(error)),
        };
        self.check().map(|()| intact)
    }

    /// Deletes copies for good, whether they are held, staged or unknown.
    pub(crate) fn delete(&self, copies: &[CopyId]) -> Result<()> {
        let _naming = lock(&self.naming);
        self.remove_bytes(copies)?;
        self.shelf(|shelf| copies.iter().try_for_each(|&copy| shelf.bury(copy)))
    }

    fn remove_bytes(&self, copies: &[CopyId]) -> Result<()> {
        self.check()?;
        let objects: Vec<Object> = self.shelf(|shelf| {
            // Until a copy has left its staging place, whatever is at its path is not that copy.
            let unlanded: BTreeSet<_> =
                shelf.landings()?.into_iter().map(|(object, _)| object.copy).collect();
            let object = |&copy: &CopyId| {
                let staged = unlanded.contains(&copy) && self.driver.read_staged(copy).is_ok();
                Ok(shelf
                    .held(copy)?
                    .filter(|_| !staged)
                    .map_or(Object { copy, path: None }, |held| held.object))
            };
            copies.iter().map(object).collect()
        })?;
        self.driver
            .begin()
            .and_then(|mut changes| changes.delete(&objects))
            .map_err(self.storage("delete from"))?;
        self.check()
    }
}
