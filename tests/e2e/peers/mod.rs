//! Archives that are peers.

mod proxy;
pub(crate) mod ring;

use std::fs;

use serde_json::Value;

use crate::archive::{Archive, until};
use crate::trees::{self, MIB};

const SMALL: [&str; 6] = ["--disks", "1", "--drives", "1", "--tapes", "1"];

fn client_setting(archive: &Archive, key: &str) -> String {
    archive.config("client")[key].as_str().unwrap().to_owned()
}

/// The options of `peer add`, with the admin token.
fn address(archive: &Archive) -> String {
    format!("--url {} --token {}", client_setting(archive, "url"), client_setting(archive, "token"))
}

fn flow(archive: &Archive, direction: &str) -> Value {
    archive.json("peer ls")[0][direction].clone()
}

fn read(archive: &Archive, file: &str) -> String {
    archive.ok(&format!("get {file} read --replace"));
    fs::read_to_string(archive.path("read")).unwrap()
}

fn has(archive: &Archive, name: &str) -> bool {
    archive.background(&format!("ls {name}")).wait_with_output().unwrap().status.success()
}

#[test]
fn a_scope_reaches_another_archive_whole_from_disk_and_from_tape_and_stays_in_step() {
    let (a, b) = (Archive::new(&[]), Archive::new(&[]));
    trees::awkward(&a.path("in"));
    trees::many(&a.path("cold"), 5, MIB);
    a.ok("put in lab:set --meta project=x");
    a.ok("put cold lab:cold");
    a.ok("put cold art:private");
    a.move_to_tape("lab:cold");
    let mounts = a.json("mount ls").len();

    b.ok("rule add --default --copies 2 --sites media=disk");
    b.ok(&format!("peer add a {} --scope lab", address(&a)));
    b.ok("peer sync a --wait");
    b.ok("wait");
    for (name, folder) in [("set", "in"), ("cold", "cold")] {
        b.ok(&format!("get lab:{name} {folder}"));
        trees::assert_same(&a.path(folder), &b.path(folder));
    }
    assert!(a.json("mount ls").len() <= mounts + 2, "the files are recalled together");
    assert_eq!((b.json("where lab:cold").len(), has(&b, "art:private")), (10, false));
    assert_eq!(b.ok("meta ls lab:set"), a.ok("meta ls lab:set"));
    assert!(b.ok("peer sync a --dry-run").starts_with("the two archives agree"));
    assert_eq!(flow(&a, "sending")["shared"], serde_json::json!(["lab:"]));
    assert!(!b.ok("peer ls --json").contains(&client_setting(&a, "token")));

    a.ok(&format!("peer suspend {}", a.fields("peer ls", &["name"])[0]));
    a.ok("rm lab:cold/d0/f1");
    assert!(b.fails(3, "peer sync a --dry-run").contains("lab:cold/d0/f1: the peer is ahead"));
    a.ok(&format!("peer add b {} --scope lab", address(&b)));
    a.ok("peer resume b");
    until("the removal arrives", || !has(&b, "lab:cold/d0/f1"));
    b.ok("undelete lab:cold/d0/f1");
    until("the file is back", || has(&a, "lab:cold/d0/f1"));
    [a, b].iter().for_each(|it| drop(it.ok("check")));
}

#[test]
fn concurrent_writes_are_listed_and_either_can_be_read_and_chosen() {
    let [a, b] = [(); 2].map(|()| Archive::new(&SMALL));
    for (archive, text) in [(&a, "from a"), (&b, "from b")] {
        fs::write(archive.path("file"), text).unwrap();
        archive.ok("put file lab:file");
    }
    a.ok(&format!("peer add b {}", address(&b)));
    b.ok(&format!("peer add a {}", address(&a)));
    until("both see the conflict", || {
        [&a, &b].iter().all(|it| it.status().contains("1 conflict with peers"))
    });
    let read = |archive, options: &str| read(archive, &format!("lab:file{options}"));
    let loser = format!(" --version {}", a.json("peer conflicts")[0]["versions"][1]["version"]);
    assert_eq!(read(&a, ""), read(&b, ""));
    assert!(a.ok("ls lab:file --versions").contains("contested"));
    let chosen = read(&a, &loser);
    assert_ne!(chosen, read(&a, ""));

    a.ok(&format!("peer resolve lab:file{loser}"));
    until("the conflict ends at the peer", || b.json("peer conflicts").is_empty());
    assert_eq!(read(&b, ""), chosen);
}

