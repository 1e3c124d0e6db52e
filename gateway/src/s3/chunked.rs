//! A body in `aws-chunked` form: chunks, each perhaps with a signature, and then trailers.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};

use tapestead_common::Hasher;
use tapestead_common::http::sigv4::{Signer, is_same};

use crate::error::{Code, Error, Result};

const LONGEST_LINE_BYTES: u64 = 1024;
const MOST_TRAILER_LINES: usize = 32;
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";

/// A chunk's bytes are handed on before its signature is checked, so nothing counts before the end.
pub(super) struct Chunked<'a, R> {
    from: BufReader<R>,
    /// With the last signature that was right. Absent if the chunks have none.
    chain: Option<(&'a Signer, String)>,
    /// What is left of the chunk, its stated signature, and the digest of its bytes so far.
    left: u64,
    stated: String,
    hasher: Hasher,
    /// Set at the end.
    pub trailers: Option<BTreeMap<String, String>>,
}

fn malformed() -> Error {
    Code::IncompleteBody.because("the body's chunks are malformed, or end early")
}

fn forged() -> Error {
    Code::SignatureDoesNotMatch.because("the signature of a part of the body is wrong")
}

impl<'a, R: Read> Chunked<'a, R> {
    pub(super) fn new(from: R, chain: Option<(&'a Signer, String)>) -> Self {
        let (left, stated, hasher, trailers) = Default::default();
        Self { from: BufReader::new(from), chain, left, stated, hasher, trailers }
    }

    /// Absent at the end of the body.
    fn line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.from).take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line)?;
        match str::from_utf8(&line) {
            Ok("") => Ok(None),
            Ok(line) if line.ends_with('\n') => Ok(Some(line.trim_end().to_owned())),
            _ => Err(malformed()),
        }
    }

    fn check_chunk(&mut self) -> Result<()> {
        let Some((signer, previous)) = &mut self.chain else { return Ok(()) };
        *previous = signer.chunk(previous, std::mem::take(&mut self.hasher).finish());
        if is_same(previous, &self.stated) { Ok(()) } else { Err(forged()) }
    }

    fn begin_chunk(&mut self) -> Result<()> {
        let line = self.line()?.ok_or_else(malformed)?;
        let (size, extension) = line.split_once(';').unwrap_or((&line, ""));
        self.left = u64::from_str_radix(size, 16).map_err(|_| malformed())?;
        self.stated = extension.strip_prefix("chunk-signature=").unwrap_or_default().to_owned();
        if self.left == 0 {
            self.check_chunk()?;
            self.trailers = Some(self.read_trailers()?);
        }
        Ok(())
    }

    /// Clients differ in where they put empty lines.
    fn read_trailers(&mut self) -> Result<BTreeMap<String, String>> {
        let (mut trailers, mut lines) = (BTreeMap::new(), 0..MOST_TRAILER_LINES);
        while let Some(line) = self.line()? {
            lines.next().ok_or_else(malformed)?;
            if !line.is_empty() {
                let (name, value) = line.split_once(':').ok_or_else(malformed)?;
                trailers.insert(name.to_ascii_lowercase(), value.trim().to_owned());
            }
        }
        let stated = trailers.remove(TRAILER_SIGNATURE).unwrap_or_default();
        let text =
            String::from_iter(trailers.iter().map(|(name, value)| format!("{name}:{value}\n")));
        match &self.chain {
            Some((signer, previous))
                if !text.is_empty() && !is_same(&signer.trailer(previous, &text), &stated) =>
            {
                Err(forged())
            }
            _ => Ok(trailers),
        }
    }
}

impl<R: Read> Read for Chunked<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == 0 && self.trailers.is_none() {
            self.begin_chunk()?;
        }
        if self.left == 0 || buffer.is_empty() {
            return Ok(0);
        }
        let length = (&mut self.from).take(self.left).read(buffer)?;
        if self.chain.is_some() {
            self.hasher.update(&buffer[..length]);
        }
        self.left -= length as u64;
        if length == 0 || (self.left == 0 && self.line()?.is_none_or(|it| !it.is_empty())) {
            return Err(malformed().into());
        } else if self.left == 0 {
            self.check_chunk()?;
        }
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The example in Amazon's documentation of signatures with trailers.
    fn example() -> Vec<u8> {
        format!(
            "10000;chunk-signature=b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2\r\n{}\r\n\
             400;chunk-signature=1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7\r\n{}\r\n\
             0;chunk-signature=2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992\r\n\
             x-amz-checksum-crc32c:sOO8/Q==\r\n\
             x-amz-trailer-signature:d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435\r\n\r\n",
            "a".repeat(65536),
            "a".repeat(1024)
        )
        .into()
    }

    fn decode(body: &[u8]) -> Result<(Vec<u8>, Option<String>)> {
        let (time, scope) = ("20130524T000000Z", "20130524/us-east-1/s3/aws4_request");
        let signer =
            Signer::new("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY", time.into(), scope.into());
        let seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
        let (mut chunked, mut bytes) =
            (Chunked::new(body, Some((&signer, seed.into()))), Vec::new());
        chunked.read_to_end(&mut bytes)?;
        Ok((bytes, chunked.trailers.unwrap().remove("x-amz-checksum-crc32c")))
    }

    #[test]
    fn signed_chunks_and_their_trailer_are_read() {
        assert_eq!(decode(&example()), Ok((vec![b'a'; 66560], Some("sOO8/Q==".into()))));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_body_that_is_changed_or_cut_never_gives_other_bytes(
            at in prop_oneof![0..100usize, 65_600..65_730usize, 66_720..66_940usize],
            byte: u8,
            is_cut: bool,
        ) {
            let mut body = example();
            let at = at.min(body.len() - 1);
            body[at] = byte;
            body.truncate(if is_cut { at } else { usize::MAX });
            if let Ok((bytes, checksum)) = decode(&body) {
                prop_assert!(bytes == [b'a'; 66560] && checksum.is_none_or(|it| it == "sOO8/Q=="));
            }
        }
    }
}
