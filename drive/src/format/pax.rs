//! Headers of a POSIX pax archive.

use std::io::{self, Read};

use tapestead_common::{Kind, Time};

use crate::scsi::bytes::{Fields, Layout};

pub(crate) const RECORD_BYTES: usize = 512;
/// Two records of zeros.
pub(crate) const END: [u8; 2 * RECORD_BYTES] = [0; 2 * RECORD_BYTES];

const NAME_BYTES: usize = 100;
/// What eleven octal digits cannot hold.
const OCTAL_LIMIT: u64 = 1 << 33;
const LONGEST_EXTENSION_BYTES: u64 = 64 << 10;
const CHECKSUM: std::ops::Range<usize> = 148..156;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Header {
    pub path: Vec<u8>,
    pub kind: Kind,
    /// Of the bytes that follow, so zero for a link.
    pub size: u64,
    pub mode: u16,
    pub mtime: Time,
    /// A link's target.
    pub target: Vec<u8>,
}

/// The zeros that follow a member of `size` bytes.
pub(crate) fn padding(size: u64) -> &'static [u8] {
    &END[..(size.wrapping_neg() % RECORD_BYTES as u64) as usize]
}

fn checksum(record: &[u8]) -> u64 {
    let byte =
        |(at, &byte): (usize, &u8)| u64::from(if CHECKSUM.contains(&at) { b' ' } else { byte });
    record.iter().enumerate().map(byte).sum()
}

fn ustar(name: &[u8], flag: u8, mode: u16, size: u64, seconds: u64, target: &[u8]) -> Vec<u8> {
    let numbers = format!("{mode:07o}\0{0:07o}\0{0:07o}\0{size:011o}\0{seconds:011o}\0", 0);
    let record = Layout::new(RECORD_BYTES)
        .bytes(0, name.part(0, NAME_BYTES))
        .bytes(100, numbers.as_bytes())
        .bytes(156, &[flag])
        .bytes(157, target.part(0, NAME_BYTES))
        .bytes(257, b"ustar\x0000");
    let sum = format!("{:06o}\0 ", checksum(&record.0));
    record.bytes(CHECKSUM.start, sum.as_bytes()).0
}

/// `<length> <key>=<value>\n`, where the length counts its own digits.
fn keyword(key: &str, value: &[u8]) -> Vec<u8> {
    let rest = key.len() + value.len() + 3;
    let digits = |length: usize| length.to_string().len();
    [format!("{} {key}=", rest + digits(rest + digits(rest))).as_bytes(), value, b"\n"].concat()
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let (flag, slash) = match self.kind {
            Kind::File => (b'0', ""),
            Kind::Link => (b'2', ""),
            Kind::Folder => (b'5', "/"),
        };
        let path = [&self.path, slash.as_bytes()].concat();
        let (seconds, nanoseconds) = self.mtime.to_unix();
        let plain_seconds = u64::try_from(seconds).ok().filter(|&seconds| seconds < OCTAL_LIMIT);

        let mut extension = Vec::new();
        if [&path, &self.target].iter().any(|text| str::from_utf8(text).is_err()) {
            extension.extend(keyword("hdrcharset", b"BINARY"));
        }
        for (key, text) in [("path", &path), ("linkpath", &self.target)] {
            if text.len() > NAME_BYTES || !text.is_ascii() {
                extension.extend(keyword(key, text));
            }
        }
        if self.size >= OCTAL_LIMIT {
            extension.extend(keyword("size", self.size.to_string().as_bytes()));
        }
        if plain_seconds.is_none() || nanoseconds != 0 {
            let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanoseconds);
            let (sign, whole, part) = (
                if total < 0 { "-" } else { "" },
                total.abs() / 1_000_000_000,
                total.abs() % 1_000_000_000,
            );
            extension.extend(keyword("mtime", format!("{sign}{whole}.{part:09}").as_bytes()));
        }

        let (size, seconds) =
            (if self.size < OCTAL_LIMIT { self.size } else { 0 }, plain_seconds.unwrap_or(0));
        let header = ustar(&path, flag, self.mode, size, seconds, &self.target);
        if extension.is_empty() {
            return header;
        }
        let length = extension.len() as u64;
        [
            &ustar(b".tapestead/pax", b'x', 0o644, length, seconds, b"")[..],
            &extension,
            padding(length),
            &header,
        ]
        .concat()
    }

    /// Reads a member's headers. `None` at the end of the archive.
    pub(crate) fn read(from: &mut impl Read) -> io::Result<Option<Self>> {
        let (mut record, mut extension) = ([0; RECORD_BYTES], Vec::new());
        from.read_exact(&mut record)?;
        if record == END[..RECORD_BYTES] {
            return Ok(None);
        }
        let malformed = || {
            io::Error::new(io::ErrorKind::InvalidData, "there is no tar header where one should be")
        };
        if record[156] == b'x' {
            let length = plain(&record)
                .map(|it| it.size)
                .filter(|&it| it <= LONGEST_EXTENSION_BYTES)
                .ok_or_else(malformed)?;
            extension.resize(length as usize + padding(length).len(), 0);
            from.read_exact(&mut extension)?;
            extension.truncate(length as usize);
            from.read_exact(&mut record)?;
        }
        plain(&record)
            .and_then(|header| header.extended(&extension))
            .map(Some)
            .ok_or_else(malformed)
    }

    fn extended(mut self, mut extension: &[u8]) -> Option<Self> {
        while !extension.is_empty() {
            let digits = extension.iter().position(|&byte| byte == b' ')?;
            let (line, rest) =
                extension.split_at_checked(extension.text(0, digits).parse().ok()?)?;
            let line = line.get(digits + 1..)?.strip_suffix(b"\n")?;
            let (key, value) = line.split_at(line.iter().position(|&byte| byte == b'=')?);
            let value = &value[1..];
            match key {
                b"path" => self.path = value.to_vec(),
                b"linkpath" => self.target = value.to_vec(),
                b"size" => self.size = str::from_utf8(value).ok()?.parse().ok()?,
                b"mtime" => self.mtime = decimal_time(str::from_utf8(value).ok()?)?,
                _ => {}
            }
            extension = rest;
        }
        self.path.pop_if(|last| *last == b'/');
        Some(self)
    }
}

