//! The trash, older versions, expiry and purging.

use tapestead_common::wire::*;

use super::requests::*;
use super::rig::*;
use crate::catalogue::Listing;

pub(super) const DAY: u64 = 24 * 60 * 60;

pub(super) fn with_two_copies(files: u64) -> (Rig, Daemon, Daemon, tapestead_common::RuleId) {
    let (rig, disk1, disk2) = Rig::with_disks();
    (0..files).step_by(1000).for_each(|at| rig.put(&numbered(at..files.min(at + 1000))));
    let id = rig.add_rule(2, "*");
    rig.work(&disk2);
    (rig, disk1, disk2, id)
}

#[test]
fn a_file_keeps_its_locks_in_the_trash_comes_back_whole_and_goes_when_its_time_is_up() {
    let (rig, disk1, disk2, id) = with_two_copies(1);
    let before = rig.catalogue.name(&parse("lab:set/00000"), None).unwrap();
    rig.remove("lab:set/00000", false);
    assert!(refusal(rig.catalogue.name(before.name(), None)).contains("is in the trash"));
    assert_eq!((rig.current("lab:set").len(), rig.catalogue.status().unwrap().files), (0, 0));
    let later = rig.add_rule(1, "disk1");
    rig.pass(29 * DAY, &[&disk1, &disk2]);
    assert_eq!((rig.locks(id).len(), rig.locks(later).len(), rig.stock()), (2, 0, vec![1, 1]));

    assert_eq!(rig.restore("lab:set/00000"), 1);
    rig.pass(2 * DAY, &[&disk1, &disk2]);
    assert_eq!(
        (rig.catalogue.name(before.name(), None).unwrap(), rig.locks(later).len()),
        (before, 1)
    );

    rig.remove("lab:set/00000", false);
    rig.pass(30 * DAY, &[&disk1, &disk2]);
    rig.quiesce(&[&disk1, &disk2]);
    assert_eq!((rig.stock(), rig.trash("lab:").len(), rig.locks(id).len()), (vec![0, 0], 0, 0));
    assert_eq!(rig.restore("lab:set"), 0);
}

#[test]
fn a_replaced_version_stays_until_its_successor_satisfies_its_rules() {
    let (rig, disk1, disk2, _) = with_two_copies(1);
    rig.catalogue
        .change_scope(&parse("lab"), &ScopeChange { trash_seconds: Some(0), ..Default::default() })
        .unwrap();
    let name = parse("lab:set/00000");
    let old = rig.catalogue.name(&name, None).unwrap().into_file().unwrap().version;
    rig.put(&replacement("lab:set/00000", 11));
    rig.pass(DAY, &[&disk1, &disk2]);
    assert!(rig.purge("lab:set")[0].contains("not yet safe"));
    assert_eq!(rig.names("lab:set", &Listing { versions: true, ..Default::default() }).len(), 2);
    assert_eq!(rig.catalogue.name(&name, Some(old)).unwrap().into_file().unwrap().stat.size, 10);

    rig.work(&disk2);
    rig.pass(DAY, &[&disk1, &disk2]);
    assert!(refusal(rig.catalogue.name(&name, Some(old))).contains("has no version"));
    assert_eq!((rig.stock(), rig.current("lab:set").len()), (vec![1, 1], 1));
}

#[test]
fn a_dataset_comes_back_with_the_files_that_went_with_it_and_no_others() {
    let (rig, disk1, disk2, id) = with_two_copies(1200);
    rig.remove("lab:set/00007", false);
    assert_eq!(rig.remove("lab:set", true).len(), 1200);
    assert_eq!((rig.current("lab:").len(), rig.trash("lab:").len()), (0, 1201));
    assert_eq!(rig.restore("lab:set"), 1200);
    assert_eq!((rig.trash("lab:"), rig.locks(id).len()), (vec!["lab:set/00007".into()], 2));

    rig.remove("lab:set", true);
    assert_eq!(rig.purge("lab:set"), vec!["ok"; 1201]);
    rig.quiesce(&[&disk1, &disk2]);
    assert!(rig.stock() == [0, 0] && rig.catalogue.rule(id).is_err());
    rig.put(&replacement("lab:set", 1));
    assert_eq!(rig.current("lab:"), ["lab:set"]);
}

#[test]
fn a_dataset_that_goes_alone_leaves_its_files() {
    let (rig, disk1, disk2, id) = with_two_copies(1200);
    rig.remove("lab:set", false);
    assert_eq!(rig.locks(id), ["disk1 1200", "disk2 1200"]);
    rig.pass(30 * DAY, &[&disk1, &disk2]);
    assert!(rig.catalogue.rule(id).is_err());
    rig.make(CollectionKind::Dataset, "lab:set");
    assert_eq!(
        (rig.current("lab:set").len(), rig.current("lab:").len(), rig.stock()),
        (0, 1201, vec![1200, 1200])
    );
}

