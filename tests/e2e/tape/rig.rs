//! The library under test: the virtual one, or a real one with the blank tapes that are named to us.

use std::fs;
use std::path::Path;
use std::sync::Mutex;

use crate::archive::{Archive, expect, tool};

/// Of the tapes in the virtual library and in the guest's.
pub(super) const TAPE_MIB: usize = 24;

const MANUAL: &str = include_str!("../../../docs/recovery.md");

pub(super) fn changer() -> Option<String> {
    std::env::var("TAPESTEAD_TEST_CHANGER").ok()
}

/// An archive with so many labelled tapes, and their barcodes. Each is used by one test only.
pub(super) fn archive_with_tapes(count: usize) -> (Archive, Vec<String>) {
    static USED: Mutex<usize> = Mutex::new(0);
    let Some(changer) = changer() else {
        let archive = Archive::new(&[
            "--tapes",
            &count.to_string(),
            "--tape-size",
            &format!("{TAPE_MIB}MiB"),
        ]);
        let barcodes = archive.fields("tape ls", &["barcode"]);
        return (archive, barcodes);
    };
    let mut used = USED.lock().unwrap();
    let named = std::env::var("TAPESTEAD_TEST_BARCODES").unwrap();
    let barcodes: Vec<_> =
        named.split_whitespace().skip(*used).take(count).map(str::to_owned).collect();
    assert_eq!(barcodes.len(), count, "TAPESTEAD_TEST_BARCODES names too few tapes");
    *used += count;
    drop(used);
    let archive = Archive::new(&["--changer", &changer]);
    assert!(archive.fields("tape ls", &["state"]).iter().all(|state| state == "unlabelled"));
    archive.ok(&format!("tape label {} --pool default", barcodes.join(" ")));
    (archive, barcodes)
}

/// Runs the manual's own commands for reading a tape without Tapestead. They leave `recovered`.
pub(super) fn recover(archive: &Archive, barcode: &str) {
    let script = MANUAL.split("```sh\n").nth(2).unwrap().split("```").next().unwrap();
    let mut shell = archive.wrapped("sh");
    shell.env("BARCODE", barcode).env("DRIVE", "0");
    let stand_ins = match changer() {
        Some(changer) => {
            shell
                .env("CHANGER", changer)
                .env("TAPE", std::env::var("TAPESTEAD_TEST_TAPE").unwrap());
            ""
        }
        None => {
            split_tape_files(
                &archive.path(format!("archive/tapes/{barcode}.tap")),
                &archive.path("files"),
            );
            shell.env("TAPE", archive.path("files/current"));
            r#"mtx() { :; }; mt() { [ "$3" != asf ] || cp "${TAPE%/*}/$4" "$TAPE"; }"#
        }
    };
    expect(0, shell.args(["-c", &format!("{stand_ins}\n{script}")]).output().unwrap());
}

/// Writes each tape file of a virtual cartridge as a file of its own, named by its number.
fn split_tape_files(cartridge: &Path, folder: &Path) {
    drop(fs::remove_dir_all(folder));
    fs::create_dir(folder).unwrap();
    let (image, mut file, mut number) = (fs::read(cartridge).unwrap(), Vec::new(), 0);
    let mut rest = &image[..];
    while let Some((length, after)) = rest.split_first_chunk() {
        let length = u32::from_le_bytes(*length) as usize;
        file.extend(&after[..length]);
        rest = if length == 0 { after } else { &after[length.next_multiple_of(2) + 4..] };
        if length == 0 {
            fs::write(folder.join(number.to_string()), std::mem::take(&mut file)).unwrap();
            number += 1;
        }
    }
}

/// Checks with `mtx` that no tape was left in a drive.
pub(super) fn assert_drives_empty() {
    for status in changer().iter().map(|changer| tool("mtx", &["-f", changer, "status"])) {
        assert!(
            !status.lines().any(|line| line.starts_with("Data Transfer") && line.contains("Full")),
            "{status}"
        );
    }
}
