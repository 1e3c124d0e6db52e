//! What only the dashboard asks for.

use std::time::Duration;

use tapestead_common::Time;
use tapestead_common::wire::CollectionKind::Container;

use super::rig::*;

const MINUTE: Duration = Duration::from_mins(1);
const YEAR: Duration = Duration::from_hours(365 * 24);

#[test]
fn readings_follow_the_copies_and_old_ones_are_kept_by_the_hour() {
    let (rig, one, two) = Rig::with_disks();
    let hour = Duration::from_hours(1).as_millis() as i64;
    let start = Time::from_millis((rig.catalogue.now().millis() / hour + 1) * hour);
    let kept = || {
        let all = rig.catalogue.readings(YEAR, MINUTE).unwrap().into_iter();
        Vec::from_iter(all.map(|it| {
            (it.at.since(start).as_secs(), it.disk_bytes, it.written_bytes, it.disk_jobs)
        }))
    };
    rig.put(&into_set(vec![file("lab:set/a", 100)]));
    rig.add_rule(2, "media=disk");
    rig.background();
    rig.clock.set(start);
    assert_eq!([(); 2].map(|()| rig.catalogue.keep_reading().unwrap()), [MINUTE; 2]);
    rig.pass(70, &[&one, &two]);
    rig.quiesce(&[&one, &two]);
    rig.clock.set(start.plus(Duration::from_secs(100)));
    assert_eq!(rig.catalogue.keep_reading().unwrap(), Duration::from_secs(20));
    assert_eq!(kept(), [(0, 100, 100, 1), (60, 200, 200, 0), (100, 200, 200, 0)]);

    rig.clock.set(start.plus(Duration::from_hours(50)));
    rig.catalogue.keep_reading().unwrap();
    assert_eq!(kept(), [(0, 100, 100, 1), (50 * 3600, 200, 200, 0)]);
}

#[test]
fn the_collections_of_a_scope_come_without_its_files_and_without_those_of_others() {
    let (rig, ..) = Rig::with_disks();
    rig.put_in("lab:set", "", &["lab:f"]);
    ["lab:a", "lab-b:a", "lab:z"].iter().for_each(|name| rig.make(Container, name));
    let first = |most| {
        let found = rig.catalogue.collections(&parse("lab"), most).unwrap().into_iter();
        Vec::from_iter(found.map(|it| format!("{} {}", it.name, it.files)))
    };
    assert_eq!(first(9), ["lab:a 0", "lab:set 1", "lab:z 0"]);
    assert_eq!(first(1), ["lab:a 0"]);
    assert_eq!(
        [
            rig.catalogue.latest_runs(5).unwrap().len(),
            rig.catalogue.latest_mounts(5).unwrap().len()
        ],
        [0; 2]
    );
}
