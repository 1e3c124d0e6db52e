//! Concurrent changes.

use tapestead_common::wire::*;

use super::net::*;
use crate::catalogue::tests::rig::*;

fn pair_with_a_file() -> Net {
    let net = Net::linked(&[(0, 1), (1, 0)]);
    net[0].write("lab:a", 1);
    net.flow();
    net
}

#[test]
fn nothing_echoes_round_a_ring() {
    let net = Net::linked(&[(0, 1), (1, 2), (2, 0), (1, 0)]);
    net[0].write("lab:a", 1);
    for (from, to) in [(0, 1), (1, 2)] {
        net.pull(from, to);
        net[to].work();
    }
    assert_eq!(net.agreed(), ["a [1]"]);
    assert_eq!([1, 2].map(|at| net[at].backlog_of(0).depth()), [0, 0]);
}

#[test]
fn concurrent_writes_are_both_kept_everywhere_until_one_is_chosen() {
    let net = Net::linked(&[(0, 1), (1, 2), (2, 0)]);
    net[0].write("lab:a", 1);
    net[1].write("lab:a", 2);
    net.flow();
    net.pass(90 * DAY.as_secs());
    let sizes = net[2].sizes("lab:a", false);
    assert_eq!((net.agreed().len(), sizes.iter().sum::<u64>()), (1, 3));
    for archive in &net.archives {
        assert_eq!(archive.reasons(), ["lab:a: it was written in two archives at once"]);
        assert_eq!(archive.rig.events("conflict").len(), 1);
    }
    assert_eq!(net.sync(0, 1).names, 0);

    let loser = net[2].conflicts("").unwrap().items[0].versions[1].file.version;
    net[2].resolve(&Resolution { name: parse("lab:a"), version: Some(loser) }).unwrap();
    net.flow();
    assert_eq!(net.agreed(), [format!("a [{}]", sizes[1])]);
    net.archives.iter().for_each(|it| {
        assert_eq!((it.reasons(), it.sizes("lab:a", true)), (vec![], vec![sizes[0]]))
    });
    assert!(
        refusal(net[2].resolve(&Resolution { name: parse("lab:a"), version: None }))
            .contains("has no conflict")
    );
}

#[test]
fn a_later_write_ends_a_conflict() {
    let net = pair_with_a_file();
    (0..2).for_each(|at| net[at].write("lab:a", 10 + at as u64));
    net.flow();
    net[1].write("lab:a", 5);
    net.flow();
    assert_eq!((net.agreed(), net[0].reasons()), (vec!["a [5]".to_owned()], vec![]));
    assert_eq!(net[1].sizes("lab:a", true), [1, 10, 11]);
}

#[test]
fn a_write_survives_a_concurrent_delete_with_its_labels_and_labels_merge() {
    let net = pair_with_a_file();
    net[0].label("lab:a", "x", Some("1"));
    net[1].label("lab:a", "y", Some("2"));
    net.flow();
    net[0].rm("lab:a");
    net[0].purge(&Purge { name: parse("lab:a"), dry_run: false, after: None }).unwrap();
    net[1].write("lab:a", 2);
    net.flow();
    assert_eq!((net.agreed(), net[0].reasons()), (vec!["a [2] x=1 y=2".to_owned()], vec![]));
}

#[test]
fn archives_that_held_the_same_before_they_met_move_nothing() {
    let net = Net::new(2);
    for archive in &net.archives {
        archive.rig.put(&numbered(0..1000));
        archive.rig.put(&numbered(1000..1001));
    }
    net[0].write("lab:z", 1);
    net.link(0, 1, "");
    assert_eq!(net.differences(0, 1), [1, 0, 0]);
    assert_eq!(
        (net.sync(0, 1).names, net.differences(0, 1), net[1].reasons()),
        (1, [0; 3], vec![])
    );
}

