//! Disks that fill up. These tests mount file systems, so `tests/run` runs them in its guest.

use std::fs;
use std::path::PathBuf;

use crate::archive::{Archive, tool, until};
use crate::reconcile::assert_settled;
use crate::trees::{self, MIB};

struct SmallDisk(PathBuf);

impl SmallDisk {
    fn mount(path: PathBuf, size: &str) -> Self {
        fs::create_dir_all(&path).unwrap();
        tool(
            "mount",
            &["-t", "tmpfs", "-o", &format!("size={size}"), "small", path.to_str().unwrap()],
        );
        Self(path)
    }

    /// Takes all the room that there is, as someone else's file would.
    fn fill(&self) {
        let mut file =
            fs::File::options().create(true).append(true).open(self.0.join("filler")).unwrap();
        let error =
            std::io::copy(&mut fs::File::open("/dev/zero").unwrap(), &mut file).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    }

    fn clear(&self) {
        fs::remove_file(self.0.join("filler")).unwrap();
    }

    fn grow(&self) {
        tool("mount", &["-o", "remount,size=64m", self.0.to_str().unwrap()]);
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        tool("umount", &["--lazy", self.0.to_str().unwrap()]);
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_fails_clearly_leaves_no_partial_file_and_a_retry_succeeds() {
    let mut archive = Archive::unstarted();
    let (volume, dest) = (
        SmallDisk::mount(archive.path("archive/disk2"), "4m"),
        SmallDisk::mount(archive.path("out"), "4m"),
    );
    archive.create(&["--tapes", "1"]);
    trees::write(archive.path("in/large"), 9 * MIB);
    trees::write(archive.path("in/small"), 100);

    assert!(archive.fails(1, "put in lab:set --site disk2").contains("in/large: the disk is full"));
    archive.ok("put in lab:set --site disk1");
    assert!(
        archive
            .fails(1, "rule add lab:set --copies 2 --sites media=disk --wait")
            .contains("disk2 has too little room")
    );
    assert_eq!(archive.fields("where lab:set/large", &["site", "state"]), ["disk1 good"]);
    assert!(!archive.path("archive/disk2/lab/set/large").exists());
    assert_eq!(archive.staged_bytes("disk2"), 0);
    assert!(archive.fails(1, "get lab:set out").contains("No space left"));
    assert!(
        fs::read_dir(archive.path("out")).unwrap().all(|file| file.unwrap().file_name() == "small")
    );

    volume.grow();
    dest.grow();
    archive.ok("wait");
    archive.ok("get lab:set out --site disk2");
    trees::assert_same_bytes(&archive.path("in"), &archive.path("out"));
}

/// The catalogue shares its disk with the inventories, as under `up`.
#[test]
#[ignore = "needs root"]
fn work_goes_on_by_itself_after_the_disks_of_a_volume_and_of_the_catalogue_were_full() {
    const PUT: &str = "put in lab:set --site disk1";
    let mut archive = Archive::unstarted();
    let [state, volume] =
        ["archive/state", "archive/disk2"].map(|it| SmallDisk::mount(archive.path(it), "16m"));
    archive.start(&["--listen", "127.0.0.1:0", "--tapes", "1"]);
    trees::many(&archive.path("in"), 4, 10_000);
    archive.ok(PUT);
    archive.ok("rule add lab:set --copies 3 --sites * --wait");

    volume.fill();
    trees::write(archive.path("in/d0/f0"), 20_000);
    archive.ok("put in lab:set --replace --site disk1");
    archive.ok("rm lab:set/d0/f1 --yes");
    fs::remove_file(archive.path("in/d0/f1")).unwrap();
    let log = || fs::read_to_string(archive.path("log")).unwrap();
    until("the volume cannot be written", || log().contains("the disk is full"));

    state.fill();
    trees::many(&archive.path("in/late"), 4, 10_000);
    let put = archive.background(PUT);
    until("the catalogue cannot be written", || log().contains("database or disk is full"));
    let backup = "catalogue backup archive/state/backup --config archive/coordinator.toml";
    assert!(archive.fails(1, backup).contains("disk is full"));
    archive.kill("coordinator");

    state.clear();
    volume.clear();
    // A client gives up after half a minute, which this may take under emulation.
    if !put.wait_with_output().unwrap().status.success() {
        until("it goes through", || archive.background(PUT).wait().unwrap().success());
    }
    until("the volume has caught up", || archive.path("archive/disk2/lab/set/late/d0/f3").exists());
    assert_settled(&archive);
    for site in ["disk2", "tape"] {
        archive.ok(&format!("get lab:set {site} --site {site}"));
        trees::assert_same_bytes(&archive.path("in"), &archive.path(site));
    }
    assert_eq!(archive.fields("ls lab: --trash", &["name"]), ["lab:set/d0/f0", "lab:set/d0/f1"]);
    let names = fs::read_dir(&state.0).unwrap().map(|it| it.unwrap().file_name());
    assert_eq!(names.filter(|it| it.to_string_lossy().contains("backup")).count(), 0);
}
