//! Quirks and faults of changers.

use tapestead_common::Chain;
use tapestead_common::wire::{Bay, ElementKind, RobotTask};

use super::rig::Rig;
use crate::config::OneDrive;
use crate::library::Changer;
use crate::tape_drive::Intent;

fn places(changer: &mut Changer) -> Vec<(u16, bool, String)> {
    changer.inventory().unwrap().into_iter().map(|it| (it.address, it.full, it.barcode)).collect()
}

fn on_moves(effect: &str, times: u32) -> String {
    format!("[[fault]]\ndevice = \"changer\"\nopcodes = [0xA5]\ntimes = {times}\neffect = {effect}")
}

#[test]
fn a_large_inventory_comes_out_the_same_through_every_quirk() {
    let rig = Rig::with_tapes(1300, "");
    let plain = places(&mut rig.changer());
    assert_eq!((plain.len(), plain.iter().filter(|it| it.1).count()), (1307, 1301));
    for quirk in [
        "most_elements = 40",
        "most_bytes = 4000",
        "longer_descriptors = 200",
        "surplus_bytes = 77",
        "claims_alternate_tags = true",
    ] {
        rig.inject(&format!("changer.{quirk}"));
        assert!(places(&mut rig.changer()) == plain, "{quirk}");
    }
    rig.inject(r#"changer = { short_barcodes = true, unreadable = ["VT0002L9"] }"#);
    assert_eq!(
        places(&mut rig.changer())[..2],
        [(4096, true, "VT0001".into()), (4097, true, String::new())]
    );
    rig.inject("changer.most_bytes = 30");
    assert!(rig.changer().inventory().unwrap_err().to_string().contains("lists 0 of its 1303"));
}

#[test]
fn a_drive_whose_identifier_is_useless_is_never_guessed_at_and_works_by_its_address() {
    let addresses = |rig: &Rig, named: &[OneDrive]| {
        rig.drives(named).map(|all| all.iter().map(|it| it.0.address.unwrap()).collect::<Vec<_>>())
    };
    assert_eq!(
        addresses(&Rig::new(r#"changer.identifiers = "serial_only""#), &[]).unwrap(),
        [256, 257]
    );
    for identifiers in ["truncated", "empty", "duplicate", "refused"] {
        let rig = Rig::new(&format!("changer.identifiers = \"{identifiers}\""));
        let message = Chain(&addresses(&rig, &[]).unwrap_err()).to_string();
        assert!(message.contains("its element address, one of [256, 257]"), "{message}");
        let serial = rig.workshop().survey().unwrap().remove(2).serial;
        assert_eq!(
            addresses(&rig, &[OneDrive { serial, address: Some(257), ..Default::default() }])
                .unwrap(),
            [257]
        );
    }
}

#[test]
fn two_hundred_cycles_with_a_lagging_eject_end_with_every_tape_at_home() {
    let rig = Rig::new("changer = { eject_seconds = 5, forgets_sources = true }");
    let (mut drives, mut changer) = (rig.drives(&[]).unwrap(), rig.changer());
    let before = places(&mut changer);
    for cycle in 0..100 {
        for (index, (entry, drive)) in drives.iter_mut().enumerate() {
            let barcode = format!("VT000{}L9", (cycle + index) % 3 + 1).parse().unwrap();
            changer
                .perform(&RobotTask::Fetch {
                    barcode,
                    drive: Bay { serial: entry.serial.clone(), address: None },
                })
                .unwrap();
            drive.load(Intent::Plain).unwrap();
        }
        for (entry, drive) in &mut drives {
            drive.finish(true).unwrap();
            changer
                .perform(&RobotTask::PutBack {
                    drive: Bay { serial: entry.serial.clone(), address: None },
                })
                .unwrap();
        }
    }
    assert_eq!(places(&mut changer), before);
    let saved: serde_json::Value =
        serde_json::from_slice(&std::fs::read(rig.folder.path().join("library.json")).unwrap())
            .unwrap();
    assert!(
        before
            .iter()
            .filter(|it| it.1)
            .all(|(address, _, barcode)| saved["cartridges"][barcode]["address"] == *address)
    );
}

#[test]
fn after_a_failed_move_the_library_is_asked_what_happened() {
    let mut rig = Rig::in_use("");
    for (effect, times) in [
        (r#""no_answer""#, 2),
        ("{ sense = [2, 4, 1] }", 50),
        ("{ sense = [2, 4, 0x85] }", 50),
        ("{ sense = [6, 0x28, 0] }", 3),
    ] {
        assert_eq!(rig.write(&[10], &on_moves(effect, times)).reason, None, "{effect}");
    }
    assert!(
        rig.write(&[10], &on_moves("{ sense = [2, 4, 3] }", 1))
            .reason
            .unwrap()
            .contains("an operator is needed")
    );
    rig.assert_whole();
}

#[test]
fn an_import_keeps_the_slot_of_a_mounted_tape_free() {
    let rig = Rig::new("");
    let (mut changer, drive) = (rig.changer(), Bay { serial: String::new(), address: Some(256) });
    changer.perform(&RobotTask::Fetch { barcode: Rig::barcode(), drive }).unwrap();
    std::fs::write(rig.folder.path().join("operator"), "insert NEW001L9\ninsert NEW002L9\n")
        .unwrap();
    assert_eq!(changer.perform(&RobotTask::Import).unwrap().len(), 2);
    let all = changer.inventory().unwrap();
    assert!(
        all.iter().all(|it| !it.full || (it.address != 4096 && it.kind != ElementKind::MailSlot))
    );
}

#[test]
fn a_changer_that_comes_back_under_another_path_is_found_again() {
    let mut rig = Rig::in_use("");
    // The mount ends only once its tape is back in the slot.
    assert_eq!(
        rig.write(&[10], &format!("{}\nskip = 1", on_moves(r#""path_lost""#, 1))).reason,
        None
    );
}
