//! The library under test: the virtual one, or a real one with the blank tapes that are named to us.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::archive::{Archive, expect, tool, until};

/// Of the tapes in the virtual library and in the guest's.
pub(super) const TAPE_MIB: usize = 24;

const MANUAL: &str = include_str!("../../../docs/recovery.md");

pub(super) fn changer() -> Option<String> {
    std::env::var("TAPESTEAD_TEST_CHANGER").ok()
}

pub(super) fn take_barcodes(count: usize) -> Vec<String> {
    static USED: AtomicUsize = AtomicUsize::new(0);
    let (named, used) = (
        std::env::var("TAPESTEAD_TEST_BARCODES").unwrap(),
        USED.fetch_add(count, Ordering::SeqCst),
    );
    let barcodes: Vec<_> =
        named.split_whitespace().skip(used).take(count).map(str::to_owned).collect();
    assert_eq!(barcodes.len(), count, "TAPESTEAD_TEST_BARCODES names too few tapes");
    barcodes
}

/// Has the operator of a virtual library do something, and waits until that is done.
pub(super) fn operate(library: &Path, lines: &str) {
    fs::write(library.join("operator"), format!("{lines}\n")).unwrap();
    until("the operator has been", || !library.join("operator").exists());
}

/// A drive daemon beside those of `up`. Dropping it stops it.
pub(super) struct ExtraDaemon(Child, PathBuf);

impl ExtraDaemon {
    /// Its site and its pool are its name up to any dot.
    pub(super) fn start(archive: &Archive, name: &str, more: &str) -> Self {
        let ups = fs::read_to_string(archive.path("archive/drive.toml")).unwrap();
        let access: Vec<_> = ups
            .lines()
            .filter(|line| line.starts_with("coordinator") || line.starts_with("token"))
            .collect();
        let (site, config, log) = (
            name.split('.').next().unwrap(),
            format!("{name}.toml"),
            archive.path(format!("{name}.log")),
        );
        let text = format!(
            "{}\nname = {name:?}\nsite = {site:?}\npool = {site:?}\nlinger = \"100ms\"\n{more}\n",
            access.join("\n")
        );
        fs::write(archive.path(&config), text).unwrap();
        let mut command = archive.command(&["drive", "--config", &config]);
        let child = command
            .env("TAPESTEAD_LOG", "debug")
            .stdout(Stdio::piped())
            .stderr(fs::File::create(&log).unwrap())
            .spawn()
            .unwrap();
        let mut daemon = Self(child, log);
        assert!(
            BufReader::new(daemon.0.stdout.take().unwrap()).lines().next().is_some(),
            "{name} did not start"
        );
        daemon
    }
}

impl Drop for ExtraDaemon {
    fn drop(&mut self) {
        nix::sys::signal::kill(
            nix::unistd::Pid::from_raw(self.0.id().cast_signed()),
            nix::sys::signal::SIGTERM,
        )
        .unwrap();
        self.0.wait().unwrap();
        fs::read_to_string(&self.1)
            .unwrap()
            .lines()
            .filter(|line| !line.contains("DEBUG"))
            .for_each(|line| eprintln!("{line}"));
    }
}

/// An archive with so many labelled tapes, and their barcodes. Each is used by one test only.
pub(super) fn archive_with_tapes(count: usize) -> (Archive, Vec<String>) {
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
    let barcodes = take_barcodes(count);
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
