//! A volume through crashes, missing disks and awkward names.

use std::fs;
use std::path::Path;

use tapestead_common::limits::RESUME_BYTES;
use tapestead_common::stream::{Receiver, Sender};
use tapestead_common::ticket::Expected;
use tapestead_common::tree::{Children, Question, View};
use tapestead_common::{Digest, Entry, Generation, Kind, Stat, SystemEntropy, Time};
use tempfile::{TempDir, tempdir};

use super::*;
use crate::posix::crashing::CrashingFiles;
use crate::posix::{HostFiles, Posix};

const ARCHIVE: Uid = Uid([7; 16]);

/// A copy's id, which is its generation too, its name and its bytes.
type Sample<'a> = (i64, &'a str, &'a [u8]);

fn expected(&(copy, name, bytes): &Sample) -> Expected {
    let stat = Stat {
        kind: Kind::File,
        size: bytes.len() as u64,
        mtime: Time::UNIX_EPOCH,
        mode: 0o4400,
        hard_link: None,
    };
    let (copy, generation, name) = (CopyId(copy), Generation(copy), name.parse().unwrap());
    Expected {
        entry: Entry { copy, name, generation, origin: ARCHIVE, stat, datasets: vec![] },
        sha256: None,
    }
}

fn stream(volume: &Volume, files: &[Sample]) -> Vec<u8> {
    let mut sender = Sender::new(Vec::new());
    for file in files {
        let tail = volume.resume_point(&expected(file));
        sender.begin(tail.copy, tail.offset).unwrap();
        sender.data(&file.2[tail.offset as usize..]).unwrap();
        sender.end(Digest::of(file.2)).unwrap();
    }
    sender.into_inner()
}

fn deliver(volume: &Volume, files: &[Sample], stream: &[u8]) -> Outcome {
    let Ok(mut intake) = volume.intake(files.iter().map(expected).collect()) else {
        return Outcome::default();
    };
    drop(intake.receive(&mut Receiver::new(stream), Some, &|_| ()));
    intake.finish(None)
}

/// Returns the copies that were acknowledged.
fn store(volume: &Volume, files: &[Sample]) -> BTreeSet<i64> {
    deliver(volume, files, &stream(volume, files))
        .stored
        .iter()
        .map(|stored| stored.copy.0)
        .collect()
}

fn contents(volume: &Volume, copy: i64) -> Vec<u8> {
    let mut bytes = Vec::new();
    volume.read(&volume.held(CopyId(copy)).unwrap(), 0).unwrap().read_to_end(&mut bytes).unwrap();
    bytes
}

fn open(driver: Posix, inventory: &Arc<Inventory>) -> Result<Volume> {
    Volume::open(
        "disk".parse().unwrap(),
        ARCHIVE,
        Box::new(driver),
        inventory.clone(),
        &SystemEntropy,
    )
}

fn new_inventory() -> Arc<Inventory> {
    Arc::new(Inventory::open(Path::new(":memory:"), ARCHIVE).unwrap())
}

fn host(folder: &Path) -> Posix {
    Posix::new(folder.to_owned(), Arc::new(HostFiles))
}

fn on_disk() -> (TempDir, Volume) {
    let folder = tempdir().unwrap();
    let volume = open(host(folder.path()), &new_inventory()).unwrap();
    (folder, volume)
}