#[test]
fn a_name_that_is_a_file_here_and_a_dataset_there_costs_neither_its_own() {
    let net = Net::linked(&[(0, 1), (1, 0)]);
    net[0].write("lab:set", 1);
    net[1].rig.put(&numbered(0..1));
    net.flow();
    assert_eq!(
        [0, 1].map(|at| net[at].shown()[0].clone()),
        ["set [1]", "set dataset of set/00000"]
    );
    assert_eq!([0, 1].map(|at| net[at].reasons().len()), [1, 1]);
    // The name on each side, and the member that has no dataset to join.
    assert_eq!(net.differences(0, 1), [0, 0, 3]);

    net[1].resolve(&Resolution { name: parse("lab:set"), version: None }).unwrap();
    net.flow();
    assert_eq!(net[0].sizes("lab:set", true), [1]);
    net[0].purge(&Purge { name: parse("lab:set"), dry_run: false, after: None }).unwrap();
    net.sync(1, 0);
    assert_eq!((net.agreed().len(), net[0].reasons(), net.differences(1, 0)), (2, vec![], [0; 3]));
}

#[test]
fn containers_put_into_each_other_at_once_make_no_cycle() {
    let net = Net::linked(&[(0, 1), (1, 0)]);
    for name in ["lab:x", "lab:y"] {
        net[0]
            .add_collection(&NewCollection { name: parse(name), kind: CollectionKind::Container })
            .unwrap();
    }
    net.flow();
    net[0].attach(&family("lab:x", "lab:y")).unwrap();
    net[1].attach(&family("lab:y", "lab:x")).unwrap();
    net.flow();
    assert_eq!(
        net[0].reasons(),
        ["lab:x: a peer has attached it to lab:y, but that would make a cycle"]
    );
    net[0].resolve(&Resolution { name: parse("lab:x"), version: None }).unwrap();
    net.flow();
    net.sync(0, 1);
    assert_eq!(net.agreed(), ["x container of y", "y container of "]);
}

#[test]
fn a_contested_file_does_not_expire_and_undelete_brings_back_what_was_current() {
    let net = Net::linked(&[(0, 1), (1, 0)]);
    (0..2).for_each(|at| net[at].write("lab:a", 1 + at as u64));
    net.flow();
    let (name, both) = (parse::<tapestead_common::Name>("lab:a"), net[0].sizes("lab:a", false));
    net[0]
        .set_expiry(&Expiry {
            name: name.clone(),
            at: Some(net[0].now()),
            dry_run: false,
            after: None,
        })
        .unwrap();
    net.flow();
    assert_eq!(net.agreed(), [format!("a {both:?}")]);
    for archive in &net.archives {
        archive.rm("lab:a");
        archive.restore(&Restoration { name: name.clone(), after: None }).unwrap();
        assert_eq!(archive.sizes("lab:a", false), both[..1]);
    }
}

#[test]
fn a_dataset_comes_back_with_its_members_though_a_peer_has_purged_it() {
    for purger in 0..2 {
        let net = Net::linked(&[(0, 1), (1, 0)]);
        net[0].rig.put(&numbered(0..1));
        net.flow();
        net[0]
            .remove(&Removal { name: parse("lab:set"), files: false, dry_run: false, after: None })
            .unwrap();
        net.flow();
        net[purger].purge(&Purge { name: parse("lab:set"), dry_run: false, after: None }).unwrap();
        net.flow();
        net[1 - purger].restore(&Restoration { name: parse("lab:set"), after: None }).unwrap();
        net.sync(purger, 1 - purger);
        assert_eq!(net.agreed()[0], "set dataset of set/00000");
    }
}

#[test]
fn a_standby_that_had_a_file_already_follows_its_later_removal() {
    let net = Net::new(2);
    net[1].write("lab:a", 1);
    net.link(0, 1, "lab:");
    net[0].write("lab:a", 1);
    net.flow();
    net[0].rm("lab:a");
    net.flow();
    assert_eq!((net.agreed().len(), net[1].sizes("lab:a", true)), (0, vec![1]));
}
