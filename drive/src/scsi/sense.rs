//! Sense data: why a command ended with CHECK CONDITION.

use std::fmt;

use super::bytes::Fields;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key(pub u8);

impl Key {
    pub(crate) const NO_SENSE: Self = Self(0x0);
    pub(crate) const RECOVERED: Self = Self(0x1);
    pub(crate) const NOT_READY: Self = Self(0x2);
    pub(crate) const MEDIUM_ERROR: Self = Self(0x3);
    pub(crate) const HARDWARE_ERROR: Self = Self(0x4);
    pub(crate) const ILLEGAL_REQUEST: Self = Self(0x5);
    pub(crate) const UNIT_ATTENTION: Self = Self(0x6);
    pub(crate) const DATA_PROTECT: Self = Self(0x7);
    pub(crate) const BLANK_CHECK: Self = Self(0x8);
    pub(crate) const VOLUME_OVERFLOW: Self = Self(0xD);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sense {
    pub key: Key,
    /// The additional sense code and its qualifier.
    pub code: (u8, u8),
    /// It belongs to an earlier command, which had seemed to succeed.
    pub deferred: bool,
    pub filemark: bool,
    pub end_of_medium: bool,
    pub wrong_length: bool,
    /// What was asked for, less what there was.
    pub residue: Option<i64>,
}

const FILEMARK: u8 = 0x80;
const END_OF_MEDIUM: u8 = 0x40;
const WRONG_LENGTH: u8 = 0x20;
const VALID: u8 = 0x80;

const MEANINGS: &[((u8, u8), &str)] = &[
    ((0x00, 0x01), "filemark"),
    ((0x00, 0x02), "end of the tape"),
    ((0x00, 0x05), "end of data"),
    ((0x04, 0x01), "becoming ready"),
    ((0x04, 0x02), "the tape is not loaded"),
    ((0x04, 0x03), "an operator is needed"),
    ((0x0C, 0x00), "write error"),
    ((0x10, 0x01), "a block was damaged between host and drive"),
    ((0x11, 0x00), "read error"),
    ((0x20, 0x00), "unknown command"),
    ((0x21, 0x01), "no such element"),
    ((0x27, 0x00), "write protected"),
    ((0x28, 0x00), "the medium may have changed"),
    ((0x29, 0x00), "the device was reset"),
    ((0x30, 0x03), "a cleaning cartridge is inside"),
    ((0x30, 0x05), "this drive cannot write this generation"),
    ((0x30, 0x0C), "a WORM tape cannot be overwritten"),
    ((0x3A, 0x00), "no tape"),
    ((0x3B, 0x0D), "the destination is full"),
    ((0x3B, 0x0E), "the source is empty"),
    ((0x53, 0x02), "removal is prevented"),
    ((0x5A, 0x02), "append-only mode forbids writing here"),
    ((0x74, 0x01), "the data is encrypted and no key is set"),
    ((0x74, 0x03), "the encryption key is wrong"),
];

impl Sense {
    pub(crate) const fn new(key: Key, code: (u8, u8)) -> Self {
        Self {
            key,
            code,
            deferred: false,
            filemark: false,
            end_of_medium: false,
            wrong_length: false,
            residue: None,
        }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let byte = |at: usize| bytes.get(at).copied().unwrap_or(0);
        let response = bytes.first()? & !VALID;
        let (key, code, flags, residue) = match response {
            0x70 | 0x71 => {
                let residue = bytes.number(3, 4).filter(|_| bytes.flag(0, VALID));
                (
                    *bytes.get(2)?,
                    (byte(12), byte(13)),
                    byte(2),
                    residue.map(|bits| i64::from(bits as u32 as i32)),
                )
            }
            0x72 | 0x73 => {
                let list = bytes.part(8, byte(7).into());
                let information = descriptor(list, 0x00).filter(|it| it.flag(2, VALID));
                let flags = descriptor(list, 0x04).and_then(|stream| stream.get(3).copied());
                let residue = information.and_then(|it| it.number(4, 8)).map(u64::cast_signed);
                (*bytes.get(1)?, (byte(2), byte(3)), flags.unwrap_or(0), residue)
            }
            _ => return None,
        };
        Some(Self {
            key: Key(key & 0x0F),
            code,
            deferred: response & 1 != 0,
            filemark: flags & FILEMARK != 0,
            end_of_medium: flags & END_OF_MEDIUM != 0,
            wrong_length: flags & WRONG_LENGTH != 0,
            residue,
        })
    }