#[test]
fn whenever_the_power_fails_what_was_acknowledged_is_whole_and_a_retry_succeeds() {
    let old: Sample = (1, "lab:a/b", &[1; 100]);
    let new: [Sample; 3] =
        [(2, "lab:a/b", &[2; 200]), (3, "lab:c/d/e", &[3; 300]), (4, "lab:../x", b"4")];
    for power in [None, Some(false), Some(true)] {
        for changes in 0.. {
            let (files, inventory) = (CrashingFiles::default(), new_inventory());
            let reopen = || {
                open(Posix::new(CrashingFiles::ROOT.into(), Arc::new(files.clone())), &inventory)
                    .unwrap()
            };
            let volume = reopen();
            store(&volume, &[old]);
            files.fail_after(changes);
            let acknowledged = store(&volume, &new);
            let cut_short = files.recover();
            power.into_iter().for_each(|keep_names| files.lose_power(keep_names));

            let volume = reopen();
            for (copy, _, bytes) in
                new.iter().filter(|file| acknowledged.contains(&file.0)).chain([&old])
            {
                assert_eq!(contents(&volume, *copy), *bytes, "{power:?} after {changes}");
            }
            assert!(
                files.contents("/lab/a/b").is_none_or(|bytes| bytes == old.2 || bytes == new[0].2)
            );
            assert!(files.contents("/lab/c/d/e").is_none_or(|bytes| bytes == new[1].2));

            assert_eq!(store(&volume, &new), [2, 3, 4].into(), "{power:?} after {changes}");
            files.lose_power(false);
            assert_eq!(files.contents("/lab/a/b").unwrap(), new[0].2, "{power:?} after {changes}");
            let manifest = files.contents("/.tapestead/manifest.jsonl").unwrap();
            let lines = manifest
                .split(|&byte| byte == b'\n')
                .filter_map(|it| serde_json::from_slice(it).ok());
            let listed: BTreeSet<_> =
                lines.map(|record: tapestead_common::Record| record.entry.copy.0).collect();
            assert_eq!(listed, [1, 2, 3, 4].into());
            if !cut_short {
                assert_eq!(acknowledged.len(), 3);
                break;
            }
        }
    }
}

#[test]
fn a_move_aside_that_broke_off_survives_the_next_change_and_a_power_cut() {
    let (old, new): (Sample, Sample) = ((1, "lab:a/b", b"old"), (3, "lab:a/b", b"new"));
    let next_changes: [fn(&Volume); 3] = [
        |volume| assert_eq!(store(volume, &[(4, "lab:a/d", b"d")]), [4].into()),
        |volume| volume.delete(&[CopyId(2)]).unwrap(),
        |volume| volume.delete(&[CopyId(1)]).unwrap(),
    ];
    for (next, changes) in (0..next_changes.len()).flat_map(|it| (0..30).map(move |n| (it, n))) {
        let files = CrashingFiles::default();
        let driver = Posix::new(CrashingFiles::ROOT.into(), Arc::new(files.clone()));
        let volume = open(driver, &new_inventory()).unwrap();
        store(&volume, &[old, (2, "lab:a/c", b"c")]);
        files.fail_after(changes);
        store(&volume, &[new]);
        files.recover();
        next_changes[next](&volume);
        files.lose_power(false);
        match next {
            2 => assert_ne!(files.contents("/lab/a/b").as_deref(), Some(old.2), "after {changes}"),
            _ => assert_eq!(contents(&volume, 1), old.2, "change {next} after {changes}"),
        }
    }
}

#[test]
fn a_deletion_that_broke_off_and_was_repeated_is_not_undone_by_a_power_cut() {
    for changes in 0..10 {
        let files = CrashingFiles::default();
        let driver = Posix::new(CrashingFiles::ROOT.into(), Arc::new(files.clone()));
        let volume = open(driver, &new_inventory()).unwrap();
        store(&volume, &[(1, "lab:a/b", b"b"), (2, "lab:a/c", b"c")]);
        files.fail_after(changes);
        drop(volume.delete(&[CopyId(1)]));
        files.recover();
        volume.delete(&[CopyId(1)]).unwrap();
        files.lose_power(false);
        assert_eq!(files.contents("/lab/a/b"), None, "after {changes}");
    }
}

