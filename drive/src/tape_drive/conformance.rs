//! What we expect of any drive and changer. It runs on the virtual library, which keeps that honest,
//! or on the one that `TAPESTEAD_TEST_CHANGER` names. There it uses an empty drive, and overwrites
//! only the tape `TAPESTEAD_TEST_SCRATCH`. Run it with one thread.
//!
//! A test of a feature that the drive lacks says so and ends. That is a failure for the features in
//! `TAPESTEAD_TEST_FEATURES`, and on the virtual library for all.

use std::process::Command;

use tapestead_common::Barcode;
use tapestead_common::tape::BLOCK_BYTES;
use tapestead_common::wire::{ElementKind, Feature, RobotTask};

use super::*;
use crate::fault_tests::rig::Rig;
use crate::hardware::open_changer;
use crate::scsi::sg::HostBus;
use crate::tools::{Workshop, mark_as_scratch};

/// After the scratch mark.
const START: Position = Position { file: 1, block: 2 };

fn variable(name: &str) -> Option<String> {
    std::env::var(format!("TAPESTEAD_TEST_{name}")).ok()
}

fn library(rig: &Rig) -> (Workshop, Barcode) {
    match variable("CHANGER") {
        Some(changer) => (
            Workshop::on(std::sync::Arc::new(HostBus), &changer),
            variable("SCRATCH").unwrap().parse().unwrap(),
        ),
        None => (rig.workshop(), Rig::barcode()),
    }
}

/// Runs `test` at the end of the data of a scratch tape, if the drive has what it `needs`.
fn on_scratch(needs: Option<Feature>, test: impl FnOnce(&mut TapeDrive)) {
    let rig = Rig::new("");
    let (workshop, barcode) = library(&rig);
    let outcome = workshop.with_tape(&barcode, |drive| {
        mark_as_scratch(drive, &barcode, true)?;
        drive.load(Intent::Append)?;
        drive.seek(START, START.block)?;
        drive.space();
        let missing = needs.filter(|feature| !drive.features.present.contains(feature));
        // The tape must go back even if the test fails.
        Ok(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| match missing {
            Some(feature) => {
                assert!(
                    variable("CHANGER").is_some()
                        && !variable("FEATURES").unwrap_or_default().contains(feature.as_str()),
                    "no {feature}"
                );
                announce(&format!("SKIPPED: the drive has no {feature}"));
            }
            None => test(drive),
        })))
    });
    outcome.unwrap().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Past the test runner, which hides what a passing test prints.
fn announce(line: &str) {
    std::io::Write::write_all(&mut std::io::stderr(), format!("{line}\n").as_bytes()).unwrap();
}

fn read(drive: &mut TapeDrive) -> Result<Vec<u8>> {
    let mut buffer = vec![0; BLOCK_BYTES];
    let Found::Block(length) = drive.read(&mut buffer)? else { panic!("no block") };
    Ok(buffer[..length].to_vec())
}

fn blocks() -> [Vec<u8>; 4] {
    [1, 80, BLOCK_BYTES - 1, BLOCK_BYTES]
        .map(|length| (0..length).map(|at| (at % 251) as u8).collect())
}

fn write_blocks(drive: &mut TapeDrive) {
    blocks().iter().for_each(|block| drive.write(block).unwrap());
    drive.write_filemark().unwrap();
    drive.flush().unwrap();
}

fn assert_blocks(drive: &mut TapeDrive) {
    drive.seek(START, START.block).unwrap();
    for block in blocks() {
        // tgt sends a short block whole only if it is shorter by half.
        let exact = !drive.tape.protected && block.len() > BLOCK_BYTES / 2;
        let mut buffer = vec![0; if exact { block.len() } else { BLOCK_BYTES }];
        assert_eq!(drive.read(&mut buffer).unwrap(), Found::Block(block.len()));
        assert!(buffer.starts_with(&block));
    }
}

#[test]
fn blocks_filemarks_and_the_end_of_data_are_where_we_count_them() {
    on_scratch(None, |drive| {
        write_blocks(drive);
        write_blocks(drive);
        assert_blocks(drive);
        assert_eq!(drive.read(&mut [0; 80]).unwrap(), Found::Filemark);
        drive.seek(Position { file: 2, block: 7 }, 10).unwrap();
        assert!(read(drive).unwrap() == blocks()[3]);
        assert_eq!(
            [(); 2].map(|()| drive.read(&mut [0; 80]).unwrap()),
            [Found::Filemark, Found::EndOfData]
        );
        assert_eq!(drive.position().unwrap(), Position { file: 3, block: 12 });
        drive.check_position().unwrap();
        assert!(matches!(
            drive.seek(Position { file: 5, block: 20 }, 20),
            Err(TapeError::EndsEarly(20))
        ));
    });
}

