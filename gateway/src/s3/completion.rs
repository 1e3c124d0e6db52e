//! Completing an upload: its parts stream into the archive as one file.

use std::fs::{self, File};
use std::io::{self, Read, Take};

use tapestead_common::VersionId;

use super::parts::{self, GUARD, Part};
use super::payload::{parse_algorithm, stated_checksums};
use super::uploads::{self, ChecksumPlan, Upload};
use super::xml::{self, Xml};
use super::{Call, patiently};
use crate::archive::{Archive, Draft};
use crate::digests::{Algorithm, Hashing, Sums, from_base64};
use crate::error::{Code, Result};
use crate::exchange::Reply;
use crate::labels::{Checksum, Fingerprint};
use crate::state::{Dossier, present};

/// Of every part but the last.
const SMALLEST_BYTES: u64 = 5 << 20;

/// A part as the request names it.
struct Named {
    number: u32,
    etag: String,
    checksums: Vec<Checksum>,
}

struct Completion {
    archive: Archive,
    dossier: Dossier,
    named: Vec<Named>,
    /// Of the whole object.
    checksums: Vec<Checksum>,
    size: Option<u64>,
    /// It counts only if the upload is not completed already.
    replaces: Result<Option<Option<VersionId>>>,
}

fn read_request(body: &[u8]) -> Result<Vec<Named>> {
    let named = xml::read(body, "CompleteMultipartUpload", |request| {
        let part = |part: roxmltree::Node<'_, '_>| {
            let stated = part.children().filter_map(|it| {
                Some((it.tag_name().name().strip_prefix("Checksum")?, it.text()?))
            });
            let checksum = |(name, value): (_, &str)| {
                Ok(Checksum { algorithm: parse_algorithm(name)?, value: value.into() })
            };
            Ok(Named {
                number: xml::parsed(part, "PartNumber")?
                    .ok_or_else(|| xml::malformed("a part has no number"))?,
                etag: xml::text(part, "ETag").unwrap_or_default().trim().trim_matches('"').into(),
                checksums: stated.map(checksum).collect::<Result<_>>()?,
            })
        };
        xml::children(request, "Part").map(part).collect::<Result<Vec<_>>>()
    })?;
    match named.is_sorted_by(|a, b| a.number < b.number) {
        _ if named.is_empty() => Err(xml::malformed("it names no part")),
        false => Err(Code::InvalidPartOrder.because("the parts must be named in ascending order")),
        true => Ok(named),
    }
}

/// The digest of some digests, and their number.
fn composite(
    digests: Vec<Vec<u8>>,
    algorithm: Algorithm,
    spell: fn(&Sums, Algorithm) -> String,
) -> String {
    format!("{}-{}", spell(&Sums::of(&digests.concat(), [algorithm]), algorithm), digests.len())
}

fn etag(named: &[Named]) -> String {
    let digests = named.iter().map(|it| hex::decode(&it.etag).unwrap_or_default());
    composite(digests.collect(), Algorithm::Md5, Sums::hex)
}

/// The bytes of some parts, each checked against its CRC.
struct Joined<'a> {
    dossier: &'a Dossier,
    parts: &'a [Part],
    /// Of the first of them, with how much is left of it.
    open: Option<(Hashing<Take<File>>, u64)>,
}

impl Read for Joined<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some((part, others)) = self.parts.split_first() else { return Ok(0) };
        let path = || parts::path(self.dossier, part.number);
        let (mut bytes, left) = match self.open.take() {
            Some(open) => open,
            None => (Hashing::new(File::open(path())?.take(part.size), [GUARD]), part.size),
        };
        let length = bytes.read(buffer)?;
        if length > 0 && (length as u64) < left {
            self.open = Some((bytes, left - length as u64));
        } else if bytes.finish().hex(GUARD) == part.guard {
            self.parts = others;
        } else {
            fs::remove_file(path())?;
            let number = part.number;
            return Err(Code::InvalidPart
                .because(format_args!("part {number} is damaged; send it again"))
                .into());
        }
        Ok(length)
    }
}

impl Completion {
    fn parts(&self) -> Result<Vec<Part>> {
        let load = |named: &Named| {
            let is_it = |it: &Part| {
                it.etag == named.etag
                    && named.checksums.iter().all(|sum| it.checksums.contains(sum))
            };
            let number = named.number;
            let missing = || {
                Code::InvalidPart
                    .because(format_args!("there is no part {number} with that ETag and checksum"))
            };
            parts::load(&self.dossier, number)?.filter(is_it).ok_or_else(missing)
        };
        let parts = self.named.iter().map(load).collect::<Result<Vec<_>>>()?;
        match parts.iter().rev().skip(1).find(|it| it.size < SMALLEST_BYTES) {
            Some(Part { number, .. }) => Err(Code::EntityTooSmall
                .because(format_args!("part {number} has less than 5 MiB, and is not the last"))),
            None => Ok(parts),
        }
    }

