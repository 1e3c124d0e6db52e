//! Generations of LTO cartridges, and which drives can use them.

use crate::Barcode;

crate::words! {
    /// By the ending of its barcode. A WORM cartridge counts as its generation.
    pub enum Media {
        L5 = "L5",
        L6 = "L6",
        L7 = "L7",
        M8 = "M8",
        L8 = "L8",
        L9 = "L9",
        La = "LA",
        Pa = "PA",
    }
}

struct Facts {
    media: Media,
    worm_ending: Option<&'static str>,
    density: u8,
    native_gigabytes: u64,
    /// Generations of drives.
    writers: &'static [u8],
    other_readers: &'static [u8],
}

const fn facts(
    media: Media,
    worm_ending: Option<&'static str>,
    density: u8,
    native_gigabytes: u64,
    writers: &'static [u8],
    other_readers: &'static [u8],
) -> Facts {
    Facts { media, worm_ending, density, native_gigabytes, writers, other_readers }
}

/// In the order of the variants.
const ALL: [Facts; 8] = [
    facts(Media::L5, Some("LV"), 0x58, 1500, &[5, 6], &[7]),
    facts(Media::L6, Some("LW"), 0x5A, 2500, &[6, 7], &[]),
    facts(Media::L7, Some("LX"), 0x5C, 6000, &[7, 8], &[]),
    facts(Media::M8, None, 0x5D, 9000, &[8], &[]),
    facts(Media::L8, Some("LY"), 0x5E, 12_000, &[8, 9], &[]),
    facts(Media::L9, Some("LZ"), 0x60, 18_000, &[9], &[]),
    facts(Media::La, Some("LH"), 0x62, 30_000, &[10], &[]),
    facts(Media::Pa, None, 0x63, 40_000, &[10], &[]),
];

impl Media {
    fn facts(self) -> &'static Facts {
        &ALL[self as usize]
    }

    /// From the two characters after the first six. Some libraries do not report them.
    pub fn of_barcode(barcode: &Barcode) -> Option<Self> {
        let ending = barcode.as_str().get(6..)?;
        ALL.iter()
            .find(|it| it.media.as_str() == ending || it.worm_ending == Some(ending))
            .map(|it| it.media)
    }

    pub fn of_density(code: u8) -> Option<Self> {
        ALL.iter().find(|it| it.density == code).map(|it| it.media)
    }

    pub fn density(self) -> u8 {
        self.facts().density
    }

    /// No promise: a tape may end a little sooner.
    pub fn nominal_bytes(self) -> u64 {
        self.facts().native_gigabytes * 1_000_000_000
    }

    /// A drive of unknown generation is left to speak for itself.
    pub fn is_written_by(self, generation: Option<u8>) -> bool {
        generation.is_none_or(|it| self.facts().writers.contains(&it))
    }

    pub fn is_read_by(self, generation: Option<u8>) -> bool {
        self.is_written_by(generation)
            || generation.is_some_and(|it| self.facts().other_readers.contains(&it))
    }
}

impl Barcode {
    pub fn is_worm(&self) -> bool {
        ALL.iter().any(|it| it.worm_ending.is_some() && it.worm_ending == self.as_str().get(6..))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reading_is_apart_from_writing() {
        let use_of = |media: Media| {
            let letter = |it| {
                if media.is_written_by(Some(it)) {
                    'w'
                } else if media.is_read_by(Some(it)) {
                    'r'
                } else {
                    '-'
                }
            };
            (5..=10).map(letter).collect::<String>()
        };
        let expected =
            ["wwr---", "-ww---", "--ww--", "---w--", "---ww-", "----w-", "-----w", "-----w"];
        assert_eq!(ALL.map(|it| use_of(it.media)), expected);
    }

    #[test]
    fn a_barcode_ending_gives_the_generation() {
        let media = |text: &str| Media::of_barcode(&text.parse().unwrap());
        assert_eq!(
            ["ABC123M8", "ABC123LY", "ABC123PA"].map(media),
            [Media::M8, Media::L8, Media::Pa].map(Some)
        );
        assert_eq!(["ABC1L8", "ABC123ZZ"].map(media), [None; 2]);
    }
}
