//! The races that Rucio's description of its rules warns of, run by real clients. On PostgreSQL
//! every other client talks to a second coordinator.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Stdio};

use crate::archive::Archive;
use crate::trees;

/// Each race is run on so many sets of names at once.
const LANES: usize = 6;
const FILES: u64 = 20;

struct Track {
    archive: Archive,
    second: Option<Child>,
}

impl Track {
    /// In each lane `@`, the datasets `@:a` and `@:b` are at disk1, and `@:top` and `@:mid` are empty containers.
    fn new() -> Self {
        let archive = Archive::new(&["--tapes", "1"]);
        let read = |file: &str| {
            fs::read_to_string(archive.path("archive").join(file))
                .unwrap()
                .parse::<toml::Table>()
                .unwrap()
        };
        let write = |file, mut table: toml::Table, key: &str, value: String| {
            table.insert(key.into(), value.into());
            fs::write(archive.path(file), table.to_string()).unwrap();
            fs::set_permissions(archive.path(file), fs::Permissions::from_mode(0o600)).unwrap();
        };
        let (mut second, mut url) = (None, read("client.toml")["url"].as_str().unwrap().to_owned());
        if std::env::var_os("TAPESTEAD_TEST_POSTGRES").is_some() {
            write("second.toml", read("coordinator.toml"), "listen", "127.0.0.1:0".into());
            let mut command = archive.command(&["coordinator", "--config", "second.toml"]);
            let child = second.insert(command.stdout(Stdio::piped()).spawn().unwrap());
            let ready = BufReader::new(child.stdout.take().unwrap()).lines().next();
            url = ready.unwrap().unwrap().replace("ready ", "http://");
        }
        write("other.toml", read("client.toml"), "url", url);
        trees::many(&archive.path("in"), FILES as usize, 100);
        let track = Self { archive, second };
        track.race(&[
            "put in @:a --site disk1",
            "put in @:b --site disk1",
            "container add @:top",
            "container add @:mid",
        ]);
        track
    }

    /// Starts every line in every lane at once, and returns the exit statuses of each lane.
    /// `#` stands for the lane's oldest rule on `@:top`.
    fn attempt(&self, lines: &[&str]) -> Vec<Vec<i32>> {
        let rules = self.archive.json("rule ls");
        let start = |lane: usize, index: usize| {
            let rule = rules.iter().find(|it| it["name"] == format!("s{lane}:top"));
            let line = lines[index]
                .replace('@', &format!("s{lane}"))
                .replace('#', &rule.map(|it| it["id"].to_string()).unwrap_or_default());
            self.archive.background(
                &(line
                    + if (lane + index).is_multiple_of(2) { "" } else { " --config other.toml" }),
            )
        };
        // Each lane starts its lines in another order.
        let lane = |lane| {
            let mut children: Vec<_> =
                (0..lines.len()).map(|turn| start(lane, (turn + lane) % lines.len())).collect();
            children.rotate_right(lane % lines.len());
            children
        };
        let end = |child: Child| {
            let output = child.wait_with_output().unwrap();
            eprint!("{}", String::from_utf8_lossy(&output.stderr));
            output.status.code().unwrap()
        };
        let lanes: Vec<_> = (0..LANES).map(lane).collect();
        lanes.into_iter().map(|children| children.into_iter().map(end).collect()).collect()
    }

    #[track_caller]
    fn race(&self, lines: &[&str]) {
        assert_eq!(self.attempt(lines), vec![vec![0; lines.len()]; LANES]);
    }

    /// In the end each lane has one rule, with so many good locks, and the catalogue adds up.
    #[track_caller]
    fn assert_locks(&self, locks: u64) {
        self.archive.ok("wait");
        let sum = |rule: &serde_json::Value| {
            rule["locks"].as_array().unwrap().iter().map(|at| at["ok"].as_u64().unwrap()).sum()
        };
        assert_eq!(
            self.archive.json("rule ls").iter().map(sum).collect::<Vec<u64>>(),
            [locks; LANES]
        );
        self.archive.ok("check");
    }
}

