//! Changes on their way from one archive to another.

use tapestead_common::limits::RESUME_BYTES;
use tapestead_common::link::Feed;
use tapestead_common::wire::*;

use super::net::*;
use crate::catalogue::tests::rig::*;

fn fail(archive: &Archive, fault: Fault) -> PullFile {
    let (agent, claim) =
        archive.agents.iter().find_map(|it| Some((it, archive.rig.claim(it)?))).unwrap();
    let file = claim.pulls[0].files[0].clone();
    let failed = vec![Failure { copy: file.record.entry.copy, fault, reason: "it broke".into() }];
    archive.report(&Report { failed, ..Report::new(agent.volume(), Some(claim.lease)) }).unwrap();
    file
}

#[test]
fn files_removals_members_and_metadata_travel_and_the_receivers_rules_place_them() {
    let net = Net::linked(&[(0, 1)]);
    net[1].rig.add(&NewRule {
        name: None,
        default: Some(Filter::default()),
        ..rule(2, "media=disk")
    });
    net[0].rig.put(&numbered(0..2));
    net[0].write("art:unshared", 1);
    net[0]
        .add_collection(&NewCollection { name: parse("lab:all"), kind: CollectionKind::Container })
        .unwrap();
    net[0].attach(&family("lab:all", "lab:set")).unwrap();
    net[0].label("lab:set/00000", "kind", Some("raw"));
    net.flow();
    assert_eq!(
        net.agreed(),
        [
            "all container of set",
            "set dataset of set/00000+set/00001",
            "set/00000 [10] kind=raw",
            "set/00001 [10]"
        ]
    );
    assert_eq!([0, 1].map(|at| net[at].rig.copies("lab:set/00001").len()), [1, 2]);
    assert_eq!(net[1].status().unwrap().files, 2);

    net[0].write("lab:set/00000", 11);
    net[0].label("lab:set/00000", "kind", None);
    net[0].detach(&family("lab:set", "lab:set/00001")).unwrap();
    net[0]
        .change_collection(&CollectionChange {
            name: parse("lab:set"),
            closed: true,
            monotonic: false,
        })
        .unwrap();
    net.flow();
    assert_eq!(
        net.agreed()[1..],
        ["set closed dataset of set/00000", "set/00000 [11]", "set/00001 [10]"]
    );

    net[0].rm("lab:set");
    net.flow();
    assert_eq!(net.agreed(), ["all container of ", "set/00001 [10]"]);
    net[0].restore(&Restoration { name: parse("lab:set"), after: None }).unwrap();
    assert!(
        net.pull(0, 1) && net[1].status().unwrap().jobs.queued == 0,
        "its bytes are in the trash there"
    );
    assert_eq!(net.agreed().len(), 4);
}

#[test]
fn a_change_is_ahead_of_repairs_and_those_of_a_backlog() {
    let net = Net::new(2);
    (0..4).for_each(|part| net[0].rig.put(&numbered(part * 600..(part + 1) * 600)));
    net.link(0, 1, "lab:");
    let send =
        net[0].start_peer_task(&NewPeerTask::new(PeerTaskKind::Send, Some(peer(1)))).unwrap().id;
    (0..3).for_each(|_| {
        net[0].advance_peer_task(&net[0].peer_task(send).unwrap(), 1000, &[].into()).unwrap()
    });
    (0..3).for_each(|_| assert!(net.pull(0, 1)));
    assert_eq!(net[1].status().unwrap().jobs.queued, 1999, "two workers have a batch each");

    net.feed(0, 1).1.repairs(&Repairs { names: vec![parse("lab:set/02399")] }).unwrap();
    net[0].write("lab:urgent", 1);
    assert_eq!(
        net[0].backlog_of(1).queues.values().map(|it| it.depth).collect::<Vec<_>>(),
        [1, 1, 2400]
    );
    for (jobs, name) in [(2000, "lab:urgent"), (2001, "lab:set/02399")] {
        net.pull(0, 1);
        let queued = all(|after| net[1].jobs(after.map_or(0, |it| parse(&it)).into()));
        assert_eq!((queued.len(), queued[jobs - 1].name.clone()), (jobs, Some(parse(name))));
    }
    let mut claims = net[1].agents.iter().filter_map(|it| net[1].rig.claim(it));
    assert!(claims.any(|it| matches!(&it.pulls[0].files[..], [one] if one.record.entry.name.as_str() == "lab:urgent")));
}

