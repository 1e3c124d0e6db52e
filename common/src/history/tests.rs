use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::{Kind, Time};

const A: Writer = Writer([1; 8]);
const B: Writer = Writer([2; 8]);

fn file(size: u64) -> Fact {
    let stat =
        Stat { kind: Kind::File, size, mtime: Time::UNIX_EPOCH, mode: 0o644, hard_link: None };
    Fact::File(Content { stat, sha256: Digest::of(&size.to_be_bytes()) })
}

fn meta(key: &str, value: &str) -> Fact {
    Fact::Meta { key: key.into(), value: value.into() }
}

fn changed(history: &History, writer: Writer, after: &[Fact]) -> History {
    let mut next = history.clone();
    next.record(&history.view(), &after.iter().cloned().collect(), writer);
    next
}

fn first() -> History {
    changed(&History::default(), A, &[file(1), meta("k", "v")])
}

#[test]
fn concurrent_writes_are_both_kept_until_one_is_affirmed() {
    let [ours, theirs] =
        [(A, 2), (B, 3)].map(|it| changed(&first(), it.0, &[file(it.1), meta("k", "v")]));
    let mut both = ours.merge(&theirs);
    assert_eq!(both.beings(), [&file(3), &file(2)]);
    both.affirm(&ours.view(), A);
    assert_eq!(theirs.merge(&both).beings(), [&file(2)]);
}

#[test]
fn a_write_survives_a_concurrent_removal_with_its_labels_but_a_label_revives_nothing() {
    let removed = changed(&first(), A, &[]);
    let written = changed(&first(), B, &[file(2), meta("k", "v")]);
    assert_eq!(removed.merge(&written).view(), written.view());
    let labelled = changed(&first(), B, &[file(1), meta("k", "w")]);
    assert!(removed.merge(&labelled).is_tombstone());
}

#[test]
fn a_reaped_tombstone_is_in_no_tree_and_still_keeps_old_news_out() {
    let (name, mut removed) = ("lab:a".parse().unwrap(), changed(&first(), A, &[]));
    assert_ne!(removed.mark(&name), Sum::default());
    removed.reap();
    assert_eq!((first().merge(&removed), removed.mark(&name)), (removed.clone(), Sum::default()));
    assert!(!removed.merge(&changed(&first(), B, &[file(2)])).is_reaped());
}

#[test]
fn a_counter_that_was_used_twice_loses_neither_write() {
    let [one, other] = [2, 3].map(|size| changed(&first(), A, &[file(size), meta("k", "v")]));
    assert_eq!(one.vector, other.vector);
    assert_eq!(one.merge(&other).beings().len(), 2);
}

#[test]
fn the_form_that_archives_hash_is_fixed() {
    let history = changed(&first(), B, &[file(1), Fact::In("lab:set".parse().unwrap())]);
    assert_eq!(
        serde_json::to_string(&history).unwrap(),
        r#"{"vector":{"0101010101010101":2,"0202020202020202":4},"statements":[{"counter":1,"writer":"0101010101010101","fact":{"file":{"kind":"file","size":1,"mtime":"1970-01-01T00:00:00Z","mode":420,"sha256":"cd2662154e6d76b2b2b92e70c0cac3ccf534f9b74eb5b89819ec509083d00a50"}}},{"counter":4,"writer":"0202020202020202","fact":{"in":"lab:set"}}]}"#
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn merging_gives_the_same_in_any_order(steps in prop::collection::vec((0..3_usize, 0..7_u8, 0..3_usize), 0..40)) {
        let mut sides: [History; 3] = Default::default();
        for (side, action, other) in steps {
            let (writer, history) = (Writer([side as u8; 8]), &sides[side]);
            let label = meta("k", &other.to_string());
            sides[side] = match action {
                0 => changed(history, writer, &[]),
                1 => changed(history, writer, &[file(other as u64)]),
                2 | 3 => changed(history, writer, &[file(action.into()), label]),
                4 => { let mut reaped = history.clone(); reaped.reap(); reaped }
                _ => history.merge(&sides[other]),
            };
            prop_assert!(sides[side].is_sound());
        }
        let [a, b, c] = &sides;
        let all = a.merge(b).merge(c);
        prop_assert_eq!(&all, &c.merge(b).merge(a));
        prop_assert_eq!(&all, &b.merge(&a.merge(c)).merge(b));
    }
}
