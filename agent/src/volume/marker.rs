//! Telling by its marker which volume some storage is, and making it one.

use std::sync::{Arc, Mutex};

use tapestead_common::worker::lock;
use tapestead_common::{Entropy, SiteName, Uid};

use super::{Result, Volume, storage, unavailable};
use crate::driver::{Driver, FORMAT, Marker};
use crate::inventory::Inventory;

fn read_marker(driver: &dyn Driver) -> Result<Option<Marker>> {
    #[derive(serde::Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = |error: &dyn std::error::Error| {
        unavailable(driver, format!("has an unreadable marker: {error}"))
    };
    let absent = |error| unavailable(driver, format!("cannot be recognised: {error}"));
    let Some(bytes) = driver.marker().map_err(absent)? else { return Ok(None) };
    match serde_json::from_slice(&bytes).map_err(|error| unreadable(&error))? {
        Versioned { format } if format > FORMAT => Err(unavailable(
            driver,
            format!("has format {format}, which is newer than this release"),
        )),
        _ => serde_json::from_slice(&bytes).map(Some).map_err(|error| unreadable(&error)),
    }
}

fn format(driver: &dyn Driver, archive: Uid, site: &SiteName, volume: Uid) -> Result<()> {
    let marker = Marker { format: FORMAT, archive, volume, site: site.clone() };
    let write = || driver.format(&[serde_json::to_vec_pretty(&marker)?, b"\n".into()].concat());
    write().map_err(storage(driver, "set up"))
}

/// Which volume of the site the storage is, if it is one.
pub(crate) fn recognise(driver: &dyn Driver, archive: Uid, site: &SiteName) -> Result<Option<Uid>> {
    match read_marker(driver)? {
        Some(marker) if marker.archive != archive => Err(unavailable(
            driver,
            format!(
                "belongs to another archive; if that one's catalogue is lost, give the coordinator `archive = \"{}\"`",
                marker.archive
            ),
        )),
        Some(marker) if marker.site != *site => {
            Err(unavailable(driver, format!("belongs to site {}", marker.site)))
        }
        marker => Ok(marker.map(|it| it.volume)),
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
        let (place, storage) = (driver.describe(), &*driver);
        let id = match (recognise(storage, archive, &site), inventory.last_seen_at(&site, &place)?)
        {
            (Ok(Some(id)), _) | (_, Some(id)) => id,
            (Err(error), None) => return Err(error),
            (Ok(None), None)
                if storage.has_history().map_err(super::storage(storage, "read"))? =>
            {
                return Err(unavailable(
                    storage,
                    "has a manifest and no marker; restore .tapestead/volume.json",
                ));
            }
            (Ok(None), None) => {
                let id = Uid::random(entropy).map_err(super::storage(storage, "set up"))?;
                format(storage, archive, &site, id).map(|()| id)?
            }
        };
        let (key, naming, arriving) =
            (inventory.enter_volume(id, &site, &place)?, Mutex::default(), Mutex::default());
        let volume = Self { id, site, archive, driver, inventory, key, naming, arriving };
        if !volume.shelf(|shelf| shelf.is_whole())? {
            volume.replay_manifest()?;
        }
        Ok(volume)
    }

    /// Fails unless the storage is there and is this volume.
    pub(crate) fn check(&self) -> Result<()> {
        #[cfg(feature = "simulation")]
        if tapestead_common::simulation::Sabotage::IgnoreTheMarker.is_on() {
            return Ok(());
        }
        match read_marker(&*self.driver)? {
            Some(marker) if marker.volume == self.id => Ok(()),
            Some(_) => Err(unavailable(&*self.driver, "has the marker of another volume")),
            None => Err(unavailable(
                &*self.driver,
                format!(
                    "has no marker file; mount its disk, or if that is lost, run `tapestead site rebuild {}`",
                    self.site
                ),
            )),
        }
    }

    /// Makes storage that has lost its marker this volume again. If the manifest is lost too, all
    /// copies are forgotten, so that each is entered in both anew once it has been read.
    pub(crate) fn start_afresh(&self) -> Result<()> {
        let _naming = lock(&self.naming);
        let is_marked = read_marker(&*self.driver)?.is_some();
        if is_marked {
            self.check()?;
        }
        if !self.driver.has_history().map_err(self.storage("read"))? {
            self.shelf(|shelf| shelf.clear())?;
        }
        if is_marked { Ok(()) } else { format(&*self.driver, self.archive, &self.site, self.id) }
    }
}
