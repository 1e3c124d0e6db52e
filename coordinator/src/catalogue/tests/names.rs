//! Containers, attachment, closed and monotonic datasets, metadata and default rules.

use tapestead_common::wire::CollectionKind::{Container, Dataset};
use tapestead_common::wire::*;

use super::requests::*;
use super::rig::*;
use crate::catalogue::Listing;

fn pair(key: &str, value: &str) -> Metadata {
    [(key.to_owned(), value.to_owned())].into()
}

#[test]
fn a_cycle_or_a_wrong_kind_is_refused_and_nothing_of_the_request_is_done() {
    let (rig, ..) = Rig::with_disks();
    rig.put_in("lab:set", "", &["lab:f"]);
    ["lab:a", "lab:b", "lab:c"].iter().for_each(|name| rig.make(Container, name));
    rig.attach("lab:a", &["lab:b"]).unwrap();
    rig.attach("lab:b", &["lab:c"]).unwrap();
    for (parent, child, cause) in [
        ("lab:c", "lab:a", "would make a cycle"),
        ("lab:c", "lab:c", "would make a cycle"),
        ("lab:c", "lab:f", "that is a file"),
        ("lab:c", "lab:none", "there is no"),
        ("lab:set", "lab:c", "a dataset holds files"),
        ("lab:f", "lab:c", "is a file"),
    ] {
        assert!(refusal(rig.attach(parent, &["lab:set", child])).contains(cause), "{cause}");
    }
    assert!(refusal(rig.detach("lab:a", &["lab:b", "lab:c"])).contains("not attached"));
    assert_eq!((rig.current("lab:c").len(), rig.current("lab:a")), (0, vec!["lab:b".into()]));
}

#[test]
fn a_rule_on_a_container_follows_what_is_attached_and_detached_at_any_depth() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..1000));
    rig.put(&numbered(1000..1100));
    rig.put_in("lab:other", "disk1", &["lab:set/00000", "far:x"]);
    ["lab:top", "lab:middle"].iter().for_each(|name| rig.make(Container, name));
    let id = rig.add(&NewRule::on(parse("lab:top"), 1, "disk2"));
    rig.attach("lab:middle", &["lab:set", "lab:other"]).unwrap();
    assert_eq!(rig.attach("lab:top", &["lab:middle", "lab:other"]).unwrap().files, 1102);
    assert_eq!(rig.rule_state(id), RuleState::Replicating);
    rig.background();
    assert_eq!(rig.locks(id), ["disk2 1101"]);
    assert_eq!(rig.names("lab:top", &Listing { files: true, ..Default::default() }).len(), 1101);

    // The judge has not seen the first of these when the second happens.
    rig.detach("lab:top", &["lab:middle"]).unwrap();
    rig.detach("lab:middle", &["lab:set"]).unwrap();
    rig.background();
    assert_eq!(rig.locks(id), ["disk2 2"]);
    rig.detach("lab:other", &["far:x"]).unwrap();
    assert_eq!(
        (rig.locks(id), rig.catalogue.status().unwrap().jobs.queued),
        (vec!["disk2 1".into()], 1)
    );
}

#[test]
fn a_closed_dataset_never_changes_and_a_monotonic_one_only_grows() {
    for (closed, word) in [(true, "is closed"), (false, "is monotonic")] {
        let (rig, ..) = Rig::with_disks();
        rig.put_in("lab:set", "", &["lab:in", "lab:gone"]);
        rig.put_in("", "", &["lab:out"]);
        rig.remove("lab:gone", false);
        let under_way = [into_set(vec![file("lab:late", 1)]), replacement("lab:in", 11)]
            .map(|it| rig.announce(&it));
        rig.seal("lab:set", closed);

        let refused = under_way.map(|it| !rig.catalogue.report(&it).unwrap().refused.is_empty());
        assert_eq!(refused, [closed, true]);
        let is_refused = |request| matches!(&rig.catalogue.announce(&request).unwrap().verdicts[0], UploadVerdict::Refused { reason } if reason.contains(word));
        assert_eq!(is_refused(into_set(vec![file("lab:new", 1)])), closed);
        assert!(
            is_refused(replacement("lab:in", 12))
                && !is_refused(into_set(vec![file("lab:in", 10)]))
        );
        assert_eq!(rig.attach("lab:set", &["lab:out"]).is_err(), closed);
        assert!(refusal(rig.detach("lab:set", &["lab:in"])).contains(word));
        assert!(
            rig.remove("lab:in", false)[0].contains(word)
                && rig.expire_in("lab:in", 1)[0].contains(word)
        );
        assert_eq!(rig.restore("lab:gone"), 1);
        let members = rig.current("lab:set");
        assert_eq!(members.len(), if closed { 1 } else { 4 });

        rig.remove("lab:set", false);
        assert!(rig.remove("lab:in", false)[0].contains(word));
        assert!(rig.remove("lab:set", true).iter().all(|it| it == "ok"));
        rig.restore("lab:set");
        assert_eq!(rig.current("lab:set"), members);
    }
}

