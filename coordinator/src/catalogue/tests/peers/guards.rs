//! What a peer cannot do.

use tapestead_common::limits::PEER_PROTOCOL;
use tapestead_common::link::Feed;
use tapestead_common::wire::*;
use tapestead_common::{Prefixes, Uid};

use super::net::*;
use crate::catalogue::tests::rig::*;

#[test]
fn a_peers_deletions_stay_in_our_trash_for_our_period() {
    let net = Net::linked(&[(0, 1)]);
    net[0].rig.put(&numbered(0..2));
    net.flow();
    net[0].rm("lab:set");
    net[0].purge(&Purge { name: parse("lab:"), dry_run: false, after: None }).unwrap();
    net.flow();
    net.pass(29 * DAY.as_secs());
    net.flow();
    assert_eq!((net.agreed().len(), net[1].sizes("lab:set", true)), (0, vec![10, 10]));
    net[1].restore(&Restoration { name: parse("lab:set"), after: None }).unwrap();
    assert_eq!((net.sync(0, 1).names, net[1].shown().len()), (0, 3));
}

#[test]
fn a_locked_rule_holds_back_a_removal_a_replacement_and_a_detachment_until_it_is_unlocked() {
    let net = Net::linked(&[(0, 1)]);
    net[0].rig.put(&numbered(0..3));
    net.flow();
    let (before, id) =
        (net[1].shown(), net[1].rig.add(&NewRule { locked: true, ..rule(1, "media=disk") }));
    net[0].rm("lab:set/00000");
    net[0].write("lab:set/00001", 11);
    net[0].detach(&family("lab:set", "lab:set/00002")).unwrap();
    net.flow();
    net.pass(90 * DAY.as_secs());
    assert_eq!(
        net[1].shown().join("\n"),
        before.join("\n").replace("00001 [10]", "00001 [10, 11]")
    );
    assert_eq!(
        (net[1].reasons().len(), net.differences(0, 1), net.sync(0, 1).names),
        (3, [0, 0, 3], 0)
    );
    assert!(net[1].reasons()[0].starts_with("lab:set/00000: a peer has removed it, but rule"));
    let theirs = net[1].conflicts("").unwrap().items[1].versions[1].file.version;
    assert!(
        refusal(
            net[1].resolve(&Resolution { name: parse("lab:set/00001"), version: Some(theirs) })
        )
        .contains("locked")
    );

    net[1].change_rule(id, &RuleChange { locked: Some(false), ..Default::default() }).unwrap();
    net.sync(0, 1);
    assert_eq!(net.agreed(), ["set dataset of set/00001", "set/00001 [11]", "set/00002 [10]"]);
    assert_eq!((net[1].reasons(), net[1].sizes("lab:set/00000", true)), (vec![], vec![10]));
}

#[test]
fn a_token_reaches_only_what_is_shared_and_only_for_one_archive() {
    let net = Net::new(2);
    net.link(0, 1, "lab:a");
    net[0].write("lab:secret", 1);
    let (_, feed) = net.feed(0, 1);
    let secret = net[0].name(&parse("lab:secret"), None).unwrap().into_file().unwrap();
    net[0].write("lab:a", 1);
    let removed = net[0].name(&parse("lab:a"), None).unwrap().into_file().unwrap();
    net[0].rm("lab:a");
    net.flow();
    let plan = feed.fetch(&Fetch { versions: vec![secret.version, removed.version] }).unwrap();
    assert_eq!((plan.sources.len(), plan.unavailable.len()), (0, 2));
    assert_eq!(
        feed.repairs(&Repairs { names: vec![secret.name.clone()] }).unwrap().backlog.depth(),
        0
    );
    let keys = vec![tapestead_common::tree::key_of(&secret.name)];
    assert!(
        feed.outlines(&OutlineRequest { prefixes: prefixes("lab:"), keys, within_seconds: None })
            .is_err()
    );

    let wanted = Subscription {
        protocol: PEER_PROTOCOL,
        archive: net[1].archive().id,
        prefixes: Prefixes::everything(),
        realtime: true,
    };
    assert_eq!(feed.subscribe(&wanted).unwrap().prefixes, prefixes("lab:a"));
    let refused = |it| feed.subscribe(&it).unwrap_err().to_string();
    assert!(
        refused(Subscription { archive: Uid([9; 16]), ..wanted.clone() })
            .contains("is for archive")
    );
    assert!(refused(Subscription { protocol: 0, ..wanted }).contains("upgrade the older one"));
}

#[test]
fn a_change_that_was_not_asked_for_or_makes_no_sense_is_refused_alone() {
    let net = Net::linked(&[(0, 1)]);
    (1..5).for_each(|size| net[0].write(&format!("lab:{size}"), size));
    net[0].label("lab:2", "key", Some("value"));
    let (link, feed) = net.feed(0, 1);
    let offer =
        feed.take(&Take { class: Some(JobClass::Bulk), ..Take::default() }).unwrap().offer.unwrap();
    let text = serde_json::to_string(&offer)
        .unwrap()
        .replace("lab:1", "art:1")
        .replace("value\"}", "\\u0000\"}");
    let mut offer: Offer = serde_json::from_str(&text).unwrap();
    offer.changes[2].versions.clear();
    let plan = feed.fetch(&Fetch { versions: net[1].lacking(&offer).unwrap() }).unwrap();
    net[1].accept(link.peer, &offer, &plan).unwrap();
    net[1].work();
    let failed = net[1].shipments(link.peer).unwrap().0.remove(0).failed;
    assert_eq!(
        Vec::from_iter(failed.iter().map(|it| it.name.as_str())),
        ["art:1", "lab:2", "lab:3"]
    );
    assert_eq!((net[1].shown(), net[1].status().unwrap().files), (vec!["4 [4]".to_owned()], 1));
}

#[test]
fn wrong_bytes_from_a_peer_replace_nothing() {
    let net = Net::linked(&[(0, 1)]);
    net[0].write("lab:a", 1);
    net.flow();
    net[0].write("lab:a", 2);
    net.pull(0, 1);
    let mut report =
        net[1].agents.iter().find_map(|it| Some(it.success(&net[1].rig.claim(it)?))).unwrap();
    report.stored[0].sha256 = digest(3);
    assert_eq!(
        (net[1].report(&report).unwrap().refused.len(), net[1].shown()),
        (1, vec!["a [1]".to_owned()])
    );
    net.flow();
    assert_eq!(net.agreed(), ["a [2]"]);
}

#[test]
fn a_peer_that_is_removed_and_added_again_resurrects_nothing() {
    let net = Net::linked(&[(0, 1)]);
    ["lab:a", "lab:b"].into_iter().for_each(|name| net[0].write(name, 1));
    net.flow();
    net[0].write("lab:c", 1);
    net.pull(0, 1);
    (0..2).for_each(|at| drop(net[at].remove_peer(&peer(1 - at)).unwrap()));
    net[0].rm("lab:a");
    net.link(1, 0, "lab:");
    net.link(0, 1, "lab:");
    net.sync(1, 0);
    assert_eq!(net.agreed(), ["b [1]", "c [1]"]);
}
