//! Many files in one stream of bytes: the body of every upload, download and pull.
//!
//! A frame is a tag byte, a 32-bit big-endian length and that many bytes. A file is a `begin`
//! frame, any number of `data` frames, and an `end` or a `fail` frame. So the sender need not
//! know a digest before it has read the file, and a file that fails costs the others nothing.

use std::io::{self, Read, Write};

use crate::limits::{BODY_BYTES, CHUNK_BYTES, REASON_BYTES, short_reason};
use crate::ticket::Ticket;
use crate::{CopyId, Digest};

/// Opens an upload. A batch's ticket is too long for a header.
const TICKET: u8 = b'T';
/// The copy's id and the offset of the first byte, 64 bits each.
const BEGIN: u8 = b'B';
const DATA: u8 = b'D';
/// The SHA-256 of the whole file, from offset 0.
const END: u8 = b'E';
/// Why the sender gave the file up, in UTF-8.
const FAIL: u8 = b'F';

pub struct Sender<W> {
    out: W,
}

impl<W: Write> Sender<W> {
    pub fn new(out: W) -> Self {
        Self { out }
    }

    pub fn into_inner(self) -> W {
        self.out
    }

    pub fn ticket(&mut self, ticket: &Ticket) -> io::Result<()> {
        self.frame(TICKET, ticket.0.as_bytes())
    }

    pub fn begin(&mut self, copy: CopyId, offset: u64) -> io::Result<()> {
        self.frame(BEGIN, &[copy.0.to_be_bytes(), offset.to_be_bytes()].concat())
    }

    pub fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        bytes.chunks(CHUNK_BYTES).try_for_each(|chunk| self.frame(DATA, chunk))
    }

    pub fn end(&mut self, sha256: Digest) -> io::Result<()> {
        self.frame(END, &sha256.0)
    }

    pub fn fail(&mut self, reason: &str) -> io::Result<()> {
        self.frame(FAIL, short_reason(reason).as_bytes())
    }

    /// Sends the next `length` bytes of `from`, showing each piece to `observe`. The outer error
    /// is the stream's. The inner one is the file's, which the caller should pass to `fail`.
    pub fn data_from(
        &mut self,
        mut from: impl Read,
        mut length: u64,
        buffer: &mut [u8],
        mut observe: impl FnMut(&[u8]),
    ) -> io::Result<io::Result<()>> {
        while length > 0 {
            let wanted = usize::try_from(length).map_or(buffer.len(), |n| n.min(buffer.len()));
            let piece = &mut buffer[..wanted];
            if let Err(error) = from.read_exact(piece) {
                return Ok(Err(error));
            }
            observe(piece);
            self.data(piece)?;
            length -= wanted as u64;
        }
        Ok(Ok(()))
    }

    fn frame(&mut self, tag: u8, payload: &[u8]) -> io::Result<()> {
        let [a, b, c, d] = u32::try_from(payload.len()).map_err(io::Error::other)?.to_be_bytes();
        self.out.write_all(&[tag, a, b, c, d])?;
        self.out.write_all(payload)
    }
}

/// What comes next of the file that was begun.
#[derive(Debug, PartialEq, Eq)]
pub enum Piece<'a> {
    Data(&'a [u8]),
    End(Digest),
    Fail(String),
}

pub struct Receiver<R> {
    from: R,
    buffer: Vec<u8>,
    inside_file: bool,
}

impl<R: Read> Receiver<R> {
    pub fn new(from: R) -> Self {
        Self { from, buffer: Vec::new(), inside_file: false }
    }

    pub fn ticket(&mut self) -> io::Result<Ticket> {
        match self.frame(|tag| (tag == TICKET).then_some(BODY_BYTES))? {
            Some((_, text)) => Ok(Ticket(String::from_utf8_lossy(text).into_owned())),
            None => Err(cut_off()),
        }
    }

    /// Passes over what is left of the current file. Returns the next one's copy and offset.
    pub fn next_file(&mut self) -> io::Result<Option<(CopyId, u64)>> {
        while self.inside_file {
            self.piece()?;
        }
        let Some((_, payload)) = self.frame(|tag| (tag == BEGIN).then_some(16))? else {
            return Ok(None);
        };
        let (&[copy, offset], []) = payload.as_chunks::<8>() else {
            return Err(malformed());
        };
        self.inside_file = true;
        Ok(Some((CopyId(i64::from_be_bytes(copy)), u64::from_be_bytes(offset))))
    }

