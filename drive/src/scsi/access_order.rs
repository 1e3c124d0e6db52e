//! What a drive knows of where blocks lie: its recommended access order, and the ends of its wraps.

use std::ops::RangeInclusive;

use super::bytes::{Fields, Layout};
use super::commands::{Command, QUERY_SECONDS};
use super::{Data, Device, ScsiError, if_supported};

pub(crate) const ACCESS_ORDER: u64 = 0x1D;
pub(crate) const LIMITS: u64 = 0x80;
pub(crate) const SEGMENT_BYTES: usize = 32;
pub(crate) const WRAP_BYTES: usize = 12;
const WRAPS_REPLY_BYTES: usize = 4 + 1024 * WRAP_BYTES;

/// Each segment is named by its index.
pub(crate) fn encode_segments(extents: &[RangeInclusive<u64>]) -> Vec<u8> {
    let segment = |(index, extent): (usize, &RangeInclusive<u64>)| {
        let named = Layout::new(SEGMENT_BYTES)
            .set(0, 2, SEGMENT_BYTES as u64 - 2)
            .bytes(5, index.to_string().as_bytes());
        named.set(16, 8, *extent.start()).set(24, 8, *extent.end()).0
    };
    let header = Layout::new(8).set(4, 4, (extents.len() * SEGMENT_BYTES) as u64).0;
    header.into_iter().chain(extents.iter().enumerate().flat_map(segment)).collect()
}

/// `None` unless it names each of `count` segments exactly once.
pub(crate) fn decode_order(reply: &[u8], count: usize) -> Option<Vec<usize>> {
    let segments = reply.part(8, reply.length(4, 4)?).chunks_exact(SEGMENT_BYTES);
    let order: Vec<usize> =
        segments.map(|segment| segment.text(5, 10).parse().ok()).collect::<Option<_>>()?;
    let mut sorted = order.clone();
    sorted.sort_unstable();
    sorted.into_iter().eq(0..count).then_some(order)
}

/// The last block of each wrap of the first partition.
pub(crate) fn decode_wrap_ends(reply: &[u8]) -> Vec<u64> {
    let wraps = reply
        .part(0, 2 + reply.length(0, 2).unwrap_or(0))
        .part(4, usize::MAX)
        .chunks_exact(WRAP_BYTES);
    wraps.filter(|wrap| wrap.number(2, 2) == Some(0)).filter_map(|wrap| wrap.number(6, 6)).collect()
}

fn receive(flags: u64, length: usize) -> Command {
    Command::new(
        "RECEIVE RECOMMENDED ACCESS ORDER",
        0xA3,
        QUERY_SECONDS,
        &[(1, 1, flags | ACCESS_ORDER), (6, 4, length as u64)],
    )
}

impl Device {
    /// How many segments the drive can order at once.
    pub(crate) fn access_order_limit(&mut self) -> Result<Option<usize>, ScsiError> {
        Ok(if_supported(self.query(&receive(LIMITS, 4), 4))?
            .and_then(|reply| reply.length(0, 2))
            .filter(|&most| most > 1))
    }

    pub(crate) fn access_order(
        &mut self,
        extents: &[RangeInclusive<u64>],
    ) -> Result<Option<Vec<usize>>, ScsiError> {
        const REORDER: u64 = 2;
        let list = encode_segments(extents);
        let fields = [(1, 1, ACCESS_ORDER), (2, 1, REORDER), (6, 4, list.len() as u64)];
        self.insist(
            &Command::new("GENERATE RECOMMENDED ACCESS ORDER", 0xA4, QUERY_SECONDS, &fields),
            Data::Out(&list),
        )?;
        Ok(decode_order(&self.query(&receive(0, list.len()), list.len())?, extents.len()))
    }

    pub(crate) fn wrap_ends(&mut self) -> Result<Option<Vec<u64>>, ScsiError> {
        const REPORT_ALL: u64 = 0x02;
        let fields =
            [(1, 1, 0x1F), (2, 1, 0x45), (3, 1, REPORT_ALL), (6, 4, WRAPS_REPLY_BYTES as u64)];
        let command = Command::new("READ END OF WRAP POSITION", 0xA3, QUERY_SECONDS, &fields);
        Ok(if_supported(self.query(&command, WRAPS_REPLY_BYTES))?
            .map(|reply| decode_wrap_ends(&reply)))
    }
}
