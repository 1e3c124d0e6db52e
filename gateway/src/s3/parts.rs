//! The parts of an upload, each a file in its folder: the bytes, a description, and that one's length.
//!
//! Parts are not synced, since that would write every byte to disk twice. Each has a CRC instead, so
//! one that a power cut has harmed fails its upload's completion, and can be sent again.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use tapestead_common::limits::{BATCH_FILES, CHUNK_BYTES};
use tapestead_common::{Clock, SystemClock, Time};
use tempfile::NamedTempFile;

use super::xml::Xml;
use super::{Call, number, uploads};
use crate::digests::{Algorithm, Hashing, Sums};
use crate::error::{Code, Error, Result};
use crate::exchange::Reply;
use crate::labels::Checksum;
use crate::state::{Dossier, State, present};

pub(super) const GUARD: Algorithm = Algorithm::Crc64Nvme;
const MOST_PARTS: u32 = 10_000;
const LARGEST_BYTES: u64 = 5 << 30;

#[derive(Serialize, Deserialize)]
pub(super) struct Part {
    pub number: u32,
    pub size: u64,
    pub etag: String,
    pub checksums: Vec<Checksum>,
    pub guard: String,
    stored_at: Time,
}

pub(super) fn path(dossier: &Dossier, number: u32) -> PathBuf {
    dossier.path.join(number.to_string())
}

/// Absent if it is not there, or not whole.
pub(super) fn load(dossier: &Dossier, number: u32) -> io::Result<Option<Part>> {
    let Some(file) = present(File::open(path(dossier, number)))? else { return Ok(None) };
    let (end, mut length) = (file.metadata()?.len().saturating_sub(2), [0; 2]);
    file.read_at(&mut length, end)?;
    let mut text = vec![0; u16::from_be_bytes(length).into()];
    let Some(size) = end.checked_sub(text.len() as u64) else { return Ok(None) };
    file.read_exact_at(&mut text, size)?;
    Ok(serde_json::from_slice(&text).ok().filter(|it: &Part| it.size == size))
}

pub(super) fn numbers(dossier: &Dossier) -> io::Result<Vec<u32>> {
    let number = |entry: fs::DirEntry| entry.file_name().to_str()?.parse().ok();
    let entries = present(fs::read_dir(&dossier.path))?.into_iter().flatten();
    let mut numbers =
        entries.filter_map(|it| it.map(number).transpose()).collect::<io::Result<Vec<_>>>()?;
    numbers.sort_unstable();
    Ok(numbers)
}

/// The place of one part.
pub(super) struct Slot {
    dossier: Dossier,
    number: u32,
    /// Of its upload.
    algorithm: Option<Algorithm>,
}

impl Slot {
    pub(super) fn of(call: &Call<'_>) -> Result<Self> {
        call.check_writable()?;
        let number =
            number(&call.parameters, "partNumber")?.filter(|it| (1..=MOST_PARTS).contains(it));
        let number = number.ok_or_else(|| {
            Code::InvalidArgument.because(format_args!("partNumber is from 1 to {MOST_PARTS}"))
        })?;
        let (dossier, upload) = uploads::find_open(call)?;
        Ok(Self { dossier, number, algorithm: upload.checksum.map(|it| it.algorithm) })
    }

    /// Does something for the whole upload, unless that was done under the same name.
    pub(super) fn once(&self, name: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let (_lock, mark) =
            (self.dossier.lock()?.ok_or_else(uploads::unknown)?, self.dossier.path.join(name));
        if !mark.exists() {
            work()?;
            File::create(mark)?;
        }
        Ok(())
    }

