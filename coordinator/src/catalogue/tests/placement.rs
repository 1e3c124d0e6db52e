//! Groups, quotas, dry runs and explanations.

use tapestead_common::wire::*;

use super::rig::*;

fn grouped(grouping: Grouping, name: &str) -> NewRule {
    NewRule {
        options: RuleOptions { grouping, ..Default::default() },
        ..NewRule::on(parse(name), 1, "*")
    }
}

#[test]
fn grouping_decides_what_is_kept_together_and_a_dry_run_foresees_it() {
    for (grouping, locks, bytes_to_move) in [
        (Grouping::None, vec!["disk1 3", "disk2 4"], 0),
        (Grouping::Dataset, vec!["disk1 3", "disk2 4"], 20),
        (Grouping::All, vec!["disk2 7"], 30),
    ] {
        let (rig, ..) = Rig::with_disks();
        rig.put_in("lab:one", "disk1", &["lab:a", "lab:b"]);
        rig.put_in("lab:one", "disk2", &["lab:c"]);
        rig.put_in("lab:two", "disk1", &["lab:d"]);
        rig.put_in("lab:two", "disk2", &["lab:e", "lab:f", "lab:g"]);
        rig.make(CollectionKind::Container, "lab:top");
        rig.attach("lab:top", &["lab:one", "lab:two"]).unwrap();

        let preview = rig.catalogue.preview_rule(&grouped(grouping, "lab:top")).unwrap();
        assert_eq!(
            Vec::from_iter(preview.placements.iter().map(|at| format!("{} {}", at.site, at.files))),
            locks
        );
        assert_eq!((preview.files, preview.bytes_to_move), (7, bytes_to_move));
        assert_eq!(rig.catalogue.status().unwrap().jobs.queued, 0);
        assert_eq!(rig.locks(rig.add(&grouped(grouping, "lab:top"))), locks);
        assert_eq!(rig.catalogue.status().unwrap().jobs.bytes, bytes_to_move);
    }
}

#[test]
fn a_dry_run_foresees_the_draw() {
    let (rig, ..) = Rig::with_disks();
    rig.agent(3);
    rig.put(&numbered(0..200));
    let rule = NewRule { sites: "disk2|disk3".into(), ..grouped(Grouping::None, "lab:set") };
    let placements = rig.catalogue.preview_rule(&rule).unwrap().placements;
    assert_eq!(placements.len(), 2);
    assert_eq!(
        rig.locks(rig.add(&rule)),
        Vec::from_iter(placements.iter().map(|at| format!("{} {}", at.site, at.files)))
    );
}

#[test]
fn later_files_follow_their_dataset_then_go_elsewhere_then_wait_for_quota() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..2));
    rig.set_quota("disk1", Some(30));
    rig.set_quota("disk2", Some(10));
    assert!(
        refusal(rig.catalogue.add_rule(&rule(2, "*")))
            .contains("disk2 has too little quota left for account admin")
    );
    assert_eq!(
        rig.catalogue.preview_rule(&rule(1, "*")).unwrap().placements[0].quota_left,
        Some(10)
    );
    let id = rig.add_rule(1, "*");
    rig.put(&UploadRequest { site: Some(parse("disk2")), ..numbered(2..3) });
    assert_eq!(rig.locks(id), ["disk1 3"]);
    rig.put(&numbered(3..5));
    let reason = rig.catalogue.rule(id).unwrap().reason.unwrap();
    assert!(
        reason.starts_with("lab:set/00004: too few sites for 1 copy: disk1 has too little quota"),
        "{reason}"
    );
    let usage = rig.catalogue.account(&parse("admin")).unwrap().usage;
    assert_eq!(
        Vec::from_iter(usage.iter().map(|at| (at.files, at.bytes, at.quota))),
        [(3, 30, Some(30)), (1, 10, Some(10))]
    );

    rig.set_quota("disk1", None);
    assert_eq!(
        (rig.locks(id), rig.catalogue.rule(id).unwrap().reason),
        (vec!["disk1 4".into(), "disk2 1".into()], None)
    );
}

