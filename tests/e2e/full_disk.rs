//! Disks that fill up. These tests mount file systems, so `tests/run` runs them in its guest.

use std::fs;
use std::path::PathBuf;

use crate::archive::{Archive, tool};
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
