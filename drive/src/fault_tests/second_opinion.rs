//! Our layouts, as sg3-utils' decoders read them. A virtual drive and a driver that shared a
//! misreading would agree with each other, but not with these.

use std::process::Command;

use super::rig::Rig;
use crate::scsi::{Bus, Data, Key, Sense, attributes, commands};

#[track_caller]
fn assert_decodes(line: &str, bytes: &[u8], expected: &[&str]) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let line = line.replace("FILE", file.path().to_str().unwrap());
    let mut words = line.split(' ');
    let output = Command::new(words.next().unwrap()).args(words).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).to_lowercase();
    assert!(expected.iter().all(|words| text.contains(words)), "{expected:?} in {text}");
}

#[test]
#[ignore = "needs sg3-utils"]
fn sense_and_command_blocks() {
    let sense = Sense {
        deferred: true,
        end_of_medium: true,
        residue: Some(7),
        ..Sense::new(Key::MEDIUM_ERROR, (0x0C, 0))
    };
    for bytes in [sense.encode(), sense.encode_as_descriptors()] {
        assert_decodes(
            "sg_decode_sense --binary=FILE",
            &bytes,
            &["deferred", "medium error", "write error", "eom", "7"],
        );
    }
    for (command, name) in [
        (commands::test_unit_ready(), "test unit ready"),
        (commands::allow_removal(), "prevent allow medium removal"),
        (commands::move_medium(1, 2, 3), "move medium"),
    ] {
        assert_decodes("sg_decode_sense --cdb --binary=FILE", &command.block, &[name]);
    }
}

#[test]
#[ignore = "needs sg3-utils"]
fn log_pages_and_cartridge_memory() {
    let rig = Rig::new("");
    let drive = tapestead_common::wire::Bay { serial: String::new(), address: Some(256) };
    rig.changer()
        .perform(&tapestead_common::wire::RobotTask::Fetch { barcode: Rig::barcode(), drive })
        .unwrap();
    rig.inject("[[fault]]\nopcodes = [0x4D]\neffect = { alerts = [20] }");
    let mut drive = rig.bus.open("virtual/drive1").unwrap();
    let mut ask = |block: &[u8]| {
        let mut reply = vec![0; 4096];
        let done = drive.execute(block, Data::In(&mut reply), Default::default()).unwrap();
        reply[..done.moved_bytes].to_vec()
    };
    (0..2).for_each(|_| drop(ask(&[0; 6])));
    for (page, expected) in [
        (0x2E, &["cleaning required: 1", "cleaning requested: 0"][..]),
        (0x02, &["total errors corrected = 0", "total uncorrected errors = 0"]),
        (0x17, &["native capacity", "partition number: 0", "1073"]),
    ] {
        assert_decodes(
            "sg_logs --pdt=1 --raw --in=FILE",
            &ask(&[0x4D, 0, 0x40 | page, 0, 0, 0, 0, 16, 0, 0]),
            expected,
        );
    }
    let memory = ask(&[0x8C, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0]);
    let expected = [
        "remaining capacity in partition [mib]: 1024",
        "load count: 1",
        "medium serial number: svt0001l9",
    ];
    assert_decodes("sg_read_attr --raw --in=FILE", &memory, &expected);
    let expected = ["application name: tapestead", "barcode: abc123l8", "media pool: vault"];
    assert_decodes(
        "sg_read_attr --raw --in=FILE",
        &attributes::of_label("ABC123L8", "vault"),
        &expected,
    );
}
