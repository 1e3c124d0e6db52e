//! A virtual cartridge: a file in the SIMH tape format. A block is its length as 32 bits, least
//! significant first, its bytes padded to an even number, and its length again. A filemark is a
//! length of zero. A block that a crash has cut short is no block: the data ends before it.
//! The top four bits of a length are the block's class: zero, or for an encrypted one a mark of its key.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use tapestead_common::Barcode;
use tapestead_common::tape::Position;

use crate::tape_drive::{BEGINNING, Found};

const LENGTH_BYTES: u64 = 4;
const CLASS_SHIFT: u32 = 28;
const ZEROS: [u8; 4096] = [0; 4096];

pub(super) struct Cartridge {
    file: File,
    pub barcode: Barcode,
    pub loads: u64,
    /// Where the bytes begin that are only in the drive's buffer.
    pub buffered_from: Option<(u64, Position)>,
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
    pub(super) fn open(
        path: &Path,
        barcode: Barcode,
        capacity_bytes: u64,
        loads: u64,
    ) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Self {
            used_bytes: file.metadata()?.len(),
            file,
            barcode,
            loads,
            buffered_from: None,
            capacity_bytes,
            offset: 0,
            position: BEGINNING,
        })
    }

    /// A drive empties its buffer before it moves.
    pub(super) fn rewind(&mut self) {
        (self.offset, self.position, self.buffered_from) = (0, BEGINNING, None);
    }

    pub(super) fn lose_buffer(&mut self) {
        if let Some((offset, position)) =
            self.buffered_from.take().filter(|it| self.file.set_len(it.0).is_ok())
        {
            (self.used_bytes, self.offset, self.position) = (offset, offset, position);
        }
    }

    fn length_at(&self, offset: u64) -> io::Result<(usize, u8)> {
        let mut word = [0; LENGTH_BYTES as usize];
        self.file.read_exact_at(&mut word, offset)?;
        let word = u32::from_le_bytes(word);
        Ok(((word % (1 << CLASS_SHIFT)) as usize, (word >> CLASS_SHIFT) as u8))
    }

    /// Its length and its class, if it is whole.
    fn object_at(&self, offset: u64) -> io::Result<Option<(usize, u8)>> {
        let fits = |bytes: u64| offset + bytes <= self.used_bytes;
        let found = fits(LENGTH_BYTES).then(|| self.length_at(offset)).transpose()?;
        Ok(found.filter(|&(length, _)| fits(record_bytes(length))))
    }

    pub(super) fn is_at_end(&self) -> io::Result<bool> {
        Ok(self.object_at(self.offset)?.is_none())
    }

    fn pass(&mut self, length: usize) {
        self.offset += record_bytes(length);
        self.position = Position {
            file: self.position.file + u64::from(length == 0),
            block: self.position.block + 1,
        };
    }

    /// Passes over the next object, and puts as much of it as fits into `buffer`.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> io::Result<(Found, u8)> {
        let Some((length, class)) = self.object_at(self.offset)? else {
            return Ok((Found::EndOfData, 0));
        };
        let wanted = length.min(buffer.len());
        self.file.read_exact_at(&mut buffer[..wanted], self.offset + LENGTH_BYTES)?;
        self.pass(length);
        Ok((if length == 0 { Found::Filemark } else { Found::Block(length) }, class))
    }

    /// Says whether the tape reaches that far.
    pub(super) fn locate(&mut self, block: u64) -> io::Result<bool> {
        if block < self.position.block / 2 {
            self.rewind();
        }
        while self.position.block > block {
            let (length, _) = self.length_at(self.offset.saturating_sub(LENGTH_BYTES))?;
            self.offset =
                self.offset.checked_sub(record_bytes(length)).ok_or(io::ErrorKind::InvalidData)?;
            let file = self.position.file.saturating_sub((length == 0).into());
            self.position = Position { file, block: self.position.block - 1 };
        }
        while self.position.block < block && self.read(&mut [])?.0 != Found::EndOfData {}
        Ok(self.position.block == block)
    }

    /// The block in which each wrap of so many bytes ends, and then the end of the data.
    pub(super) fn wrap_ends(&self, wrap_bytes: u64) -> Vec<u64> {
        let (mut ends, mut offset, mut block) = (Vec::new(), 0, 0);
        while let Ok(Some((length, _))) = self.object_at(offset) {
            offset += record_bytes(length);
            ends.resize((offset / wrap_bytes) as usize, block);
            block += 1;
        }
        ends.push(block);
        ends
    }

    /// Writes a block, or for no bytes a filemark. As on tape, whatever followed is gone.
    pub(super) fn write(&mut self, bytes: &[u8], class: u8) -> io::Result<()> {
        let is_zeros = bytes.chunks(ZEROS.len()).all(|it| ZEROS.starts_with(it));
        self.append(bytes.len(), if is_zeros { &[] } else { bytes }, class)
    }

    /// Writes a block of zeros.
    pub(super) fn write_hole(&mut self, length: usize) -> io::Result<()> {
        self.append(length, &[], 0)
    }

    /// What `bytes` lacks of `size` is a hole in the file.
    fn append(&mut self, size: usize, bytes: &[u8], class: u8) -> io::Result<()> {
        self.buffered_from.get_or_insert((self.offset, self.position));
        if self.used_bytes != self.offset {
            self.file.set_len(self.offset)?;
        }
        let (length, end) = (
            (size as u32 | u32::from(class) << CLASS_SHIFT).to_le_bytes(),
            self.offset + record_bytes(size),
        );
        let parts = [
            (&length[..], self.offset),
            (bytes, self.offset + LENGTH_BYTES),
            (&length, end - LENGTH_BYTES),
        ];
        let written = parts.iter().try_for_each(|(part, at)| self.file.write_all_at(part, *at));
        self.used_bytes = if written.is_ok() { end } else { self.file.metadata()?.len() };
        written.map(|()| self.pass(size))
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.buffered_from = None;
        self.file.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn blocks_of(path: &Path) -> (Vec<Vec<u8>>, Cartridge) {
        let mut cartridge = Cartridge::open(path, "A".parse().unwrap(), 1 << 20, 0).unwrap();
        let (mut blocks, mut buffer) = (Vec::new(), [0; 200]);
        loop {
            match cartridge.read(&mut buffer).unwrap().0 {
                Found::Block(length) => blocks.push(buffer[..length].to_vec()),
                Found::Filemark => blocks.push(Vec::new()),
                Found::EndOfData => return (blocks, cartridge),
            }
        }
    }

    #[test]
    fn a_filemark_counts_as_a_block_of_its_wrap_and_takes_no_room() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (_, mut cartridge) = blocks_of(file.path());
        for length in [100, 0, 0, 100, 100, 0, 100] {
            cartridge.write_hole(length).unwrap();
        }
        assert_eq!(cartridge.wrap_ends(200), [3, 6, 7]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_file_reads_back_as_far_as_it_is_whole_and_no_damage_is_a_panic(
            blocks in vec(vec(0..3_u8, 0..10), 1..6),
            (at, byte) in any::<(prop::sample::Index, u8)>(),
        ) {
            let file = tempfile::NamedTempFile::new().unwrap();
            let (_, mut cartridge) = blocks_of(file.path());
            blocks.iter().try_for_each(|block| cartridge.write(block, 0)).unwrap();
            prop_assert_eq!(&blocks_of(file.path()).0, &blocks);
            let mut bytes = std::fs::read(&file).unwrap();
            std::fs::write(&file, &bytes[..at.index(bytes.len())]).unwrap();
            let first = blocks_of(file.path()).0;
            prop_assert!(blocks.starts_with(&first) && first != blocks);
            *at.get_mut(&mut bytes) = byte;
            std::fs::write(&file, &bytes).unwrap();
            let (damaged, mut cartridge) = blocks_of(file.path());
            let block = damaged.len() as u64 / 2;
            prop_assert!(cartridge.locate(block).is_err() || cartridge.position.block == block);
        }
    }
}
