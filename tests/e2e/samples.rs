//! Archives as earlier code has left them, in `tests/samples/`, which today's code must open whole.
//!
//! A sample is the folder of `up` in a form that suits git: SQLite files are dumps, tapes and the
//! backup are compressed, and `files.txt` has each path's mode and time.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use crate::archive::{Archive, SQLITE, new_database, sqlite, tool};
use crate::dump::dump;
use crate::reconcile::assert_settled;
use crate::trees;

const SAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/samples");
/// These stand for the folder of the archive, and for the coordinator's address.
const FOLDER: &str = "@FOLDER@";
const ADDRESS: &str = "127.0.0.1:0";
const LISTING: &str = "files.txt";

fn date(path: &Path, mode: u32, nanoseconds: u64) {
    File::open(path).unwrap().set_modified(UNIX_EPOCH + Duration::from_nanos(nanoseconds)).unwrap();
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// What `lab:set` holds in every sample, so it must not change.
fn originals(root: &Path) {
    fs::create_dir_all(root.join("sub/empty")).unwrap();
    fs::write(root.join("note.txt"), "the second version\n").unwrap();
    fs::write(root.join("sub/ünï cödé.sh"), "#!/bin/sh\n").unwrap();
    fs::write(root.join("sub/nothing"), "").unwrap();
    fs::hard_link(root.join("note.txt"), root.join("twin.txt")).unwrap();
    symlink("note.txt", root.join("link")).unwrap();
    tool("touch", &["-h", "-d", "@1000000000", root.join("link").to_str().unwrap()]);
    for (path, mode) in [
        ("note.txt", 0o640),
        ("sub/ünï cödé.sh", 0o755),
        ("sub/nothing", 0o600),
        ("sub/empty", 0o700),
        ("sub", 0o750),
        ("", 0o755),
    ] {
        date(&root.join(path), mode, 1_000_000_000_123_456_789);
    }
}

fn gzip(option: &str, from: &Path, to: &Path) {
    let mut gzip = Command::new("gzip");
    assert!(
        gzip.args([option, "-c"])
            .arg(from)
            .stdout(File::create(to).unwrap())
            .status()
            .unwrap()
            .success()
    );
}

fn with_ending(path: &Path, ending: &str) -> PathBuf {
    format!("{}.{ending}", path.display()).into()
}

fn pack(archive: &Archive, sample: &Path) {
    let root = archive.path("archive");
    let address = archive.config("coordinator")["listen"].as_str().unwrap().to_owned();
    let portable =
        |text: String| text.replace(root.to_str().unwrap(), FOLDER).replace(&address, ADDRESS);
    let found = tool("find", &[root.to_str().unwrap(), "-mindepth", "1", "-printf", "%P\\n"]);
    let (mut paths, mut listing) = (Vec::from_iter(found.lines()), String::new());
    paths.retain(|it| !["lock", "-wal", "-shm"].iter().any(|ending| it.ends_with(ending)));
    paths.sort_unstable();
    for path in paths {
        let (from, to) = (root.join(path), sample.join(path));
        let facts = fs::metadata(&from).unwrap();
        listing +=
            &format!("{:o} {}{:09} {path}\n", facts.mode(), facts.mtime(), facts.mtime_nsec());
        if facts.is_dir() {
            continue;
        }
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        match path.rsplit('.').next().unwrap() {
            "sqlite" => fs::write(with_ending(&to, "sql"), portable(dump(&from))).unwrap(),
            "tap" | "backup" => gzip("-9n", &from, &with_ending(&to, "gz")),
            _ => fs::write(to, portable(fs::read_to_string(from).unwrap())).unwrap(),
        }
    }
    fs::write(sample.join(LISTING), listing).unwrap();
}

fn unpack(sample: &Path) -> Archive {
    let archive = Archive::unstarted();
    let root = archive.path("archive");
    fs::create_dir(&root).unwrap();
    let read = |path| fs::read_to_string(path).unwrap().replace(FOLDER, root.to_str().unwrap());
    for line in read(sample.join(LISTING)).lines() {
        let [mode, time, path] = Vec::from_iter(line.splitn(3, ' ')).try_into().unwrap();
        let (from, to) = (sample.join(path), root.join(path));
        match path.rsplit('.').next().unwrap() {
            _ if mode.starts_with('4') => fs::create_dir(&to).unwrap(),
            "sqlite" => sqlite(&to, &read(with_ending(&from, "sql"))),
            "tap" | "backup" => gzip("-d", &with_ending(&from, "gz"), &to),
            _ => fs::write(&to, read(from)).unwrap(),
        }
        date(&to, u32::from_str_radix(mode, 8).unwrap() & 0o7777, time.parse().unwrap());
    }
    originals(&archive.path("in"));
    archive
}

#[test]
#[ignore = "writes tests/samples/, under the name of this release"]
fn write_a_sample() {
    let mut archive = Archive::unstarted();
    archive.start(&["--listen", ADDRESS, "--disks", "1", "--drives", "1", "--tapes", "1"]);
    fs::create_dir(archive.path("first")).unwrap();
    fs::write(archive.path("first/note.txt"), "the first version\n").unwrap();
    fs::write(archive.path("first/gone.txt"), "in the trash\n").unwrap();
    originals(&archive.path("in"));
    for line in [
        "scope add lab",
        // Longer than any sample is kept.
        "scope set lab --trash 100000d",
        "site set disk1 --attr room=cellar",
        "put first lab:set --meta project=atlas",
        "rule add lab:set --copies 1 --sites media=disk",
        "rule add lab:set --copies 1 --sites media=tape --wait",
        "rm lab:set/gone.txt --yes",
        "container add lab:all",
        "attach lab:all lab:set",
        "meta set lab:set/note.txt colour=red",
        "put in lab:set --replace",
        "wait",
        "catalogue backup archive/catalogue.backup --config archive/coordinator.toml",
    ] {
        archive.ok(line);
    }
    archive.stop();
    let sample = Path::new(SAMPLES).join(env!("CARGO_PKG_VERSION"));
    drop(fs::remove_dir_all(&sample));
    pack(&archive, &sample);
}

fn each_sample(check: impl Fn(Archive)) {
    let samples = Vec::from_iter(fs::read_dir(SAMPLES).unwrap().map(|it| it.unwrap().path()));
    assert!(!samples.is_empty());
    samples.iter().for_each(|sample| check(unpack(sample)));
}

fn assert_files_are_whole(archive: &Archive, sites: &[&str], compare: fn(&Path, &Path)) {
    assert_eq!(archive.fields("ls lab:all", &["name"]), ["lab:set"]);
    assert_eq!(archive.fields("ls lab: --meta project=atlas", &["name"]), ["lab:set"]);
    assert_eq!(archive.fields("ls lab:set --meta colour=red", &["name"]), ["lab:set/note.txt"]);
    for site in sites {
        archive.ok(&format!("get lab:set {site} --site {site}"));
        compare(&archive.path("in"), &archive.path(site));
    }
}

fn assert_whole(archive: &Archive) {
    assert_files_are_whole(archive, &["disk1", "tape"], trees::assert_same);
    let rules = archive.fields("rule ls", &["name", "copies", "sites", "state"]);
    assert_eq!(rules[..2], ["lab:set 1 media=disk ok", "lab:set 1 media=tape ok"]);
    assert_eq!(archive.fields("site ls --match room=cellar", &["name"]), ["disk1"]);
    let trash = archive.fields("ls lab: --trash", &["name", "version"]);
    let ended = [("gone.txt", "in the trash\n"), ("note.txt", "the first version\n")];
    assert_eq!(trash.len(), ended.len());
    for ((listed, (file, text)), site) in
        trash.iter().zip(ended).flat_map(|it| [(it, "disk1"), (it, "tape")])
    {
        let version = listed.strip_prefix(&format!("lab:set/{file} ")).unwrap();
        archive.ok(&format!("get lab:set/{file} {site}-{file} --version {version} --site {site}"));
        assert_eq!(fs::read_to_string(archive.path(format!("{site}-{file}"))).unwrap(), text);
    }
}

/// Each daemon runs from its sample configuration, with nothing changed but addresses.
#[test]
fn every_sample_opens_whole() {
    each_sample(|archive| {
        if let Some(url) = new_database() {
            archive.ok(&format!(
                "catalogue migrate --to {url} --config archive/coordinator.toml --yes"
            ));
            archive.configure("coordinator", &format!("database = '{url}'"));
        }
        let (_coordinator, address) = archive.spawn("coordinator", "archive/coordinator.toml");
        for name in ["client", "disk1", "drive"] {
            let path = archive.path(format!("archive/{name}.toml"));
            let text = fs::read_to_string(&path).unwrap();
            fs::write(path, text.replace(&format!("//{ADDRESS}"), &format!("//{address}")))
                .unwrap();
        }
        let _agent = archive.spawn("agent", "archive/disk1.toml");
        let _drive = archive.spawn("drive", "archive/drive.toml");
        assert_settled(&archive);
        assert_whole(&archive);
        archive.ok("audit --wait");
        fs::write(archive.path("in/late"), "appended to the old tape").unwrap();
        archive.ok("put in lab:set");
        archive.ok("wait --timeout 4m");
        archive.ok("get lab:set again --site tape");
        trees::assert_same(&archive.path("in"), &archive.path("again"));
    });
}

#[test]
fn every_samples_backup_is_restored() {
    each_sample(|mut archive| {
        archive.lose_catalogue();
        archive.ok("catalogue restore archive/catalogue.backup --config archive/coordinator.toml");
        archive.start(&[]);
        assert_whole(&archive);
    });
}

/// The other tests find each file by the catalogue and the inventory.
#[test]
fn every_samples_manifests_are_read() {
    for site in ["disk1", "tape"] {
        each_sample(|mut archive| {
            fs::remove_file(archive.path(SQLITE)).unwrap();
            fs::remove_file(archive.path("archive/state/disk1/inventory.sqlite")).unwrap();
            archive.start(&[]);
            archive.ok(&format!("recover --site {site} --wait"));
            assert_files_are_whole(&archive, &[site], trees::assert_same_bytes);
        });
    }
}