#[test]
fn a_rule_is_charged_to_its_account_or_else_to_the_owner_of_its_scope() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..1));
    let ann = || NewRule { account: Some(parse("ann")), ..rule(1, "disk1") };
    assert!(refusal(rig.catalogue.add_rule(&ann())).starts_with("there is no account ann"));
    rig.catalogue.add_group(&parse("physics")).unwrap();
    let settings =
        AccountChange { groups: [(parse("physics"), true)].into(), ..Default::default() };
    rig.catalogue.add_account(&NewAccount { name: parse("ann"), settings }).unwrap();
    rig.add_rule(1, "disk1");
    rig.add(&ann());
    rig.catalogue
        .change_scope(
            &parse("lab"),
            &ScopeChange { owner: Some(parse("ann")), ..Default::default() },
        )
        .unwrap();
    rig.add_rule(1, "disk2");
    let accounts = rig.catalogue.accounts("").unwrap().items;
    assert_eq!(
        Vec::from_iter(accounts.iter().map(|it| (it.usage.len(), it.groups.len()))),
        [(1, 0), (2, 1)]
    );
}

#[test]
fn an_explanation_has_a_reason_for_every_site() {
    let (rig, ..) = Rig::with_disks();
    (3..=6).for_each(|number| drop(rig.agent(number)));
    rig.put(&numbered(0..2));
    rig.set_site("disk3", SiteChange { read_only: Some(true), ..Default::default() });
    rig.set_quota("disk4", Some(15));
    let options = RuleOptions { avoid: Some("disk5".into()), ..Default::default() };
    let id = rig.add(&NewRule { options, ..rule(2, r"*\disk6") });
    let of_file = rig.catalogue.explain_name(&parse("lab:set/00001")).unwrap();
    for explanation in [rig.catalogue.explain_rule(id).unwrap(), of_file] {
        let sites = &explanation.rules[0].sites;
        let causes = [
            "held most",
            "drawn by weight",
            "read-only",
            "whole group, it has too little quota",
            "avoided",
            "does not match",
        ];
        assert!(sites.iter().zip(causes).all(|(it, cause)| it.reason.contains(cause)), "{sites:?}");
        assert_eq!(
            Vec::from_iter(sites.iter().map(|it| it.chosen)),
            [true, true, false, false, false, false]
        );
        assert!(
            sites[0].waiting_for.is_none()
                && sites[1].waiting_for.as_ref().unwrap().ends_with("queued")
        );
    }
}

#[test]
fn check_finds_a_wrong_counter_a_missing_lock_and_a_stray_one() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..2));
    rig.add_rule(2, "*");
    for (damage, cure, finding) in [
        (
            "UPDATE sites SET bytes = bytes + 1",
            "UPDATE sites SET bytes = bytes - 1",
            "bytes is off by +1",
        ),
        (
            "UPDATE account_sites SET files = files - 1",
            "UPDATE account_sites SET files = files + 1",
            "files is off by -1",
        ),
        (
            "UPDATE rules SET copies = 3",
            "UPDATE rules SET copies = 2",
            "asks for 3, and has 2 locks",
        ),
        (
            "UPDATE rules SET sites = 'disk1'",
            "UPDATE rules SET sites = '*'",
            "1 of them at fitting sites",
        ),
        ("UPDATE rules SET removed = 1", "UPDATE rules SET removed = 0", "does not cover it"),
        ("UPDATE jobs SET stuck = 1", "UPDATE jobs SET stuck = 0", "should be stuck"),
    ] {
        let run = |sql| rig.catalogue.write(|tx| Ok(tx.execute(sql, ())?)).unwrap();
        run(damage);
        assert!(rig.differences().iter().any(|it| it.message.contains(finding)), "{damage}");
        run(cure);
        assert_eq!(rig.differences(), []);
    }
}
