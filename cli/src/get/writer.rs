//! Writing what is fetched into the folder of a `get`.

use std::io::{self, Read, Write};

use tapestead_common::limits::RESUME_BYTES;
use tapestead_common::stream::{ReceiveError, Receiver};
use tapestead_common::wire::FileInfo;
use tapestead_common::{Digest, Kind};

use super::Getting;
use super::fetch::Sink;
use super::spot::{Finder, Spot};

pub(super) struct Writer<'a> {
    pub getting: &'a Getting<'a>,
    pub finder: Finder,
}

impl Sink for Writer<'_> {
    fn resume_point(&mut self, file: &FileInfo) -> u64 {
        self.getting.spot(&file.name, &mut self.finder).map_or(0, |spot| spot.resume_point(file))
    }

    fn receive(
        &mut self,
        file: &FileInfo,
        offset: u64,
        stream: &mut Receiver<impl Read>,
        counted: impl FnMut(u64),
    ) -> Result<(), ReceiveError> {
        let spot = self.getting.spot(&file.name, &mut self.finder).map_err(ReceiveError::Write)?;
        receive(file, &spot, offset, stream, counted).inspect_err(|error| {
            // What has come of a large file is kept, for this run or the next to go on from.
            if !matches!(error, ReceiveError::Broken(_)) || file.stat.size < RESUME_BYTES {
                spot.discard(file);
            }
        })?;
        self.getting.written(file);
        Ok(())
    }
}

fn receive(
    file: &FileInfo,
    spot: &Spot,
    offset: u64,
    stream: &mut Receiver<impl Read>,
    mut counted: impl FnMut(u64),
) -> Result<(), ReceiveError> {
    let length = file.stat.size - offset;
    let right = if file.stat.kind == Kind::Link {
        let mut target = Vec::new();
        stream.data_into(length, |bytes| target.write_all(bytes))?;
        counted(length);
        let right = Digest::of(&target) == file.sha256;
        if right {
            spot.make_symbolic_link(file, &target).map(|()| true)
        } else {
            io::Result::Ok(false)
        }
    } else {
        let mut partial = spot.begin(file, offset).map_err(ReceiveError::Write)?;
        stream.data_into(length, |bytes| {
            counted(bytes.len() as u64);
            partial.write(bytes)
        })?;
        spot.finish(file, partial)
    };
    if right.map_err(ReceiveError::Write)? { Ok(()) } else { Err(ReceiveError::Digest) }
}
