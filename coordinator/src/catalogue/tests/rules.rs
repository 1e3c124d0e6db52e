//! Sites, rules, locks and eviction.

use std::time::Duration;

use tapestead_common::wire::*;

use super::rig::*;

fn states(reply: &EvictionReply) -> Vec<EvictionState> {
    reply.items.iter().map(|item| item.state).collect()
}

#[test]
fn a_rule_covers_files_from_before_and_after_it_and_their_new_versions() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&numbered(0..1000));
    rig.put(&numbered(1000..1200));
    let id = rig.add_rule(2, "media=disk");
    assert!(rig.catalogue.announce(&numbered(1200..1201)).unwrap().covered);
    rig.put(&numbered(1200..1201));
    rig.put(&UploadRequest {
        replace: true,
        files: vec![file("lab:set/00000", 11)],
        ..Default::default()
    });
    assert_eq!(rig.rule_state(id), RuleState::Replicating);

    rig.work(&disk2);
    let rule = rig.catalogue.rule(id).unwrap();
    assert_eq!(
        (rule.state, rule.locks.iter().map(|at| at.ok).collect()),
        (RuleState::Ok, vec![1202, 1202])
    );
    assert_eq!(rig.copies("lab:set/00000"), ["disk1 good", "disk2 good"]);
    assert_eq!(rig.catalogue.status().unwrap().jobs, JobTotals::default());
}

#[test]
fn a_file_that_joins_a_dataset_comes_under_its_rules() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&into_set(vec![]));
    rig.add_rule(1, "disk2");
    let alone = UploadRequest { dataset: None, ..numbered(0..1) };
    assert!(!rig.catalogue.announce(&alone).unwrap().covered);
    rig.put(&alone);
    rig.put(&numbered(0..1));
    assert_eq!(rig.copies("lab:set"), ["disk1 good", "disk2 pending"]);
    let unplaced = UploadRequest { site: None, ..numbered(1..2) };
    assert_eq!(rig.catalogue.announce(&unplaced).unwrap().target.unwrap().site, parse("disk2"));
}

#[test]
fn a_rule_that_cannot_be_met_is_refused_with_its_cause() {
    let (rig, ..) = Rig::with_disks();
    assert!(
        refusal(rig.catalogue.add_rule(&rule(1, "*")))
            .starts_with("there is no file or dataset lab:set")
    );
    rig.put(&numbered(0..1));
    let id = rig.add_rule(1, "disk1|disk2");
    for (copies, sites, cause) in [
        (3, "*", "matches only disk1, disk2"),
        (0, "*", "at least one copy"),
        (1, "disk1|", "column 7"),
        (1, "disk1 | disk2", "asks for that already"),
    ] {
        assert!(refusal(rig.catalogue.add_rule(&rule(copies, sites))).contains(cause), "{cause}");
        assert!(
            refusal(rig.catalogue.preview_rule(&rule(copies, sites))).contains(cause),
            "{cause}"
        );
    }
    let rules = rig.catalogue.rules(None, tapestead_common::RuleId(0)).unwrap().items;
    assert_eq!(rules.iter().map(|rule| rule.id).collect::<Vec<_>>(), [id]);
}

#[test]
fn a_rule_that_is_short_of_sites_goes_on_when_one_matches_again() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&into_set(vec![]));
    let id = rig.add_rule(2, "media=disk");
    let set = |value: Option<&str>| {
        let change = SiteChange {
            attributes: [("media".to_owned(), value.map(str::to_owned))].into(),
            ..Default::default()
        };
        rig.catalogue.change_site(&parse("disk2"), &change).unwrap();
        rig.background();
    };
    set(None);
    rig.put(&numbered(0..1));
    assert!(rig.catalogue.status().unwrap().obstacles[0].contains("too few sites"));
    set(Some("disk"));
    rig.work(&disk2);
    assert_eq!(rig.rule_state(id), RuleState::Ok);
}

#[test]
fn a_rule_on_a_site_without_a_daemon_is_stuck_until_one_comes() {
    let (rig, ..) = Rig::with_disks();
    let site = NewSite {
        name: parse("disk3"),
        attributes: [("building".into(), "Main Hall".into())].into(),
    };
    assert_eq!(rig.catalogue.add_site(&site).unwrap().state, SiteState::Offline);
    assert!(refusal(rig.catalogue.add_site(&site)).contains("exists already"));
    rig.put(&numbered(0..1));
    let id = rig.add_rule(1, r#"building="Main Hall""#);
    assert_eq!(
        rig.catalogue.rule(id).unwrap().reason.unwrap(),
        "site disk3 is offline: no daemon serves it"
    );
    rig.work(&rig.agent(3));
    assert_eq!(rig.rule_state(id), RuleState::Ok);
}

#[test]
fn removing_a_rule_keeps_its_copies_and_takes_back_its_transfers() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&numbered(0..1000));
    let id = rig.add_rule(2, "*");
    let claim = rig.claim(&disk2).unwrap();
    rig.catalogue.remove_rule(id).unwrap();
    assert!(refusal(rig.catalogue.remove_rule(id)).starts_with("there is no rule"));
    rig.background();

    assert_eq!(rig.catalogue.report(&disk2.success(&claim)).unwrap().refused.len(), 1000);
    rig.work(&disk2);
    assert_eq!(rig.copies("lab:set"), ["disk1 good"; 1000]);
}

#[test]
fn a_copy_goes_only_when_unlocked_and_after_another_was_read_again() {
    let (rig, disk1, disk2) = Rig::with_disks();
    rig.put(&numbered(0..1));
    assert_eq!(states(&rig.evict("disk1", None)), [EvictionState::Kept]);
    let id = rig.add_rule(2, "*");
    rig.work(&disk2);
    assert_eq!(rig.evict("disk1", None).items[0].reason, Some(format!("rule {id} holds it there")));

    rig.catalogue.remove_rule(id).unwrap();
    let first = rig.evict("disk1", None);
    assert_eq!(states(&first), [EvictionState::Confirming]);
    rig.clock.advance(Duration::from_secs(1));
    rig.work(&disk2);
    assert_eq!(states(&rig.evict("disk1", Some(first.since))), [EvictionState::Dropping]);
    assert_eq!(states(&rig.evict("disk2", Some(first.since))), [EvictionState::Kept]);
    rig.work(&disk1);
    assert_eq!(rig.copies("lab:set"), ["disk2 good"]);
}

#[test]
fn a_rule_protects_its_files_before_the_judge_has_reached_them() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&numbered(0..1));
    rig.add_rule(1, "disk2");
    rig.work(&disk2);
    let id = rig.catalogue.add_rule(&rule(1, "disk1")).unwrap().id;
    assert_eq!(rig.evict("disk1", None).items[0].reason, Some(format!("rule {id} holds it there")));
}

#[test]
fn uploads_rules_and_agents_side_by_side_miss_no_file() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&into_set(vec![]));
    let id = std::thread::scope(|scope| {
        for client in 0..3 {
            let rig = &rig;
            scope.spawn(move || {
                (0..10)
                    .map(|n| client * 1000 + n * 20)
                    .for_each(|at| rig.put(&numbered(at..at + 20)))
            });
        }
        for _ in 0..2 {
            scope.spawn(|| (0..30).for_each(|_| rig.work(&disk2)));
        }
        rig.put(&numbered(9000..9001));
        rig.add_rule(2, "*")
    });
    rig.work(&disk2);
    let rule = rig.catalogue.rule(id).unwrap();
    assert_eq!(
        (rule.state, rule.locks.iter().map(|at| at.ok).collect()),
        (RuleState::Ok, vec![601, 601])
    );
}
