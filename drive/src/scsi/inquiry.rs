//! INQUIRY: what a device is.

use super::bytes::Fields;
use super::commands::{Command, QUERY_SECONDS};
use super::{Device, ScsiError, if_supported};

pub(crate) const TAPE_DRIVE: u8 = 0x01;
pub(crate) const CHANGER: u8 = 0x08;
const SERIAL_PAGE: u64 = 0x80;
const REPLY_BYTES: usize = 252;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Identity {
    pub kind: u8,
    pub vendor: String,
    pub product: String,
    pub revision: String,
    /// Empty if the device tells none.
    pub serial: String,
}

impl Identity {
    pub(crate) fn model(&self) -> String {
        format!("{} {} {}", self.vendor, self.product, self.revision)
    }

    /// From names such as `ULT3580-TD8`, `ULTRIUM-HH9`, `Ultrium 7-SCSI` and `ULT3580-TDA`.
    pub(crate) fn generation(&self) -> Option<u8> {
        let product = self.product.to_ascii_uppercase();
        let rest = ["ULT3580", "ULTRIUM", "HH LTO GEN", "VIRTUAL LTO"]
            .iter()
            .find_map(|family| product.strip_prefix(family))?;
        let rest = rest.trim_start_matches(['-', ' ']);
        match rest
            .strip_prefix("TD")
            .or_else(|| rest.strip_prefix("HH"))
            .unwrap_or(rest)
            .split(['-', ' '])
            .next()?
        {
            "A" => Some(10),
            digits => digits.parse().ok().filter(|generation| (5..=10).contains(generation)),
        }
    }
}

pub(crate) fn decode(standard: &[u8], serial_page: &[u8]) -> Option<Identity> {
    Some(Identity {
        kind: standard.first()? & 0x1F,
        vendor: standard.text(8, 8),
        product: standard.text(16, 16),
        revision: standard.text(32, 4),
        serial: serial_page.text(4, serial_page.length(3, 1).unwrap_or(0)),
    })
}

impl Device {
    pub(crate) fn identify(&mut self) -> Result<Identity, ScsiError> {
        let inquiry = |vital, page| {
            Command::new(
                "INQUIRY",
                0x12,
                QUERY_SECONDS,
                &[(1, 1, vital), (2, 1, page), (3, 2, REPLY_BYTES as u64)],
            )
        };
        let standard = self.query(&inquiry(0, 0), REPLY_BYTES)?;
        let serial_page = if_supported(self.query(&inquiry(1, SERIAL_PAGE), REPLY_BYTES))?;
        decode(&standard, &serial_page.unwrap_or_default()).ok_or(ScsiError::Malformed("INQUIRY"))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_model_tells_the_generation() {
        let generation = |product| {
            super::decode(format!("\x01{:15}{product:16}", "").as_bytes(), &[])
                .unwrap()
                .generation()
        };
        assert_eq!(
            ["ULT3580-TD8", "ULTRIUM-HH9", "Ultrium 5-SCSI", "ULT3580-TDA"].map(generation),
            [8, 9, 5, 10].map(Some)
        );
        assert_eq!(["VIRTUAL-TAPE", "ULT3580-TDB"].map(generation), [None; 2]);
    }
}
