//! `put` and `get` on real folders.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::sync::atomic::{AtomicBool, Ordering};

use crate::archive::{Archive, BINARY, expect};
use crate::trees::{self, MIB};

#[test]
fn an_awkward_folder_comes_back_the_same_from_either_disk() {
    let archive = Archive::new(&[]);
    trees::awkward(&archive.path("in"));
    assert!(archive.run(0, "put in lab:odd").1.contains("no rule covers"));
    archive.ok("rule add lab:odd --copies 2 --sites media=disk --wait");
    for site in ["disk1", "disk2"] {
        archive.ok(&format!("get lab:odd {site} --site {site}"));
        trees::assert_same(&archive.path("in"), &archive.path(site));
        assert_eq!(
            crate::archive::tool(
                "find",
                &[archive.path("archive").join(site).to_str().unwrap(), "-type", "l"]
            ),
            ""
        );
        trees::assert_same_bytes(
            &archive.path("in/deep"),
            &archive.path(format!("archive/{site}/lab/odd/deep")),
        );
    }
    assert!(!archive.ok("ls lab:odd").contains("new\nline"));
    assert!(
        archive
            .fields("ls lab:odd", &["name", "kind", "size"])
            .contains(&"lab:odd/new\nline file 701".into())
    );
}

#[test]
fn a_second_put_sends_only_what_is_missing_and_changes_need_replace() {
    let archive = Archive::new(&[]);
    trees::many(&archive.path("in"), 1200, 10);
    let put =
        |flags: &str| archive.fields(&format!("put in lab:set{flags}"), &["files", "unchanged"]);
    assert_eq!(put(""), ["1200 0"]);
    trees::write(archive.path("in/new"), 10);
    File::open(archive.path("in/d0/f0")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(put(""), ["1 1200"]);

    let changed = archive.path("in/d0/f1");
    let mtime = fs::metadata(&changed).unwrap().modified().unwrap();
    fs::write(&changed, "0123456789").unwrap();
    assert!(
        archive
            .fails(1, "put in lab:set")
            .contains("d0/f1: other content has that name; use --replace")
    );
    File::open(&changed).unwrap().set_modified(mtime).unwrap();
    assert!(archive.fails(1, "put in lab:set --checksum").contains("d0/f1"));
    assert_eq!(put(" --checksum --replace"), ["2 1199"]);
    archive.ok("get lab:set out");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}

#[test]
fn what_cannot_be_stored_is_named_and_the_rest_is_stored() {
    let archive = Archive::new(&[]);
    let long = format!("in/{}/long", vec!["x".repeat(250); 5].join("/"));
    for name in ["in/good", "in/locked", "in/shut/inner", &long] {
        trees::write(archive.path(name), 10);
    }
    let close = |mode| {
        ["in/locked", "in/shut"]
            .map(|it| fs::set_permissions(archive.path(it), Permissions::from_mode(mode)).unwrap())
    };
    close(0o000);
    std::os::unix::net::UnixListener::bind(archive.path("in/socket")).unwrap();
    let mut growing = File::create(archive.path("in/growing")).unwrap();
    growing.set_len(64 * MIB as u64).unwrap();

    // Root can read anything, unless it gives that up.
    let is_root = fs::metadata(archive.path("in")).unwrap().uid() == 0;
    let mut put = archive.wrapped(if is_root { "setpriv" } else { "env" });
    put.args(is_root.then_some("--bounding-set=-dac_override,-dac_read_search"))
        .args([BINARY, "put", "in", "lab:set"]);
    let done = AtomicBool::new(false);
    let output = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                growing.write_all(b"x").unwrap();
            }
        });
        let output = put.output();
        done.store(true, Ordering::Relaxed);
        output.unwrap()
    });
    close(0o700);
    let (_, errors) = expect(1, output);
    for reason in [
        "in/locked: Permission denied",
        "in/shut: cannot list the folder: Permission denied",
        "in/socket: it is a socket",
        "/long: its name is too long",
        "in/growing: it changed while it was read",
    ] {
        assert!(errors.contains(reason), "{reason} in {errors}");
    }
    assert_eq!(archive.fields("ls lab:set", &["name"]), ["lab:set/good"]);
    assert_eq!(archive.staged_bytes("disk1"), 0);
}

