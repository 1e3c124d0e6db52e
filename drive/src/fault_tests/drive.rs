//! Faults of drives and of host adapters.

use tapestead_common::alert::Alert;
use tapestead_common::tape::Position;
use tapestead_common::wire::{Ending, EventKind, Feature};
use tapestead_common::{Chain, Uid};

use super::rig::{Rig, fault};
use crate::scsi::{Bus, Data, Sense};
use crate::tape_drive::Found;

const READ: u8 = 0x08;
const WRITE: u8 = 0x0A;
const FILEMARK: u8 = 0x10;
/// Three blocks, with their lists.
const BATCH: &[usize] = &[300_000, 300_000];

#[test]
fn a_foreign_rewind_cannot_harm_a_tape_in_append_only_mode_and_is_caught_without() {
    let mut rig = Rig::in_use("");
    assert!(
        rig.write(BATCH, &fault(WRITE, 1, r#""rewind""#)).reason.unwrap().contains("append-only")
    );
    assert_eq!(rig.committed.len(), 1);
    rig.assert_whole();

    let mut rig = Rig::in_use("drives.unknown_mode_pages = [[0x10, 1]]");
    let end = rig.write(BATCH, &fault(WRITE, 1, r#""rewind""#));
    assert_eq!((end.ending, rig.committed.len()), (Ending::Mismatch, 1));
}

#[test]
fn a_deferred_error_on_any_command_voids_all_since_the_last_flush() {
    const READ_POSITION: u8 = 0x34;
    for (opcode, skip) in [(WRITE, 2), (FILEMARK, 0), (FILEMARK, 1), (READ_POSITION, 2)] {
        let mut rig = Rig::in_use("");
        let end = rig.write(BATCH, &fault(opcode, skip, "{ deferred = [3, 0x0C, 0] }"));
        assert_eq!((end.ending, rig.committed.len()), (Ending::WriteError, 1), "{opcode} {skip}");
        assert_eq!(end.statistics.write_errors.unwrap().uncorrected, 1);
        rig.assert_whole();
    }
}

#[test]
fn cut_off_after_any_block_or_filemark_the_tape_is_appended_to_and_scans_whole() {
    for (effect, skip) in [r#""path_lost""#, r#""reset""#]
        .into_iter()
        .flat_map(|effect| (0..5).map(move |skip| (effect, skip)))
    {
        let mut rig = Rig::in_use("");
        let cut =
            format!("[[fault]]\nopcodes = [{WRITE}, {FILEMARK}]\nskip = {skip}\neffect = {effect}");
        assert_eq!(
            (rig.write(BATCH, &cut).ending, rig.committed.len()),
            (Ending::Failed, 1),
            "{effect} {skip}"
        );
        assert_eq!((rig.write(BATCH, "").reason, rig.committed.len()), (None, 3));
        rig.assert_whole();
        assert!(
            !rig.image()
                .windows(12)
                .skip(4200)
                .any(|it| it == [0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
            "two filemarks in a row"
        );
    }
}

#[test]
fn a_label_that_was_cut_short_is_completed_even_on_worm() {
    for skip in 0..4 {
        let mut rig = Rig::new("");
        std::fs::write(rig.folder.path().join("operator"), "insert WORM01LZ\n").unwrap();
        rig.order.barcode =
            rig.changer().perform(&tapestead_common::wire::RobotTask::Import).unwrap().remove(0);
        assert!(
            rig.label(&format!(
                "[[fault]]\nopcodes = [{WRITE}, {FILEMARK}]\nskip = {skip}\neffect = \"path_lost\""
            ))
            .reason
            .is_some()
        );
        assert_eq!((rig.label("").reason, rig.write(BATCH, "").reason), (None, None));
        (rig.order.erase, rig.order.label) = (true, Uid([3; 16]));
        assert!(rig.label("").reason.unwrap().contains("WORM"));
    }
}

#[test]
fn a_transfer_limit_below_a_block_and_its_crc_stops_the_start() {
    for limit in [128 << 10, 256 << 10] {
        let rig = Rig::new(&format!("drives.largest_transfer = {limit}"));
        let message = Chain(&rig.drives(&[]).err().unwrap()).to_string();
        assert!(
            message.contains(&format!("takes {limit} bytes at most"))
                && message.contains("262144 bytes"),
            "{message}"
        );
        assert!(rig.image().is_empty());
    }
}

#[test]
fn after_no_memory_or_a_signal_a_block_is_on_tape_exactly_once() {
    for effect in [r#""no_memory""#, r#""signal""#] {
        let mut rig = Rig::in_use("");
        let before = rig.end();
        assert_eq!(
            rig.write(BATCH, &(fault(WRITE, 1, effect) + &fault(FILEMARK, 0, effect))).reason,
            None
        );
        assert_eq!(rig.end(), Position { file: before.file + 1, block: before.block + 4 });
        rig.assert_whole();
    }
    assert_eq!(Rig::in_use("").recall(|_| true, &fault(READ, 2, r#""no_memory""#)), [1]);
}

#[test]
fn a_write_whose_answer_is_lost_is_not_sent_again() {
    let mut rig = Rig::in_use("");
    let before = rig.image().len();
    assert_eq!(rig.write(BATCH, &fault(WRITE, 0, r#""no_answer""#)).ending, Ending::Failed);
    assert_eq!(rig.image().len(), before + (256 << 10) + 8);
}

#[test]
fn the_length_of_a_short_block_is_the_drives_and_not_the_adapters() {
    for quirks in [
        "drives.zero_resid = true",
        "drives = { zero_resid = true, descriptor_sense = true, unknown_mode_pages = [[0x0A, 0xF0]] }",
    ] {
        let mut rig = Rig::in_use(quirks);
        let label = rig
            .workshop()
            .with_tape(&Rig::barcode(), |drive| Ok((drive.read(&mut [0; 4096])?, drive.miscounts)));
        assert_eq!(label.unwrap(), (Found::Block(80), true));
        rig.assert_whole();
    }
}

#[test]
fn slow_queries_and_a_first_load_of_132_minutes_are_waited_for() {
    let slow =
        "[[fault]]\nopcodes = [0x4D, 0x8C]\ntimes = 1000\neffect = { seconds = 90 }\n".to_owned();
    for quirks in
        ["drives.load_seconds = 7920", "drives = { load_seconds = 7920, unknown_opcodes = [0xA3] }"]
    {
        let mut rig = Rig::new(quirks);
        assert_eq!(
            (rig.label("").reason, rig.write(BATCH, &slow).reason, rig.committed.len()),
            (None, None, 2)
        );
    }
}

#[test]
fn unit_attentions_before_any_step_of_setting_up_leave_the_drives_own_time_outs_in_force() {
    // Only the drive's own time-out is long enough for this.
    let slow_write = fault(WRITE, 0, "{ seconds = 4000 }");
    let mut rig = Rig::in_use("");
    let setting_up = "opcodes = [0x00, 0x01, 0x1A, 0x55, 0x5A, 0x5E, 0x5F, 0xA2, 0xA3]";
    for skip in 0..22 {
        let end = rig.write(
            &[10],
            &format!("{slow_write}[[fault]]\n{setting_up}\nskip = {skip}\neffect = \"reset\""),
        );
        assert_eq!(end.reason, None, "{skip}");
    }
    rig.assert_whole();
    assert_eq!(
        Rig::in_use("drives.unknown_opcodes = [0xA3]").write(&[10], &slow_write).ending,
        Ending::Failed
    );
}

#[test]
fn a_reset_in_mid_write_stops_the_writing() {
    let mut rig = Rig::in_use("");
    let before = rig.image();
    assert!(rig.write(BATCH, &fault(WRITE, 1, r#""reset""#)).reason.unwrap().contains("6/29/00"));
    assert!(rig.image() == before);
}

#[test]
fn a_drive_that_another_host_has_reserved_is_left_alone_until_an_operator_releases_it() {
    let rig = Rig::in_use("");
    let (bay, barcode) =
        (tapestead_common::wire::Bay { serial: String::new(), address: Some(256) }, Rig::barcode());
    rig.changer()
        .perform(&tapestead_common::wire::RobotTask::Fetch { barcode, drive: bay })
        .unwrap();
    rig.inject("[[fault]]\ndevice = \"drive1\"\neffect = \"preempt\"");
    assert!(rig.station().sign.status().fault.unwrap().contains("another host has reserved"));
    assert!(rig.workshop().status("virtual/drive1").unwrap().reserved);
    assert!(rig.workshop().release("virtual/drive1").unwrap());
    assert_eq!(rig.station().sign.status().fault, None);
}

#[test]
fn a_new_tape_is_blank_whatever_its_maker_calls_that_but_an_unreadable_one_is_not() {
    for (sense, blank) in
        [("8, 0, 5", true), ("8, 0x14, 1", true), ("8, 0x14, 3", true), ("3, 0x14, 3", false)]
    {
        let mut rig = Rig::new(&format!("drives.blank_sense = [{sense}]"));
        let at_rewind =
            if blank { fault(0x01, 0, &format!("{{ sense = [{sense}] }}")) } else { String::new() };
        assert_eq!(
            (rig.label(&at_rewind).reason.is_none(), !rig.image().is_empty()),
            (blank, blank),
            "{sense}"
        );
    }
}

#[test]
fn a_tape_that_holds_anything_is_labelled_only_with_erase() {
    let mut rig = Rig::in_use("");
    let before = rig.image();
    (rig.order.archive, rig.order.label) = (Uid([9; 16]), Uid([9; 16]));
    assert!(
        rig.label("")
            .reason
            .unwrap()
            .contains("holds the Tapestead label VT0001L9 of archive 0101")
    );
    assert!(rig.image() == before);
    rig.order.erase = true;
    assert_eq!((rig.label("").reason, rig.image().len()), (None, 80 + 4096 + 20));

    let mut rig = Rig::new(r#"drives.write_protected = ["VT0001L9"]"#);
    assert_eq!(rig.label("").reason.unwrap(), "the tape is write protected");
}

#[test]
fn with_no_usable_page_of_capacity_everything_works_and_the_capacity_is_unknown() {
    for (opcodes, garbled, known) in
        [("0x8C", false, true), ("0x8C", true, false), ("0x8C, 0x4D", false, false)]
    {
        let mut rig = Rig::in_use(&format!(
            "drives = {{ unknown_opcodes = [{opcodes}], garbled_log_pages = {garbled} }}"
        ));
        let end = rig.write(BATCH, "");
        assert_eq!(
            (end.statistics.capacity_bytes.is_some(), rig.last_flush.unwrap().measured),
            (known, known)
        );
        rig.assert_whole();
    }
}

#[test]
fn a_bit_that_flips_in_transit_is_an_error_in_either_direction() {
    let mut rig = Rig::in_use("");
    assert!(
        rig.write(BATCH, &fault(WRITE, 1, r#""flip_bit""#)).reason.unwrap().contains("4/10/01")
    );
    assert_eq!(rig.recall(|_| true, &fault(READ, 2, r#""flip_bit""#)), [0; 0]);
    rig.assert_whole();
}

#[test]
fn a_tape_ahead_of_the_catalogue_or_behind_it_is_reported_and_never_overwritten() {
    let mut rig = Rig::in_use("");
    let older = rig.end();
    rig.write(BATCH, "");
    rig.order.end = older;
    let notices = rig.write(BATCH, "").notices;
    assert_eq!((notices[0].kind, rig.committed.len()), (EventKind::TapeAhead, 5));
    rig.assert_whole();

    let (before, end) = (rig.image(), rig.end());
    rig.order.end = Position { file: end.file + 1, block: end.block + 2 };
    assert_eq!(rig.write(BATCH, "").ending, Ending::Mismatch);
    assert!(rig.image() == before);
}

#[test]
fn a_drive_with_nothing_but_the_basics_works_and_says_what_it_lacks() {
    let mut rig = Rig::in_use(
        "drives.unknown_opcodes = [0x05, 0x1E, 0x34, 0x4D, 0x55, 0x5A, 0x15, 0x5E, 0x5F, 0x8C, 0x92, 0xA2, 0xA3, 0xB5]",
    );
    rig.write(BATCH, "");
    rig.assert_whole();
    let (features, _) =
        rig.workshop().acceptance_run(&"VT0002L9".parse().unwrap(), 1, false, drop).unwrap();
    assert!(
        features.present.is_empty()
            && features.absent.len() == 9
            && features.absent.contains(&Feature::Encryption),
        "{features:?}"
    );
}

#[test]
fn scattered_files_are_read_in_the_drives_order_else_by_its_wraps_else_ascending() {
    let mut rig = Rig::in_use("");
    // A small file every 96 blocks, on a tape with 200 to a wrap.
    (0..6).for_each(|_| drop(rig.write(&[24 << 20, 10], "")));
    let mut order = |quirks| rig.recall(|copy| copy % 2 == 1, quirks);
    let ascending = order("drives.unknown_opcodes = [0xA3]");
    assert_eq!(ascending, [1, 3, 5, 7, 9, 11, 13]);
    for quirks in ["drives.no_access_order = true", ""] {
        let mut other = order(quirks);
        assert_ne!(other, ascending);
        other.sort_unstable();
        assert_eq!(other, ascending);
    }
}

#[test]
fn a_drive_that_asks_for_cleaning_gets_the_cartridge() {
    let mut rig = Rig::in_use("");
    let end = rig.write(BATCH, &fault(WRITE, 0, "{ alerts = [21] }"));
    assert_eq!((end.ending, end.statistics.alerts), (Ending::Done, vec![Alert(21)]));
    assert_eq!(end.notices[0].message, "drive a was cleaned with CLN001CU");
    assert_eq!(rig.write(BATCH, "").notices, []);
}

#[test]
fn the_virtual_drive_refuses_a_reserved_bit_in_a_command_or_its_parameters() {
    let rig = Rig::new("");
    let mut drive = rig.bus.open("virtual/drive1").unwrap();
    let mut code = |block: &[u8], list: &[u8]| {
        Sense::decode(&drive.execute(block, Data::Out(list), Default::default()).unwrap().sense)
            .map(|it| it.code.0)
    };
    assert_eq!([code(&[0; 6], &[]), code(&[0, 0, 0, 0x40, 0, 0], &[])], [Some(0x29), Some(0x24)]);
    let (block, mut page) = ([0xB5, 0x20, 0, 0x10, 0, 0, 0, 0, 0, 20, 0, 0], [0; 20]);
    page[..9].copy_from_slice(&[0, 0x10, 0, 16, 0x20, 0, 0, 0, 1]);
    assert_eq!(code(&block, &page), None);
    page[12] = 1;
    assert_eq!(code(&block, &page), Some(0x26));
}

#[test]
fn a_tape_whose_end_is_unmarked_or_unreadable_is_closed_and_not_written() {
    for sense in ["8, 0x14, 3", "3, 0x11, 0"] {
        let mut rig = Rig::in_use("");
        let before = rig.image();
        assert_eq!(
            rig.write(BATCH, &fault(READ, 2, &format!("{{ sense = [{sense}] }}"))).ending,
            Ending::Full
        );
        assert!(rig.image() == before);
    }
}

#[test]
fn a_used_tape_that_the_drive_calls_blank_is_not_labelled() {
    let mut rig = Rig::in_use("");
    rig.write(&[16 << 20], "");
    rig.order.label = Uid([9; 16]);
    assert!(
        rig.label(&fault(READ, 0, "{ sense = [8, 0x14, 3] }"))
            .reason
            .unwrap()
            .contains("data that the drive cannot find")
    );
}

#[test]
fn a_cartridge_that_cannot_be_loaded_still_goes_back_to_its_slot() {
    let unloadable = "[[fault]]\nopcodes = [0]\ntimes = 1000\neffect = { sense = [3, 0x53, 0] }";
    let rig = Rig::new(unloadable);
    assert!(rig.workshop().with_tape(&Rig::barcode(), |_| Ok(())).is_err());
    assert!(rig.changer().inventory().unwrap()[0].full);
}
