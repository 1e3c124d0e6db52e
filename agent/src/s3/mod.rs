//! A volume in an S3 bucket, laid out as a POSIX one is.

mod changes;
mod client;
mod error;
mod keys;
mod listing;
mod manifest;
#[cfg(test)]
mod mock;
mod objects;
#[cfg(test)]
mod parser_tests;
mod reader;
#[cfg(test)]
pub(crate) mod server_tests;
mod settings;
mod sign;
#[cfg(test)]
mod tests;
mod upload;
mod usage;
mod xml;

use std::io::{self, ErrorKind, Read};
use std::sync::{Arc, Mutex};

use client::{Client, Patience, Request};
use hyper::Method;
use reader::Reader;
pub(crate) use settings::S3Config;
use tapestead_common::CopyId;
use tapestead_common::http::Http;
use usage::Usage;

use crate::driver::{BY_ID, Changes, Driver, HOME, Listed, Object};
use crate::volume::VolumeError;

const MARKER: &str = ".tapestead/volume.json";
const INCOMING: &str = ".tapestead/incoming/";

/// What a volume without a capacity always has free.
const PLENTY_BYTES: u64 = 1 << 50;

#[derive(Clone)]
pub(crate) struct S3 {
    client: Arc<Client>,
    usage: Arc<Usage>,
    /// Saves a listing of the manifest for each batch.
    newest_segment: Arc<Mutex<Option<u64>>>,
    largest_copy_bytes: u64,
}

fn missing() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "the object is missing")
}

fn boxed(reader: Option<Reader>) -> io::Result<Box<dyn Read + Send>> {
    Ok(Box::new(reader.ok_or_else(missing)?))
}

impl S3 {
    /// Sends nothing yet, so an agent starts while the server is away.
    pub(crate) fn open(config: S3Config, http: Http) -> Result<Self, VolumeError> {
        let place = config.address();
        let unusable = |source| VolumeError::Storage { action: "set up TLS for", place, source };
        Ok(Self {
            client: Arc::new(Client::new(config, http).map_err(unusable)?),
            usage: Arc::default(),
            newest_segment: Arc::default(),
            largest_copy_bytes: upload::LARGEST_COPY_BYTES,
        })
    }

    fn staged_key(&self, copy: CopyId) -> String {
        self.own(&format!("{INCOMING}{copy}"))
    }

    fn id_key(&self, copy: CopyId) -> String {
        self.own(&String::from_utf8_lossy(&Object::by_id(copy).place()))
    }

    fn path_key(&self, object: &Object) -> Option<String> {
        self.key(object.path.as_deref()?)
    }

    fn reader(&self, key: Option<String>, offset: u64) -> io::Result<Option<Reader>> {
        Ok(key.map(|key| Reader::open(&self.client, &key, offset)).transpose()?.flatten())
    }
}

impl Driver for S3 {
    fn describe(&self) -> String {
        self.client.config.address()
    }

    fn marker(&self) -> io::Result<Option<Vec<u8>>> {
        let request = Request::new(Method::GET, &self.own(MARKER)).patience(Patience::Brief);
        match self.client.call(&request) {
            Err(error) if error.is("NoSuchKey") => Ok(None),
            reply => Ok(Some(reply?.into_body().into())),
        }
    }

    fn format(&self, marker: &[u8]) -> io::Result<()> {
        Ok(self.create(&self.own(MARKER), marker.to_vec())?)
    }

    fn has_history(&self) -> io::Result<bool> {
        Ok(self.last_segment()? > 0)
    }

    fn manifest(&self) -> io::Result<Box<dyn Read + Send + '_>> {
        Ok(Box::new(manifest::Segments::open(self)?))
    }

    fn free_bytes(&self) -> io::Result<u64> {
        match self.client.config.capacity {
            Some(capacity) => Ok(capacity.saturating_sub(self.usage.bytes(&self.client)?)),
            None => Ok(PLENTY_BYTES),
        }
    }

    fn read(&self, object: &Object, offset: u64) -> io::Result<Box<dyn Read + Send>> {
        // In this order, a copy that has gone aside is never taken for its successor at the path.
        let at_path = self.reader(self.path_key(object), offset);
        match self.reader(Some(self.id_key(object.copy)), offset)? {
            None => boxed(at_path?),
            aside => boxed(aside),
        }
    }

    fn staged_bytes(&self, copy: CopyId) -> u64 {
        self.look(&self.staged_key(copy)).ok().flatten().map_or(0, |found| found.size)
    }

    fn read_staged(&self, copy: CopyId) -> io::Result<Box<dyn Read + Send>> {
        boxed(self.reader(Some(self.staged_key(copy)), 0)?)
    }

    fn discard_staged(&self, copy: CopyId) {
        // What stays is overwritten by the next attempt, or deleted with the copy.
        let key = self.staged_key(copy);
        if let Ok(Some(found)) = self.look(&key) {
            drop(self.remove(&found));
        }
    }

    fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        each: &mut dyn FnMut(Listed) -> io::Result<()>,
    ) -> io::Result<()> {
        Ok(listing::list(&self.client, prefix, after, &mut |object| {
            let is_in = |folder: &str| object.place.starts_with(folder.as_bytes());
            if is_in(HOME) && !is_in(BY_ID) { Ok(()) } else { each(object) }
        })?)
    }

    fn stat(&self, place: &[u8]) -> io::Result<Option<Listed>> {
        let found = self.key(place).map(|key| self.look(&key)).transpose()?.flatten();
        let Some(found) = found else { return Ok(None) };
        // A run compares this time with a listing's, and rclone's headers give another after a copy.
        let listed = listing::first(&self.client, &found.key)?;
        let listed = listed.filter(|it| it.place == found.key.as_bytes());
        let mtime = listed.map_or(found.mtime, |it| it.mtime);
        Ok(Some(Listed { place: place.to_vec(), size: found.size, mtime }))
    }

    fn read_place(&self, place: &[u8]) -> io::Result<Box<dyn Read + Send>> {
        boxed(self.reader(self.key(place), 0)?)
    }

    fn keeps_mtime(&self) -> bool {
        false
    }

    fn begin(&self) -> io::Result<Box<dyn Changes + '_>> {
        Ok(Box::new(self))
    }
}
