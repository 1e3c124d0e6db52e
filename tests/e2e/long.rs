//! Large files and soaks, for `tests/run --long`.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::archive::{Archive, until};
use crate::trees::{self, MIB};

#[test]
#[ignore = "long; needs 35 GiB of room"]
fn a_file_over_8_gib_goes_to_tape_and_back() {
    let archive = Archive::new(&[]);
    trees::write(archive.path("in/huge"), MIB);
    File::options()
        .write(true)
        .open(archive.path("in/huge"))
        .unwrap()
        .write_all_at(b"the end", 8 << 30)
        .unwrap();
    archive.ok("put in lab:set");
    archive.move_to_tape("lab:set");
    archive.ok("get lab:set out");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

#[test]
#[ignore = "long"]
fn daemons_killed_at_random_lose_nothing() {
    let (archive, mut random) =
        (Archive::new(&["--tapes", "40", "--tape-size", "64MiB"]), fastrand::Rng::with_seed(1));
    for round in 0..15 {
        let (folder, name) = (archive.path(format!("in{round}")), format!("lab:{round}"));
        trees::many(&folder, 2000, random.usize(..20_000));
        trees::write(folder.join("large"), random.usize(9..30) * MIB);
        archive.ok(&format!("put in{round} {name}"));
        archive.ok(&format!("rule add {name} --copies 3 --sites *"));
        let left = random.u64(..4000);
        until("some of the work is done", || archive.json("job ls").len() as u64 <= left);
        archive.kill(random.choice(["coordinator", "disk1", "disk2", "drive"]).unwrap());
    }
    archive.ok("wait");
    for (round, site) in
        (0..15).flat_map(|round| ["disk1", "disk2", "tape"].map(|site| (round, site)))
    {
        archive.ok(&format!("get lab:{round} {site}-{round} --site {site}"));
        trees::assert_same(
            &archive.path(format!("in{round}")),
            &archive.path(format!("{site}-{round}")),
        );
    }
}

#[test]
#[ignore = "long"]
fn early_warning_in_the_middle_of_a_gibibyte() {
    crate::tape::faults::cross_the_end_of_a_tape(1024);
}

#[test]
#[ignore = "long"]
fn half_of_200_000_copies_differ_behind_tiny_buffers() {
    crate::reconcile::half_differ_behind_tiny_buffers(200_000);
}

#[test]
#[ignore = "long"]
fn a_backlog_of_a_hundred_thousand_files_delays_a_change_by_one_batch_at_most() {
    let overtaken = crate::peers::overtaken_by_backlog(100_000);
    assert!(overtaken <= tapestead_common::limits::BATCH_FILES, "{overtaken}");
}

#[test]
#[ignore = "long"]
fn rings_of_peers_converge() {
    (2..6).for_each(|seed| crate::peers::ring::converges(600, seed));
}

#[test]
#[ignore = "long"]
fn a_long_mixed_load_survives_kills_at_random() {
    (2..5).for_each(|seed| crate::crashes::kills_under_load(seed, 80));
}

#[test]
#[ignore = "long"]
fn a_long_mixed_load_survives_restarts_of_postgres() {
    crate::postgres::restarts_under_load(2, 150);
}