    /// `verify` returns the checksums that were stated.
    pub(super) fn fill<R: Read>(
        self,
        (mut body, size): (R, u64),
        algorithms: Vec<Algorithm>,
        verify: impl FnOnce(&mut R, &Sums) -> Result<Vec<Checksum>>,
    ) -> Result<Part> {
        let mut draft =
            present(NamedTempFile::new_in(&self.dossier.path))?.ok_or_else(uploads::unknown)?;
        let algorithms =
            algorithms.into_iter().chain([Algorithm::Md5, GUARD]).chain(self.algorithm);
        let mut hashing = Hashing::new((&mut body).take(size), algorithms);
        if io::copy(&mut BufReader::with_capacity(CHUNK_BYTES, &mut hashing), &mut draft)? < size {
            return Err(Code::IncompleteBody.because("the body is shorter than stated"));
        }
        let sums = hashing.finish();
        let mut checksums = verify(&mut body, &sums)?;
        let lacking = self
            .algorithm
            .filter(|&algorithm| checksums.iter().all(|it| it.algorithm != algorithm));
        checksums
            .extend(lacking.map(|algorithm| Checksum { algorithm, value: sums.base64(algorithm) }));
        let (etag, guard) = (sums.hex(Algorithm::Md5), sums.hex(GUARD));
        let part = Part {
            number: self.number,
            size,
            etag,
            checksums,
            guard,
            stored_at: SystemClock.now(),
        };
        let text = serde_json::to_vec(&part).map_err(io::Error::from)?;
        draft.write_all(&[&text[..], &(text.len() as u16).to_be_bytes()].concat())?;

        let _lock = self.dossier.lock()?;
        if self.dossier.load::<uploads::Upload>()?.is_none_or(|it| it.completed.is_some()) {
            return Err(uploads::unknown());
        }
        draft.persist(path(&self.dossier, self.number)).map_err(|it| Error::from(it.error))?;
        Ok(part)
    }
}

pub(super) fn check_size(size: u64, state: &State) -> Result<()> {
    if size > LARGEST_BYTES {
        return Err(Code::EntityTooLarge.because("a part has 5 GiB at most"));
    }
    Ok(state.check_room(size)?)
}

pub(super) fn upload(call: &mut Call<'_>) -> Result<Reply> {
    let (slot, state) = (Slot::of(call)?, &call.gateway.state);
    let payload = call.payload()?;
    let size = payload
        .size
        .ok_or_else(|| Code::MissingContentLength.because("a part must state its length"))?;
    check_size(size, state)?;
    let algorithms = payload.algorithms();
    let part = slot.fill((payload, size), algorithms, |payload, sums| payload.verify(sums))?;
    let mut reply = Reply::new(200).with("etag", format!("\"{}\"", part.etag));
    part.checksums.iter().for_each(|it| it.show(&mut reply));
    Ok(reply)
}

pub(super) fn list(call: &Call<'_>) -> Result<Reply> {
    call.scope()?;
    let (dossier, upload) = uploads::find_open(call)?;
    let most = number(&call.parameters, "max-parts")?
        .map_or(BATCH_FILES, |it| BATCH_FILES.min(it as usize));
    let after = number(&call.parameters, "part-number-marker")?.unwrap_or(0);
    let later = numbers(&dossier)?.into_iter().filter(|&it| it > after);
    let parts = later.filter_map(|it| load(&dossier, it).transpose()).take(most + 1);
    let mut parts = parts.collect::<io::Result<Vec<_>>>()?;
    let mut xml = Xml::new("ListPartsResult");
    xml.text("IsTruncated", parts.len() > most);
    parts.truncate(most);
    xml.text("Bucket", &call.bucket)
        .text("Key", &call.key)
        .text("UploadId", dossier.id)
        .text("PartNumberMarker", after)
        .text("NextPartNumberMarker", parts.last().map_or(after, |it| it.number))
        .text("MaxParts", most);
    upload.describe(&mut xml);
    for part in parts {
        xml.group("Part", |xml| {
            xml.text("PartNumber", part.number)
                .time("LastModified", part.stored_at)
                .text("ETag", format_args!("\"{}\"", part.etag))
                .text("Size", part.size);
            part.checksums.iter().for_each(|it| it.describe(xml));
        });
    }
    Ok(xml.reply(200))
}