#[test]
fn a_change_whose_bytes_fail_comes_again_from_another_copy_and_the_bad_one_is_read_again() {
    let net = Net::linked(&[(0, 1)]);
    net[0].rig.put(&numbered(0..1));
    net[0].rig.add_rule(2, "media=disk");
    net[0].work();
    net.pull(0, 1);
    let first = fail(&net[1], Fault::Source).source_copy;
    net.pull(0, 1);
    assert_eq!(net[0].rig.copies("lab:set"), ["disk1 suspect", "disk2 good"]);
    net[0].work();
    net[1].work();
    for attempt in 1..5 {
        assert_eq!(net[1].warnings(), "");
        net.pass(10);
        net.pull(0, 1);
        assert_eq!(fail(&net[1], Fault::Failed).source_copy == first, attempt % 2 == 0);
        net.pull(0, 1);
        net[1].work();
    }
    assert!(
        net[1]
            .warnings()
            .contains("1 change from peer peer0 cannot be sent, such as lab:set/00000: it broke")
    );
    assert_eq!(net.sync(0, 1).behind, 1);
    assert_eq!(
        (net.agreed().len(), net[1].warnings(), net[0].warnings()),
        (2, String::new(), String::new())
    );
}

#[test]
fn a_large_file_that_broke_off_resumes_and_a_volume_that_is_gone_holds_nothing_up() {
    let net = Net::linked(&[(0, 1)]);
    net[0].write("lab:large", RESUME_BYTES);
    let broken = || {
        net.pull(0, 1);
        let copy = fail(&net[1], Fault::Unreachable).record.entry.copy;
        net.pull(0, 1);
        net.pass(10);
        copy
    };
    assert_eq!(broken(), broken());

    net.pull(0, 1);
    let site = net[1].jobs(0.into()).unwrap().items[0].site.clone();
    let [gone, other] =
        if site.as_str() == "disk1" { [0, 1] } else { [1, 0] }.map(|it| &net[1].agents[it]);
    net[1].rig.beat(gone, &[], true);
    for _ in 0..4 {
        net[0].rig.pass(10, &net[0].agents.each_ref());
        net[1].rig.pass(10, &[other]);
        net.pull(0, 1);
        net[1].rig.work(other);
    }
    assert_eq!(net.agreed().len(), 1);
}

#[test]
fn each_direction_is_suspended_alone_and_a_frozen_catalogue_sends_nothing() {
    let net = Net::linked(&[(0, 1), (1, 0)]);
    net[0].set(1, PeerChange { sending_suspended: Some(true), ..Default::default() });
    net[0].write("lab:a", 1);
    net[1].write("lab:b", 2);
    net.flow();
    assert_eq!([0, 1].map(|at| net[at].shown().len()), [2, 1]);
    assert!(net[0].backlog_of(1).queue(JobClass::Realtime).lag_ms >= 1000);

    net[0].set(1, PeerChange { sending_suspended: Some(false), ..Default::default() });
    net[0].freeze(&Freeze { reason: Some("in doubt".into()) }).unwrap();
    net[1].write("lab:c", 3);
    net.flow();
    assert_eq!([0, 1].map(|at| net[at].shown()), [["a [1]", "b [2]"], ["b [2]", "c [3]"]]);
    net[0].freeze(&Freeze { reason: None }).unwrap();
    net.flow();
    assert_eq!(net.agreed().len(), 3);
}