#[test]
fn a_listing_is_narrowed_by_prefix_and_metadata_across_pages() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..1000));
    rig.put(&numbered(1000..1300));
    rig.put_in("", "", &["lab:100%", "lab:100_", "lab:1000"]);
    let change = |value: Option<&str>| MetadataChange {
        name: parse("lab:set/01250"),
        metadata: [("it's".into(), value.map(str::to_owned))].into(),
        version: None,
    };
    rig.catalogue.change_metadata(&change(Some("a = \"b\""))).unwrap();
    let by_prefix = |selector, prefix: &str| {
        rig.names(selector, &Listing { prefix: Some(prefix.into()), ..Default::default() }).len()
    };
    assert_eq!(
        [
            by_prefix("lab:", "set"),
            by_prefix("lab:set", "set/012"),
            by_prefix("lab:", "100%"),
            by_prefix("lab:", "x")
        ],
        [1301, 100, 1, 0]
    );
    let tagged = Listing { metadata: pair("it's", "a = \"b\""), ..Default::default() };
    assert_eq!(rig.names("lab:", &tagged), ["lab:set/01250"]);
    assert!(refusal(rig.catalogue.change_metadata(&change(Some("\0")))).contains("no NUL"));
    rig.catalogue.change_metadata(&change(None)).unwrap();
    assert!(rig.names("lab:set", &tagged).is_empty());
}

#[test]
fn a_default_rule_covers_new_files_by_scope_pattern_or_metadata() {
    let (rig, ..) = Rig::with_disks();
    rig.put_in("", "disk1", &["lab:old.raw"]);
    let raw =
        Filter { scope: Some(parse("lab")), pattern: Some("*.raw".into()), ..Default::default() };
    let by_name = rig.add(&default_rule(raw.clone(), "disk2"));
    let by_metadata = rig.add(&default_rule(
        Filter { metadata: pair("keep", "yes"), ..Default::default() },
        "disk2",
    ));
    assert!(
        refusal(rig.catalogue.add_rule(&default_rule(raw.clone(), "disk2"))).contains("already")
    );

    let plan = rig
        .catalogue
        .announce(&UploadRequest { site: None, ..replacement("lab:new.raw", 1) })
        .unwrap();
    assert_eq!((plan.covered, plan.target.unwrap().site), (true, parse("disk2")));
    rig.put_in("lab:mixed", "disk1", &["lab:new.raw", "lab:new.jpg", "far:new.raw"]);
    rig.put(&UploadRequest { metadata: pair("keep", "yes"), ..numbered(0..3) });
    rig.put(&UploadRequest { metadata: pair("keep", "yes"), ..replacement("far:one", 1) });
    assert_eq!([rig.locks(by_name), rig.locks(by_metadata)], [["disk2 1"], ["disk2 4"]]);

    let change = MetadataChange {
        name: parse("lab:set"),
        metadata: [("keep".into(), None)].into(),
        version: None,
    };
    rig.catalogue.change_metadata(&change).unwrap();
    let all = rig.add(&default_rule(Filter { existing: true, ..raw }, "disk1"));
    assert_eq!([rig.locks(by_metadata), rig.locks(all)], [["disk2 1"], ["disk1 2"]]);
}

#[test]
fn a_default_rule_with_a_lifetime_lets_each_file_go_in_its_turn() {
    let (rig, disk1, _) = Rig::with_disks();
    rig.make(Dataset, "lab:set");
    let id = rig
        .add(&NewRule { lifetime_seconds: Some(100), ..default_rule(Filter::default(), "disk1") });
    rig.put(&numbered(0..2));
    rig.pass(60, &[&disk1]);
    rig.put(&numbered(2..3));
    assert_eq!(rig.locks(id), ["disk1 3"]);
    rig.pass(60, &[&disk1]);
    assert_eq!(rig.locks(id), ["disk1 1"]);
}
