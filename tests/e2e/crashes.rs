//! Processes killed in mid-work.

use std::fs::{self, File};

use crate::archive::{Archive, until};
use crate::load::{Load, OPTIONS};
use crate::trees::{self, MIB};

const LARGE: usize = 200 * MIB;

fn with_a_large_file() -> Archive {
    let archive = Archive::new(&[]);
    trees::write(archive.path("in/large"), LARGE);
    archive
}

/// Waits until the large file is on its way to a site.
fn in_mid_transfer(archive: &Archive, site: &str) {
    until("bytes are arriving", || archive.staged_bytes(site) > 2 * MIB as u64);
}

fn tape_bytes(archive: &Archive) -> u64 {
    fs::metadata(archive.path("archive/tapes/VT0001L9.tap")).unwrap().len()
}

fn survives_the_death_of(daemon: &str) {
    let archive = with_a_large_file();
    trees::many(&archive.path("in"), 300, 5000);
    let kill_when = |in_mid_work: &dyn Fn() -> bool| {
        until("the work is under way", in_mid_work);
        archive.kill(daemon);
    };
    let arriving_at = |site| archive.staged_bytes(site) > 2 * MIB as u64;
    archive.during("put in lab:set --site disk1", || kill_when(&|| arriving_at("disk1")));
    archive.during("rule add lab:set --copies 2 --sites media=disk --wait", || {
        kill_when(&|| arriving_at("disk2"))
    });
    archive.during("rule add lab:set --copies 1 --sites tape --wait", || {
        kill_when(&|| tape_bytes(&archive) > 8 * MIB as u64)
    });
    archive.ok("wait");
    assert_eq!(archive.fields("rule ls", &["state"]), ["ok", "ok"]);
    for site in ["disk1", "disk2"] {
        trees::assert_same_bytes(
            &archive.path("in"),
            &archive.path(format!("archive/{site}/lab/set")),
        );
    }

    archive.ok("rule rm 1");
    archive.ok("evict lab:set --site disk1");
    archive.ok("evict lab:set --site disk2");
    archive
        .during("get lab:set out", || kill_when(&|| arriving_at("disk1") || arriving_at("disk2")));
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

#[test]
fn the_coordinator_can_be_killed() {
    survives_the_death_of("coordinator");
}

#[test]
fn the_source_agent_can_be_killed() {
    survives_the_death_of("disk1");
}

#[test]
fn the_target_agent_can_be_killed() {
    survives_the_death_of("disk2");
}

#[test]
fn the_drive_daemon_can_be_killed() {
    survives_the_death_of("drive");
}

#[test]
fn a_cut_upload_counts_for_nothing_and_leaves_its_name_free() {
    let archive = with_a_large_file();
    let mut put = archive.background("put in/large lab:a --site disk1");
    in_mid_transfer(&archive, "disk1");
    put.kill().unwrap();
    put.wait().unwrap();
    archive.kill("disk1");
    assert!(!archive.path("archive/disk1/lab/a").exists());
    assert_eq!(archive.ok("ls lab:"), "");

    trees::write(archive.path("other"), 10);
    archive.ok("put other lab:a --site disk1");
    archive.ok("wait");
    assert_eq!(
        (archive.fields("ls lab:a", &["size"]), archive.staged_bytes("disk1")),
        (vec!["10".into()], 0)
    );
}

#[test]
fn a_cut_transfer_resumes_where_it_stopped() {
    let archive = with_a_large_file();
    archive.ok("put in lab:set --site disk1");
    let agent = archive.daemon("disk2");
    archive.during("rule add lab:set --copies 1 --sites disk2", || {
        in_mid_transfer(&archive, "disk2");
        nix::sys::signal::kill(agent, nix::sys::signal::Signal::SIGSTOP).unwrap();
    });
    assert_eq!(
        archive.fields("where lab:set", &["site", "state"]),
        ["disk1 good", "disk2 pending"]
    );
    assert!(!archive.path("archive/disk2/lab/set/large").exists());
    // If the transfer started again, it would now meet wrong bytes and could never succeed.
    let source =
        File::options().write(true).open(archive.path("archive/disk1/lab/set/large")).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&source, b"wrong", 0).unwrap();
    archive.kill("disk2");
    archive.ok("wait");
    trees::assert_same_bytes(&archive.path("in"), &archive.path("archive/disk2/lab/set"));
}

#[test]
fn stopping_in_mid_write_puts_the_tape_back_and_the_work_goes_on_later() {
    let mut archive = with_a_large_file();
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 1 --sites tape");
    until("the tape is being written", || tape_bytes(&archive) > MIB as u64);
    archive.stop();
    let library: serde_json::Value =
        serde_json::from_slice(&fs::read(archive.path("archive/tapes/library.json")).unwrap())
            .unwrap();
    assert_eq!(library["cartridges"]["VT0001L9"]["address"], 4096);
    archive.start(&[]);
    archive.ok("wait");
    archive.ok("get lab:set out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

pub(crate) fn kills_under_load(seed: u64, steps: usize) {
    let (archive, mut random) = (Archive::new(OPTIONS), fastrand::Rng::with_seed(seed));
    let mut victims = Vec::new();
    let mut load = Load::new(&archive, seed);
    load.run(steps, 6, || {
        if victims.is_empty() {
            victims = vec!["coordinator", "coordinator", "disk1", "disk2", "drive"];
            random.shuffle(&mut victims);
        }
        archive.kill(victims.pop().unwrap());
    });
    load.assert_nothing_is_lost();
}

#[test]
fn a_mixed_load_survives_kills_at_random() {
    kills_under_load(1, 14);
}
