//! Full-syncs and their schedule, sends, erases and reaps.

use tapestead_common::wire::*;

use super::net::*;
use crate::catalogue::tests::rig::*;

fn sync() -> NewPeerTask {
    NewPeerTask::new(PeerTaskKind::Sync, Some(peer(0)))
}

fn limit(net: &Net, changes: u64) {
    net[0].set(1, PeerChange { queue_limit: Some(changes), ..Default::default() });
}

fn reap(net: &Net, at: usize) -> (u64, String) {
    let counts = net.done(at, &NewPeerTask::new(PeerTaskKind::Reap, None));
    (counts.names, counts.examples.first().map(|it| it.reason.clone()).unwrap_or_default())
}

fn tell_sites(archive: &Archive) {
    for agent in &archive.agents {
        let mut after = 0;
        while let Some(notes) = archive
            .notes(&NotesRequest {
                session: agent.session,
                volume: agent.volume(),
                after,
                wait_ms: 0,
            })
            .unwrap()
        {
            after = notes.last().unwrap().serial;
        }
    }
}

#[test]
fn an_overflow_is_shown_on_both_sides_until_a_whole_sync_makes_it_good() {
    let net = Net::linked(&[(0, 1)]);
    limit(&net, 4);
    net[0].rig.put(&numbered(0..20));
    net.flow();
    assert!(net.archives.iter().all(|it| it.warnings().starts_with("17 changes f")));
    assert_eq!(
        net.done(1, &NewPeerTask { prefixes: prefixes("lab:set/0001"), ..sync() }).names,
        10
    );
    assert_eq!((net.differences(0, 1), net[0].backlog_of(1).missed), ([7, 0, 0], 17));
    assert_eq!((net.sync(0, 1).names, net.agreed().len()), (7, 21));
    assert!(net.archives.iter().all(|it| it.warnings().is_empty()));
    assert_eq!(net[0].backlog_of(1).discarded(), 17);
}

#[test]
fn a_sync_or_a_send_of_a_span_of_time_leaves_the_rest() {
    let net = Net::new(2);
    for name in ["lab:a", "lab:b", "lab:c"] {
        net.pass(DAY.as_secs());
        net[0].write(name, 1);
    }
    net.link(0, 1, "lab:");
    let now = net[0].now();
    net.done(1, &NewPeerTask { since: Some(now.minus(DAY / 24)), ..sync() });
    assert_eq!(net[1].shown(), ["c [1]"]);
    let send = NewPeerTask::new(PeerTaskKind::Send, Some(peer(1)));
    net.done(0, &NewPeerTask { until: Some(now.minus(DAY * 3 / 2)), ..send.clone() });
    assert_eq!(net[1].shown(), ["a [1]", "c [1]"]);
    limit(&net, 1);
    assert_eq!(
        (net.done(0, &send).names, net.agreed().len(), net[0].backlog_of(1).discarded()),
        (3, 3, 0)
    );
}

#[test]
fn a_sync_mends_a_leaf_that_has_drifted_and_brings_back_a_file_that_is_lost() {
    let net = Net::linked(&[(0, 1)]);
    net[0].write("lab:a", 1);
    net.flow();
    net[1].rig.start_audit("", &[]);
    let copy = net[1].copies(&parse("lab:a"), "").unwrap().items[0].copy;
    net[1].agents.iter().for_each(|it| drop(net[1].rig.read_again(it, &[copy])));
    assert_eq!((net[1].rig.risks().lost, net.differences(0, 1)), (1, [0, 0, 1]));
    assert_eq!((net.sync(0, 1).names, net[1].rig.risks().lost), (1, 0));

    let clean = net.sync(0, 1).exchange_bytes;
    net[1]
        .rig
        .catalogue
        .write(|tx| {
            Ok(tx.execute(
                "UPDATE leaves SET a = a + 1 WHERE tree_id IN (SELECT id FROM trees)",
                (),
            )?)
        })
        .unwrap();
    assert!(net.sync(0, 1).exchange_bytes > clean);
    assert_eq!(net.sync(0, 1).exchange_bytes, clean);
}

#[test]
fn a_slot_starts_its_sync_unless_the_one_before_still_runs() {
    let net = Net::linked(&[(0, 1)]);
    net[1].set(0, PeerChange { schedule: Some(parse("hour=24")), ..Default::default() });
    let tasks = || net[1].peer_tasks(0).unwrap().items;
    [0, 3600, 3600].into_iter().for_each(|seconds| net.pass(seconds));
    let [first] = &tasks()[..] else { panic!() };
    assert_eq!(first.request.since, Some(first.started_at.minus(DAY / 24)));
    assert_eq!(net[1].peers()[0].receiving.as_ref().unwrap().skipped_slots, 1);
    net[1].end_peer_task(first.id, None).unwrap();
    [0, 3600].into_iter().for_each(|seconds| net.pass(seconds));
    assert_eq!(tasks().len(), 2);
}

