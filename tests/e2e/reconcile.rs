//! Catalogue, inventories and storage are made to drift apart, and a run brings them together.

use std::fs;
use std::net::SocketAddr;

use serde_json::Value;
use tokio::net::TcpSocket;

use crate::archive::{Archive, sqlite, tool, until};
use crate::trees;

/// Each finding as its site, kind and file, in order; and the run.
#[track_caller]
pub(crate) fn findings(archive: &Archive, status: i32, line: &str) -> (Vec<String>, Value) {
    let (out, _) = archive.run(status, &format!("{line} --json"));
    let mut lines: Vec<Value> = out.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    let run = lines.pop().unwrap();
    let words = |it: &Value| {
        ["site", "kind", "name", "path", "unrecovered"]
            .iter()
            .filter_map(|key| it[key].as_str())
            .collect::<Vec<_>>()
            .join(" ")
    };
    let mut found: Vec<_> = lines.iter().map(words).collect();
    found.sort();
    (found, run)
}

#[track_caller]
pub(crate) fn assert_settled(archive: &Archive) {
    archive.ok("wait --timeout 4m");
    assert_eq!(findings(archive, 0, "reconcile --wait").0, [""; 0]);
    archive.ok("check");
}

/// With `lab:set` at every disk site.
pub(crate) fn replicated(disks: u8, files: usize) -> Archive {
    let archive = Archive::new(&["--disks", &disks.to_string(), "--tapes", "1"]);
    trees::many(&archive.path("in"), files, 100);
    archive.ok("put in lab:set --site disk1");
    archive.ok(&format!("rule add lab:set --copies {disks} --sites media=disk --wait"));
    archive
}

#[track_caller]
pub(crate) fn assert_mirrors(archive: &Archive, volume: &str) {
    let [ours, theirs] = ["in".into(), format!("{volume}/lab/set")].map(|it| archive.path(it));
    tool("diff", &["-r", ours.to_str().unwrap(), theirs.to_str().unwrap()]);
}

fn inventory(archive: &Archive, site: &str, sql: &str) {
    sqlite(&archive.path(format!("archive/state/{site}/inventory.sqlite")), sql);
}

fn forget_copies(archive: &Archive, site: &str, names: &str) {
    let (site, versions) = (
        format!("(SELECT id FROM sites WHERE name = '{site}')"),
        format!("SELECT version_id FROM names WHERE name LIKE '{names}'"),
    );
    let those = format!("FROM copies WHERE site_id = {site} AND version_id IN ({versions})");
    archive.tamper(&format!(
        "UPDATE sites SET files = files - (SELECT COUNT(*) {those}), bytes = bytes - 100 * (SELECT COUNT(*) {those}) WHERE id = {site};
         DELETE {those}"
    ));
}

