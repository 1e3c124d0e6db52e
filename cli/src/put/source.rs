//! Reading a local file, and noticing when it changes meanwhile.

use std::fs::{self, File, Metadata};
use std::io::{self, Cursor, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};

use nix::fcntl::OFlag;
use tapestead_common::stream::Sender;
use tapestead_common::{CopyId, Digest, Hasher, Kind, Stat};

use super::walk::{Local, stat_of};

fn changed() -> io::Error {
    io::Error::other("it changed while it was read")
}

enum Source {
    File(File, Metadata),
    Bytes(Cursor<Vec<u8>>),
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::File(file, _) => file.read(buffer),
            Self::Bytes(bytes) => bytes.read(buffer),
        }
    }
}

impl Source {
    fn check_unchanged(&self) -> io::Result<()> {
        let Self::File(file, before) = self else { return Ok(()) };
        let facts =
            |it: &Metadata| (it.len(), it.mtime(), it.mtime_nsec(), it.ctime(), it.ctime_nsec());
        if facts(&file.metadata()?) == facts(before) { Ok(()) } else { Err(changed()) }
    }
}

impl Local {
    fn open(&self) -> io::Result<Source> {
        let bytes = match self.stat.kind {
            Kind::Folder => Vec::new(),
            Kind::Link => fs::read_link(&self.path)?.into_os_string().into_vec(),
            Kind::File => {
                // It may have been swapped for a link or a pipe since it was seen.
                let flags = OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK;
                let file =
                    File::options().read(true).custom_flags(flags.bits()).open(&self.path)?;
                let metadata = file.metadata()?;
                let same = stat_of(&metadata)
                    .is_ok_and(|now| now == Stat { hard_link: None, ..self.stat });
                return if same { Ok(Source::File(file, metadata)) } else { Err(changed()) };
            }
        };
        if bytes.len() as u64 == self.stat.size {
            Ok(Source::Bytes(Cursor::new(bytes)))
        } else {
            Err(changed())
        }
    }

    pub(crate) fn digest(&self) -> io::Result<Digest> {
        let mut source = self.open()?;
        let (digest, _) = Digest::of_reader(&mut source)?;
        source.check_unchanged().map(|()| digest)
    }

    /// Sends the file from `offset` on, or why it cannot be sent. An error is the stream's.
    pub(super) fn send(
        &self,
        (copy, offset): (CopyId, u64),
        sender: &mut Sender<impl Write>,
        buffer: &mut [u8],
        mut sent: impl FnMut(u64),
    ) -> io::Result<()> {
        sender.begin(copy, offset)?;
        let (mut hasher, left) = (Hasher::default(), self.stat.size.saturating_sub(offset));
        let opened = self.open().and_then(|mut source| {
            if offset > 0 {
                sent(hasher.read_from(source.by_ref().take(offset))?);
            }
            Ok(source)
        });
        let outcome = match opened {
            Ok(mut source) => {
                let observe = |bytes: &[u8]| {
                    hasher.update(bytes);
                    sent(bytes.len() as u64);
                };
                let read = sender.data_from(&mut source, left, buffer, observe)?;
                // A file in /proc says that it is empty, and is not.
                let at_end = |()| if source.read(&mut [0])? == 0 { Ok(()) } else { Err(changed()) };
                read.and_then(at_end).and_then(|()| source.check_unchanged())
            }
            Err(error) => Err(error),
        };
        match outcome {
            Ok(()) => sender.end(hasher.finish()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                sender.fail(&changed().to_string())
            }
            Err(error) => sender.fail(&error.to_string()),
        }
    }
}
