//! Names, uploads and listings.

use std::time::Duration;

use tapestead_common::wire::*;
use tapestead_common::{Chain, Generation, Time};

use super::rig::*;

fn info(rig: &Rig, name: &str) -> FileInfo {
    rig.catalogue.name(&parse(name), None).unwrap().into_file().unwrap()
}

#[test]
fn a_file_exists_only_once_its_agent_has_reported_it() {
    let (rig, ..) = Rig::with_disks();
    let request = into_set(vec![file("lab:set/it's \"100%\"\n$1", 5)]);
    let report = rig.announce(&request);
    assert!(
        refusal(rig.catalogue.name(&request.files[0].name, None)).starts_with("there is no file")
    );
    assert_eq!(rig.copies("lab:set"), [""; 0]);

    for _ in 0..2 {
        assert_eq!(rig.catalogue.report(&report).unwrap().refused, []);
    }
    let stored = info(&rig, request.files[0].name.as_str());
    assert_eq!((&stored.stat, stored.sha256), (&request.files[0].stat, digest(5)));
    assert_eq!(rig.copies("lab:set"), ["disk1 good"]);
    assert_eq!(rig.catalogue.announce(&request).unwrap().verdicts, [UploadVerdict::Stored]);
}

#[test]
fn a_broken_upload_resumes_under_its_id_and_a_changed_one_supersedes_it() {
    let (rig, disk1, _) = Rig::with_disks();
    let first = rig.announce(&into_set(vec![file("lab:set/a", 5)]));
    assert_eq!(rig.announce(&into_set(vec![file("lab:set/a", 5)])).stored, first.stored);

    rig.put(&into_set(vec![file("lab:set/a", 6)]));
    assert_eq!(rig.catalogue.report(&first).unwrap().refused, [first.stored[0].copy]);
    assert_eq!(info(&rig, "lab:set/a").stat.size, 6);
    assert_eq!(rig.claim(&disk1).unwrap().deletes, [first.stored[0].copy]);
}

#[test]
fn an_upload_that_fails_or_is_left_for_a_week_is_cleaned_up() {
    let (rig, disk1, _) = Rig::with_disks();
    let copies: Vec<_> =
        rig.announce(&numbered(0..2)).stored.iter().map(|stored| stored.copy).collect();
    let failure = |copy, fault| Failure { copy, fault, reason: "no".into() };
    let failed = vec![failure(copies[0], Fault::Failed), failure(copies[1], Fault::Unreachable)];
    rig.catalogue.report(&Report { failed, ..Report::new(disk1.volume(), None) }).unwrap();
    rig.catalogue.expire_uploads().unwrap();
    assert_eq!(rig.claim(&disk1).unwrap().deletes, [copies[0]]);

    rig.clock.advance(Duration::from_secs(8 * 86_400));
    rig.catalogue.expire_uploads().unwrap();
    rig.work(&rig.agent(1));
    assert_eq!(
        rig.catalogue.read(|tx| Ok(tx.one::<u64>("SELECT COUNT(*) FROM versions", ())?)).unwrap(),
        0
    );
}

#[test]
fn order_comes_from_generations_even_when_the_clock_goes_back() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&into_set(vec![file("lab:set/a", 5)]));
    let old = info(&rig, "lab:set/a");
    let other = into_set(vec![file("lab:set/a", 7)]);
    assert!(matches!(
        rig.catalogue.announce(&other).unwrap().verdicts[0],
        UploadVerdict::Refused { .. }
    ));

    rig.clock.set(Time::UNIX_EPOCH);
    rig.put(&UploadRequest { replace: true, ..other });
    let new = info(&rig, "lab:set/a");
    assert_eq!(
        (old.generation, new.generation, new.sha256),
        (Generation(1), Generation(2), digest(7))
    );
}