#[test]
fn one_run_repairs_every_kind_of_damage_at_three_sites_during_uploads() {
    let archive = replicated(3, 30);
    let file =
        |site: u8, number: u8| archive.path(format!("archive/disk{site}/lab/set/d0/f{number}"));
    archive.ok("put in/d0/f0 lab:cache --site disk1");
    archive.ok("rule add lab:cache --copies 1 --sites disk2 --wait");
    archive.ok("site set disk3 --strays set_aside");
    assert_settled(&archive);

    fs::remove_file(file(1, 1)).unwrap();
    fs::write(file(2, 2), [0; 100]).unwrap();
    fs::write(file(3, 3), "short").unwrap();
    fs::rename(file(1, 4), archive.path("archive/disk1/moved by hand")).unwrap();
    fs::copy(archive.path("in/d0/f5"), file(2, 5)).unwrap();
    inventory(&archive, "disk2", "DELETE FROM copies WHERE name = 'lab:set/d0/f6'");
    inventory(&archive, "disk3", "UPDATE copies SET generation = 7 WHERE name = 'lab:set/d0/f7'");
    forget_copies(&archive, "disk1", "lab:cache");
    // Nobody is ready: the one that has the bytes must be promoted.
    (1..=2).for_each(|site| fs::remove_file(file(site, 8)).unwrap());
    inventory(&archive, "disk3", "DELETE FROM copies WHERE name = 'lab:set/d0/f8'");
    fs::write(archive.path("archive/disk3/lab/stray"), "theirs").unwrap();
    let expected = [
        "disk1 missing lab:set/d0/f1",
        "disk1 missing lab:set/d0/f8",
        "disk1 moved lab:set/d0/f4",
        "disk1 unknown lab:cache",
        "disk2 changed lab:set/d0/f2",
        "disk2 missing lab:set/d0/f8",
        "disk2 unlisted lab:set/d0/f6",
        "disk3 changed lab:set/d0/f3",
        "disk3 stray lab/stray",
        "disk3 unlisted lab:set/d0/f7",
        "disk3 unlisted lab:set/d0/f8",
    ];
    assert_eq!(findings(&archive, 3, "reconcile --dry-run").0, expected);
    assert_eq!(
        findings(&archive, 3, "reconcile lab:set/d0/f2 --dry-run").0,
        ["disk2 changed lab:set/d0/f2"]
    );
    assert_eq!(findings(&archive, 0, "reconcile lab --until 1h --dry-run").0, [""; 0]);
    assert!(archive.fails(1, "reconcile lbb --wait").contains("no scope lbb"));
    assert!(!file(1, 1).exists() && !file(1, 4).exists());

    archive.ok("put in lab:live");
    archive.ok("rule add lab:live --copies 3 --sites media=disk");
    let runs = std::thread::scope(|scope| {
        let runs =
            scope.spawn(|| [3, 0, 0].map(|status| findings(&archive, status, "reconcile --wait")));
        for round in (1..).take_while(|_| !runs.is_finished()) {
            trees::many(&archive.path("live"), 40, round);
            archive.ok("put live lab:live --replace");
        }
        runs.join().unwrap()
    });
    assert_eq!(runs[0].0, expected);
    assert_settled(&archive);
    (1..=3).for_each(|site| assert_mirrors(&archive, &format!("archive/disk{site}")));
    let aside = format!("archive/disk3/.tapestead/strays/{}/lab/stray", runs[0].1["id"]);
    assert_eq!(fs::read(archive.path(aside)).unwrap(), b"theirs");
    assert_eq!(archive.fields("where lab:cache", &["site", "state"]), ["disk1 good", "disk2 good"]);
}

#[test]
fn a_file_with_no_source_is_named_until_its_bytes_are_put_back() {
    let archive = replicated(2, 3);
    let file = |site: u8| archive.path(format!("archive/disk{site}/lab/set/d0/f1"));
    (1..=2).for_each(|site| fs::write(file(site), [0; 100]).unwrap());
    for _ in 0..2 {
        assert_eq!(
            findings(&archive, 3, "reconcile --wait").0,
            ["disk1 lost lab:set/d0/f1", "disk2 lost lab:set/d0/f1"]
        );
    }
    fs::copy(archive.path("in/d0/f1"), file(2)).unwrap();
    archive.fails(3, "reconcile --wait");
    assert_settled(&archive);
    assert_mirrors(&archive, "archive/disk1");
}

#[test]
fn a_narrow_run_does_not_take_a_copy_that_it_passes_over_for_a_stray() {
    let archive = replicated(1, 2);
    archive.ok("site set disk1 --strays set_aside");
    archive.ok("reconcile --wait");
    inventory(&archive, "disk1", "DELETE FROM copies WHERE name = 'lab:set/d0/f0'");
    archive.ok("reconcile --new --wait");
    assert_eq!(findings(&archive, 3, "reconcile --wait").0, ["disk1 unlisted lab:set/d0/f0"]);
    assert_mirrors(&archive, "archive/disk1");
}

#[test]
fn an_empty_listing_halts_the_run_until_it_is_accepted() {
    let archive = replicated(2, 1000);
    fs::remove_dir_all(archive.path("archive/disk2/lab")).unwrap();
    assert!(archive.fails(3, "reconcile --wait").contains("1,000 files seem lost or stray"));
    assert!(archive.status().contains("has halted"));
    assert_eq!(archive.fields("site ls --match media=disk", &["files"]), ["1000", "1000"]);
    assert_mirrors(&archive, "archive/disk1");

    archive.fails(3, "reconcile --site disk2 --accept --wait");
    assert_mirrors(&archive, "archive/disk2");
    assert_settled(&archive);
    assert!(!archive.status().contains("has halted"));
}

