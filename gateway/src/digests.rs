//! The checksums that clients state and ask for, worked out in one pass over the bytes.

use std::collections::BTreeMap;
use std::io::{self, Read};

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD as BASE64;
use crc_fast::CrcAlgorithm;
use sha2::Digest as _;
use tapestead_common::Digest;
use xxhash_rust::xxh3::Xxh3Default;
use xxhash_rust::xxh64::Xxh64;

tapestead_common::words! {
    pub(crate) enum Algorithm {
        Adler32 = "ADLER32",
        Crc32 = "CRC32",
        Crc32c = "CRC32C",
        Crc64Nvme = "CRC64NVME",
        Md5 = "MD5",
        Sha1 = "SHA1",
        Sha256 = "SHA256",
        Sha512 = "SHA512",
        XxHash64 = "XXHASH64",
        XxHash3 = "XXHASH3",
        XxHash128 = "XXHASH128",
    }
}

enum Hasher {
    Adler32(simd_adler32::Adler32),
    /// With its width in bytes.
    Crc(Box<crc_fast::Digest>, usize),
    Md5(md5::Md5),
    Sha1(sha1::Sha1),
    Sha256(sha2::Sha256),
    Sha512(Box<sha2::Sha512>),
    XxHash64(Xxh64),
    XxHash3(Box<Xxh3Default>),
    XxHash128(Box<Xxh3Default>),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        let crc = |kind, width| Self::Crc(Box::new(crc_fast::Digest::new(kind)), width);
        match algorithm {
            Algorithm::Adler32 => Self::Adler32(Default::default()),
            Algorithm::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc, 4),
            Algorithm::Crc32c => crc(CrcAlgorithm::Crc32Iscsi, 4),
            Algorithm::Crc64Nvme => crc(CrcAlgorithm::Crc64Nvme, 8),
            Algorithm::Md5 => Self::Md5(Default::default()),
            Algorithm::Sha1 => Self::Sha1(Default::default()),
            Algorithm::Sha256 => Self::Sha256(Default::default()),
            Algorithm::Sha512 => Self::Sha512(Default::default()),
            Algorithm::XxHash64 => Self::XxHash64(Xxh64::new(0)),
            Algorithm::XxHash3 => Self::XxHash3(Default::default()),
            Algorithm::XxHash128 => Self::XxHash128(Default::default()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Adler32(it) => it.write(bytes),
            Self::Crc(it, _) => it.update(bytes),
            Self::Md5(it) => it.update(bytes),
            Self::Sha1(it) => it.update(bytes),
            Self::Sha256(it) => it.update(bytes),
            Self::Sha512(it) => it.update(bytes),
            Self::XxHash64(it) => it.update(bytes),
            Self::XxHash3(it) | Self::XxHash128(it) => it.update(bytes),
        }
    }

    fn finish(self) -> Vec<u8> {
        match self {
            Self::Adler32(it) => it.finish().to_be_bytes().into(),
            Self::Crc(it, width) => it.finalize().to_be_bytes()[8 - width..].into(),
            Self::Md5(it) => it.finalize().to_vec(),
            Self::Sha1(it) => it.finalize().to_vec(),
            Self::Sha256(it) => it.finalize().to_vec(),
            Self::Sha512(it) => it.finalize().to_vec(),
            Self::XxHash64(it) => it.digest().to_be_bytes().into(),
            Self::XxHash3(it) => it.digest().to_be_bytes().into(),
            Self::XxHash128(it) => it.digest128().to_be_bytes().into(),
        }
    }
}

/// A reader that hashes what passes through it.
pub(crate) struct Hashing<R> {
    inner: R,
    hashers: BTreeMap<Algorithm, Hasher>,
}

impl<R> Hashing<R> {
    pub(crate) fn new(inner: R, algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        Self { inner, hashers: algorithms.into_iter().map(|it| (it, Hasher::new(it))).collect() }
    }

    pub(crate) fn finish(self) -> Sums {
        Sums(self.hashers.into_iter().map(|(algorithm, it)| (algorithm, it.finish())).collect())
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.inner.read(buffer)?;
        self.hashers.values_mut().for_each(|hasher| hasher.update(&buffer[..length]));
        Ok(length)
    }
}

/// One that was not worked out is empty, and so matches nothing.
pub(crate) struct Sums(BTreeMap<Algorithm, Vec<u8>>);

impl Sums {
    pub(crate) fn of(bytes: &[u8], algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        let mut hashing = Hashing::new((), algorithms);
        hashing.hashers.values_mut().for_each(|hasher| hasher.update(bytes));
        hashing.finish()
    }

    fn bytes(&self, algorithm: Algorithm) -> &[u8] {
        self.0.get(&algorithm).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn hex(&self, algorithm: Algorithm) -> String {
        hex::encode(self.bytes(algorithm))
    }

    pub(crate) fn base64(&self, algorithm: Algorithm) -> String {
        to_base64(self.bytes(algorithm))
    }

    pub(crate) fn sha256(&self) -> Digest {
        Digest(self.bytes(Algorithm::Sha256).try_into().unwrap_or_default())
    }
}

pub(crate) fn to_base64(bytes: &[u8]) -> String {
    BASE64.encode(bytes)
}

pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    BASE64.decode(text).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_check_value() {
        let sums = Sums::of(b"123456789", Algorithm::ALL.iter().copied());
        let starts = Algorithm::ALL.iter().map(|&it| format!("{:.16}", sums.hex(it)));
        assert_eq!(
            Vec::from_iter(starts),
            [
                "091e01de",
                "cbf43926",
                "e3069283",
                "ae8b14860a799888",
                "25f9e794323b4538",
                "f7c3bc1d808e0473",
                "15e2b0d3c33891eb",
                "d9e6762dd1c8eaf6",
                "8cb841db40e6ae83",
                "72dcb18b67a17dff",
                "33119477ede5dcd5",
            ]
        );
    }
}