#[test]
fn an_erase_spares_what_is_locked_and_travels_in_bulk() {
    let net = Net::linked(&[(0, 1)]);
    net[0].rig.put(&numbered(0..1));
    net[0].rig.add(&NewRule { locked: true, ..rule(1, "media=disk") });
    ["lab:a", "lab:b", "art:a"].into_iter().for_each(|name| net[0].write(name, 1));
    net.flow();
    net[0].set(1, PeerChange { sending_suspended: Some(true), ..Default::default() });
    let erase =
        NewPeerTask { prefixes: prefixes("lab:"), ..NewPeerTask::new(PeerTaskKind::Erase, None) };
    for dry_run in [true, false] {
        assert_eq!(net[0].status().unwrap().files, 4);
        let counts = net.done(0, &NewPeerTask { dry_run, ..erase.clone() });
        assert_eq!((counts.names, counts.held), (2, 1));
    }
    assert_eq!(
        (net[0].status().unwrap().files, net[0].backlog_of(1).queue(JobClass::Bulk).depth),
        (2, 2)
    );
}

#[test]
fn a_tombstone_is_reaped_only_once_every_site_and_peer_has_seen_it_and_still_keeps_the_file_out() {
    let net = Net::linked(&[(0, 1), (1, 2), (2, 0)]);
    net[0].write("lab:a", 1);
    net.flow();
    let suspend = |at: usize, it| {
        net[at].set(at + 1, PeerChange { sending_suspended: Some(it), ..Default::default() })
    };
    (0..2).for_each(|at| suspend(at, true));
    net[0].rm("lab:a");
    assert_eq!(reap(&net, 0), (0, "peer peer2 has yet to see it".into()));
    suspend(0, false);
    net.flow();
    assert_eq!(reap(&net, 1), (0, "peer peer2 has yet to confirm it".into()));
    suspend(1, false);
    net.flow();
    assert!(reap(&net, 0).1.starts_with("site disk"));
    tell_sites(&net[0]);
    assert_eq!([0, 0, 1].map(|at| reap(&net, at).0), [1, 0, 0]);
    assert_eq!((net.sync(2, 0).names, net.agreed().len()), (0, 0));
    net[2].write("lab:a", 2);
    net.flow();
    assert_eq!(net.agreed(), ["a [2]"]);
}

#[test]
fn a_peer_that_loses_a_tenth_of_ten_thousand_reaps_shows_the_gap_and_one_sync_closes_it() {
    let net = Net::linked(&[(0, 1)]);
    let suspend =
        |it| net[0].set(1, PeerChange { sending_suspended: Some(it), ..Default::default() });
    suspend(true);
    (0..10).for_each(|part| {
        net[0].rig.put(&UploadRequest { dataset: None, ..numbered(part * 1000..(part + 1) * 1000) })
    });
    net.done(
        0,
        &NewPeerTask { rate: Some(u32::MAX), ..NewPeerTask::new(PeerTaskKind::Erase, None) },
    );
    suspend(false);
    net.flow();
    tell_sites(&net[0]);
    suspend(true);
    limit(&net, 9000);
    assert_eq!(reap(&net, 0).0, 10_000);
    suspend(false);
    net.flow();
    assert!(net.archives.iter().all(|it| it.warnings().starts_with("1,000 changes f")));
    assert_eq!(net.sync(0, 1).names, 1000);
    let next = net.sync(0, 1);
    assert_eq!(
        (next.names, next.behind, next.ahead, net[0].warnings(), net[1].warnings()),
        (0, 0, 0, String::new(), String::new())
    );
}

#[test]
fn members_whose_dataset_came_after_them_are_a_difference_until_a_sync_attaches_them() {
    let net = Net::new(2);
    net[0].rig.put(&numbered(0..2));
    net.link(0, 1, "lab:set/");
    assert_eq!((net.sync(0, 1).names, net.differences(0, 1)), (2, [0; 3]));
    net[0]
        .share(&Share { name: Some(peer(1)), prefixes: Some(prefixes("lab:")), ..Share::default() })
        .unwrap();
    assert_eq!(net.differences(0, 1), [1, 0, 0]);
    net[0].label("lab:set", "key", Some("value"));
    net.flow();
    assert_eq!(net.differences(0, 1), [0, 0, 2]);
    net.sync(0, 1);
    assert_eq!((net.agreed().len(), net.differences(0, 1)), (3, [0; 3]));
}
