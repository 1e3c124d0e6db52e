//! What needs the guest's kernel and root in it.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::rig::{ExtraDaemon, assert_drives_empty, changer, take_barcodes};
use crate::archive::{Archive, tool, until};
use crate::trees;

#[test]
#[ignore = "needs the guest"]
fn udev_names_each_device_by_its_serial_and_a_second_host_shares_the_robot() {
    let archive = Archive::new(&["--tapes", "1", "--drives", "1", "--disks", "1"]);
    let devices = archive.json("device ls");
    fs::create_dir_all("/run/udev/rules.d").unwrap();
    fs::write(
        "/run/udev/rules.d/60-tapestead.rules",
        include_str!("../../../packaging/60-tapestead.rules"),
    )
    .unwrap();
    let mut udev = std::process::Command::new("/lib/systemd/systemd-udevd")
        .stderr(std::process::Stdio::null())
        .spawn()
        .unwrap();
    until("udev runs", || fs::exists("/run/udev/control").unwrap());
    let link = |it: &serde_json::Value| {
        format!(
            "/dev/tapestead/{}-{}",
            it["kind"].as_str().unwrap(),
            it["serial"].as_str().unwrap()
        )
    };
    let assert_named = |action| {
        tool(
            "udevadm",
            &["trigger", "--settle", "--subsystem-match=scsi_generic", "--action", action],
        );
        for device in &devices {
            assert_eq!(fs::canonicalize(link(device)).unwrap().to_str(), device["path"].as_str());
            assert_eq!(tool("stat", &["-Lc", "%G %a", &link(device)]), "tape 660\n");
        }
    };
    assert_named("add");
    assert_eq!(
        fs::metadata(link(&devices[0])).unwrap().rdev(),
        fs::metadata(changer().unwrap()).unwrap().rdev()
    );

    let drive = |it: &serde_json::Value| {
        format!("[[drive]]\nserial = {}\naddress = {}\n", it["serial"], it["address"])
    };
    let encrypts = std::env::var("TAPESTEAD_TEST_FEATURES")
        .is_ok_and(|features| features.contains("encryption"));
    let key = if encrypts { "[[key]]\npool = \"real\"\ncommand = [\"cat\", \"key\"]" } else { "" };
    fs::write(archive.path("key"), "ab".repeat(32)).unwrap();
    let owner = ExtraDaemon::start(
        &archive,
        "real",
        &format!("changer = {:?}\n{}", link(&devices[0]), drive(&devices[1])),
    );
    let remote = ExtraDaemon::start(
        &archive,
        "real.2",
        &format!("library = \"real\"\n{}{key}", drive(&devices[2])),
    );
    assert_named("change");
    tool("udevadm", &["control", "--exit"]);
    udev.wait().unwrap();

    let barcode = take_barcodes(1).remove(0);
    archive.ok(&format!("drive down {}", devices[1]["serial"].as_str().unwrap()));
    archive.ok(&format!("tape label {barcode} --pool real"));
    trees::many(&archive.path("in"), 3, 1000);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 1 --sites real --wait");
    archive.ok("get lab:set out --site real");
    drop((remote, owner));
    assert_drives_empty();
    assert!(
        archive
            .json(&format!("mount ls --tape {barcode}"))
            .iter()
            .all(|it| it["drive"] == devices[2]["serial"])
    );
    // An mhVTL drive whose last write was plain crashes at an encrypted block, so the writer reads.
    let dump = format!(
        "tape dump {barcode} --changer {} --drive {}",
        link(&devices[0]),
        link(&devices[2])
    );
    archive.run(encrypts.into(), &dump);
    archive
        .ok(&format!("{dump} --extract dumped{}", if encrypts { " --key-file key" } else { "" }));
    for folder in ["out", "dumped/lab/set"] {
        trees::assert_same_bytes(&archive.path("in"), &archive.path(folder));
    }
}

#[test]
#[ignore = "needs mhVTL"]
fn mhvtl_raises_an_alert_and_gets_its_cleaning_cartridge() {
    let archive = Archive::new(&["--changer", &changer().unwrap(), "--disks", "1"]);
    let barcode = take_barcodes(1).remove(0);
    archive.ok("drive down DRIVE2");
    tool("vtlcmd", &["11", "TapeAlert", "80000"]);
    archive.ok(&format!("tape label {barcode} --pool default"));
    until("it is cleaned", || {
        archive.ok("events").contains("drive DRIVE1 was cleaned with CLN001")
    });
    assert_eq!(archive.fields("mount ls", &["alerts"]), ["[20]"]);
}
