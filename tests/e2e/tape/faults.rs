//! Faults in the virtual library, and what the whole archive makes of them.

use std::fs;

use crate::archive::{Archive, until};
use crate::trees::{self, MIB};

fn with_files(options: &[&str], at_start: &str) -> Archive {
    let mut archive = Archive::unstarted();
    fs::create_dir_all(archive.path("archive/tapes")).unwrap();
    inject(&archive, at_start);
    archive.create(options);
    trees::many(&archive.path("in"), 10, 100_000);
    archive.ok("put in lab:set");
    archive
}

fn inject(archive: &Archive, faults: &str) {
    fs::write(archive.path("faults"), faults).unwrap();
    fs::rename(archive.path("faults"), archive.path("archive/tapes/faults.toml")).unwrap();
}

fn barcodes(archive: &Archive, name: &str) -> Vec<String> {
    let mut all = archive.fields(&format!("where {name}"), &["barcode"]);
    all.retain(|barcode| barcode != "null");
    all
}

#[test]
fn nothing_is_done_or_free_until_the_flush_has_returned() {
    let archive = with_files(&[], "");
    inject(&archive, "[[fault]]\nflush = true\neffect = \"hold\"");
    archive.ok("rule add lab:set --copies 1 --sites tape");
    let held = archive.path("archive/tapes/held");
    until("the flush has begun", || held.exists());
    assert!(archive.fails(1, "wait --timeout 5s").contains("timed out"));
    assert_eq!(
        (barcodes(&archive, "lab:set").len(), archive.fields("job ls", &["state"])),
        (0, vec!["running".into(); 10])
    );
    assert!(archive.fields("drive ls", &["state"]).contains(&"writing".into()));
    archive.fails(1, "evict lab:set --site disk1");
    fs::remove_file(held).unwrap();
    archive.ok("wait");
}

#[test]
fn after_a_deferred_error_at_the_flush_every_file_goes_to_another_tape() {
    let archive = with_files(&[], "");
    inject(&archive, "[[fault]]\nflush = true\neffect = { deferred = [3, 0x0C, 0] }");
    archive.ok("rule add lab:set --copies 1 --sites tape --wait");
    assert_eq!(barcodes(&archive, "lab:set"), ["VT0002L9"; 10]);
    assert_eq!(archive.fields("tape ls", &["state", "files"])[..2], ["full 0", "active 10"]);
    assert_eq!(archive.json("where lab:set").len(), 20);
    assert!(archive.ok("events").contains("write error (deferred sense 3/0C/00)"));
}

/// Fills most of a tape that overstates its room, and then writes a file of `mib` across its end.
pub(crate) fn cross_the_end_of_a_tape(mib: usize) {
    let size = format!("{}MiB", mib + 4);
    let archive =
        with_files(&["--tape-size", &size], "drives = { margin_bytes = 2097152, overstates = 3 }");
    trees::write(archive.path("in/first"), mib / 2);
    trees::write(archive.path("in/half"), mib / 2 * MIB);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 1 --sites tape --wait");
    trees::write(archive.path("in/large"), mib * MIB);
    archive.ok("put in lab:set");
    archive.ok("wait");
    assert_eq!(
        (
            barcodes(&archive, "lab:set/large"),
            &archive.fields("tape ls", &["state", "files"])[0][..]
        ),
        (vec!["VT0002L9".into()], "full 12")
    );
    archive.ok("get lab:set out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

#[test]
fn a_file_that_crosses_early_warning_is_written_elsewhere_and_the_others_restore() {
    cross_the_end_of_a_tape(40);
}

#[test]
fn up_becomes_ready_though_its_drives_are_set_down() {
    let mut archive = Archive::new(&["--drives", "1", "--tapes", "1"]);
    archive.ok(&format!("drive down {}", archive.fields("drive ls", &["name"])[0]));
    archive.stop();
    archive.start(&[]);
    assert_eq!(archive.fields("drive ls", &["desired"]), ["down"]);
}

#[test]
fn a_dirty_drive_goes_down_and_its_tape_can_be_read_elsewhere_and_reopened() {
    let archive = with_files(&[], "");
    archive.ok("rule add lab:set --copies 1 --sites tape --wait");
    let drives = archive.fields("drive ls", &["name"]);
    archive.ok(&format!("drive down {} --reason later", drives[1]));
    until("the tape is back", || {
        archive.fields("mount ls --tape VT0001L9", &["purpose"]) == ["label", "write"]
    });
    let failing = "[[fault]]\ndevice = \"drive1\"\nopcodes = [0x0A]\ntimes = 1000\neffect =";
    inject(
        &archive,
        &format!("{failing} {{ alerts = [6, 20] }}\n{failing} {{ sense = [3, 0x0C, 0] }}"),
    );
    trees::write(archive.path("in/more"), 10);
    archive.ok("put in lab:set");
    until("both are down", || archive.fields("drive ls", &["state"]) == ["down", "down"]);
    assert!(archive.fields("drive ls", &["reason"])[0].contains("TapeAlert 20 (clean now)"));
    assert_eq!(
        archive.fields("mount ls --tape VT0001L9", &["ending", "alerts"]).pop().unwrap(),
        "write_error [6,20]"
    );

    assert_eq!(archive.fields("tape ls", &["state"])[0], "full");
    archive.ok("tape set VT0001L9 --state active");
    archive.ok(&format!("drive up {}", drives[1]));
    archive.ok("wait");
    assert_eq!(barcodes(&archive, "lab:set"), ["VT0001L9"; 11]);
    archive.ok("get lab:set out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
    assert_eq!(archive.fields("drive ls", &["state"])[0], "down");
}
