//! What every driver must do. It runs on a folder, and on the S3 server that the environment names.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use tapestead_common::{CopyId, Digest, Entry, Generation, Kind, Record, Stat, Time, Uid, escape};

use crate::driver::{Driver, Event, Listed, Object};
use crate::posix::{HostFiles, Posix};
use crate::s3::server_tests;

/// Writes files as another program would.
type Plant<'a> = &'a dyn Fn(&[&[u8]], &[u8]);

const MARKER: &[u8] = b"{}\n";

pub(crate) fn sample(copy: i64, path: &[u8], bytes: &[u8]) -> (Object, Record) {
    let (size, mtime) = (bytes.len() as u64, Time::from_millis(1_000_000));
    let entry = Entry {
        copy: CopyId(copy),
        name: "lab:sample".parse().unwrap(),
        generation: Generation(copy),
        origin: Uid([7; 16]),
        stat: Stat { kind: Kind::File, size, mtime, mode: 0o644, hard_link: None },
        datasets: vec![],
    };
    (
        Object { copy: entry.copy, path: Some(path.to_vec()) },
        Record { entry, sha256: Digest::of(bytes) },
    )
}

pub(crate) fn stage(
    driver: &dyn Driver,
    record: &Record,
    offset: usize,
    bytes: &[u8],
) -> io::Result<()> {
    let (mut changes, Entry { copy, stat, .. }) = (driver.begin()?, &record.entry);
    let mut sink = changes.stage(*copy, offset as u64, stat)?;
    sink.write_all(&bytes[offset..])?;
    sink.close(stat.mtime)?;
    changes.sync_staged(&[*copy])
}

pub(crate) fn store(driver: &dyn Driver, copy: i64, path: &[u8], bytes: &[u8]) -> Object {
    let file = sample(copy, path, bytes);
    stage(driver, &file.1, 0, bytes).unwrap();
    driver.begin().unwrap().land(&[file]).unwrap().remove(0)
}

