//! `catalogue backup`, `restore` and `migrate`, and scheduled backups.

use std::fs;
use std::os::unix::fs::MetadataExt;

use tapestead_common::Digest;

use crate::archive::{Archive, SQLITE, new_database, sqlite, until};
use crate::dump::dump;
use crate::reconcile::{assert_settled, replicated};
use crate::trees;

#[track_caller]
fn catalogue(archive: &Archive, status: i32, line: &str) -> String {
    let (out, err) =
        archive.run(status, &format!("catalogue {line} --config archive/coordinator.toml --yes"));
    out + &err
}

fn listing(archive: &Archive, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(archive.path(folder)).into_iter().flatten();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// What no recovery from manifests brings back, and some of what one does.
fn policy(archive: &Archive) -> [Vec<String>; 3] {
    [
        archive.fields("rule ls", &["id", "copies", "sites"]),
        archive.fields("site ls", &["name", "attributes"]),
        archive.fields("ls lab: --meta project=atlas", &["name"]),
    ]
}

fn with_policy(archive: &Archive) -> [Vec<String>; 3] {
    archive.ok("site set disk2 --attr room=cellar");
    archive.ok("meta set lab:set project=atlas");
    archive.ok("rule add lab:set --copies 1 --sites tape --wait");
    policy(archive)
}

#[test]
fn a_backup_of_a_running_archive_is_restored_frozen_and_catches_up() {
    let mut archive = replicated(2, 5);
    let before = with_policy(&archive);
    trees::many(&archive.path("busy"), 300, 10);
    archive.during("put busy lab:busy", || {
        assert!(catalogue(&archive, 0, "backup saved").contains("2 rules"));
    });
    assert_eq!(fs::metadata(archive.path("saved")).unwrap().mode() & 0o777, 0o600);
    assert!(catalogue(&archive, 1, "backup saved").contains("replaces nothing"));
    assert!(catalogue(&archive, 1, "backup nowhere/saved").contains("cannot write nowhere/saved"));
    assert!(catalogue(&archive, 1, "restore saved").contains("in use"));
    trees::write(archive.path("in/d0/f0"), 33);
    archive.ok("put in lab:set --replace");
    archive.ok("wait --timeout 4m");
    archive.stop();
    assert!(catalogue(&archive, 1, "restore saved").contains("not empty"));

    archive.lose_catalogue();
    assert!(catalogue(&archive, 1, "backup nothing").contains("holds no catalogue"));
    assert_eq!(listing(&archive, "."), ["archive", "busy", "in", "log", "saved"]);
    refuses_what_is_no_good_backup(&archive);
    assert!(catalogue(&archive, 0, "restore saved").contains("frozen"));
    archive.start(&[]);
    assert_eq!(policy(&archive), before);
    assert!(archive.status().contains("restored from a backup"));
    assert_eq!(archive.json("events --kind frozen").len(), 1);
    archive.ok("recover --wait");
    archive.ok("unfreeze");
    assert_settled(&archive);
    for (folder, source) in
        [("in", "set --site disk2"), ("in", "set --site tape"), ("busy", "busy")]
    {
        archive.ok(&format!("get lab:{source} out"));
        trees::assert_same_bytes(&archive.path(folder), &archive.path("out"));
        fs::remove_dir_all(archive.path("out")).unwrap();
    }
}

fn refuses_what_is_no_good_backup(archive: &Archive) {
    let whole = fs::read(archive.path("saved")).unwrap();
    let refused = |bytes: &[u8], status, reason: &str| {
        fs::write(archive.path("bad"), bytes).unwrap();
        let said = catalogue(archive, status, "restore bad");
        assert!(said.contains(reason), "{said}");
    };
    let mut rotten = whole.clone();
    rotten[whole.windows(6).position(|it| it == b"cellar").unwrap()] ^= 1;
    refused(&rotten, 3, "is damaged");
    refused(&whole[..whole.len() / 2], 1, "cut short");
    refused(b"", 1, "cut short");
    let pages = &whole[..whole.len() / 512 * 512];
    let sealed = |pages: &[u8], format: u32| {
        [pages, format!("\nTapestead backup {format:03} {}\n", Digest::of(pages)).as_bytes()]
            .concat()
    };
    refused(&sealed(pages, 2), 1, "format 2, and this release reads up to 1");
    fs::write(archive.path("bad"), pages).unwrap();
    sqlite(&archive.path("bad"), "INSERT INTO migrations VALUES (999)");
    refused(&sealed(&fs::read(archive.path("bad")).unwrap(), 1), 1, "has schema 999");

    let ours = archive.config("coordinator")["archive"].to_string();
    archive.configure("coordinator", &format!("archive = '{}'", "0".repeat(32)));
    refused(&whole, 1, "the configuration names 0000");
    archive.configure("coordinator", &format!("archive = {ours}"));
}

/// To PostgreSQL if there is one, and else to another file.
#[test]
fn a_migration_keeps_every_row_and_the_old_database_is_not_served_again() {
    let mut archive = Archive::unstarted();
    archive.start(&["--listen", "127.0.0.1:0", "--tapes", "1"]);
    trees::awkward(&archive.path("in"));
    archive.ok("put in lab:set");
    let before = with_policy(&archive);
    let url = new_database();
    let new = url.clone().unwrap_or(archive.path("new.sqlite").display().to_string());
    let migrate = format!("migrate --to {new}");
    assert!(catalogue(&archive, 1, &migrate).contains("in use"));
    archive.stop();
    assert!(!catalogue(&archive, 2, "migrate --to mysql://a:hidden@b").contains("hidden"));
    catalogue(&archive, 1, &format!("migrate --to {SQLITE}"));
    let rows = dump(&archive.path(SQLITE));

    catalogue(&archive, 0, &migrate);
    assert!(archive.fails(1, "up archive").contains("has been migrated"));
    assert!(catalogue(&archive, 1, "backup stale").contains("has been migrated"));
    archive.configure("coordinator", &format!("database = '{new}'"));
    catalogue(&archive, 0, "backup after");
    assert_eq!(dump(&archive.path("after")), rows);

    match &url {
        Some(url) => archive.start(&["--database", url]),
        None => {
            fs::rename(new, archive.path(SQLITE)).unwrap();
            archive.start(&[]);
        }
    }
    assert_eq!(policy(&archive), before);
    assert!(archive.json("status")[0]["frozen"].is_null());
    trees::write(archive.path("in/late"), 10);
    archive.ok("put in lab:set");
    assert_settled(&archive);
    archive.ok("get lab:set out --site tape");
    trees::assert_same_bytes(&archive.path("in"), &archive.path("out"));
}

fn schedule(archive: &Archive, settings: &str) {
    archive.configure(
        "coordinator",
        &format!("backup = {{ folder = '../safe/backups', {settings} }}"),
    );
    archive.kill("coordinator");
}

#[test]
fn scheduled_backups_keep_the_newest_and_a_failing_one_shows() {
    let archive = replicated(1, 2);
    schedule(&archive, "every = '300ms', keep = 2");
    let fails = || archive.status().contains("scheduled backup fails: cannot use the folder");
    until("it shows", fails);
    fs::create_dir_all(archive.path("safe/backups")).unwrap();
    let foreign = "catalogue-00000000-000001-20200101T000000Z.sqlite";
    fs::write(archive.path("safe/backups").join(foreign), "another archive's").unwrap();
    let numbers = || -> Vec<u64> {
        let names = listing(&archive, "safe/backups");
        let ours = names.iter().filter(|it| it.starts_with("catalogue") && *it != foreign);
        ours.map(|it| it.split('-').nth(2).unwrap().parse().unwrap()).collect()
    };
    until("the first have gone", || matches!(numbers()[..], [a, b] if a > 2 && b == a + 1));
    assert!(!fails() && archive.path("safe/backups").join(foreign).exists());

    archive.ok("freeze");
    // One may have been under way.
    let newest = numbers().pop().unwrap() + 1;
    until("more are made", || numbers().last() > Some(&(newest + 2)));
    assert!(numbers().contains(&newest));
}

/// The steps of docs/recovery.md.
#[test]
fn a_scheduled_backup_reaches_tape_and_comes_back_from_there_alone() {
    let mut archive = replicated(2, 5);
    archive.ok("scope add catalogue");
    archive.ok("rule add --default --scope catalogue --copies 1 --sites media=tape");
    let before = with_policy(&archive);
    fs::create_dir(archive.path("safe")).unwrap();
    schedule(&archive, "store_as = 'catalogue:backup.sqlite', client = 'client.toml'");
    until("it is stored", || !archive.json("ls catalogue:").is_empty());
    archive.ok("wait --timeout 4m");
    archive.stop();
    let made = listing(&archive, "safe/backups").pop().unwrap();
    let bytes = fs::read(archive.path("safe/backups").join(made)).unwrap();
    for lost in ["disk1", "disk2", "state/disk1", "state/disk2", "../safe"] {
        fs::remove_dir_all(archive.path("archive").join(lost)).unwrap();
    }

    archive.restore(None);
    archive.ok("recover --wait");
    archive.ok("get catalogue:backup.sqlite back");
    assert!(fs::read(archive.path("back")).unwrap() == bytes);
    assert_eq!(fs::metadata(archive.path("back")).unwrap().mode() & 0o777, 0o600);
    archive.stop();
    archive.lose_catalogue();
    catalogue(&archive, 0, "restore back");
    archive.start(&[]);
    archive.ok("recover --site tape --wait");
    assert_eq!(policy(&archive), before);
    archive.ok("get lab:set out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
    archive.ok("check");
}
