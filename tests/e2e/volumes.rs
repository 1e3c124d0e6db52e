//! Sites of several volumes, and volumes and inventories that are lost.

use std::fs;

use crate::archive::{Archive, until};
use crate::reconcile::{assert_mirrors, assert_settled, findings, replicated};
use crate::trees;

#[test]
fn an_agent_serves_two_sites_and_a_site_goes_on_without_one_of_its_volumes() {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    for volume in ["a", "b", "c"] {
        fs::create_dir(archive.path(volume)).unwrap();
    }
    let volumes = "volume = [{ site = 'two', path = 'a' }, { site = 'two', path = 'b' }, { site = 'one', path = 'c' }]";
    let _agent = archive.agent("host", volumes);
    trees::many(&archive.path("in"), 10, 100);
    for (name, away) in [("first", "a"), ("second", "b")] {
        fs::rename(archive.path(away), archive.path("away")).unwrap();
        until("the volume is missed", || {
            let out = archive
                .background("reconcile --site two --quick --wait")
                .wait_with_output()
                .unwrap();
            out.status.code() == Some(1)
        });
        archive.ok(&format!("put in lab:{name} --site disk1"));
        archive.ok(&format!("rule add lab:{name} --copies 2 --sites one|two --wait"));
        fs::rename(archive.path("away"), archive.path(away)).unwrap();
        until("it is back", || {
            archive
                .background("reconcile --quick --wait")
                .wait_with_output()
                .unwrap()
                .status
                .success()
        });
    }
    assert!(
        ["a/lab/second", "b/lab/first", "c/lab/first", "c/lab/second"]
            .iter()
            .all(|it| archive.path(it).exists())
    );
    assert_settled(&archive);
}

#[test]
fn a_new_disk_is_filled_and_a_half_ruined_one_gets_only_what_it_lacks() {
    let archive = replicated(2, 300);
    let volume = archive.path("archive/disk2");
    fs::remove_dir_all(&volume).unwrap();
    fs::create_dir(&volume).unwrap();
    assert!(archive.fails(1, "reconcile --wait").contains("site rebuild disk2"));
    archive.ok("site rebuild disk2 --wait");
    assert_mirrors(&archive, "archive/disk2");
    assert_settled(&archive);

    let inode = || {
        std::os::unix::fs::MetadataExt::ino(&fs::metadata(volume.join("lab/set/d0/f0")).unwrap())
    };
    let before = inode();
    for lost in [".tapestead", "lab/set/d1", "lab/set/d2"] {
        fs::remove_dir_all(volume.join(lost)).unwrap();
    }
    fs::write(volume.join("lab/set/d0/f1"), [0; 100]).unwrap();
    archive.ok("site rebuild disk2 --wait");
    assert_eq!(inode(), before);
    archive.ok("get lab:set out --site disk2");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
    // The wrong file was never proved to be ours, so it is not erased.
    assert_eq!(findings(&archive, 3, "reconcile --wait").0, ["disk2 stray lab/set/d0/f1"]);
}

#[test]
fn a_lost_inventory_is_rebuilt_and_a_file_that_changed_meanwhile_is_repaired() {
    let mut archive = replicated(2, 10);
    archive.stop();
    fs::remove_dir_all(archive.path("archive/state/disk2")).unwrap();
    fs::write(archive.path("archive/disk2/lab/set/d0/f1"), [0; 100]).unwrap();
    archive.start(&[]);
    assert_eq!(findings(&archive, 3, "reconcile --wait").0, ["disk2 changed lab:set/d0/f1"]);
    assert_mirrors(&archive, "archive/disk2");
    assert_settled(&archive);
}

/// No machine is too slow for it: only a transfer that ignores the limit can be too quick.
#[test]
fn a_bandwidth_holds_back_what_a_site_sends_and_what_it_receives() {
    let mut archive = Archive::new(&["--tapes", "1"]);
    assert!(archive.fails(2, "site set disk1 --bandwidth 1kB").contains("at least 100 kB"));
    assert!(archive.fails(2, "site set tape --bandwidth 1GB").contains("only a disk site"));
    archive.ok("site set disk1 --bandwidth 200kB/s");
    assert_eq!(archive.fields("site ls --match disk1", &["bandwidth"]), ["200000"]);
    // Or else its agent would learn of it with its next heartbeat.
    archive.stop();
    archive.start(&[]);
    trees::many(&archive.path("in"), 4, 110_000);
    for source in ["disk1", "disk2"] {
        archive.ok(&format!("put in lab:{source} --site {source}"));
        let started = std::time::Instant::now();
        archive.ok(&format!("rule add lab:{source} --copies 2 --sites media=disk --wait"));
        assert!(started.elapsed().as_secs() >= 2, "from {source}");
    }
}