#[test]
fn a_locked_rule_forbids_every_end() {
    let (rig, disk1, disk2, id) = with_two_copies(3);
    rig.remove("lab:set/00000", false);
    rig.expire_in("lab:set/00001", 10);
    let under_way = rig.announce(&replacement("lab:set/00002", 11));
    rig.set_rule(id, RuleChange { locked: Some(true), ..Default::default() });
    assert_eq!(rig.catalogue.report(&under_way).unwrap().refused.len(), 1);
    let plan = rig.catalogue.announce(&replacement("lab:set/00002", 11)).unwrap();
    assert!(
        matches!(&plan.verdicts[0], UploadVerdict::Refused { reason } if reason.contains("is locked"))
    );
    for verdicts in [
        rig.remove("lab:set", true),
        rig.remove("lab:set/00002", false),
        rig.purge("lab:"),
        rig.expire_in("lab:set/00002", 1),
    ] {
        assert!(verdicts.len() == 1 && verdicts[0].contains("is locked"), "{verdicts:?}");
    }
    rig.pass(40 * DAY, &[&disk1, &disk2]);
    assert_eq!(
        (rig.current("lab:set").len(), rig.trash("lab:")),
        (2, vec!["lab:set/00000".into()])
    );

    rig.set_rule(id, RuleChange { locked: Some(false), ..Default::default() });
    rig.pass(3600, &[&disk1, &disk2]);
    assert_eq!(rig.trash("lab:"), ["lab:set/00001"]);
}

#[test]
fn a_file_that_expires_moves_to_the_archive_scope_under_its_rules_and_expires_there() {
    let (rig, disk1, disk2) = Rig::with_disks();
    rig.catalogue
        .add_scope(&NewScope { name: parse("attic"), settings: Default::default() })
        .unwrap();
    let archive = |scope| ScopeChange {
        archive: Some(Some(ScopeArchive { scope: parse(scope), lifetime_seconds: Some(DAY) })),
        ..Default::default()
    };
    rig.catalogue.add_scope(&NewScope { name: parse("lab"), settings: archive("attic") }).unwrap();
    assert!(
        refusal(rig.catalogue.change_scope(&parse("attic"), &archive("lab")))
            .contains("cannot have one of its own")
    );
    let cold = rig
        .add(&default_rule(Filter { scope: Some(parse("attic")), ..Default::default() }, "disk2"));
    let long = format!("lab:{}", "x".repeat(1024));
    rig.put_in("lab:set", "disk1", &["lab:a", &long]);
    let warm = rig.add_rule(1, "disk1");
    rig.catalogue
        .change_metadata(&MetadataChange {
            name: parse("lab:a"),
            metadata: [("k".into(), Some("v".into()))].into(),
            version: None,
        })
        .unwrap();
    for _ in 0..2 {
        rig.put_in("lab:set", "disk1", &["lab:a"]);
        rig.expire_in("lab:set", 10);
        rig.pass(10, &[&disk1, &disk2]);
    }
    let names = rig.current("attic:");
    assert!(names[0] == "attic:lab/a" && names[1].starts_with("attic:lab~"), "{names:?}");
    assert_eq!(rig.catalogue.metadata(&parse("attic:lab/a")).unwrap()["k"], "v");
    assert_eq!(
        (rig.current("lab:set"), rig.locks(warm), rig.locks(cold)),
        (vec![long], vec!["disk1 1".into()], vec!["disk2 2".into()])
    );
    rig.pass(DAY, &[&disk1, &disk2]);
    assert_eq!(rig.trash("attic:"), names);
}

#[test]
fn an_upload_that_was_under_way_does_not_undo_a_removal() {
    let (rig, ..) = with_two_copies(1);
    let under_way = rig.announce(&replacement("lab:set/00000", 11));
    rig.remove("lab:set/00000", false);
    assert_eq!(rig.catalogue.report(&under_way).unwrap().refused.len(), 1);
    assert!(rig.current("lab:set").is_empty());
}

#[test]
fn storing_a_lost_file_again_mends_its_rule() {
    let (rig, disk1, _) = Rig::with_disks();
    rig.put(&numbered(0..1));
    let id = rig.add(&NewRule { locked: true, ..rule(1, "disk1") });
    let copy = rig.catalogue.copies(&parse("lab:set"), "").unwrap().items[0].copy;
    let version =
        rig.catalogue.name(&parse("lab:set/00000"), None).unwrap().into_file().unwrap().version;
    rig.catalogue
        .download(&DownloadRequest {
            versions: vec![version],
            mismatched: vec![copy],
            ..Default::default()
        })
        .unwrap();
    let claim = rig.claim(&disk1).unwrap();
    rig.catalogue
        .report(&Report {
            damaged: claim.verifies,
            ..Report::new(disk1.volume(), Some(claim.lease))
        })
        .unwrap();
    rig.work(&disk1);
    assert_eq!(rig.rule_state(id), RuleState::Stuck);
    rig.put(&numbered(0..1));
    assert_eq!(rig.rule_state(id), RuleState::Ok);
}