#[test]
fn a_drifted_tree_mends_itself_and_nothing_is_copied() {
    let archive = replicated(2, 3);
    let copies = archive.json("where lab:set");
    let exchanged = || {
        let (_, run) = findings(&archive, 0, "reconcile --quick --wait");
        [0, 1].map(|part| run["parts"][part]["exchange_bytes"].as_u64().unwrap())
    };
    let equal = exchanged();
    assert!(equal[0] < 2048);
    archive.tamper("UPDATE leaves SET a = a + 1 WHERE tree_id IN (SELECT v.id FROM volumes v JOIN sites s ON s.id = site_id WHERE name = 'disk1')");
    inventory(&archive, "disk2", "UPDATE leaves SET sum = randomblob(16)");
    assert!(exchanged().iter().all(|&bytes| bytes > equal[0]));
    assert_eq!((exchanged(), archive.json("where lab:set")), (equal, copies));
}

#[test]
fn files_that_the_catalogue_has_lost_are_set_aside_and_can_be_recovered() {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    trees::many(&archive.path("in"), 100, 100);
    archive.ok("put in lab:set");
    archive.tamper(
        "DELETE FROM copies; DELETE FROM members; UPDATE names SET version_id = NULL, files = 0, bytes = 0; DELETE FROM versions;
         DELETE FROM names WHERE kind = 'file'; UPDATE sites SET files = 0, bytes = 0; UPDATE scopes SET files = 0, bytes = 0",
    );
    let (found, _) = findings(&archive, 3, "reconcile --wait");
    assert_eq!(found.iter().filter(|it| it.starts_with("disk1 stray lab:set/")).count(), 100);
    assert_eq!(
        fs::read_dir(archive.path("archive/disk1/.tapestead/copies/0")).unwrap().count(),
        100
    );
    archive.ok("reconcile --wait");

    archive.ok("recover --wait");
    archive.ok("get lab:set out");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

pub(crate) const FAR: &str = "volume = [{ site = 'far', path = 'far' }]";

pub(crate) fn with_far_site() -> Archive {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    fs::create_dir(archive.path("far")).unwrap();
    trees::many(&archive.path("in"), 3, 100);
    archive
}

#[test]
fn a_deleted_file_never_comes_back_from_a_site_that_was_away_or_was_restored() {
    let mut archive = with_far_site();
    let far = archive.agent("far", FAR);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 2 --sites media=disk --wait");
    drop(far);
    let (root, gone) = (archive.path(""), archive.path("far/lab/set/d0/f1"));
    let shell =
        |line: &str| tool("sh", &["-c", &format!("cd \"$0\" && {line}"), root.to_str().unwrap()]);
    shell("mkdir old && cp -a far far-state old");
    archive.ok("scope set lab --trash 0s");
    archive.ok("rm lab:set/d0/f1 --yes");
    until("it has left disk1", || !archive.path("archive/disk1/lab/set/d0/f1").exists());
    archive.kill("coordinator");
    let port = archive.config("coordinator")["listen"].as_str().unwrap().to_owned();
    archive.stop();
    archive.set_clock("+10y");
    archive.start(&["--listen", &port]);

    let far = archive.agent("far", FAR);
    until("it has left the site that was away", || !gone.exists());
    assert_settled(&archive);
    drop(far);
    shell("rm -r far far-state && cp -a old/* .");
    let _far = archive.agent("far", FAR);
    assert_eq!(findings(&archive, 3, "reconcile --wait").0, ["far deleted lab:set/d0/f1"]);
    assert_settled(&archive);
    assert!(!gone.exists());
    assert_eq!(archive.fields("ls lab:set", &["name"]), ["lab:set/d0/f0", "lab:set/d0/f2"]);
}

#[test]
fn a_run_starts_by_itself_after_a_week_and_waits_for_agents_that_are_starting() {
    let mut archive = replicated(2, 2);
    archive.stop();
    fs::remove_file(archive.path("archive/disk2/lab/set/d0/f0")).unwrap();
    archive.set_clock("+8d");
    archive.start(&[]);
    until("a run has ended", || archive.fields("run ls", &["state"]) == ["done"]);
    assert_mirrors(&archive, "archive/disk2");
}

#[test]
fn clocks_that_jump_change_no_order_of_events() {
    let mut archive = with_far_site();
    archive.set_clock("+1d");
    let far = archive.agent("far", FAR);
    archive.ok("put in/d0/f0 lab:file --site far");
    drop(far);
    archive.environment.clear();
    let far = archive.agent("far", FAR);
    archive.ok("rule add lab:file --copies 2 --sites media=disk --wait");
    assert_settled(&archive);

    let port = archive.config("coordinator")["listen"].as_str().unwrap().to_owned();
    drop(far);
    archive.stop();
    archive.set_clock("-1h");
    archive.start(&["--listen", &port]);
    let _far = archive.agent("far", FAR);
    archive.ok("scope set lab --trash 0s");
    archive.ok("put in/d0/f1 lab:file --replace");
    assert_settled(&archive);
    assert_eq!(
        fs::read(archive.path("far/lab/file")).unwrap(),
        fs::read(archive.path("in/d0/f1")).unwrap()
    );
    archive.ok("rm lab:file --yes");
    until("no site has a copy", || {
        archive.fields("site ls --match media=disk", &["files"]) == ["0", "0"]
    });
    assert_settled(&archive);
    assert!(!archive.path("far/lab").exists() && !archive.path("archive/disk1/lab").exists());
}

/// Serves until `runtime` is dropped.
fn narrow_proxy(runtime: &tokio::runtime::Runtime, target: SocketAddr) -> SocketAddr {
    let narrow = || {
        let socket = TcpSocket::new_v4().unwrap();
        socket
            .set_recv_buffer_size(4096)
            .and(socket.set_send_buffer_size(4096))
            .and(socket.set_nodelay(true))
            .unwrap();
        socket
    };
    let (_context, socket) = (runtime.enter(), narrow());
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(64).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut far = narrow().connect(target).await?;
                tokio::io::copy_bidirectional_with_sizes(&mut near, &mut far, 512, 512).await
            });
        }
    });
    address
}