#[test]
fn a_name_that_cannot_be_a_path_is_kept_by_id_and_nothing_foreign_is_replaced() {
    let (folder, volume) = on_disk();
    fs::create_dir(folder.path().join("lab")).unwrap();
    fs::write(folder.path().join("lab/theirs"), "theirs").unwrap();
    let long = format!("lab:{}", "x".repeat(300));
    let names = [
        "lab:a",
        "lab:a/b",
        "lab:d/e",
        "lab:d",
        "lab:../../out",
        "lab:/etc/x",
        "lab:theirs",
        &long,
    ];
    for (copy, name) in (1..).zip(names) {
        assert_eq!(store(&volume, &[(copy, name, name.as_bytes())]).len(), 1, "{name}");
    }
    for (copy, name) in (1..).zip(names) {
        assert_eq!(contents(&volume, copy), name.as_bytes());
    }
    assert_eq!(fs::read(folder.path().join("lab/d/e")).unwrap(), b"lab:d/e");
    assert_eq!(fs::read_dir(folder.path().join(".tapestead/copies/0")).unwrap().count(), 6);

    volume.delete(&(1..=8).map(CopyId).collect::<Vec<_>>()).unwrap();
    let left: Vec<_> = fs::read_dir(folder.path().join("lab"))
        .unwrap()
        .map(|it| fs::read(it.unwrap().path()).unwrap())
        .collect();
    assert_eq!(left, [b"theirs"]);
}

#[test]
fn a_late_delete_or_transfer_never_hits_a_successor() {
    let (folder, volume) = on_disk();
    for file in [(2, "lab:a", &b"second"[..]), (3, "lab:a", b"third"), (1, "lab:a", b"first")] {
        store(&volume, &[file]);
    }
    assert_eq!([1, 2].map(|copy| contents(&volume, copy)), [&b"first"[..], b"second"]);
    for _ in 0..2 {
        volume.delete(&[CopyId(1), CopyId(2), CopyId(4)]).unwrap();
    }
    assert_eq!(store(&volume, &[(4, "lab:a", b"cancelled")]), [].into());
    assert_eq!(fs::read(folder.path().join("lab/a")).unwrap(), b"third");
}

#[test]
fn a_volume_without_its_marker_is_unknown_and_is_not_written() {
    let (folder, inventory) = (tempdir().unwrap(), new_inventory());
    let (root, away) = (folder.path().join("root"), folder.path().join("away"));
    fs::create_dir(&root).unwrap();
    store(&open(host(&root), &inventory).unwrap(), &[(1, "lab:a", b"a")]);
    fs::rename(&root, &away).unwrap();
    fs::create_dir(&root).unwrap();

    let volume = open(host(&root), &inventory).unwrap();
    assert!(volume.status().fault.unwrap().contains("has no marker file"));
    assert!(volume.verify(CopyId(1)).is_err() && volume.delete(&[CopyId(1)]).is_err());
    assert_eq!(store(&volume, &[(2, "lab:b", b"b")]), [].into());
    assert_eq!(fs::read_dir(&root).unwrap().count(), 0);

    fs::rename(&away, &root).unwrap();
    assert!(volume.verify(CopyId(1)).unwrap());
}

#[test]
fn a_lost_inventory_comes_back_from_the_manifest_and_rot_is_not_trusted() {
    let (folder, volume) = on_disk();
    for file in
        [(1, "lab:a", &b"old"[..]), (2, "lab:a", b"new"), (3, "lab:b", b"b"), (4, "lab:c", b"c")]
    {
        store(&volume, &[file]);
    }
    volume.delete(&[CopyId(3)]).unwrap();
    fs::write(folder.path().join("lab/c"), "C").unwrap();
    let manifest = folder.path().join(".tapestead/manifest.jsonl");
    let hostile = r#"{"event":"moved","copy":2,"path":"../out"}"#;
    fs::write(&manifest, fs::read_to_string(&manifest).unwrap() + hostile + "\n{\"event\":\"sto")
        .unwrap();

    let rebuilt = open(host(folder.path()), &new_inventory()).unwrap();
    assert_eq!((rebuilt.id, root(&rebuilt)), (volume.id, root(&volume)));
    assert_eq!([1, 2].map(|copy| contents(&rebuilt, copy)), [b"old", b"new"]);
    assert!(rebuilt.held(CopyId(3)).is_err() && !rebuilt.verify(CopyId(4)).unwrap());
    assert_ne!(root(&rebuilt), root(&volume));
}