#[test]
fn settings_that_make_no_sense_are_refused_and_change_nothing() {
    let [a, mut b] = [(); 2].map(|()| Archive::new(&SMALL));
    let token = a.fields("peer share b --scope lab", &["token"]).remove(0);
    let url = client_setting(&a, "url");
    let good = format!("--url {url} --token {token}");
    for (status, options, words) in [
        (2, format!("{good} --schedule weekly"), "all=2,day=4"),
        (2, format!("{good} --workers 0"), "1 to 32 workers"),
        (2, format!("{good} --prefix lab"), "lab"),
        (1, format!("{good} --scope art"), "the token is for lab:*"),
        (2, format!("--url ftp://host --token {token}"), "is not an address"),
        (2, format!("--url {url} --token wrong"), "does not take that token"),
        (1, address(&b), "own address"),
    ] {
        let message = b.fails(status, &format!("peer add a {options}"));
        assert!(message.contains(words), "{options}: {message}");
    }
    assert_eq!(
        (b.json("peer ls").len(), a.fields("peer ls", &["archive"])),
        (0, vec!["null".to_owned()])
    );

    b.ok(&format!("peer add a {good} --no-realtime --schedule none"));
    assert!(b.fails(1, &format!("peer add again {}", address(&a))).contains("is peer a here"));
    trees::write(a.path("file"), 1);
    a.ok("put file lab:file");
    assert_eq!(flow(&a, "sending")["queues"]["realtime"]["depth"], 0);
    assert!(a.ok("peer send b --wait").starts_with("queued 1 name"));
    until("the file arrives", || has(&b, "lab:file"));

    a.ok("peer share b --new-token");
    assert!(b.fails(1, "peer sync a --wait").contains("does not know that token"));
    b.stop();
    let config = fs::read_to_string(b.path("archive/coordinator.toml")).unwrap();
    fs::write(b.path("archive/wrong.toml"), format!("peer_schedule = 'all=many'\n{config}"))
        .unwrap();
    assert!(b.fails(2, "coordinator --config archive/wrong.toml").contains("all=many"));
}

/// Returns how many of the backlog arrived from when a change was committed until it did.
pub(crate) fn overtaken_by_backlog(files: usize) -> usize {
    let [a, b] = [(); 2].map(|()| Archive::new(&SMALL));
    trees::many(&a.path("in"), files, 1);
    a.ok("put in lab:set");
    b.ok(&format!("peer add a {} --schedule none", address(&a)));
    b.ok("peer suspend a");
    a.ok(&format!("peer send {} --wait --rate 1000000", a.fields("peer ls", &["name"])[0]));
    assert_eq!(flow(&a, "sending")["queues"]["bulk"]["depth"], files + 1);
    b.ok("peer resume a");
    until("the backlog is moving", || has(&b, "lab:set/d0/f0"));

    a.ok("put in/d0/f0 lab:urgent");
    let committed = a.fields("events --name lab:urgent --kind file_stored", &["time"]).remove(0);
    until("the change arrives", || has(&b, "lab:urgent"));
    assert_ne!(flow(&a, "sending")["queues"]["bulk"]["depth"], 0);
    let arrivals = b.fields(&format!("events --kind file_stored --since {committed}"), &["name"]);
    arrivals.iter().position(|name| name == "lab:urgent").unwrap()
}
