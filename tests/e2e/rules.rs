//! Rules in full, from the command line: defaults, moves, cache, draining and the end of a file.

use std::fs;

use nix::sys::signal::{Signal, kill};

use crate::archive::{Archive, until};
use crate::trees;

fn with_a_set(options: &[&str]) -> Archive {
    let archive = Archive::new(options);
    trees::many(&archive.path("in"), 3, 1000);
    archive.ok("put in lab:set --site disk1");
    archive
}

fn stock(archive: &Archive) -> Vec<String> {
    archive.fields("site ls", &["files"])
}

#[test]
fn with_default_rules_put_alone_keeps_a_folder_in_two_buildings_and_on_tape() {
    let archive = Archive::new(&["--disks", "3"]);
    for (site, building) in [("disk1", "north"), ("disk2", "north"), ("disk3", "south")] {
        archive.ok(&format!("site set {site} --attr building={building}"));
    }
    assert!(
        archive
            .fails(1, "rule add --default --copies 3 --sites media=disk --spread building")
            .contains("do not differ enough")
    );
    archive.ok("rule add --default --scope lab --copies 2 --sites media=disk --spread building --prefer disk2");
    archive.ok("rule add --default --meta keep=long --copies 1 --sites tape");
    trees::many(&archive.path("in"), 3, 1000);
    assert!(!archive.run(0, "put in lab:set --meta keep=long").1.contains("warning"));
    archive.ok("wait");
    assert_eq!(stock(&archive), ["0", "3", "3", "3"]);
    assert!(archive.ok("explain lab:set").contains("it has the same building as disk2"));
    assert_eq!(archive.fields("ls lab: --meta keep=long", &["name"]), ["lab:set"]);
    archive.ok("check");
}

#[test]
fn a_rule_on_a_container_is_previewed_charged_moved_and_drained_away() {
    let archive = with_a_set(&["--disks", "3"]);
    archive.ok("container add lab:all");
    archive.ok("attach lab:all lab:set");
    archive.ok("account add ann --quota disk2=2999");
    let rule = "rule add lab:all --copies 1 --sites disk2 --account ann";
    assert!(archive.fails(1, rule).contains("too little quota left for account ann"));
    archive.ok("account set ann --quota disk2=5000");
    let preview = &archive.json(&format!("{rule} --dry-run"))[0];
    assert_eq!([&preview["bytes_to_move"], &preview["placements"][0]["quota_left"]], [3000, 2000]);
    assert!(archive.json("rule ls").is_empty());

    archive.ok(&format!("{rule} --wait"));
    assert_eq!(archive.json("account show ann")[0]["usage"][0]["bytes"], 3000);
    archive.ok("rule move 1 --sites disk3 --wait");
    assert!(archive.fails(1, "site drain disk3 --wait").contains("disk3 is being drained"));
    archive.ok("rule move 1 --sites disk1|disk3");
    assert_eq!(archive.fields("site drain disk3 --wait", &["empty"]), ["true"]);
    assert!(!archive.path("archive/disk3/lab/set").exists());
    archive.ok("get lab:all out");
    trees::assert_same_bytes(&archive.path("in"), &archive.path("out/set"));
    archive.ok("check");
}

#[test]
fn a_file_is_replaced_removed_brought_back_from_tape_and_purged() {
    let archive = Archive::new(&[]);
    archive.ok("rule add --default --copies 2 --sites disk1|tape");
    for text in ["first", "second"] {
        fs::write(archive.path("a"), text).unwrap();
        archive.ok("put a lab:a --replace");
    }
    archive.ok("wait");
    let old = archive.fields("ls lab:a --trash", &["version"]).remove(0);
    archive.ok(&format!("get lab:a old --version {old} --site tape"));
    assert_eq!(fs::read(archive.path("old")).unwrap(), b"first");

    assert_eq!(archive.fields("rm lab:a --dry-run", &["files"]), ["1"]);
    archive.ok("rm lab:a");
    assert!(archive.fails(1, "get lab:a new").contains("is in the trash"));
    archive.ok("undelete lab:a");
    archive.ok("get lab:a new");
    assert_eq!(fs::read(archive.path("new")).unwrap(), b"second");

    archive.ok("expire lab:a --in 1s");
    until("it has expired", || archive.json("ls lab:").is_empty());
    assert!(archive.fails(2, "purge lab:").contains("2 files (11 B) for good"));
    archive.ok("purge lab: --yes");
    archive.ok("wait");
    assert!(stock(&archive) == ["0"; 3] && !archive.path("archive/disk1/lab/a").exists());
    assert!(archive.fails(1, "undelete lab:a").contains("there is no"));
    archive.ok("check");
}

/// Rucio's report 4342, with the new rule before the restart and after it.
#[test]
fn a_deletion_that_a_crash_cut_short_does_not_block_a_later_rule() {
    let archive = with_a_set(&[]);
    archive.ok("rule add lab:set --copies 1 --sites disk2 --wait");
    for restarts_first in [true, false] {
        kill(archive.daemon("disk1"), Signal::SIGSTOP).unwrap();
        archive.ok("site set disk1 --watermarks 0,0");
        until("they are marked", || archive.ok("where lab:set").matches("deleting").count() == 3);
        archive.ok("site set disk1 --watermarks none");
        if restarts_first {
            archive.kill("disk1");
        }
        let id = archive.fields("rule add lab:set --copies 1 --sites disk1", &["id"]).remove(0);
        if !restarts_first {
            until("it has its locks", || archive.ok("where lab:set").contains("pending"));
            archive.kill("disk1");
        }
        archive.ok("wait");
        trees::assert_same_bytes(&archive.path("in"), &archive.path("archive/disk1/lab/set"));
        archive.ok(&format!("rule rm {id}"));
    }
}

#[test]
fn bad_input_is_refused_with_its_cause_and_changes_nothing() {
    let archive = with_a_set(&[]);
    archive.ok("rule add lab:set --copies 1 --sites disk1 --locked --wait");
    let state = || {
        ["rule ls", "ls lab: --versions", "scope ls", "account ls"].map(|line| archive.json(line))
    };
    let before = state();
    for (status, line, cause) in [
        (1, "rule add lab:set --copies 1 --sites disk1", "asks for that already"),
        (1, "rule add lab:nope --copies 1 --sites disk1", "there is no file or dataset lab:nope"),
        (
            1,
            "rule add lab:set --copies 1 --sites disk2 --weight speed",
            "no weight above 0 in its attribute speed",
        ),
        (1, "rule add lab:set --copies 1 --sites disk2 --sources nowhere", "no site matches"),
        (2, "rule add lab:set --copies 1 --sites disk2 --prefer a|", "column 3"),
        (2, "rule add lab:set --copies 1 --sites disk2 --lifetime 0s", "at least a second"),
        (2, "rule add lab:set --default --copies 1 --sites disk2", "cannot be used with"),
        (1, "rule rm 1", "is locked"),
        (1, "rule set 9 --copies 1", "there is no rule 9"),
        (1, "rm lab:set --files", "is locked"),
        (1, "undelete lab:set", "is not in the trash"),
        (1, "dataset add lab:set", "exists already"),
        (2, "dataset set lab:set --closed", "--yes"),
        (1, "account add ann --quota nowhere=1GB", "there is no site nowhere"),
        (1, "scope add new --archive-to nowhere", "there is no scope nowhere"),
        (2, "site set disk1 --watermarks 1GB,2GB", "above the high one"),
        (2, "meta set lab:set =x", "a key of metadata"),
    ] {
        assert!(archive.fails(status, line).contains(cause), "{line}");
    }
    assert_eq!(state(), before);
}