fn plain(record: &[u8]) -> Option<Header> {
    let octal = |at, length| u64::from_str_radix(&record.text(at, length), 8).ok();
    let string =
        |at| record.part(at, NAME_BYTES).iter().copied().take_while(|&byte| byte != 0).collect();
    let kind = match record.get(156)? {
        b'2' => Kind::Link,
        b'5' => Kind::Folder,
        _ => Kind::File,
    };
    let (mode, mtime) =
        (octal(100, 8)?.try_into().ok()?, Time::from_unix(octal(136, 12)?.cast_signed(), 0)?);
    let header =
        Header { path: string(0), kind, size: octal(124, 12)?, mode, mtime, target: string(157) };
    (octal(CHECKSUM.start, CHECKSUM.len())? == checksum(record)).then_some(header)
}

fn decimal_time(text: &str) -> Option<Time> {
    let (whole, part) = text.split_once('.').unwrap_or((text, ""));
    let total: i128 = format!("{whole}{:0<9}", part.get(..9).unwrap_or(part)).parse().ok()?;
    Time::from_unix(
        total.div_euclid(1_000_000_000).try_into().ok()?,
        total.rem_euclid(1_000_000_000) as i64,
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_header_reads_back_here_and_in_another_reader(
            path in prop::collection::vec(prop_oneof![Just(b'a'), Just(b' '), Just(b'='), 128..=255_u8], 1..1100),
            size in prop_oneof![0..1000_u64, OCTAL_LIMIT - 2..OCTAL_LIMIT + 2],
            (seconds, nanoseconds) in (-9_000_000_000..9_000_000_000_i64, prop_oneof![Just(0), 0..1_000_000_000_i64]),
            link in any::<bool>(),
        ) {
            let (kind, size, target) = if link { (Kind::Link, 0, path.clone()) } else { (Kind::File, size, vec![]) };
            let header = Header { path, kind, size, mode: 0o4750, mtime: Time::from_unix(seconds, nanoseconds).unwrap(), target };
            let bytes = header.encode();
            prop_assert_eq!(Header::read(&mut &bytes[..]).unwrap(), Some(header.clone()));

            let mut archive = tar::Archive::new(&bytes[..]);
            let entry = archive.entries().unwrap().next().unwrap().unwrap();
            prop_assert_eq!((&entry.path_bytes()[..], entry.size()), (&header.path[..], size));
            prop_assert_eq!(&entry.link_name_bytes().unwrap_or_default()[..], &header.target[..]);
        }

        #[test]
        fn a_damaged_header_is_never_a_panic(at in 0..3 * RECORD_BYTES, byte in any::<u8>()) {
            let mtime = Time::from_millis(1);
            let header = Header { path: "é".into(), kind: Kind::File, size: 1, mode: 0, mtime, target: vec![] };
            let mut bytes = header.encode();
            let in_checksummed_field = at / RECORD_BYTES != 1 && !CHECKSUM.contains(&(at % RECORD_BYTES));
            let changed = std::mem::replace(&mut bytes[at], byte) != byte;
            prop_assert!(Header::read(&mut &bytes[..]).is_err() || !(changed && in_checksummed_field));
        }
    }
}
