//! A virtual cartridge: a file in the SIMH tape format. A block is its length as 32 bits, least
//! significant first, its bytes padded to an even number, and its length again. A filemark is a
//! length of zero. A block that a crash has cut short is no block: the data ends before it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tapestead_common::tape::Position;

use crate::tape_drive::{BEGINNING, Found};

const LENGTH_BYTES: u64 = 4;

pub(super) struct Cartridge {
    file: File,
    /// Up to early warning.
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub offset: u64,
    pub position: Position,
}

fn record_bytes(length: usize) -> u64 {
    if length == 0 { LENGTH_BYTES } else { length.next_multiple_of(2) as u64 + 2 * LENGTH_BYTES }
}

impl Cartridge {
    pub(super) fn open(path: &Path, capacity_bytes: u64) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Self {
            used_bytes: file.metadata()?.len(),
            file,
            capacity_bytes,
            offset: 0,
            position: BEGINNING,
        })
    }

    pub(super) fn rewind(&mut self) {
        (self.offset, self.position) = (0, BEGINNING);
    }

    fn length_at(&self, offset: u64) -> io::Result<usize> {
        let mut length = [0; LENGTH_BYTES as usize];
        self.file.read_exact_at(&mut length, offset)?;
        Ok(u32::from_le_bytes(length) as usize)
    }

    fn pass(&mut self, length: usize) {
        self.offset += record_bytes(length);
        self.position = Position {
            file: self.position.file + u64::from(length == 0),
            block: self.position.block + 1,
        };
    }

    /// Passes over the next object, and puts as much of it as fits into `buffer`.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> io::Result<Found> {
        let fits = |bytes: u64| self.offset + bytes <= self.used_bytes;
        let length = if fits(LENGTH_BYTES) { Some(self.length_at(self.offset)?) } else { None };
        let Some(length) = length.filter(|&length| fits(record_bytes(length))) else {
            return Ok(Found::EndOfData);
        };
        let wanted = length.min(buffer.len());
        self.file.read_exact_at(&mut buffer[..wanted], self.offset + LENGTH_BYTES)?;
        self.pass(length);
        Ok(if length == 0 { Found::Filemark } else { Found::Block(length) })
    }

    /// Says whether the tape reaches that far.
    pub(super) fn locate(&mut self, block: u64) -> io::Result<bool> {
        if block < self.position.block / 2 {
            self.rewind();
        }
        while self.position.block > block {
            let length = self.length_at(self.offset.saturating_sub(LENGTH_BYTES))?;
            self.offset =
                self.offset.checked_sub(record_bytes(length)).ok_or(io::ErrorKind::InvalidData)?;
            let file = self.position.file.saturating_sub((length == 0).into());
            self.position = Position { file, block: self.position.block - 1 };
        }
        while self.position.block < block && self.read(&mut [])? != Found::EndOfData {}
        Ok(self.position.block == block)
    }

    /// Writes a block, or for no bytes a filemark. As on tape, whatever followed is gone.
    pub(super) fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.used_bytes != self.offset {
            self.file.set_len(self.offset)?;
        }
        let (length, end) =
            ((bytes.len() as u32).to_le_bytes(), self.offset + record_bytes(bytes.len()));
        let parts = [
            (&length[..], self.offset),
            (bytes, self.offset + LENGTH_BYTES),
            (&length, end - LENGTH_BYTES),
        ];
        let written = parts.iter().try_for_each(|(part, at)| self.file.write_all_at(part, *at));
        self.used_bytes = if written.is_ok() { end } else { self.file.metadata()?.len() };
        written.map(|()| self.pass(bytes.len()))
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.file.sync_data()
    }
}
