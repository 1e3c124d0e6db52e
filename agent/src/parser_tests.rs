//! Nothing in a request or on a volume makes a parser panic, and what the agent writes reads back.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use tapestead_common::http::byte_range;
use tapestead_common::*;

use crate::driver::{Event, Object};
use crate::inventory::Inventory;
use crate::posix::{HostFiles, Posix};
use crate::volume::{Volume, VolumeError};

fn line() -> impl Strategy<Value = String> {
    (0..3, any::<i64>(), "[a/\"\\\\\né\u{efe9}]{1,6}", any::<u64>()).prop_map(
        |(kind, copy, name, size)| {
            let (copy, name) = (CopyId(copy), format!("lab:{name}").parse::<Name>().unwrap());
            let object = Object { copy, path: name.to_path() };
            let stat = Stat {
                kind: Kind::File,
                size,
                mtime: Time::from_millis(copy.0 >> 24),
                mode: 0o4750,
                hard_link: None,
            };
            let entry = Entry {
                copy,
                name,
                generation: Generation(1),
                origin: Uid([1; 16]),
                stat,
                datasets: vec![],
            };
            let record = Record { entry, sha256: Digest::of(b"") };
            let event = match kind {
                0 => Event::stored(&object, &record),
                1 => Event::moved_aside(copy),
                _ => Event::Deleted { copy },
            };
            serde_json::to_string(&event).unwrap() + "\n"
        },
    )
}

#[test]
fn a_damaged_line_of_a_manifest_hides_no_other() {
    let (folder, archive) = (tempfile::tempdir().unwrap(), Uid([7; 16]));
    let inventory = Arc::new(Inventory::open(":memory:".as_ref(), archive).unwrap());
    let driver = Box::new(Posix::new(folder.path().into(), Arc::new(HostFiles)));
    let volume =
        Volume::open("disk1".parse().unwrap(), archive, driver, inventory, &SystemEntropy).unwrap();
    proptest!(crate::seeded(), |(lines in vec(line(), 1..4), torn in line(), at: Index, noise in vec(any::<u8>(), 0..4))| {
        let torn = [&torn.as_bytes()[..at.index(torn.len() - 2)], &noise, b"\n"].concat();
        let (before, after) = lines.split_at(at.index(lines.len() + 1));
        let bytes = [before.concat().as_bytes(), &torn, after.concat().as_bytes()].concat();
        std::fs::write(folder.path().join(".tapestead/manifest.jsonl"), bytes).unwrap();
        let mut read = Vec::new();
        volume.read_manifest(|events| {
            read.extend(events.iter().map(|it| serde_json::to_string(it).unwrap() + "\n"));
            Ok::<_, VolumeError>(())
        }).unwrap();
        prop_assert_eq!(read, lines);
    });
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_range_stays_within_its_file(header in "(bytes=)?[ +é]?[0-9]{0,21}-[0-9]{0,21}[,-]?", size in any::<u64>(), shift in 0..64) {
        prop_assert!(byte_range(&header, size >> shift).is_none_or(|it| it.end <= size >> shift));
    }

    #[test]
    fn a_range_is_the_bytes_that_were_asked_for(first in 0..12_u64, more in 0..12_u64, size in 0..12_u64) {
        let bytes = |header: String| Vec::from_iter(byte_range(&header, size).unwrap());
        let those = |wanted: &dyn Fn(u64) -> bool| Vec::from_iter((0..size).filter(|&it| wanted(it)));
        prop_assert_eq!(bytes(format!("bytes={first}-{}", first + more)), those(&|it| it >= first && it <= first + more));
        prop_assert_eq!(bytes(format!("bytes={first}-")), those(&|it| it >= first));
        prop_assert_eq!(bytes(format!("bytes=-{more}")), those(&|it| it + more >= size));
    }

    #[test]
    fn one_place_stands_for_each_id(copy: i64, rest in "[01]{0,2}/[+-]?[01é]{0,6}") {
        prop_assert_eq!(Object::kept_at(&Object::by_id(CopyId(copy)).place()), Some(CopyId(copy)));
        let place = format!(".tapestead/copies/{rest}").into_bytes();
        prop_assert!(Object::kept_at(&place).is_none_or(|copy| Object::by_id(copy).place() == place));
    }
}