    pub fn piece(&mut self) -> io::Result<Piece<'_>> {
        let longest = |tag| match tag {
            DATA => Some(CHUNK_BYTES),
            END | FAIL => Some(REASON_BYTES),
            _ => None,
        };
        let (tag, length) =
            self.frame(longest)?.map(|(tag, p)| (tag, p.len())).ok_or_else(cut_off)?;
        self.inside_file = tag == DATA;
        let payload = &self.buffer[..length];
        Ok(match tag {
            DATA => Piece::Data(payload),
            END => Piece::End(Digest(payload.try_into().map_err(|_| malformed())?)),
            _ => Piece::Fail(String::from_utf8_lossy(payload).into_owned()),
        })
    }

    /// Hands the current file's bytes to `sink`, which gets `length` of them at most.
    /// Returns the digest that the sender stated.
    pub fn data_into(
        &mut self,
        mut length: u64,
        mut sink: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> Result<Digest, ReceiveError> {
        loop {
            match self.piece().map_err(ReceiveError::Broken)? {
                Piece::Data(bytes) => {
                    length = length.checked_sub(bytes.len() as u64).ok_or(ReceiveError::Length)?;
                    sink(bytes).map_err(ReceiveError::Write)?;
                }
                Piece::End(sha256) if length == 0 => return Ok(sha256),
                Piece::End(_) => return Err(ReceiveError::Length),
                Piece::Fail(reason) => return Err(ReceiveError::Sender(reason)),
            }
        }
    }

    /// Reads one frame, if `longest` allows its tag and length. `None` at the end of the stream.
    fn frame(&mut self, longest: impl Fn(u8) -> Option<usize>) -> io::Result<Option<(u8, &[u8])>> {
        let (mut tag, mut length) = ([0], [0; 4]);
        if self.from.read(&mut tag)? == 0 {
            return Ok(None);
        }
        let ended = |error: io::Error| match error.kind() {
            io::ErrorKind::UnexpectedEof => cut_off(),
            _ => error,
        };
        self.from.read_exact(&mut length).map_err(ended)?;
        let length = u32::from_be_bytes(length) as usize;
        if longest(tag[0]).is_none_or(|longest| length > longest) {
            return Err(malformed());
        }
        if self.buffer.len() < length {
            self.buffer = vec![0; length];
        }
        self.from.read_exact(&mut self.buffer[..length]).map_err(ended)?;
        Ok(Some((tag[0], &self.buffer[..length])))
    }
}

/// Why a file did not arrive. After any but `Broken`, the stream goes on with the next file.
#[derive(Debug, thiserror::Error)]
pub enum ReceiveError {
    #[error("the transfer broke")]
    Broken(#[source] io::Error),
    #[error("{0}")]
    Sender(String),
    #[error("the number of bytes received is not the file's size")]
    Length,
    #[error("the bytes received do not match the file's SHA-256")]
    Digest,
    #[error("cannot write the file")]
    Write(#[source] io::Error),
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the stream of files is malformed")
}

/// The error for a stream that ends before all that was asked for has come.
pub fn cut_off() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the stream of files ended early")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_files() -> Vec<u8> {
        let mut sender = Sender::new(Vec::new());
        sender.begin(CopyId(1), 0).unwrap();
        let short = sender.data_from(&b"abc"[..], 4, &mut [0; 2], |_| ()).unwrap();
        assert_eq!(short.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        sender.fail("it shrank").unwrap();
        sender.begin(CopyId(2), 7).unwrap();
        sender.data(b"tail").unwrap();
        sender.end(Digest::of(b"x")).unwrap();
        sender.into_inner()
    }

    fn second_file(bytes: &[u8], length: u64) -> Result<Vec<u8>, ReceiveError> {
        let mut receiver = Receiver::new(bytes);
        for expected in [(CopyId(1), 0), (CopyId(2), 7)] {
            let begun = receiver.next_file().and_then(|file| file.ok_or_else(cut_off));
            assert_eq!(begun.map_err(ReceiveError::Broken)?, expected);
        }
        let mut data = Vec::new();
        assert_eq!(receiver.data_into(length, |bytes| data.write_all(bytes))?, Digest::of(b"x"));
        assert_eq!(receiver.next_file().unwrap(), None);
        Ok(data)
    }

    #[test]
    fn a_failed_file_costs_the_next_nothing() {
        let bytes = two_files();
        let mut receiver = Receiver::new(&bytes[..]);
        receiver.next_file().unwrap();
        assert_eq!(receiver.data_into(4, |_| Ok(())).unwrap_err().to_string(), "it shrank");
        assert_eq!(second_file(&bytes, 4).unwrap(), b"tail");
    }

    #[test]
    fn a_stream_cut_anywhere_is_broken_and_never_complete() {
        let bytes = two_files();
        for length in 0..bytes.len() {
            assert!(
                matches!(second_file(&bytes[..length], 4), Err(ReceiveError::Broken(_))),
                "{length}"
            );
        }
    }

    #[test]
    fn too_many_or_too_few_bytes_are_refused() {
        for length in [3, 5] {
            assert!(matches!(second_file(&two_files(), length), Err(ReceiveError::Length)));
        }
    }

    #[test]
    fn an_oversized_frame_is_refused_before_it_is_read() {
        let error = Receiver::new(&b"T\xff\xff\xff\xff"[..]).ticket().unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
    }
}
