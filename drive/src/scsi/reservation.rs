//! Persistent reservations, which keep other hosts off a drive. One outlives the process that took it.

use super::bytes::{Fields, Layout};
use super::commands::{Command, QUERY_SECONDS};
use super::{Data, Device, ScsiError, if_supported};

pub(crate) const RESERVE: u8 = 0x01;
pub(crate) const RELEASE: u8 = 0x02;
pub(crate) const PREEMPT: u8 = 0x05;
/// Registers a key whatever this path had before. A key of zero unregisters.
pub(crate) const REGISTER: u8 = 0x06;
pub(crate) const EXCLUSIVE_ACCESS: u8 = 0x03;
const LIST_BYTES: usize = 24;

/// The holder's key, from READ RESERVATION.
pub(crate) fn decode_holder(reply: &[u8]) -> Option<u64> {
    reply.number(4, 4).filter(|&length| length > 0).and(reply.number(8, 8))
}

impl Device {
    /// The outer `None` is for a drive that has no reservations.
    pub(crate) fn reservation_holder(&mut self) -> Result<Option<Option<u64>>, ScsiError> {
        let command = Command::new(
            "PERSISTENT RESERVE IN",
            0x5E,
            QUERY_SECONDS,
            &[(1, 1, 0x01), (7, 2, LIST_BYTES as u64)],
        );
        Ok(if_supported(self.query(&command, LIST_BYTES))?.map(|reply| decode_holder(&reply)))
    }

    fn reserve_out(&mut self, action: u8, ours: u64, other: u64) -> Result<(), ScsiError> {
        let kind = if action == REGISTER { 0 } else { EXCLUSIVE_ACCESS };
        let fields = [(1, 1, action.into()), (2, 1, kind.into()), (5, 4, LIST_BYTES as u64)];
        let list = Layout::new(LIST_BYTES).set(0, 8, ours).set(8, 8, other).0;
        self.insist(
            &Command::new("PERSISTENT RESERVE OUT", 0x5F, QUERY_SECONDS, &fields),
            Data::Out(&list),
        )
        .map(drop)
    }

    /// Takes the reservation for this path. One under our own key is from an earlier process or
    /// another path, and is taken over. Says whether the drive has reservations.
    pub(crate) fn reserve(&mut self, key: u64) -> Result<bool, ScsiError> {
        match self.reservation_holder()? {
            Some(Some(holder)) if holder != key => Err(ScsiError::Reserved("RESERVE")),
            Some(holder) => Ok(if_supported(self.take_over(key, holder))?.is_some()),
            None => Ok(false),
        }
    }

    pub(crate) fn take_over(&mut self, key: u64, holder: Option<u64>) -> Result<(), ScsiError> {
        self.reserve_out(REGISTER, 0, key)?;
        self.reserve_out(if holder.is_some() { PREEMPT } else { RESERVE }, key, holder.unwrap_or(0))
    }

    pub(crate) fn release(&mut self, key: u64) -> Result<(), ScsiError> {
        self.reserve_out(RELEASE, key, 0)?;
        self.reserve_out(REGISTER, 0, 0)
    }
}
