//! A large file that goes to its disk while it is written, so that its sync has little left to do.
//! What has reached the disk leaves the page cache, where it would push out all else.

use std::fs::File;
use std::io::{self, Write};

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

const STRETCH_BYTES: u64 = 8 << 20;
/// How far the disk may lag, and still have its pages dropped.
const BEHIND_BYTES: u64 = 16 * STRETCH_BYTES;

pub struct Streaming {
    file: File,
    /// Where the bytes start that the kernel has not been told of, and how many they are.
    offset: u64,
    waiting: u64,
}

impl Streaming {
    /// `file` stands at `offset`.
    pub fn new(file: File, offset: u64) -> Self {
        Self { file, offset, waiting: 0 }
    }

    pub fn into_inner(self) -> File {
        self.file
    }
}

impl Write for Streaming {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.file.write(bytes)?;
        self.waiting += count as u64;
        if self.waiting >= STRETCH_BYTES {
            let start = self.offset.saturating_sub(BEHIND_BYTES);
            self.offset += std::mem::take(&mut self.waiting);
            let (start, length) = (start.cast_signed(), (self.offset - start).cast_signed());
            // On pages that are dirty, this starts the writing and does not wait. The sync reports any error.
            let _ =
                posix_fadvise(&self.file, start, length, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