    /// Checks those that were stated, and returns the one that is kept.
    fn checksum(
        &self,
        plan: Option<ChecksumPlan>,
        parts: &[Part],
        sums: &Sums,
    ) -> Result<Option<Checksum>> {
        let of = |algorithm| {
            let of_part = |part: &Part| {
                from_base64(&part.checksums.iter().find(|it| it.algorithm == algorithm)?.value)
            };
            let value = match plan.is_some_and(|it| it.is_composite && it.algorithm == algorithm) {
                true => {
                    composite(parts.iter().filter_map(of_part).collect(), algorithm, Sums::base64)
                }
                false => sums.base64(algorithm),
            };
            Checksum { algorithm, value }
        };
        // The number of parts may be left out.
        let is_right = |it: &&Checksum| {
            [it.value.clone(), format!("{}-{}", it.value, parts.len())]
                .contains(&of(it.algorithm).value)
        };
        match self.checksums.iter().find(|it| !is_right(it)) {
            Some(wrong) => Err(Code::BadDigest
                .because(format_args!("the object does not match its {}", wrong.algorithm))),
            None => Ok(plan
                .map(|it| it.algorithm)
                .or(self.checksums.first().map(|it| it.algorithm))
                .map(of)),
        }
    }

    fn run(&self) -> Result<Fingerprint> {
        let _lock = self.dossier.lock()?;
        let upload: Upload = self.dossier.load()?.ok_or_else(uploads::unknown)?;
        let etag = etag(&self.named);
        if let Some(earlier) = upload.completed {
            return Some(earlier).filter(|it| it.etag == etag).ok_or_else(uploads::unknown);
        }
        let (replaces, parts) = (self.replaces.clone()?, self.parts()?);
        let sizes = Vec::from_iter(parts.iter().map(|it| it.size));
        let size = sizes.iter().sum();
        if self.size.is_some_and(|stated| stated != size) {
            return Err(Code::InvalidRequest.because(format_args!(
                "the parts have {size} bytes, and not x-amz-mp-object-size"
            )));
        }
        let algorithms = self.checksums.iter().map(|it| it.algorithm).chain([Algorithm::Adler32]);
        let algorithms = algorithms
            .chain(upload.checksum.filter(|it| !it.is_composite).map(|it| it.algorithm))
            .collect();
        let draft = Draft {
            name: upload.name.clone(),
            size,
            replaces,
            metadata: upload.metadata.clone(),
            algorithms,
            like: None,
        };
        let joined = Joined { dossier: &self.dossier, parts: &parts, open: None };
        let fingerprint = self.archive.store(draft, joined, |_, sums| {
            let checksum = self.checksum(upload.checksum, &parts, sums)?;
            let of_part = |part: &Part| {
                let algorithm = checksum.as_ref()?.algorithm;
                Some(part.checksums.iter().find(|it| it.algorithm == algorithm)?.value.clone())
            };
            let part_checksums =
                parts.iter().map(of_part).collect::<Option<_>>().unwrap_or_default();
            let mut fingerprint = Fingerprint::new(sums, checksum).in_parts(etag, &sizes);
            fingerprint.part_checksums = part_checksums;
            Ok(fingerprint)
        })?;
        // The parts go first, which spares the sync of the record from writing them.
        for number in parts::numbers(&self.dossier)? {
            present(fs::remove_file(parts::path(&self.dossier, number)))?;
        }
        self.dossier.save(&Upload { completed: Some(fingerprint.clone()), ..upload })?;
        Ok(fingerprint)
    }
}

pub(super) fn complete(call: &mut Call<'_>) -> Result<Reply> {
    call.check_writable()?;
    let (dossier, _) = uploads::find(call)?;
    let size = call.header("x-amz-mp-object-size").map(str::parse).transpose();
    let completion = Completion {
        archive: call.archive.clone(),
        dossier,
        checksums: stated_checksums(call.headers)?,
        size: size
            .map_err(|_| Code::InvalidArgument.because("x-amz-mp-object-size is a number"))?,
        replaces: call.replaces(),
        named: read_request(&call.payload()?.without_checksums().whole()?)?,
    };
    let mut xml = Xml::new("CompleteMultipartUploadResult");
    let location = percent_encoding::utf8_percent_encode(&call.key, super::signature::IN_PATH);
    xml.text("Location", format_args!("/{}/{location}", call.bucket))
        .text("Bucket", &call.bucket)
        .text("Key", &call.key);
    patiently(move || {
        let fingerprint = completion.run()?;
        xml.text("ETag", fingerprint.quoted_etag());
        fingerprint.checksum.inspect(|it| it.describe(xml.text("ChecksumType", it.kind())));
        Ok(xml)
    })
}