fn root(volume: &Volume) -> Vec<Children> {
    let question = Question { level: 3, nodes: vec![0], view: View::default() };
    volume.shelf(|mut shelf| question.answer(&mut shelf)).unwrap()
}

#[test]
fn a_deletion_spares_what_has_taken_the_place_of_its_file() {
    let (folder, volume) = on_disk();
    store(&volume, &[(1, "lab:replaced", b"ours"), (2, "lab:touched", b"ours")]);
    fs::write(folder.path().join("lab/replaced"), "them").unwrap();
    fs::write(folder.path().join("lab/touched"), "ours").unwrap();
    volume.delete(&[CopyId(1), CopyId(2)]).unwrap();
    assert_eq!(fs::read(folder.path().join("lab/replaced")).unwrap(), b"them");
    assert!(!folder.path().join("lab/touched").exists());
    assert_eq!(root(&volume), [Children::default()]);
}

#[test]
fn a_newer_volume_or_inventory_is_refused() {
    let (folder, volume) = on_disk();
    fs::write(folder.path().join(".tapestead/volume.json"), r#"{"format": 2}"#).unwrap();
    assert!(volume.status().fault.unwrap().contains("has format 2"));
    let path = folder.path().join("inventory");
    rusqlite::Connection::open(&path).unwrap().execute_batch("PRAGMA user_version = 99").unwrap();
    assert!(matches!(Inventory::open(&path, ARCHIVE), Err(InventoryError::Newer(99))));
}

#[test]
fn a_changed_or_missing_file_is_found_by_reading_it() {
    let (folder, volume) = on_disk();
    store(&volume, &[(1, "lab:a", b"a"), (2, "lab:b", b"b"), (3, "lab:c", b"c")]);
    fs::write(folder.path().join("lab/a"), "A").unwrap();
    fs::remove_file(folder.path().join("lab/b")).unwrap();
    assert_eq!([1, 2, 3].map(|copy| volume.verify(CopyId(copy)).unwrap()), [false, false, true]);
}

#[test]
fn wrong_bytes_leave_nothing_behind() {
    let (folder, volume) = on_disk();
    let files: [Sample; 2] = [(1, "lab:a", b"right"), (2, "lab:b", b"other")];
    let mut bytes = stream(&volume, &files);
    let at = bytes.windows(5).position(|window| window == b"right").unwrap();
    bytes[at] = b'l';
    let outcome = deliver(&volume, &files, &bytes);
    assert_eq!((outcome.failed[0].copy, outcome.stored[0].copy), (CopyId(1), CopyId(2)));
    assert!(!folder.path().join("lab/a").exists());
    assert_eq!(fs::read_dir(folder.path().join(".tapestead/incoming")).unwrap().count(), 0);
}

#[test]
fn a_large_transfer_resumes_and_what_was_kept_is_checked_too() {
    let bytes: Vec<u8> = (0..RESUME_BYTES + 5).map(|at| (at % 251) as u8).collect();
    let files = [(1, "lab:large", &bytes[..])];
    for damaged in [false, true] {
        let (folder, volume) = on_disk();
        let whole = stream(&volume, &files);
        assert_eq!(
            deliver(&volume, &files, &whole[..whole.len() * 3 / 4]).failed[0].fault,
            Fault::Unreachable
        );
        assert!(!folder.path().join("lab/large").exists());
        assert!(stream(&volume, &files).len() < whole.len() / 3);
        if damaged {
            fs::write(folder.path().join(".tapestead/incoming/1"), vec![0; 1 << 20]).unwrap();
            assert_eq!(store(&volume, &files), [].into());
        }
        assert_eq!(store(&volume, &files), [1].into());
        assert!(contents(&volume, 1) == bytes);
    }
}