    /// In the fixed format.
    pub(crate) fn encode(self) -> Vec<u8> {
        let bit = |set: bool, bit: u8| if set { bit } else { 0 };
        let flags = bit(self.filemark, FILEMARK)
            | bit(self.end_of_medium, END_OF_MEDIUM)
            | bit(self.wrong_length, WRONG_LENGTH);
        let response = 0x70 | u8::from(self.deferred) | bit(self.residue.is_some(), VALID);
        let layout = super::bytes::Layout::new(18).bytes(0, &[response, 0, flags | self.key.0]);
        layout
            .set(3, 4, self.residue.unwrap_or(0).cast_unsigned())
            .set(7, 1, 10)
            .bytes(12, &[self.code.0, self.code.1])
            .0
    }

    pub(crate) fn encode_as_descriptors(self) -> Vec<u8> {
        let header =
            [0x72 | u8::from(self.deferred), self.key.0, self.code.0, self.code.1, 0, 0, 0, 16];
        let information = [0x00, 10, if self.residue.is_some() { VALID } else { 0 }, 0];
        let stream = [0x04, 2, 0, self.encode()[2] & 0xF0];
        [&header[..], &information, &self.residue.unwrap_or(0).to_be_bytes(), &stream].concat()
    }

    /// Whether the command itself did what was asked, with only a remark to make.
    pub(crate) fn is_remark(self) -> bool {
        !self.deferred && matches!(self.key, Key::NO_SENSE | Key::RECOVERED)
    }
}

fn descriptor(mut list: &[u8], kind: u8) -> Option<&[u8]> {
    loop {
        let (this, rest) = list.split_at_checked(2 + list.length(1, 1)?)?;
        if this.first() == Some(&kind) {
            return Some(this);
        }
        list = rest;
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let by_key = match self.key {
            Key::NOT_READY => "not ready",
            Key::MEDIUM_ERROR => "medium error",
            Key::HARDWARE_ERROR => "hardware error",
            Key::ILLEGAL_REQUEST => "illegal request",
            Key::UNIT_ATTENTION => "unit attention",
            Key::DATA_PROTECT => "data protect",
            Key::BLANK_CHECK => "blank tape",
            _ => "check condition",
        };
        let meaning = MEANINGS
            .iter()
            .find(|(code, _)| *code == self.code)
            .map_or(by_key, |(_, meaning)| meaning);
        let when = if self.deferred { "deferred " } else { "" };
        write!(
            out,
            "{meaning} ({when}sense {:X}/{:02X}/{:02X})",
            self.key.0, self.code.0, self.code.1
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_formats_give_the_same_sense() {
        let fixed = [0xF0, 0, 0x20, 0xFF, 0xFF, 0xFF, 0xFE, 10, 0, 0, 0, 0, 0, 0];
        let information = [0x00, 10, 0x80, 0, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFE];
        let descriptors =
            [&[0x72, 0, 0, 0, 0, 0, 0, 16][..], &[0x04, 2, 0, 0x20], &information].concat();
        let long_block =
            Sense { wrong_length: true, residue: Some(-2), ..Sense::new(Key::NO_SENSE, (0, 0)) };
        for bytes in
            [&fixed[..], &descriptors, &long_block.encode(), &long_block.encode_as_descriptors()]
        {
            assert_eq!(Sense::decode(bytes), Some(long_block));
        }
    }

    #[test]
    fn a_deferred_error_says_so() {
        let sense = Sense::decode(&[0x73, 0x03, 0x0C, 0x00]).unwrap();
        assert_eq!(sense.to_string(), "write error (deferred sense 3/0C/00)");
    }
}