#[test]
fn ids_of_a_later_epoch_outrank_all_before() {
    let (rig, ..) = Rig::with_disks();
    let before = rig.announce(&numbered(0..1)).stored[0].copy;
    rig.catalogue.write(|tx| Ok(tx.execute("UPDATE catalogue SET epoch = 1", ())?)).unwrap();
    let plan = open(&rig.location, rig.clock.clone()).unwrap().announce(&numbered(1..2)).unwrap();
    assert!(
        matches!(plan.verdicts[0], UploadVerdict::Send { copy } if copy.0 > before.0 + (1 << 40))
    );
}

#[test]
fn listings_are_paged_in_the_order_of_bytes() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..1000));
    rig.put(&into_set(
        ["lab:set/é", "lab:set/a", "lab:set/B", "lab2:x"].map(|name| file(name, 1)).into(),
    ));
    let names = |page: &Page<NameInfo>| -> Vec<String> {
        page.items.iter().map(|item| item.name().to_string()).collect()
    };
    let first = rig.catalogue.list(&parse("lab:"), &Default::default(), "").unwrap();
    let second = rig
        .catalogue
        .list(&parse("lab:"), &Default::default(), first.next.as_ref().unwrap())
        .unwrap();
    assert_eq!((first.items.len(), &names(&first)[0][..]), (1000, "lab:set"));
    assert_eq!(names(&second), ["lab:set/00999", "lab:set/B", "lab:set/a", "lab:set/é"]);
    assert_eq!(second.next, None);
    assert_eq!(
        names(&rig.catalogue.list(&parse("lab:set"), &Default::default(), "lab:set/B").unwrap()),
        ["lab:set/a", "lab:set/é"]
    );
    assert_eq!(
        refusal(rig.catalogue.list(&parse("nope:"), &Default::default(), "")),
        "there is no scope nope; see `tapestead scope ls`"
    );
}

#[test]
fn folders_come_back_deepest_first() {
    let (rig, ..) = Rig::with_disks();
    let folder = |path: &str| Folder {
        path: path.into(),
        mtime: Time::from_unix(-5, 7).unwrap(),
        mode: 0o500,
    };
    rig.put(&UploadRequest { folders: ["a", "", "a/b"].map(folder).into(), ..into_set(vec![]) });
    assert_eq!(
        rig.catalogue.folders(&parse("lab:set"), None).unwrap().items,
        ["a/b", "a", ""].map(folder)
    );
    let outside = UploadRequest { folders: vec![folder("../x")], ..into_set(vec![]) };
    assert!(refusal(rig.catalogue.announce(&outside)).contains("within the dataset"));
}

#[test]
fn a_request_that_makes_no_sense_changes_nothing() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&UploadRequest { files: vec![file("lab:set", 1)], ..Default::default() });
    let refused = |request| refusal(rig.catalogue.announce(&request));
    assert!(refused(numbered(0..1)).contains("is a file"));
    assert!(refused(numbered(0..1001)).contains("may name 1000 files"));
    assert!(refused(into_set(vec![file("lab:a", 1), file("lab:a", 2)])).contains("twice"));
    let nowhere = UploadRequest { site: Some(parse("moon")), dataset: None, ..numbered(0..1) };
    assert!(refused(nowhere).starts_with("there is no site moon"));
    assert_eq!(rig.catalogue.list(&parse("lab:"), &Default::default(), "").unwrap().items.len(), 1);
}

#[test]
fn a_newer_schema_is_refused() {
    let rig = Rig::new();
    assert_eq!(
        open(&rig.location, rig.clock.clone()).unwrap().archive().id,
        rig.catalogue.archive().id
    );
    rig.catalogue.write(|tx| Ok(tx.execute("INSERT INTO migrations VALUES (9999)", ())?)).unwrap();
    let error = open(&rig.location, rig.clock.clone()).err().unwrap();
    assert!(Chain(&error).to_string().contains("it has schema 9999"));
}

#[test]
fn an_upload_is_never_acknowledged_without_joining_its_dataset() {
    let (rig, ..) = Rig::with_disks();
    let first = rig.announce(&numbered(0..1));
    rig.announce(&UploadRequest { dataset: None, ..numbered(0..1) });
    assert_eq!(rig.catalogue.report(&first).unwrap().refused.len(), 1);
}
