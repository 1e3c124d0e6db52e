//! SCSI: the seam through which command blocks travel, and the layout of each command and reply.
//! Each page has a file, with a pure decoder that no reply of any length or content can make panic.

pub(crate) mod access_order;
pub(crate) mod attributes;
pub(crate) mod bytes;
pub(crate) mod commands;
#[cfg(test)]
mod decoder_tests;
mod device;
pub(crate) mod elements;
pub(crate) mod encryption;
pub(crate) mod inquiry;
pub(crate) mod limits;
pub(crate) mod logs;
pub(crate) mod mode;
pub(crate) mod position;
pub(crate) mod reservation;
mod sense;
pub(crate) mod sg;

use std::io;
use std::time::Duration;

pub(crate) use device::{Device, Done, ScsiError, if_supported};
pub(crate) use sense::{Key, Sense};

pub(crate) const GOOD: u8 = 0x00;
pub(crate) const CHECK_CONDITION: u8 = 0x02;
pub(crate) const BUSY: u8 = 0x08;
pub(crate) const RESERVATION_CONFLICT: u8 = 0x18;

pub(crate) enum Data<'a> {
    None,
    In(&'a mut [u8]),
    Out(&'a [u8]),
}

impl Data<'_> {
    pub(crate) fn reborrow(&mut self) -> Data<'_> {
        match self {
            Self::None => Data::None,
            Self::In(buffer) => Data::In(buffer),
            Self::Out(bytes) => Data::Out(bytes),
        }
    }
}

/// A device's answer to a command.
pub(crate) struct Completion {
    pub status: u8,
    pub sense: Vec<u8>,
    /// By the host adapter's count, which some get wrong for a short read.
    pub moved_bytes: usize,
}

/// The path to one device.
pub(crate) trait Transport: Send {
    /// An error means that the command may or may not have taken effect.
    fn execute(
        &mut self,
        block: &[u8],
        data: Data<'_>,
        timeout: Duration,
    ) -> io::Result<Completion>;

    /// The most data that one command is sure to be able to move.
    fn largest_transfer(&self) -> usize;

    /// Lets time pass for the device.
    fn pause(&mut self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

/// The devices of a host.
pub(crate) trait Bus: Send + Sync {
    /// The paths of its tape drives and changers.
    fn scan(&self) -> io::Result<Vec<String>>;

    /// The SCSI target that a device is a unit of, if that is known.
    fn target(&self, path: &str) -> Option<String>;

    /// Opens a device for this process alone.
    fn open(&self, path: &str) -> io::Result<Box<dyn Transport>>;
}