#[test]
fn block_protection_refuses_a_wrong_crc_and_leaves_plain_blocks_on_tape() {
    on_scratch(Some(Feature::BlockProtection), |drive| {
        write_blocks(drive);
        assert!(drive.device.send(&commands::write(84), Data::Out(&[1; 84])).is_err());
        assert_blocks(drive);
        drive.finish(false).unwrap();
        drive.rewind().unwrap();
        assert_blocks(drive);
    });
}

#[test]
fn append_only_mode_refuses_a_write_in_the_middle() {
    on_scratch(Some(Feature::AppendOnly), |drive| {
        write_blocks(drive);
        drive.seek(START, START.block + 1).unwrap();
        assert!(drive.write(b"over").unwrap_err().is_refusal());
        assert_blocks(drive);
    });
}

#[test]
fn encrypted_blocks_need_their_key_and_the_label_needs_none() {
    on_scratch(Some(Feature::Encryption), |drive| {
        drive.set_key(&[1; 32]).unwrap();
        write_blocks(drive);
        drive.rewind().unwrap();
        assert_eq!(read(drive).unwrap(), crate::format::label::SCRATCH);
        assert_blocks(drive);
        drive.finish(false).unwrap();
        assert_eq!(drive.device.encryption_modes().unwrap(), [0; 2]);
        for key in [None, Some([2; 32])] {
            drive.load(Intent::Plain).unwrap();
            key.iter().for_each(|key| drive.set_key(key).unwrap());
            drive.seek(START, START.block).unwrap();
            assert!(read(drive).unwrap_err().is_refusal());
        }
    });
}

#[test]
fn a_reservation_lasts_for_the_mount() {
    on_scratch(Some(Feature::Reservation), |drive| {
        assert_eq!(drive.device.reservation_holder().unwrap(), Some(Some(drive.reservation_key)));
        assert!(matches!(drive.device.reserve(2), Err(ScsiError::Reserved(_))));
        drive.finish(false).unwrap();
        assert_eq!(drive.device.reservation_holder().unwrap(), Some(None));
    });
}

#[test]
fn the_cartridge_tells_its_room_and_the_drive_its_errors() {
    on_scratch(Some(Feature::CartridgeMemory), |drive| {
        let (before, mut noise) = (drive.space().unwrap(), vec![0; BLOCK_BYTES]);
        fastrand::Rng::with_seed(1).fill(&mut noise);
        (0..12).for_each(|_| drive.write(&noise).unwrap());
        drive.flush().unwrap();
        let statistics = drive.statistics();
        assert!(
            statistics.remaining_bytes.unwrap() < before.remaining_bytes
                && statistics.cartridge_serial.is_some()
        );
        assert_eq!(
            (statistics.capacity_bytes, statistics.write_errors.unwrap().uncorrected),
            (Some(before.capacity_bytes), 0)
        );
    });
}

#[test]
fn a_tape_goes_out_and_in_by_the_mail_slot_and_our_inventory_is_that_of_mtx() {
    let rig = Rig::new("");
    let (workshop, barcode) = library(&rig);
    let path = variable("CHANGER").unwrap_or(crate::virtual_library::CHANGER.into());
    let after = |task: RobotTask| {
        let mut changer = open_changer(workshop.bus(), &path).unwrap();
        // An import would take in whatever else is in the mail slots.
        let others = changer
            .inventory()
            .unwrap()
            .into_iter()
            .filter(|it| it.kind == ElementKind::MailSlot && it.full);
        assert!(
            others.into_iter().all(|it| it.barcode == barcode.as_str()),
            "empty the mail slots first"
        );
        assert_eq!(changer.perform(&task).unwrap(), std::slice::from_ref(&barcode));
        let mut ours = changer.inventory().unwrap();
        drop(changer);
        ours.sort_by_key(|element| element.kind != ElementKind::Drive);
        if variable("CHANGER").is_some() {
            let status = String::from_utf8(
                Command::new("mtx").args(["-f", &path, "status"]).output().unwrap().stdout,
            )
            .unwrap();
            let theirs = status.lines().skip(1).map(|line| {
                (line.contains("Full"), line.split_once('=').map_or("", |it| it.1.trim()))
            });
            assert_eq!(
                ours.iter().map(|it| (it.full, it.barcode.as_str())).collect::<Vec<_>>(),
                theirs.collect::<Vec<_>>()
            );
        }
        ours.iter().find(|element| element.barcode == barcode.as_str()).unwrap().kind
    };
    assert_eq!(after(RobotTask::Export { barcode: barcode.clone() }), ElementKind::MailSlot);
    assert_eq!(after(RobotTask::Import), ElementKind::Slot);
}