pub(crate) fn half_differ_behind_tiny_buffers(files: usize) {
    let (archive, runtime) = (with_far_site(), tokio::runtime::Runtime::new().unwrap());
    trees::many(&archive.path("in"), files, 0);
    let far = archive.agent("far", FAR);
    archive.ok("put in lab:set --site far");
    drop(far);
    sqlite(
        &archive.path("far-state/inventory.sqlite"),
        "DELETE FROM copies WHERE id % 2 = 0; DELETE FROM leaves",
    );
    let proxy = narrow_proxy(
        &runtime,
        archive.config("coordinator")["listen"].as_str().unwrap().parse().unwrap(),
    );
    let _far = archive.agent("far", &format!("coordinator = 'http://{proxy}'\n{FAR}"));
    let (found, _) = findings(&archive, 3, "reconcile --site far --quick --dry-run");
    assert_eq!(found.iter().filter(|it| it.starts_with("far unlisted")).count(), files / 2);
}

#[test]
fn an_exchange_behind_tiny_buffers_finds_every_difference() {
    half_differ_behind_tiny_buffers(3000);
}

#[test]
fn snapshots_are_listed_compared_and_pruned() {
    let archive = replicated(1, 3);
    archive.ok("reconcile --wait");
    fs::remove_file(archive.path("archive/disk1/lab/set/d0/f0")).unwrap();
    fs::write(archive.path("archive/disk1/lab/set/d0/f1"), "other").unwrap();
    fs::write(archive.path("archive/disk1/new"), "new").unwrap();
    archive.fails(3, "reconcile --dry-run");
    let snapshot = |line: &str, fields: &[&str]| {
        archive.fields(&format!("snapshot {line} --config archive/disk1.toml"), fields)
    };
    assert_eq!(snapshot("ls", &["run", "files"]), ["1 3", "2 3"]);
    assert_eq!(
        snapshot("diff 1 2", &["kind", "path"]),
        ["removed lab/set/d0/f0", "changed lab/set/d0/f1", "added new"]
    );
    assert_eq!(snapshot("prune", &["removed"]), ["1"]);
    assert!(
        archive
            .fails(1, "snapshot diff 1 2 --config archive/disk1.toml")
            .contains("no snapshot of run 1")
    );
    assert_eq!(archive.fields("run ls", &["id", "state"]), ["1 done", "2 done"]);
}
