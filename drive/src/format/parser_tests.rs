//! Nothing on a tape makes a parser panic, and what the daemon writes there reads back.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tapestead_common::*;

use super::FORMAT;
use super::contents::{Contents, read_manifest};
use super::label::{Beginning, Label};
use super::pax::{Header, RECORD_BYTES};

fn label() -> impl Strategy<Value = Label> {
    let names = ("[A-Z0-9]{1,32}", "[a-z][a-z._-]{0,62}", prop::option::of("[0-9a-f]{16}"));
    (names, any::<([u8; 16], usize, u32)>()).prop_map(
        |((barcode, pool, key_check), (id, block_bytes, time))| Label {
            format: FORMAT,
            archive: Uid([1; 16]),
            id: Uid(id),
            barcode: barcode.parse().unwrap(),
            pool: pool.parse().unwrap(),
            block_bytes,
            labelled_at: Time::from_millis(i64::from(time) * 999),
            key_check,
        },
    )
}

fn name() -> impl Strategy<Value = Name> {
    "lab:[a/.\"\\\\\né\u{efe9}]{1,5}".prop_map(|it| it.parse().unwrap())
}

fn record() -> impl Strategy<Value = Record> {
    (name(), prop::sample::select(Kind::ALL), any::<(i64, u64)>(), vec(name(), 0..2)).prop_map(
        |(name, kind, (copy, size), datasets)| {
            let stat = Stat {
                kind,
                size,
                mtime: Time::from_millis(copy >> 24),
                mode: 0o644,
                hard_link: None,
            };
            let (copy, generation, origin) = (CopyId(copy), Generation(copy), Uid([2; 16]));
            Record {
                entry: Entry { copy, name, generation, origin, stat, datasets },
                sha256: Digest::of(b""),
            }
        },
    )
}

fn note() -> impl Strategy<Value = Note> {
    (name(), any::<i64>(), "[a\n\"]{0,3}").prop_map(|(name, serial, value)| {
        let (generation, metadata) = (Generation(1), [("key".into(), value)].into());
        Note { serial, name, generation, state: NameState::Removed, parents: vec![], metadata }
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..crate::seeded() })]

    #[test]
    fn a_label_reads_back_and_a_damaged_one_is_never_taken_for_room(label in label(), at in 0..400_usize, byte: u8) {
        let [mut vol1, mut json] = label.blocks();
        prop_assert_eq!(Beginning::decode(&vol1, Some(&json)), Beginning::Ours(label));
        json[at] = byte;
        for second in [&json, &json[..at]] {
            prop_assert!(matches!(Beginning::decode(&vol1, Some(second)), Beginning::Ours(_) | Beginning::Other(_)));
        }
        vol1[at % 80] = byte;
        prop_assert!(matches!(Beginning::decode(&vol1, Some(&json)), Beginning::Ours(_) | Beginning::Other(_)));
    }

    #[test]
    fn a_manifest_reads_back(label in label(), records in vec(record(), 0..4), notes in vec(note(), 0..3), (at, byte) in any::<(Index, u8)>()) {
        let mut contents = Contents::new(&label, 1);
        let paths = Vec::from_iter(records.iter().zip(0..).map(|(it, offset)| (contents.add(it, offset, b"x").path, offset)));
        let end = contents.finish(&notes, Time::UNIX_EPOCH);
        let mut rest = &end[..];
        let size = Header::read(&mut rest).unwrap().unwrap().size;
        let mut manifest = rest[..size as usize].to_vec();
        let (listed, noted) = read_manifest(&manifest).unwrap();
        prop_assert_eq!(Vec::from_iter(listed.iter().map(|it| (unescape(&it.path), it.offset))), paths);
        prop_assert_eq!((Vec::from_iter(listed.into_iter().map(|it| it.record)), noted), (records.clone(), notes));
        *at.get_mut(&mut manifest) = byte;
        for damaged in [&manifest, &manifest[..at.index(manifest.len())]] {
            prop_assert!(read_manifest(damaged).ok().is_none_or(|it| it.0.len() <= records.len()));
        }
    }

    /// No checksum covers these, so any bytes there reach the parser.
    #[test]
    fn the_keywords_of_a_header_may_be_anything(
        key in "path|linkpath|size|mtime|",
        value in "[+-]?[0-9]{0,30}(\\.[0-9é]{0,12})?",
        slip in -2..3_isize,
    ) {
        let line = format!(" {key}={value}\n");
        let line = format!("{:03}{line}", (line.len() + 3).saturating_add_signed(slip));
        let rest = 300 - line.len();
        let extension = format!("{line}{rest} x={}\n", "x".repeat(rest - 7));
        let path = vec![b'a'; 300 - "300 path=\n".len()];
        let mut bytes = Header { path, kind: Kind::File, size: 1, mode: 0, mtime: Time::UNIX_EPOCH, target: vec![] }.encode();
        bytes[RECORD_BYTES..][..300].copy_from_slice(extension.as_bytes());
        match Header::read(&mut &bytes[..]) {
            Ok(header) => prop_assert!(slip == 0 && (key != "path" || header.unwrap().path == value.as_bytes())),
            Err(_) => prop_assert!(slip != 0 || key == "size" || key == "mtime"),
        }
    }
}