pub(crate) fn all(reader: io::Result<Box<dyn Read + Send + '_>>) -> Vec<u8> {
    let mut bytes = Vec::new();
    reader.unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

/// No two parts of it are alike.
pub(crate) fn large(mebibytes: usize) -> Vec<u8> {
    (0..251).collect::<Vec<u8>>().repeat((mebibytes << 20) / 251 + 1)
}

pub(crate) fn listing(driver: &dyn Driver, prefix: &[u8], after: &[u8]) -> Vec<Listed> {
    let mut found = Vec::new();
    let mut keep = |file| {
        found.push(file);
        Ok(())
    };
    driver.list(prefix, after, &mut keep).unwrap();
    found
}

pub(crate) fn places(driver: &dyn Driver, prefix: &[u8], after: &[u8]) -> Vec<String> {
    listing(driver, prefix, after).iter().map(|file| escape(&file.place)).collect()
}

/// What the manifest says that the volume holds.
pub(crate) fn replay(driver: &dyn Driver) -> Vec<(i64, String)> {
    let mut held = BTreeMap::new();
    for line in String::from_utf8(all(driver.manifest())).unwrap().lines() {
        match serde_json::from_str(line).unwrap() {
            Event::Stored { path, record } => held.insert(record.entry.copy.0, path),
            Event::Moved { copy, path } => held.insert(copy.0, path),
            Event::Note(note) => panic!("no note was written, but there is {note:?}"),
            Event::Deleted { copy } => held.remove(&copy.0),
        };
    }
    held.into_iter().collect()
}

fn a_new_volume_is_empty_and_keeps_its_first_marker(driver: &dyn Driver, _: Plant) {
    assert!(driver.format(b"another").is_err());
    assert_eq!(driver.marker().unwrap().unwrap(), MARKER);
    assert!(!driver.has_history().unwrap() && all(driver.manifest()).is_empty());
    assert!(driver.free_bytes().unwrap() > 0 && places(driver, b"", b"").is_empty());
    let object = sample(1, b"lab/a", b"").0;
    for read in [driver.read(&object, 0), driver.read_staged(object.copy), driver.read_place(b"a")]
    {
        assert_eq!(read.err().unwrap().kind(), ErrorKind::NotFound);
    }
    assert_eq!(driver.stat(b"lab/a").unwrap(), None);
}

fn a_copy_is_read_from_any_offset(driver: &dyn Driver, _: Plant) {
    for (copy, path, bytes) in
        [(1, b"lab/a", &b"bytes"[..]), (2, b"lab/b", b""), (3, b"lab/c", b"c")]
    {
        let object = store(driver, copy, path, bytes);
        for offset in 0..=bytes.len() {
            assert_eq!(all(driver.read(&object, offset as u64)), bytes[offset..]);
        }
        let found = driver.stat(path).unwrap().unwrap();
        assert_eq!((found.size, &*all(driver.read_place(path))), (bytes.len() as u64, bytes));
        assert_eq!(found.mtime == Time::from_millis(1_000_000), driver.keeps_mtime());
        assert_eq!(listing(driver, path, b""), [found]);
    }
    assert!(driver.has_history().unwrap());
}

fn what_is_staged_is_hidden_and_can_be_resumed_or_discarded(driver: &dyn Driver, _: Plant) {
    let (object, record) = sample(1, b"lab/a", b"abcdef");
    stage(driver, &record, 0, b"abcXX").unwrap();
    assert_eq!(driver.staged_bytes(object.copy), 5);
    stage(driver, &record, 3, b"___def").unwrap();
    assert_eq!(all(driver.read_staged(object.copy)), b"abcdef");
    assert!(places(driver, b"", b"").is_empty() && driver.read(&object, 0).is_err());
    driver.discard_staged(object.copy);
    assert_eq!(driver.staged_bytes(object.copy), 0);
    assert_eq!(driver.begin().unwrap().land(&[(object, record)]).unwrap(), []);
}

fn a_file_of_several_parts_is_resumed_landed_and_moved(driver: &dyn Driver, _: Plant) {
    let bytes = large(17);
    let file = [sample(1, b"lab/large", &bytes)];
    stage(driver, &file[0].1, 0, &bytes[..10 << 20]).unwrap();
    stage(driver, &file[0].1, 9 << 20, &bytes).unwrap();
    let landed = driver.begin().unwrap().land(&file).unwrap();
    assert!(all(driver.read_place(b"lab/large")) == bytes);
    driver.begin().unwrap().move_aside(&landed).unwrap();
    assert!(all(driver.read(&landed[0], 5)) == bytes[5..]);
    assert_eq!(places(driver, b"", b""), [".tapestead/copies/0/1"]);
}

fn each_change_can_be_repeated_and_spares_a_successor(driver: &dyn Driver, _: Plant) {
    let mut changes = driver.begin().unwrap();
    // With the same bytes, so that those cannot tell the two apart.
    let [old, new] = [1, 2].map(|copy| [sample(copy, b"lab/a", b"same")]);
    let [at_old, at_new] = [&old, &new].map(|file| [file[0].0.clone()]);
    stage(driver, &old[0].1, 0, b"same").unwrap();
    stage(driver, &new[0].1, 0, b"same").unwrap();
    for _ in 0..2 {
        assert_eq!(changes.land(&old).unwrap(), at_old);
    }
    for _ in 0..2 {
        changes.move_aside(&at_old).unwrap();
        assert_eq!(changes.land(&new).unwrap(), at_new);
    }
    assert_eq!(places(driver, b"", b""), [".tapestead/copies/0/1", "lab/a"]);
    assert_eq!(replay(driver), [(1, ".tapestead/copies/0/1".into()), (2, "lab/a".into())]);
    changes.delete(&at_old).unwrap();
    assert_eq!(places(driver, b"", b""), ["lab/a"]);
    for _ in 0..2 {
        changes.delete(&at_new).unwrap();
    }
    assert!(places(driver, b"", b"").is_empty() && replay(driver).is_empty());
}

fn a_copy_that_has_gone_aside_is_not_taken_for_its_successor(driver: &dyn Driver, _: Plant) {
    let old = [store(driver, 1, b"lab/a", b"the older")];
    driver.begin().unwrap().move_aside(&old).unwrap();
    let new = store(driver, 2, b"lab/a", b"new");
    assert_eq!([all(driver.read(&old[0], 4)), all(driver.read(&new, 0))], [&b"older"[..], b"new"]);
}

fn nothing_foreign_is_replaced_or_adopted(driver: &dyn Driver, plant: Plant) {
    plant(&[b"lab/theirs"], b"same");
    for (copy, bytes) in [(1, b"same"), (2, b"ours")] {
        let object = store(driver, copy, b"lab/theirs", bytes);
        assert_eq!((&object.path, &*all(driver.read(&object, 0))), (&None, &bytes[..]));
        let again = driver.begin().unwrap().land(&[sample(copy, b"lab/theirs", bytes)]).unwrap();
        assert_eq!(again, [object]);
        driver.begin().unwrap().delete(&again).unwrap();
    }
    assert_eq!(places(driver, b"", b""), ["lab/theirs"]);
    assert_eq!(all(driver.read_place(b"lab/theirs")), b"same");
}

fn files_are_relocated_but_never_onto_others(driver: &dyn Driver, plant: Plant) {
    plant(&[b"in/a +%", b"in/b"], b"same");
    let relocate = |from: &str, to: &str| driver.begin()?.relocate(&[(from.into(), to.into())]);
    for _ in 0..2 {
        relocate("in/a +%", "lab/x/a").unwrap();
    }
    assert_eq!(relocate("in/b", "lab/x/a").unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(places(driver, b"", b""), ["in/b", "lab/x/a"]);
    assert_eq!(all(driver.read_place(b"lab/x/a")), b"same");

    let (object, record) = sample(1, b"in/b", b"same");
    driver.begin().unwrap().note(&[Event::stored(&object, &record)]).unwrap();
    assert_eq!(replay(driver), [(1, "in/b".into())]);
    driver.begin().unwrap().delete(&[object]).unwrap();
    assert_eq!(places(driver, b"", b""), ["lab/x/a"]);
}

fn awkward_names_land_somewhere_and_are_listed_there(driver: &dyn Driver, _: Plant) {
    let plain = [
        "a b",
        "a+b",
        "a%20b",
        "a%b",
        "a?b=c&d#e",
        "<a>'\"",
        "é日本🙂",
        "a\\b",
        " a ",
        "~*:;",
        "f",
        "d/e",
    ];
    let long = vec!["x".repeat(250); 5].join("/");
    let others = [&b"\xff\xfe"[..], b"a\nb", b"a\x01b", long.as_bytes(), b"f/under", b"d"];
    let mut expected = Vec::new();
    for (copy, name) in (1..).zip(plain.iter().map(|it| it.as_bytes()).chain(others)) {
        let object = store(driver, copy, &[b"lab/", name].concat(), name);
        assert!(object.path.is_some() || others.contains(&name), "{}", escape(name));
        expected.push((object, name));
    }
    expected.sort_by_key(|(object, _)| object.place());
    for (object, name) in &expected {
        assert_eq!(all(driver.read(object, 0)), *name);
    }
    let objects: Vec<_> = expected.into_iter().map(|(object, _)| object).collect();
    let wanted: Vec<_> = objects.iter().map(|it| escape(&it.place())).collect();
    assert_eq!(places(driver, b"", b""), wanted);
    driver.begin().unwrap().delete(&objects).unwrap();
    assert_eq!(places(driver, b"", b""), [""; 0]);
}

fn copies_in_one_batch_do_not_take_each_others_places(driver: &dyn Driver, _: Plant) {
    let paths = [b"lab/a/b", &b"lab/a"[..], b"lab/c", b"lab/c"];
    let files: Vec<_> =
        (1..).zip(paths).map(|(copy, path)| sample(copy, path, &[copy as u8])).collect();
    for (object, record) in &files {
        stage(driver, record, 0, &[object.copy.0 as u8]).unwrap();
    }
    for _ in 0..2 {
        let landed = driver.begin().unwrap().land(&files).unwrap();
        let bytes: Vec<_> = landed.iter().flat_map(|it| all(driver.read(it, 0))).collect();
        assert_eq!(bytes, [1, 2, 3, 4]);
        assert_eq!(places(driver, b"lab/", b""), ["lab/a/b", "lab/c"]);
    }
}

fn a_listing_is_in_the_order_of_bytes_from_any_point(driver: &dyn Driver, plant: Plant) {
    let names = [".tapestead/copies/0/1", "B", "a b", "a+b", "a-b", "a/b", "a/c/d", "a0", "z", "é"];
    plant(&names.map(str::as_bytes), b"x");
    plant(&[b".tapestead/other"], b"x");
    for prefix in [&b""[..], b"a", b"a/", b"a/c/d", b"a+", b".tapestead/", b"none/", b"\xc3"] {
        for after in [&b""[..], b"a b", b"a/", b"a/b", b"a\x01", b"z\xff", b"\xff"] {
            let fits = |it: &&str| it.as_bytes().starts_with(prefix) && it.as_bytes() > after;
            let wanted: Vec<_> = names.into_iter().filter(fits).collect();
            assert_eq!(places(driver, prefix, after), wanted, "{prefix:?} after {after:?}");
        }
    }
    let stopped = driver.list(b"", b"", &mut |_| Err(ErrorKind::Interrupted.into()));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
}

fn a_listing_goes_on_past_a_thousand_files(driver: &dyn Driver, plant: Plant) {
    let names: Vec<_> = (0..1010).map(|it| format!("lab/{:02}/a +{it:04}", it / 100)).collect();
    plant(&names.iter().map(String::as_bytes).collect::<Vec<_>>(), b"x");
    assert_eq!(places(driver, b"", b""), names);
    assert_eq!(places(driver, b"lab/", names[4].as_bytes()), names[5..]);
}

fn the_manifest_keeps_the_order_of_many_batches(driver: &dyn Driver, _: Plant) {
    let mut lines = String::new();
    for copy in 1..=12 {
        driver.begin().unwrap().note(&[Event::Deleted { copy: CopyId(copy) }]).unwrap();
        lines += &format!("{{\"event\":\"deleted\",\"copy\":{copy}}}\n");
    }
    assert_eq!(all(driver.manifest()), lines.as_bytes());
}

fn run(case: fn(&dyn Driver, Plant), driver: &dyn Driver, plant: Plant) {
    assert_eq!(driver.marker().unwrap(), None);
    driver.format(MARKER).unwrap();
    case(driver, plant);
}

fn on_posix(case: fn(&dyn Driver, Plant)) {
    let folder = tempfile::tempdir().unwrap();
    run(case, &Posix::new(folder.path().into(), Arc::new(HostFiles)), &|places, bytes| {
        for path in places.iter().map(|place| folder.path().join(OsStr::from_bytes(place))) {
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
    });
}

fn on_s3(case: fn(&dyn Driver, Plant)) {
    let s3 = server_tests::volume();
    run(case, &s3, &|places, bytes| server_tests::plant(&s3, places, bytes));
    assert_eq!(server_tests::unfinished_uploads(&s3), 0);
}

macro_rules! suite {
    ($($case:ident),+ $(,)?) => {
        mod posix {$(
            #[test]
            fn $case() {
                super::on_posix(super::$case);
            }
        )+}

        mod s3 {$(
            #[test]
            #[ignore = "needs an S3 server"]
            fn $case() {
                super::on_s3(super::$case);
            }
        )+}
    };
}

suite![
    a_new_volume_is_empty_and_keeps_its_first_marker,
    a_copy_is_read_from_any_offset,
    what_is_staged_is_hidden_and_can_be_resumed_or_discarded,
    a_file_of_several_parts_is_resumed_landed_and_moved,
    each_change_can_be_repeated_and_spares_a_successor,
    a_copy_that_has_gone_aside_is_not_taken_for_its_successor,
    nothing_foreign_is_replaced_or_adopted,
    files_are_relocated_but_never_onto_others,
    awkward_names_land_somewhere_and_are_listed_there,
    copies_in_one_batch_do_not_take_each_others_places,
    a_listing_is_in_the_order_of_bytes_from_any_point,
    a_listing_goes_on_past_a_thousand_files,
    the_manifest_keeps_the_order_of_many_batches,
];
