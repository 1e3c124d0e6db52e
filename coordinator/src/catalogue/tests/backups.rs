//! Copies of the whole catalogue.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tapestead_common::wire::*;
use tapestead_common::{Chain, Epoch};

use super::rig::*;
use crate::catalogue::{self, Catalogue};
use crate::sql::{Access, Direct, Location};

/// Makes a backup, and restores it in a new database.
fn restored(rig: &Rig) -> (Catalogue, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let (file, location) = (folder.path().join("backup"), new_database(folder.path()));
    crate::backup::write(&rig.location, &file).unwrap();
    let (mut from, mut to) =
        (Direct::read_only(&file).unwrap(), Direct::target(&location).unwrap());
    catalogue::restore(&mut from, &mut to, None, rig.catalogue.now()).unwrap();
    drop(to);
    (open(&location, rig.clock.clone()).unwrap(), folder)
}

fn count(catalogue: &Catalogue, sql: &str) -> i64 {
    catalogue.read(|tx| Ok(tx.one(sql, ())?)).unwrap()
}

#[test]
fn a_backup_is_one_snapshot_whatever_is_written_meanwhile() {
    let (rig, ..) = Rig::with_disks();
    rig.put(&numbered(0..20));
    rig.add_rule(2, "*");
    let done = AtomicBool::new(false);
    let (catalogue, _folder) = std::thread::scope(|scope| {
        let numbers = (20..).take_while(|_| !done.load(Relaxed));
        scope.spawn(|| numbers.for_each(|number| rig.put(&numbered(number..number + 1))));
        let restored = scope.spawn(|| restored(&rig)).join();
        done.store(true, Relaxed);
        restored.unwrap()
    });
    // A table from each end of the copy, and some between.
    let files = count(&catalogue, "SELECT COUNT(*) FROM versions WHERE arrival IS NOT NULL");
    assert!(files >= 20);
    for sql in [
        "SELECT MAX(files) FROM account_sites",
        "SELECT COUNT(*) FROM copies WHERE state = 'good'",
        "SELECT COUNT(*) FROM members",
        "SELECT files FROM scopes",
    ] {
        assert_eq!(count(&catalogue, sql), files, "{sql}");
    }
}

#[test]
fn a_restored_catalogue_outranks_its_lost_successor_and_carries_out_no_old_order() {
    let (rig, one, _) = Rig::with_disks();
    rig.library();
    rig.put(&numbered(0..2));
    rig.catalogue.write(|tx| Ok(tx.execute("UPDATE tapes SET erase = 1", ())?)).unwrap();
    let (catalogue, _folder) = restored(&rig);

    assert!(catalogue.status().unwrap().frozen.unwrap().contains("restored from a backup"));
    assert_eq!(count(&catalogue, "SELECT MAX(erase) FROM tapes"), 0);
    let request =
        ClaimRequest { session: one.session, volume: one.presence.volumes[0].id, wait_ms: 0 };
    assert!(refusal(catalogue.claim(&request)).contains("has been restored"));
    let id: i64 = catalogue.write(|tx| tx.new_id(catalogue::Sequence::Copies)).unwrap();
    assert_eq!(id, Epoch(1).stamp(count(&catalogue, "SELECT MAX(id) FROM copies") + 1));
}

#[test]
fn a_restore_that_fails_leaves_the_database_empty() {
    let (rig, folder) = (Rig::new(), tempfile::tempdir().unwrap());
    let (file, location) = (folder.path().join("backup"), new_database(folder.path()));
    let restore = || {
        let mut to = Direct::target(&location).unwrap();
        catalogue::restore(
            &mut Direct::read_only(&file).unwrap(),
            &mut to,
            None,
            rig.catalogue.now(),
        )
    };
    for (damage, reason) in [
        ("ALTER TABLE volumes DROP COLUMN noted", "no such column: t.noted"),
        ("UPDATE catalogue SET epoch = 511", "used up its epochs"),
        ("INSERT INTO migrations VALUES (999)", "use a newer Tapestead"),
    ] {
        crate::backup::write(&rig.location, &file).unwrap();
        rusqlite::Connection::open(&file).unwrap().execute_batch(damage).unwrap();
        let error = Chain(&restore().unwrap_err()).to_string();
        assert!(error.contains(reason), "{error}");
        std::fs::remove_file(&file).unwrap();
    }
    crate::backup::write(&rig.location, &file).unwrap();
    restore().unwrap();
}

#[test]
fn a_migration_that_was_cut_off_is_not_served_and_can_be_run_again() {
    let (rig, folders) = (Rig::new(), [(); 2].map(|()| tempfile::tempdir().unwrap()));
    let old = Location::Sqlite(folders[0].path().join("old"));
    let cut_off = open(&old, rig.clock.clone()).unwrap();
    cut_off
        .change(Access::Write, |tx| Ok(tx.execute("UPDATE catalogue SET moved = 0", ())?))
        .unwrap();
    let archive = cut_off.archive().id;
    drop(cut_off);
    assert!(refusal(open(&old, rig.clock.clone()).map(drop)).contains("migrate` again"));

    let new = new_database(folders[1].path());
    let migrate = || catalogue::migrate(&mut Direct::alone(&old)?, &mut Direct::target(&new)?);
    migrate().unwrap();
    assert!(refusal(migrate()).contains("has been migrated"));
    assert_eq!(open(&new, rig.clock.clone()).unwrap().archive().id, archive);
}

#[test]
fn of_two_coordinators_one_gets_each_backup_and_takes_over_from_a_dead_one() {
    let rig = Rig::new();
    let (one, two) = (&rig.catalogue, &open(&rig.location, rig.clock.clone()).unwrap());
    let seen = one.backup_clock().unwrap().0;
    assert_eq!([one, two].map(|it| it.hold_backups(seen, DAY).unwrap()), [true, false]);
    assert!(!two.backup_clock().unwrap().0.is_free(two.now()));

    rig.clock.advance(DAY / 24);
    let held = two.backup_clock().unwrap().0;
    assert!(held.is_free(two.now()) && two.hold_backups(held, DAY).unwrap());
    two.record_backup(two.now(), None).unwrap();
    two.release_backups(None, DAY).unwrap();
    assert!(!one.hold_backups(seen, DAY).unwrap());
}
