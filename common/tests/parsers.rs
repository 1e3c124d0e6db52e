//! No text or stream makes a parser panic, and what one accepts is written so that it reads back.

#![expect(clippy::unwrap_used, reason = "a helper of tests fails as a test does")]

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tapestead_common::stream::{Piece, Receiver, Sender};
use tapestead_common::ticket::{Bearer, Claims, Grant, Ticket, TicketKey};
use tapestead_common::tree::Sum;
use tapestead_common::units::*;
use tapestead_common::wire::{EventKind, Kinds, SyncSchedule};
use tapestead_common::*;

/// Half of these match the pattern, and the rest have some odd character put in or something cut off.
fn near(pattern: &str) -> impl Strategy<Value = String> + use<> {
    let odd =
        prop_oneof![any::<char>(), prop::sample::select(&['\0', ' ', ':', '/', '-', '9', 'é'][..])];
    let text = prop::string::string_regex(pattern).unwrap();
    (text, any::<Index>(), odd, 0..4).prop_map(|(mut text, at, odd, change)| {
        let at = text.floor_char_boundary(at.index(text.len() + 1));
        match change {
            0 => text.insert(at, odd),
            1 => text.truncate(at),
            _ => {}
        }
        text
    })
}

/// Returns how it is written, if it is accepted.
fn reads_back<T: FromStr<Err: Debug> + Display + PartialEq>(text: &str) -> Option<String> {
    let value: T = text.parse().ok()?;
    let written = value.to_string();
    assert!(written.parse::<T>().unwrap() == value, "{written:?}");
    Some(written)
}

fn is_kept_exactly<T: FromStr<Err: Debug> + Display + PartialEq>(text: &str) -> bool {
    reads_back::<T>(text).inspect(|written| assert_eq!(written, text)).is_some()
}

/// Each with its copy, its offset, its bytes, and why its sender gave it up.
type Files = Vec<(i64, u64, Vec<u8>, Option<String>)>;

fn files() -> impl Strategy<Value = Files> {
    vec(
        (any::<i64>(), any::<u64>(), vec(any::<u8>(), 0..20), prop::option::of("[a-zé]{0,5}")),
        0..4,
    )
}

fn send(files: &Files) -> Vec<u8> {
    let mut sender = Sender::new(Vec::new());
    sender.ticket(&Ticket("ticket".into())).unwrap();
    for (copy, offset, bytes, failure) in files {
        sender.begin(CopyId(*copy), *offset).unwrap();
        bytes.chunks(7).try_for_each(|piece| sender.data(piece)).unwrap();
        failure
            .as_ref()
            .map(|it| sender.fail(it))
            .unwrap_or_else(|| sender.end(Digest::of(bytes)))
            .unwrap();
    }
    sender.into_inner()
}

/// The files that ended, and whether the stream did so cleanly. It checks digests, as every receiver does.
fn receive(stream: &[u8]) -> (Files, bool) {
    let (mut receiver, mut files) = (Receiver::new(stream), Files::new());
    let mut read = || {
        receiver.ticket()?;
        while let Some((copy, offset)) = receiver.next_file()? {
            let mut bytes = Vec::new();
            let failure = loop {
                match receiver.piece()? {
                    Piece::Data(piece) => bytes.extend_from_slice(piece),
                    Piece::End(digest) => {
                        break (digest != Digest::of(&bytes)).then(|| "wrong".into());
                    }
                    Piece::Fail(reason) => break Some(reason),
                }
            };
            files.push((copy.0, offset, bytes, failure));
        }
        std::io::Result::Ok(())
    };
    let is_clean = read().is_ok();
    (files, is_clean)
}

