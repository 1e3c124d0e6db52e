//! Bundles on a tape: cutting a stream of members into blocks, and finding one member again.

use std::io::{self, Read};

use tapestead_common::tape::{BLOCK_BYTES, Place, Position};
use tapestead_common::{Note, Record, Time};

use crate::format::contents::Contents;
use crate::format::label::Label;
use crate::format::pax;
use crate::tape_drive::{Found, TapeDrive, TapeError};

type Result<T> = std::result::Result<T, TapeError>;

/// So many blocks are read and dropped sooner than the tape could stop and start again.
pub(super) const READ_THROUGH_BLOCKS: u64 = 64;

/// Appends bundles at the end of a tape.
pub(super) struct BundleWriter<'a> {
    pub drive: &'a mut TapeDrive,
    label: Label,
    open: Option<(Position, Contents)>,
    /// It is written only when more bytes follow, so a member's last byte can always be withheld.
    block: Vec<u8>,
    /// Of the open bundle.
    pub bundle_bytes: u64,
    pub written_bytes: u64,
    /// After the last filemark.
    closed: Position,
    /// What `closed` was at the last flush. Only the bundles before it are on tape.
    pub flushed: Position,
    warned: bool,
    /// For the manifest of the next bundle that is finished.
    pub notes: Vec<Note>,
    /// The serial of the last note in a finished bundle, and of the last that a flush has covered.
    noted: Option<i64>,
    pub flushed_note: Option<i64>,
}

impl<'a> BundleWriter<'a> {
    /// The drive is at the end of the data, just after a filemark that is on tape.
    pub(super) fn new(drive: &'a mut TapeDrive, label: Label) -> Result<Self> {
        let (closed, block) = (drive.position()?, Vec::with_capacity(BLOCK_BYTES));
        Ok(Self {
            drive,
            label,
            open: None,
            block,
            bundle_bytes: 0,
            written_bytes: 0,
            closed,
            flushed: closed,
            warned: false,
            notes: Vec::new(),
            noted: None,
            flushed_note: None,
        })
    }

    pub(super) fn members(&self) -> usize {
        self.open.as_ref().map_or(0, |(_, contents)| contents.members)
    }

    /// Writes a member's headers. Says where it is, and whether its bytes are to follow.
    pub(super) fn begin_member(&mut self, record: &Record, bytes: &[u8]) -> Result<(Place, bool)> {
        let (start, contents) = self
            .open
            .get_or_insert_with(|| (self.closed, Contents::new(&self.label, self.closed.file)));
        let place = Place { bundle: *start, offset: self.bundle_bytes };
        let header = contents.add(record, place.offset, bytes);
        self.push(&header.encode())?;
        Ok((place, header.size > 0))
    }

    pub(super) fn end_member(&mut self) -> Result<()> {
        self.push(pax::padding(self.bundle_bytes))
    }

    pub(super) fn push(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.bundle_bytes += bytes.len() as u64;
        while !bytes.is_empty() {
            if self.block.len() == BLOCK_BYTES {
                self.write_block()?;
            }
            let (now, later) = bytes.split_at(bytes.len().min(BLOCK_BYTES - self.block.len()));
            self.block.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn write_block(&mut self) -> Result<()> {
        self.block.resize(BLOCK_BYTES, 0);
        self.drive.write(&self.block)?;
        self.block.clear();
        self.written_bytes += BLOCK_BYTES as u64;
        // If the open bundle runs into the physical end, the ones before it must not go with it.
        if self.drive.is_near_end() && !std::mem::replace(&mut self.warned, true) {
            self.flush()?;
        }
        Ok(())
    }

    /// Ends the open bundle, if there is one.
    pub(super) fn finish_bundle(&mut self, now: Time) -> Result<()> {
        let Some((_, contents)) = self.open.take() else { return Ok(()) };
        let notes = std::mem::take(&mut self.notes);
        self.push(&contents.finish(&notes, now))?;
        self.write_block()?;
        self.close()?;
        self.noted = notes.last().map(|it| it.serial).or(self.noted);
        Ok(())
    }

    /// Leaves the open bundle cut short, so that `tar` cannot take it for whole.
    pub(super) fn abandon_bundle(&mut self) -> Result<()> {
        self.open = None;
        self.block.clear();
        self.close()
    }

    fn close(&mut self) -> Result<()> {
        self.bundle_bytes = 0;
        if self.drive.position()? != self.closed {
            self.drive.write_filemark()?;
            self.closed = self.drive.position()?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        #[cfg(feature = "simulation")]
        if tapestead_common::simulation::Sabotage::ReportBeforeTheFlush.is_on() {
            self.flushed = self.closed;
            return Ok(());
        }
        self.drive.flush()?;
        (self.flushed, self.flushed_note) = (self.closed, self.noted);
        Ok(())
    }
}

/// Goes to the start of the tape file after `file`. Says whether there is one.
pub(crate) fn pass_filemark(drive: &mut TapeDrive, file: u64, block: &mut [u8]) -> Result<bool> {
    if drive.position().is_err() {
        return drive.find_file(file + 1);
    }
    while drive.position()?.file == file {
        if drive.read(block)? == Found::EndOfData {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Reads the bytes of bundles from any place on.
pub(crate) struct BundleReader<'a> {
    pub(super) drive: &'a mut TapeDrive,
    block: Vec<u8>,
    /// The number of the block that `block` holds.
    loaded: Option<u64>,
    pub place: Place,
    /// What lay behind the last error of `read`.
    pub trouble: Option<TapeError>,
}

impl<'a> BundleReader<'a> {
    pub(crate) fn new(drive: &'a mut TapeDrive, place: Place) -> Self {
        Self { drive, block: vec![0; BLOCK_BYTES], loaded: None, place, trouble: None }
    }

    fn load(&mut self) -> Result<()> {
        let (bundle, wanted) = (self.place.bundle, self.place.block());
        let near = |here: Position| {
            here.file == bundle.file
                && (here.block..here.block + READ_THROUGH_BLOCKS).contains(&wanted)
        };
        self.loaded = None;
        if !self.drive.position().is_ok_and(near) {
            self.drive.seek(bundle, wanted)?;
        }
        while self.drive.position()?.block <= wanted {
            if self.drive.read(&mut self.block)? != Found::Block(BLOCK_BYTES) {
                return Err(TapeError::EndsEarly(wanted));
            }
        }
        self.loaded = Some(wanted);
        Ok(())
    }
}

impl Read for BundleReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.loaded != Some(self.place.block())
            && let Err(error) = self.load()
        {
            let message = tapestead_common::Chain(&error).to_string();
            self.trouble = Some(error);
            return Err(io::Error::other(message));
        }
        let length =
            (&self.block[(self.place.offset % BLOCK_BYTES as u64) as usize..]).read(buffer)?;
        self.place.offset += length as u64;
        Ok(length)
    }
}
