//! Sending commands to one device, and reading what became of them.

use std::io;
use std::time::Duration;

use nix::errno::Errno;

use super::commands::{self, Command};
use super::{BUSY, CHECK_CONDITION, Data, GOOD, Key, RESERVATION_CONFLICT, Sense, Transport};

/// A device can have this many unit attentions queued, or be busy this often in a row.
const REPEATS: usize = 16;
const POLL: Duration = Duration::from_millis(100);
const LONGEST_POLL: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum ScsiError {
    #[error("{0} failed: {1}")]
    Check(&'static str, Sense),
    #[error(
        "{0} was refused: another host has reserved the device; if that host is gone, see `tapestead device release`"
    )]
    Reserved(&'static str),
    #[error("{0} failed with SCSI status {1:02X}h")]
    Status(&'static str, u8),
    /// The command may or may not have taken effect.
    #[error("{0} got no answer")]
    Transport(&'static str, #[source] io::Error),
    #[error("the reply to {0} makes no sense")]
    Malformed(&'static str),
    #[error("the drive accepted {0}, and did not do it")]
    Ignored(&'static str),
}

impl ScsiError {
    /// The sense, if it is the command's own.
    pub(crate) fn sense(&self) -> Option<Sense> {
        if let Self::Check(_, sense) = self { Some(*sense).filter(|it| !it.deferred) } else { None }
    }

    pub(crate) fn key(&self) -> Option<Key> {
        self.sense().map(|sense| sense.key)
    }
}

/// Makes a command that the device lacks a value.
pub(crate) fn if_supported<T>(result: Result<T, ScsiError>) -> Result<Option<T>, ScsiError> {
    match result {
        Err(error) if error.key() == Some(Key::ILLEGAL_REQUEST) => Ok(None),
        result => result.map(Some),
    }
}

/// A command that did what was asked.
pub(crate) struct Done {
    pub moved_bytes: usize,
    /// Such as a filemark, a short block or early warning.
    pub remark: Option<Sense>,
}

pub(crate) struct Device {
    transport: Box<dyn Transport>,
    /// A unit attention or a deferred error, whichever command met it. It stays until it is taken,
    /// so a query that shrugs off its own failure cannot hide one.
    disturbance: Option<ScsiError>,
    /// The device's own, which take the place of each command's.
    pub(super) timeouts: super::limits::Timeouts,
    cut_off: bool,
}

impl Device {
    pub(crate) fn new(transport: Box<dyn Transport>) -> Self {
        Self { transport, disturbance: None, timeouts: [].into(), cut_off: false }
    }

    /// Whether the last command found the path to the device gone.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.cut_off
    }

    pub(crate) fn largest_transfer(&self) -> usize {
        self.transport.largest_transfer()
    }

    pub(crate) fn pause(&mut self, duration: Duration) {
        self.transport.pause(duration);
    }

    pub(crate) fn take_disturbance(&mut self) -> Option<ScsiError> {
        self.disturbance.take()
    }

    /// Sends a command exactly once.
    pub(crate) fn send(&mut self, command: &Command, data: Data<'_>) -> Result<Done, ScsiError> {
        let name = command.name;
        let timeout = command
            .block
            .first()
            .and_then(|opcode| self.timeouts.get(opcode))
            .unwrap_or(&command.timeout);
        let completion = self.transport.execute(&command.block, data, *timeout);
        self.cut_off = completion.as_ref().is_err_and(|error| {
            let errno = error.raw_os_error().map(Errno::from_raw);
            error.kind() == io::ErrorKind::NotConnected
                || matches!(errno, Some(Errno::ENODEV | Errno::ENXIO))
        });
        let completion = completion.map_err(|error| ScsiError::Transport(name, error))?;
        let moved_bytes = completion.moved_bytes;
        let sense = match completion.status {
            GOOD => return Ok(Done { moved_bytes, remark: None }),
            CHECK_CONDITION => {
                Sense::decode(&completion.sense).ok_or(ScsiError::Status(name, CHECK_CONDITION))?
            }
            RESERVATION_CONFLICT => return Err(ScsiError::Reserved(name)),
            status => return Err(ScsiError::Status(name, status)),
        };
        if sense.is_remark() {
            if sense.key == Key::RECOVERED {
                tracing::info!("{name} succeeded with {sense}");
            }
            return Ok(Done { moved_bytes, remark: Some(sense) });
        }
        if sense.deferred || (sense.key == Key::UNIT_ATTENTION && self.disturbance.is_none()) {
            self.disturbance = Some(ScsiError::Check(name, sense));
        }
        tracing::debug!("{name}: sense {:02X?}", completion.sense);
        Err(ScsiError::Check(name, sense))
    }

    /// Sends a command again while the device turns it away unexecuted.
    pub(crate) fn insist(
        &mut self,
        command: &Command,
        mut data: Data<'_>,
    ) -> Result<Done, ScsiError> {
        for _ in 1..REPEATS {
            match self.send(command, data.reborrow()) {
                Err(error) if error.key() == Some(Key::UNIT_ATTENTION) => {}
                Err(ScsiError::Status(_, BUSY)) => self.transport.pause(LONGEST_POLL),
                result => return result,
            }
        }
        self.send(command, data)
    }

    /// Asks for a reply of `length` bytes at most.
    pub(crate) fn query(&mut self, command: &Command, length: usize) -> Result<Vec<u8>, ScsiError> {
        let mut reply = vec![0; length];
        let done = self.insist(command, Data::In(&mut reply))?;
        reply.truncate(done.moved_bytes);
        Ok(reply)
    }

    /// Repeats `attempt`, at a slowing pace, while `passing` holds of its error.
    pub(crate) fn persist<T, E>(
        &mut self,
        patience: Duration,
        mut attempt: impl FnMut(&mut Self) -> Result<T, E>,
        passing: impl Fn(&E, Duration) -> bool,
    ) -> Result<T, E> {
        let mut waited = Duration::ZERO;
        loop {
            match attempt(self) {
                Err(error) if waited < patience && passing(&error, waited) => {
                    let pause = (waited / 4).clamp(POLL, LONGEST_POLL);
                    self.transport.pause(pause);
                    waited += pause;
                }
                result => return result,
            }
        }
    }

    pub(crate) fn test_ready(&mut self) -> Result<(), ScsiError> {
        self.insist(&commands::test_unit_ready(), Data::None).map(drop)
    }
}
