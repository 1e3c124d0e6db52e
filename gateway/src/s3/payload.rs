//! A request's body, and all that its sender has stated about it.

use std::collections::BTreeMap;
use std::io::{self, Read};

use axum::http::HeaderMap;

use super::Call;
use super::chunked::Chunked;
use super::signature::UNSIGNED;
use crate::digests::{Algorithm, Sums, from_base64};
use crate::error::{Code, Result};
use crate::exchange::{Incoming, header};
use crate::labels::Checksum;

pub(super) const CHECKSUM: &str = "x-amz-checksum-";
/// For 10,000 parts, or 1,000 keys that are all escaped.
const LARGEST_XML_BYTES: u64 = 8 << 20;

enum Source<'a> {
    Plain(&'a mut Incoming),
    Chunked(Box<Chunked<'a, &'a mut Incoming>>),
}

pub(super) struct Payload<'a> {
    source: Source<'a>,
    /// Absent if it is known only at the end.
    pub size: Option<u64>,
    /// In hexadecimal.
    sha256: Option<&'a str>,
    md5: Option<&'a str>,
    /// With no value, it is to come in a trailer.
    checksums: BTreeMap<Algorithm, Option<String>>,
}

pub(super) fn parse_algorithm(name: &str) -> Result<Algorithm> {
    let known = name.to_ascii_uppercase().parse().ok().filter(|&it| it != Algorithm::Adler32);
    known.ok_or_else(|| {
        Code::NotImplemented.because(format_args!("the gateway has no checksum {name}"))
    })
}

pub(super) fn checksum_header(algorithm: Algorithm) -> String {
    format!("{CHECKSUM}{}", algorithm.as_str().to_ascii_lowercase())
}

pub(super) fn stated_checksums(headers: &HeaderMap) -> Result<Vec<Checksum>> {
    let names =
        headers.keys().filter_map(|name| Some((name, name.as_str().strip_prefix(CHECKSUM)?)));
    names
        .filter(|it| !matches!(it.1, "algorithm" | "mode" | "type"))
        .map(|(name, algorithm)| {
            let value = header(headers, name.as_str()).unwrap_or_default().to_owned();
            Ok(Checksum { algorithm: parse_algorithm(algorithm)?, value })
        })
        .collect()
}

impl Call<'_> {
    pub(super) fn payload(&mut self) -> Result<Payload<'_>> {
        let (headers, signed) = (self.headers, &self.signed);
        let stated = stated_checksums(headers)?.into_iter();
        let mut checksums = BTreeMap::from_iter(stated.map(|it| (it.algorithm, Some(it.value))));
        for name in header(headers, "x-amz-trailer").into_iter().flat_map(|it| it.split(',')) {
            let name = name.trim().to_ascii_lowercase();
            checksums
                .entry(parse_algorithm(name.strip_prefix(CHECKSUM).unwrap_or(&name))?)
                .or_default();
        }
        let md5 = header(headers, "content-md5");
        if headers.contains_key("content-md5")
            && md5.and_then(from_base64).is_none_or(|it| it.len() != 16)
        {
            return Err(Code::InvalidDigest.because("Content-MD5 is no MD5 in base64"));
        }
        let is_digest = signed.payload.parse::<tapestead_common::Digest>().is_ok();
        let chain = match signed.payload.as_str() {
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Some(None),
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                Some(Some((&signed.signer, signed.signature.clone())))
            }
            other if other == UNSIGNED || is_digest => None,
            _ => {
                return Err(Code::InvalidArgument
                    .because("x-amz-content-sha256 is no SHA-256, and no known word"));
            }
        };
        let (size, source) = match chain {
            None => (self.body.length, Source::Plain(self.body)),
            Some(chain) => {
                let size =
                    header(headers, "x-amz-decoded-content-length").and_then(|it| it.parse().ok());
                (size, Source::Chunked(Box::new(Chunked::new(&mut *self.body, chain))))
            }
        };
        Ok(Payload { source, size, sha256: is_digest.then_some(&signed.payload), md5, checksums })
    }
}

impl Payload<'_> {
    pub(super) fn algorithms(&self) -> Vec<Algorithm> {
        let others = [self.sha256.map(|_| Algorithm::Sha256), self.md5.map(|_| Algorithm::Md5)];
        self.checksums.keys().copied().chain(others.into_iter().flatten()).collect()
    }

    /// For a request whose checksum headers are about something else.
    pub(super) fn without_checksums(mut self) -> Self {
        self.checksums.retain(|_, value| value.is_none());
        self
    }

    /// After its last byte. Returns the checksums that were stated, all of which are right.
    pub(super) fn verify(&mut self, sums: &Sums) -> Result<Vec<Checksum>> {
        if self.read(&mut [0])? > 0 {
            return Err(Code::IncompleteBody.because("the body is longer than stated"));
        } else if self
            .sha256
            .is_some_and(|it| !it.eq_ignore_ascii_case(&sums.hex(Algorithm::Sha256)))
        {
            return Err(Code::XAmzContentSHA256Mismatch
                .because("the body does not match x-amz-content-sha256"));
        } else if self.md5.is_some_and(|it| it != sums.base64(Algorithm::Md5)) {
            return Err(Code::BadDigest.because("the body does not match Content-MD5"));
        }
        let mut trailers = match &mut self.source {
            Source::Chunked(chunked) => chunked.trailers.take().unwrap_or_default(),
            Source::Plain(_) => BTreeMap::new(),
        };
        let check = |(&algorithm, in_header): (&Algorithm, &Option<String>)| {
            let (name, value) = (checksum_header(algorithm), sums.base64(algorithm));
            let stated =
                Vec::from_iter(in_header.clone().into_iter().chain(trailers.remove(&name)));
            match stated.iter().all(|it| *it == value) {
                _ if stated.is_empty() => {
                    Err(Code::InvalidRequest.because(format_args!("the trailer {name} is missing")))
                }
                false => {
                    Err(Code::BadDigest.because(format_args!("the body does not match {name}")))
                }
                true => Ok(Checksum { algorithm, value }),
            }
        };
        let checksums = self.checksums.iter().map(check).collect::<Result<_>>()?;
        match trailers.keys().next() {
            Some(name) => {
                Err(Code::InvalidRequest
                    .because(format_args!("the trailer {name} was not announced")))
            }
            None => Ok(checksums),
        }
    }

    /// All of a body that is XML.
    pub(super) fn whole(mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if (&mut self).take(LARGEST_XML_BYTES).read_to_end(&mut bytes)? as u64 == LARGEST_XML_BYTES
        {
            return Err(Code::EntityTooLarge.because("the request's XML is too long"));
        }
        let sums = Sums::of(&bytes, self.algorithms());
        self.verify(&sums).map(|_| bytes)
    }
}

impl Read for Payload<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.source {
            Source::Plain(body) => body.read(buffer),
            Source::Chunked(chunked) => chunked.read(buffer),
        }
    }
}
