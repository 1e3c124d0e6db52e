//! Sources that fail in the middle of a batch, reading back, and what the timing model makes of a mount.

use std::fs;
use std::time::Duration;

use tapestead_common::CopyId;
use tapestead_common::wire::Fault;

use super::rig::{Rig, fault};
use crate::virtual_library::Timing;

const LARGE: usize = 9 << 20;

fn failures(rig: &Rig) -> Vec<(i64, Fault)> {
    rig.reports.iter().flat_map(|it| &it.failed).map(|it| (it.copy.0, it.fault)).collect()
}

fn on_tape_in_order(rig: &Rig) -> Vec<i64> {
    let mut copies: Vec<_> = rig.committed.iter().collect();
    copies.sort_by_key(|(_, place)| (place.bundle.block, place.offset));
    copies.iter().map(|(copy, _)| copy.0).collect()
}

#[test]
fn a_source_that_proves_corrupt_costs_only_its_own_file_and_the_rest_keep_their_order() {
    let mut rig = Rig::in_use("");
    rig.peers.0.lock().unwrap().rotten = vec![CopyId(3), CopyId(5)];
    assert_eq!(rig.write(&[10, 10, 10, LARGE, LARGE, 0, 5 << 20, 5 << 20], "").reason, None);
    assert_eq!(failures(&rig), [(3, Fault::Source), (5, Fault::Source)]);
    assert_eq!(on_tape_in_order(&rig), [1, 2, 4, 6, 7, 8, 9]);
    rig.assert_whole();
}

#[test]
fn a_source_that_stalls_costs_only_its_own_file_unless_all_of_its_site_do() {
    let mut rig = Rig::in_use("");
    rig.patience = Duration::from_secs(2);
    rig.peers.0.lock().unwrap().stalled = vec![CopyId(3)];
    rig.write(&[10; 4], "");
    assert_eq!(
        (failures(&rig), on_tape_in_order(&rig)),
        (vec![(3, Fault::Unreachable)], vec![1, 2, 4, 5])
    );

    rig.patience = Duration::from_millis(50);
    rig.peers.0.lock().unwrap().stalled = (6..106).map(CopyId).collect();
    rig.write(&[10; 100], "");
    let reasons: Vec<_> = rig
        .reports
        .iter()
        .flat_map(|it| &it.failed)
        .map(|it| it.reason.contains("nothing came"))
        .collect();
    assert_eq!((reasons.len(), reasons.iter().filter(|&&waited| waited).count()), (100, 8));
    rig.peers.0.lock().unwrap().stalled.clear();
}

#[test]
fn the_tape_goes_on_while_a_flush_is_reported_and_a_later_error_costs_none_of_its_files() {
    let mut rig = Rig::in_use("");
    let second_flush = "[[fault]]\nflush = true\nskip = 1\neffect = { deferred = [3, 0x0C, 0] }";
    assert!(rig.write_batches(&[&[10][..]; 600], second_flush).reason.is_some());
    let left = rig.peers.0.lock().unwrap().left_at_reports.clone();
    assert_eq!(left[..6], [98, 98, 97, 97, 96, 96]);
    assert_eq!(on_tape_in_order(&rig), Vec::from_iter(1..=502));
    rig.assert_whole();
}

#[test]
fn reading_back_tells_wrong_bytes_from_a_read_error_and_goes_on() {
    let mut rig = Rig::in_use("");
    rig.write(&[600 << 10, 600 << 10, 600 << 10], "");
    assert_eq!(rig.verify(""), [vec![1, 2, 3, 4], vec![], vec![]]);

    let mut image = rig.image();
    let at = image.windows(64).position(|it| it == [3; 64]).unwrap();
    image[at] ^= 1;
    fs::write(rig.folder.path().join("VT0001L9.tap"), image).unwrap();
    let third_block_of_data = fault(0x08, 4, "{ sense = [3, 0x11, 0] }");
    assert_eq!(rig.verify(&third_block_of_data), [vec![1, 4], vec![3], vec![2]]);
}

#[test]
fn the_simulated_clock_logs_each_mount_and_the_recommended_order_beats_the_ascending_one() {
    let seconds_locating = |quirks| {
        let mut rig = Rig::timed(1, quirks, Timing::Simulated);
        rig.label("");
        rig.write(&[1 << 20; 200], "");
        assert_eq!(rig.recall(|copy| copy % 19 == 0, "").len(), 10);
        let log = fs::read_to_string(rig.folder.path().join("timing.jsonl")).unwrap();
        let mounts: Vec<serde_json::Value> =
            log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert_eq!(
            (mounts.len(), &mounts[1]["flushes"], &mounts[1]["load_seconds"]),
            (3, &1.into(), &16.0.into())
        );
        mounts[2]["locate_seconds"].as_f64().unwrap()
    };
    let (recommended, reckoned) =
        (seconds_locating(""), seconds_locating("[drives]\nno_access_order = true"));
    let ascending = seconds_locating("[drives]\nunknown_opcodes = [0xA3, 0xA4]");
    println!(
        "modelled seconds of locating: {recommended:.0} recommended, {reckoned:.0} reckoned, {ascending:.0} ascending"
    );
    assert!(recommended.max(reckoned) < 0.7 * ascending);
}
