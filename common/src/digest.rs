//! SHA-256, the digest that every version has.

use std::{fmt, io};

use sha2::Digest as _;

crate::word::hex_bytes!(Digest, 32, "digest", "A SHA-256 digest, in hexadecimal.");

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(sha2::Sha256::digest(bytes).into())
    }

    /// Reads to the end, and returns the digest and the number of bytes.
    pub fn of_reader(reader: impl io::Read) -> io::Result<(Self, u64)> {
        let mut hasher = Hasher::default();
        let size = hasher.read_from(reader)?;
        Ok((hasher.finish(), size))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[derive(Default)]
pub struct Hasher(sha2::Sha256);

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn read_from(&mut self, reader: impl io::Read) -> io::Result<u64> {
        io::copy(&mut io::BufReader::with_capacity(crate::limits::CHUNK_BYTES, reader), self)
    }

    pub fn finish(self) -> Digest {
        Digest(self.0.finalize().into())
    }
}

impl io::Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_the_published_test_vector() {
        let text = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        assert_eq!(Digest::of(b"abc").to_string(), text);
        assert_eq!(Digest::of_reader(&b"abc"[..]).unwrap(), (text.parse().unwrap(), 3));
        assert!(text[1..].parse::<Digest>().is_err());
    }
}