impl Drop for Track {
    fn drop(&mut self) {
        self.second.iter_mut().for_each(|child| drop(child.kill().and_then(|()| child.wait())));
    }
}

const RULE: &str = "rule add @:top --copies 2 --sites media=disk";

#[test]
fn a_rule_is_added_while_the_tree_below_it_grows() {
    let track = Track::new();
    track.race(&["attach @:top @:mid", "dataset add @:c"]);
    track.race(&[RULE, "attach @:mid @:a", "attach @:top @:b @:c", "put in @:c"]);
    track.assert_locks(6 * FILES);
}

#[test]
fn an_attachment_is_judged_while_the_tree_above_and_below_it_changes() {
    let track = Track::new();
    track.race(&[RULE, "dataset add @:c", "attach @:mid @:b"]);
    track.race(&["attach @:top @:mid", "attach @:mid @:a @:c", "put in @:c", "detach @:mid @:b"]);
    track.assert_locks(4 * FILES);
}

#[test]
fn a_detachment_is_judged_while_the_tree_changes() {
    let track = Track::new();
    track.race(&[RULE, "attach @:top @:mid", "attach @:mid @:a @:b", "dataset add @:c"]);
    track.race(&[
        "detach @:top @:mid",
        "detach @:mid @:a",
        "attach @:top @:b",
        "attach @:mid @:c",
        "put in @:c",
    ]);
    track.assert_locks(2 * FILES);
}

#[test]
fn of_two_attachments_that_would_make_a_cycle_one_is_refused() {
    let lanes = Track::new().attempt(&["attach @:top @:mid", "attach @:mid @:top"]);
    assert!(lanes.iter().all(|lane| lane == &[0, 1] || lane == &[1, 0]), "{lanes:?}");
}

#[test]
fn a_rule_is_added_while_the_one_whose_transfers_it_shares_is_removed() {
    let track = Track::new();
    track.race(&["attach @:top @:a", "rule add @:top --copies 1 --sites disk2 --purge"]);
    track.race(&["rule rm #", "rule add @:a --copies 2 --sites media=disk"]);
    track.assert_locks(2 * FILES);
    (0..LANES).for_each(|lane| {
        trees::assert_same_bytes(
            &track.archive.path("in"),
            &track.archive.path(format!("archive/disk2/s{lane}/a")),
        )
    });
}

#[test]
fn attachments_and_detachments_are_judged_while_their_rules_are_exchanged() {
    let track = Track::new();
    track.race(&["attach @:top @:a", RULE]);
    track.race(&[
        "rule rm #",
        "rule add @:top --copies 1 --sites disk2",
        "attach @:top @:b",
        "detach @:top @:a",
    ]);
    track.assert_locks(FILES);
}

#[test]
fn transfers_fail_and_succeed_while_their_locks_change() {
    let track = Track::new();
    let incoming = track.archive.path("archive/disk2/.tapestead/incoming");
    fs::remove_dir(&incoming).and_then(|()| fs::write(&incoming, "")).unwrap();
    track.race(&["attach @:top @:a @:b", RULE]);
    crate::archive::until("a transfer has failed", || {
        track.archive.json("job ls").iter().any(|job| job["attempts"] != 0)
    });
    track.race(&["rule set # --copies 1", "rule add @:a --copies 1 --sites disk2"]);
    fs::remove_file(&incoming).and_then(|()| fs::create_dir(&incoming)).unwrap();
    track.race(&["job retry", "rule rm #", "attach @:mid @:a"]);
    track.assert_locks(FILES);
}

#[test]
fn rules_that_are_applied_side_by_side_never_overdraw_a_quota() {
    let track = Track::new();
    track.archive.ok("account set admin --quota disk2=4550");
    track.race(&["rule add @:top --copies 1 --sites disk2", "dataset add @:c"]);
    track.race(&["attach @:top @:a @:c", "put in @:c"]);
    assert!(track.archive.fails(1, "wait").contains("too little quota"));
    assert_eq!(track.archive.json("account show admin")[0]["usage"][0]["bytes"], 4500);
    track.archive.ok("account set admin --quota disk2=none");
    track.assert_locks(2 * FILES);
}
