//! Virtual cartridges that are changed behind the library's back.

use std::fs;

use crate::archive::Archive;
use crate::trees;

#[test]
fn a_tape_that_is_not_what_the_catalogue_expects_is_not_written() {
    let mut archive = Archive::new(&["--tapes", "4"]);
    trees::write(archive.path("in/a"), 100);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 1 --sites tape --wait");
    archive.stop();
    let [short, swapped, foreign, spare] =
        [1, 2, 3, 4].map(|number| archive.path(format!("archive/tapes/VT000{number}L9.tap")));
    fs::File::options()
        .write(true)
        .open(&short)
        .unwrap()
        .set_len(fs::metadata(&spare).unwrap().len())
        .unwrap();
    fs::copy(&spare, &swapped).unwrap();
    fs::write(&foreign, b"\x02\0\0\0hi\x02\0\0\0").unwrap();
    let images = || [&short, &swapped, &foreign].map(|path| fs::read(path).unwrap());
    let before = images();

    archive.start(&[]);
    trees::write(archive.path("in/b"), 100);
    archive.ok("put in lab:set");
    archive.ok("wait");
    assert_eq!(
        archive.fields("tape ls", &["state"]),
        ["disabled", "disabled", "disabled", "active"]
    );
    assert!(images() == before);
    assert!(archive.fails(1, "evict lab:set/a --site disk1").contains("tape VT0001L9 is disabled"));
}