fn seeded() -> ProptestConfig {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    ProptestConfig { rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn names_and_selectors(text in near("[ab]{1,2}:([aé\u{efe9}\u{efc3}:]|/|\\.){0,6}")) {
        let is_name = is_kept_exactly::<Name>(&text);
        prop_assert!(is_kept_exactly::<Selector>(&text) || !is_name);
        if let Some(path) = text.parse::<Name>().ok().and_then(|name| name.to_path()) {
            prop_assert!(path.split(|&byte| byte == b'/').all(|part| !matches!(part, b"" | b"." | b"..")));
            prop_assert_eq!(Name::plain_path(&escape(&path)), Some(path));
        }
    }

    #[test]
    fn identifiers_and_barcodes(text in near("[A0._]{5,7}(L[5-9VZ]|M8)|a{62,64}")) {
        if is_kept_exactly::<SiteName>(&text) {
            prop_assert!(text.len() <= 63 && !text.starts_with('.') && !text.contains(['/', ':', ' ', '\0']));
        }
        if is_kept_exactly::<Barcode>(&text) {
            let barcode: Barcode = text.parse().unwrap();
            let media = Media::of_barcode(&barcode);
            prop_assert!(media.is_none_or(|it| text[6..] == *it.as_str() || barcode.is_worm()));
        }
    }

    #[test]
    fn words_and_lists_of_them(text in near("(run|audit|file_lost)( ?, ?(frozen|run)){0,2}")) {
        let is_one = is_kept_exactly::<EventKind>(&text);
        prop_assert!(reads_back::<Kinds>(&text).is_some() || !is_one);
    }

    #[test]
    fn digests_and_identities(text in near("[0-9a-fA-F]{32}|[0-9a-f]{64}")) {
        let expected = |digits| {
            (text.len() == digits && text.bytes().all(|it| it.is_ascii_hexdigit())).then(|| text.to_lowercase())
        };
        prop_assert_eq!((reads_back::<Uid>(&text), reads_back::<Digest>(&text)), (expected(32), expected(64)));
    }

    #[test]
    fn sums(text in near("[A-Za-z0-9]{21}[AQgw](==)?"), parts in any::<[i64; 4]>()) {
        reads_back::<Sum>(&text);
        let sum = Sum::wrapping(parts);
        prop_assert_eq!((sum.to_string().parse().ok(), Sum::from_bytes(&sum.to_bytes())), (Some(sum), Some(sum)));
    }

    #[test]
    fn sizes(text in near("[0-9]{1,21}(\\.[0-9]{0,3})? ?([kMGTPE]i?B)?"), bytes in 0..1_u64 << 53, unit in 0..5_usize) {
        if let Ok(size) = parse_size(&text) {
            prop_assert!(i64::try_from(size).is_ok());
            prop_assert_eq!(parse_size(&size.to_string()), Ok(size));
        }
        let count = bytes >> (10 * unit);
        prop_assert_eq!(parse_size(&format!("{count} {}", ["B", "KiB", "MiB", "GiB", "TiB"][unit])), Ok(count << (10 * unit)));
        for shown in [show_size(count), show_tape_size(count)] {
            prop_assert!(parse_size(&shown).unwrap().abs_diff(count) <= count / 19, "{}", shown);
        }
    }

    #[test]
    fn durations(text in near("-?([0-9]{1,14}(\\.5)? ?(ms|s|m|h|d|days|w|y) ?){1,2}(ago)?|PT?[0-9]{1,12}[SHD]"), seconds in 0..1_u64 << 35, shift in 0..35) {
        if let Ok(duration) = parse_duration(&text) {
            prop_assert!(parse_duration(&show_span(duration)).is_ok_and(|it| it >= duration) || duration.as_secs() > 1 << 39);
        }
        let duration = Duration::from_secs(seconds >> shift);
        prop_assert_eq!(parse_duration(&show_seconds(duration.as_secs()).replace(',', "")), Ok(duration));
    }

    #[test]
    fn times(
        text in near("(0000|1969|2026|9999|-000001)-(01|02|12)-(01|29|3[01])[T ](00|23):59:(00|59|60)(\\.[0-9]{1,10})?(Z|[+-](00|25):30)"),
        (seconds, nanoseconds) in (-70_000_000_000..260_000_000_000_i64, 0..1_000_000_000_i64),
    ) {
        prop_assert!(reads_back::<Time>(&text).is_none_or(|it| it.ends_with('Z') && !it.starts_with('-')));
        if let Some(time) = Time::from_unix(seconds, nanoseconds) {
            prop_assert_eq!(time.to_string().parse().map(Time::to_unix), Ok((seconds, nanoseconds)));
        }
    }

    #[test]
    fn prefixes(texts in vec(near("[ab]:[ab]{0,2}"), 0..4), name in "[ab]:[ab]{1,3}") {
        if let Ok(prefixes) = Prefixes::try_from(texts.clone()) {
            prop_assert_eq!(prefixes.admits(&name.parse().unwrap()), texts.iter().any(|it| name.starts_with(it)));
            let written = serde_json::to_string(&prefixes).unwrap();
            prop_assert_eq!(serde_json::from_str::<Prefixes>(&written).unwrap(), prefixes);
        }
    }

    #[test]
    fn schedules(text in near("none|(all|day)=[0-9]{1,4}(, ?(all|hour|idle) ?=[0-9]{1,10})?")) {
        if reads_back::<SyncSchedule>(&text).is_some() {
            prop_assert!(text.parse::<SyncSchedule>().unwrap().slots().iter().sum::<u32>() <= 8640);
        }
    }

    #[test]
    fn tickets(copies in vec(any::<i64>(), 0..4), at in any::<Index>(), odd in any::<char>(), text in near("[0-9a-f]{32}\\.[a-z]{0,4}\\.[0-9a-f]{64}")) {
        let (volume, now) = (Uid([1; 16]), Time::from_millis(5));
        let (key, bearer) = (TicketKey::derive(&[7; 32], volume), Bearer::Site("disk1".parse().unwrap()));
        let claims = Claims { holder: None, expires: now, bearer, grant: Grant::Read(copies.into_iter().map(CopyId).collect()) };
        let ticket = Ticket::sign(&key, volume, &claims);
        prop_assert_eq!((ticket.volume(), ticket.open(&key, now)), (Ok(volume), Ok(claims)));
        let mut longer = ticket.0.clone();
        longer.insert(at.index(longer.len() + 1), odd);
        for other in [longer, ticket.0[..at.index(ticket.0.len())].to_owned(), text].map(Ticket) {
            prop_assert!(other.open(&key, now).is_err());
            prop_assert!(other.volume().is_err() || other.0.as_bytes()[32] == b'.');
        }
    }

    #[test]
    fn the_stream_of_files(files in files(), at in any::<Index>(), byte in any::<u8>()) {
        let mut stream = send(&files);
        prop_assert_eq!(receive(&stream), (files.clone(), true));
        let at = at.index(stream.len());
        let (first, is_clean) = receive(&stream[..at]);
        prop_assert!(files.starts_with(&first));
        prop_assert_eq!(is_clean, send(&first).len() == at);
        stream[at] = byte;
        for (_, _, bytes, failure) in receive(&stream).0 {
            prop_assert!(failure.is_some() || files.iter().any(|it| it.2 == bytes));
        }
    }
}

#[cfg(feature = "io")]
mod configurations {
    use tapestead_common::config::{BaseUrl, Config, Token};

    use super::*;

    #[derive(Debug, serde::Deserialize)]
    struct Sample {
        word: String,
    }

    impl Config for Sample {}

    fn load(bytes: &[u8]) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        Sample::load(file.path()).map(|it| it.word).map_err(|error| Chain(&error).to_string())
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn files_in_each_encoding(word in "[a-zé日😀]{0,5}", encoding in 0..4, at in any::<Index>(), byte in any::<u8>()) {
            let text = format!("\u{feff}format = 1\r\nword = '{word}'\r\n");
            let mut bytes = match encoding {
                0 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                1 => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                2 => text.into_bytes(),
                _ => text.as_bytes()[3..].to_vec(),
            };
            prop_assert_eq!(load(&bytes), Ok(word));
            *at.get_mut(&mut bytes) = byte;
            for damaged in [&bytes, &bytes[..at.index(bytes.len())]] {
                prop_assert!(load(damaged).err().is_none_or(|it| it.starts_with("cannot use the configuration")));
            }
        }

        #[test]
        fn addresses_and_tokens(text in near("https?://(a\\.b|\\[::1\\]|127\\.0\\.0\\.1)(:[0-9]{1,5})?(/[a.]{0,2}){0,2}[?#]?")) {
            if let Ok(url) = text.parse::<BaseUrl>() {
                prop_assert!(!url.as_str().ends_with('/') && !url.as_str().contains(['?', '#']));
                prop_assert_eq!(url.as_str().parse(), Ok(url.clone()));
            }
            prop_assert!(text.parse::<Token>().ok().is_none_or(|it| it.reveal() == text.trim() && it.reveal().is_ascii()));
        }
    }
}
