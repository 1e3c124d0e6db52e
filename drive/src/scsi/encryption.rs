//! The drive's own AES-GCM, through security protocol 20h.

use super::bytes::{Fields, Layout};
use super::commands::{Command, QUERY_SECONDS};
use super::{Data, Device, ScsiError, if_supported};

pub(crate) const KEY_BYTES: usize = 32;
pub(crate) const PROTOCOL: u64 = 0x20;
pub(crate) const CAPABILITIES: u64 = 0x0010;
pub(crate) const STATUS: u64 = 0x0020;
pub(crate) const SET: u64 = 0x0010;
pub(crate) const AES_256_GCM: u64 = 0x0001_0014;
/// Encrypt what is written, and read both plain and encrypted blocks, so that the label stays readable.
pub(crate) const ON: [u8; 2] = [2, 3];
/// The key serves this path only, and the drive forgets it when the tape leaves.
pub(crate) const LOCAL_SCOPE: u8 = 0x20;
pub(crate) const CLEAR_ON_DEMOUNT: u8 = 0x04;
const REPLY_BYTES: usize = 1024;

/// The index of AES-256-GCM, if the host may use it. A library can keep that to itself.
pub(crate) fn decode_algorithm(reply: &[u8]) -> Option<u8> {
    const HOST_ENCRYPTS_AND_DECRYPTS: u8 = 0x0A;
    let mut list = reply.part(0, 4 + reply.length(2, 2)?).get(20..)?;
    loop {
        let (it, rest) = list.split_at_checked(4 + list.length(2, 2)?)?;
        let able = it.get(4).is_some_and(|bits| bits & 0x0F == HOST_ENCRYPTS_AND_DECRYPTS);
        if able && it.length(10, 2) == Some(KEY_BYTES) && it.number(20, 4) == Some(AES_256_GCM) {
            return it.first().copied();
        }
        list = rest;
    }
}

impl Device {
    fn security_page(&mut self, page: u64) -> Result<Option<Vec<u8>>, ScsiError> {
        let fields = [(1, 1, PROTOCOL), (2, 2, page), (6, 4, REPLY_BYTES as u64)];
        if_supported(self.query(
            &Command::new("SECURITY PROTOCOL IN", 0xA2, QUERY_SECONDS, &fields),
            REPLY_BYTES,
        ))
    }

    /// Ask only with a tape loaded.
    pub(crate) fn encryption_algorithm(&mut self) -> Result<Option<u8>, ScsiError> {
        Ok(self.security_page(CAPABILITIES)?.and_then(|reply| decode_algorithm(&reply)))
    }

    /// The modes for writing and for reading. Both are zero when no key is set.
    pub(crate) fn encryption_modes(&mut self) -> Result<[u8; 2], ScsiError> {
        Ok(self
            .security_page(STATUS)?
            .and_then(|reply| reply.get(5..7)?.try_into().ok())
            .unwrap_or_default())
    }

    /// Sets a key or clears it, and makes sure.
    pub(crate) fn set_key(
        &mut self,
        algorithm: u8,
        key: Option<&[u8; KEY_BYTES]>,
    ) -> Result<(), ScsiError> {
        const NAME: &str = "SECURITY PROTOCOL OUT";
        let (modes, flags, key): (_, _, &[u8]) =
            key.map_or(([0; 2], 0, &[]), |key| (ON, CLEAR_ON_DEMOUNT, key));
        let page = Layout::new(20 + key.len())
            .set(0, 2, SET)
            .set(2, 2, 16 + key.len() as u64)
            .bytes(4, &[LOCAL_SCOPE, flags, modes[0], modes[1], algorithm])
            .set(18, 2, key.len() as u64)
            .bytes(20, key);
        let command = Command::new(
            NAME,
            0xB5,
            QUERY_SECONDS,
            &[(1, 1, PROTOCOL), (2, 2, SET), (6, 4, page.0.len() as u64)],
        );
        self.insist(&command, Data::Out(&page.0))?;
        if self.encryption_modes()? == modes { Ok(()) } else { Err(ScsiError::Ignored(NAME)) }
    }
}