#[test]
fn get_overwrites_only_when_told_and_never_writes_through_a_link() {
    let archive = Archive::new(&[]);
    for name in ["in/a", "in/b", "in/sub/c", "outside/b"] {
        trees::write(archive.path(name), name.len());
    }
    archive.ok("put in lab:set");
    fs::create_dir(archive.path("out")).unwrap();
    fs::set_permissions(archive.path("out"), Permissions::from_mode(0o711)).unwrap();
    fs::write(archive.path("out/a"), "mine").unwrap();
    symlink("../outside/b", archive.path("out/b")).unwrap();
    symlink("../outside", archive.path("out/sub")).unwrap();

    assert!(
        archive.fails(1, "get lab:set out").contains("lab:set/a: a different file is in its place")
    );
    assert_eq!(fs::read(archive.path("out/a")).unwrap(), b"mine");
    assert!(archive.fails(1, "get lab:set out --replace").contains("sub is a file or a link"));
    assert_eq!(fs::read_dir(archive.path("outside")).unwrap().count(), 1);
    assert_eq!(fs::metadata(archive.path("outside/b")).unwrap().len(), 9);

    fs::remove_file(archive.path("out/sub")).unwrap();
    assert_eq!(archive.fields("get lab:set out", &["files", "unchanged"]), ["1 2"]);
    trees::assert_same_bytes(&archive.path("in"), &archive.path("out"));
    assert_eq!(fs::metadata(archive.path("out")).unwrap().mode() & 0o777, 0o711);
}

#[test]
fn one_file_goes_in_and_out_under_any_name() {
    let archive = Archive::new(&[]);
    trees::write(archive.path("a"), 1000);
    for (name, dest) in [("lab:a.jpg", "b"), ("lab:../../up", "c")] {
        archive.ok(&format!("put a {name}"));
        archive.ok(&format!("get {name} {dest}"));
        assert_eq!(fs::read(archive.path(dest)).unwrap(), fs::read(archive.path("a")).unwrap());
    }
    assert!(!archive.path("archive/up").exists());
    let sum = crate::archive::tool("sha256sum", &[archive.path("a").to_str().unwrap()]);
    assert_eq!(
        archive.fields("ls lab:a.jpg", &["name", "kind", "size", "sha256"]),
        [format!("lab:a.jpg file 1000 {}", &sum[..64])]
    );
    assert!(archive.fails(1, "put missing lab:x").contains("cannot read missing"));
    assert!(
        archive.fails(1, "get lab:nothing x").contains("there is no file or dataset lab:nothing")
    );
    assert!(archive.fails(2, "put a nocolon").contains("SCOPE:NAME"));
}

#[test]
fn a_damaged_copy_is_never_delivered_and_is_made_again() {
    let archive = Archive::new(&[]);
    trees::write(archive.path("in/a"), 1000);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 3 --sites * --wait");
    for site in ["disk1", "disk2"] {
        fs::write(archive.path(format!("archive/{site}/lab/set/a")), [0; 1000]).unwrap();
        assert!(
            archive.fails(1, &format!("get lab:set none --site {site}")).contains("do not match")
        );
        assert_eq!(fs::read_dir(archive.path("none")).unwrap().count(), 0);
        archive.ok(&format!("get lab:set after-{site}"));
        trees::assert_same(&archive.path("in"), &archive.path(format!("after-{site}")));
        archive.ok("wait");
        trees::assert_same_bytes(
            &archive.path("in"),
            &archive.path(format!("archive/{site}/lab/set")),
        );
    }
}
