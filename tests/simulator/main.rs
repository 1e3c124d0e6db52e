//! The simulator: the real catalogue, planner, agents and drive daemon through seeded histories of
//! faults, under an independent checker. docs/testing.md says how to run more, and how to replay one.
#![cfg(test)]

mod checker;
mod dice;
mod faults;
mod history;
mod network;
mod seat;
mod steps;
mod users;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use checker::{Broken, Promise};
use faults::Fault;
use tapestead_common::simulation::Sabotage;

type Counts = BTreeMap<String, u64>;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|it| it.parse().unwrap_or_else(|_| panic!("{name} is no number")))
}

fn failure(seed: u64, Broken { promise, how }: &Broken) -> String {
    format!(
        "seed {seed} breaks {promise:?}: {how}\n  replay it: TAPESTEAD_TEST_SEED={seed} \
         cargo test --workspace --test simulator -- --ignored --nocapture replay"
    )
}

/// On every core. Returns how often each kind of thing has happened.
fn run_all(seeds: Range<u64>) -> Counts {
    let (left, counts, failures) =
        (Mutex::new(seeds.clone()), Mutex::new(Counts::new()), Mutex::new(vec![]));
    let work = || {
        while let Some(seed) = { left.lock().unwrap().next() } {
            let (journal, result) = history::run(seed, None);
            for (what, count) in journal.counts {
                *counts.lock().unwrap().entry(what).or_default() += count;
            }
            if let Err(broken) = result {
                println!("{}", failure(seed, &broken));
                failures.lock().unwrap().push(seed);
            }
        }
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    let (counts, failures) = (counts.into_inner().unwrap(), failures.into_inner().unwrap());
    println!("seeds {seeds:?}: {counts:#?}");
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");
    counts
}

#[test]
fn no_history_breaks_a_promise() {
    let counts = run_all(0..200);
    let deeds =
        ["files acknowledged", "copies dropped", "copies found bad", "expired leases", "mounts"];
    for what in Fault::all().map(Fault::key).chain(deeds.map(String::from)) {
        assert!(counts.get(&what) >= Some(&20), "the histories have too few {what}");
    }
}

#[test]
#[ignore = "takes long"]
fn long() {
    let first = setting("TAPESTEAD_TEST_SEED").unwrap_or(0);
    run_all(first..first + setting("TAPESTEAD_TEST_HISTORIES").unwrap_or(20_000));
}

#[test]
#[ignore = "prints one history"]
fn replay() {
    let seed = setting("TAPESTEAD_TEST_SEED").unwrap_or(0);
    let (journal, result) = history::run(seed, None);
    println!("{}", journal.trace.join("\n"));
    result.unwrap_or_else(|broken| panic!("{}", failure(seed, &broken)));
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    let traces =
        [0; 2].map(|_| Vec::from_iter((0..6).map(|seed| history::run(seed, None).0.trace)));
    for (first, second) in traces[0].iter().flatten().zip(traces[1].iter().flatten()) {
        assert_eq!(first, second);
    }
    assert!(traces[0] == traces[1] && traces[0][0] != traces[0][1]);
    assert!(traces[0].iter().flatten().any(|line| line.contains("at tape is good")));
}

/// Some history breaks `promise` under a sabotage, and passes without it.
fn assert_caught(sabotage: Sabotage, promise: Promise) {
    let fails = |seed| Some((seed, history::run(seed, Some(sabotage)).1.err()?));
    let (seed, broken) =
        (0..200).filter_map(fails).find(|it| it.1.promise == promise).expect("no history notices");
    println!("{}", failure(seed, &broken));
    history::run(seed, None).1.unwrap();
}

#[test]
fn skipping_the_sync_is_caught() {
    assert_caught(Sabotage::SkipTheSync, Promise::GoodIsDurable);
}

#[test]
fn reporting_before_the_flush_is_caught() {
    assert_caught(Sabotage::ReportBeforeTheFlush, Promise::GoodIsDurable);
}

#[test]
fn dropping_the_last_copy_check_is_caught() {
    assert_caught(Sabotage::DropTheLastCopyCheck, Promise::ASurvivorStays);
}

#[test]
fn ignoring_a_generation_is_caught() {
    assert_caught(Sabotage::IgnoreAGeneration, Promise::NothingComesBack);
}

#[test]
fn ignoring_the_marker_is_caught() {
    assert_caught(Sabotage::IgnoreTheMarker, Promise::AbsenceIsNoEvidence);
}
