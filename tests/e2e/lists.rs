//! Lists of checksums and of names, as coreutils and spreadsheets write them.

use std::fs;

use crate::archive::{Archive, expect};
use crate::trees;

/// Four files in `in`, and what `command` prints about them in `list`.
fn listed(archive: &Archive, command: &str) -> String {
    for name in ["a.txt", "sub/b c.txt", "back\\slash", "line\nbreak"] {
        trees::write(archive.path("in").join(name), 100 + name.len());
    }
    let script =
        format!("cd in && find . -type f -print0 | sort -z | xargs -0 {command} | tee ../list");
    expect(0, archive.wrapped("sh").args(["-c", &script]).output().unwrap()).0
}

#[test]
fn put_stores_only_what_matches_its_manifest() {
    let archive = Archive::new(&[]);
    let list = listed(&archive, "md5sum");
    fs::write(archive.path("broken"), list.replacen(" ./a.txt", "", 1)).unwrap();
    assert!(archive.fails(2, "put in lab:set --manifest broken").contains("line 1"));
    archive.fails(1, "ls lab:set");

    trees::flip(archive.path("in/a.txt"), 3);
    fs::rename(archive.path("in/sub"), archive.path("sub")).unwrap();
    let said = archive.fails(3, "put in lab:set --manifest list");
    assert!(said.contains("line 1: a.txt") && said.contains("line 4: sub/b c.txt"), "{said}");
    assert_eq!(
        archive.fields("ls lab:set", &["name"]),
        ["lab:set/back\\slash", "lab:set/line\nbreak"]
    );

    trees::flip(archive.path("in/a.txt"), 3);
    std::os::unix::fs::symlink("../sub", archive.path("in/sub")).unwrap();
    assert!(archive.fails(3, "put in lab:linked --manifest list").contains("behind a link"));
    fs::remove_file(archive.path("in/sub")).unwrap();
    fs::rename(archive.path("sub"), archive.path("in/sub")).unwrap();
    archive.ok("put in lab:set --manifest list");
    assert_eq!(archive.json("ls lab:set").len(), 4);
}

#[test]
fn verify_answers_for_every_row_from_disk_and_from_tape() {
    let archive = Archive::new(&[]);
    listed(&archive, "md5sum");
    archive.ok("put in lab:set");
    archive.move_to_tape("lab:set");
    for command in ["sha256sum", "sha256sum --tag", "md5sum --binary", "md5sum --tag"] {
        listed(&archive, command);
        assert_eq!(archive.ok("verify --manifest list lab:set"), "4 rows: 4 ok\n", "{command}");
    }
    for command in ["sha256sum", "md5sum"] {
        let list = listed(&archive, command);
        let (digest, _) = list.split_once(' ').unwrap();
        let sheet = format!(
            "\u{feff}Scans;\r\n\r\nFILE;Checksum\r\n.\\a.txt;{}\r\nsub\\b c.txt;{digest}\r\ngone;{digest}\r\n",
            digest.to_uppercase()
        );
        fs::write(archive.path("sheet.csv"), sheet).unwrap();
        let (out, err) = archive.run(3, "verify --manifest sheet.csv lab:set");
        assert!(
            out.starts_with("line 5: ") && out.contains("\nline 6: gone: lab:set has no such file"),
            "{out}"
        );
        assert!(
            err.contains("3 rows: 1 mismatch, 1 missing, 1 ok")
                && err.contains("2 files that the list does not"),
            "{err}"
        );
    }
}

#[test]
fn get_recalls_only_what_a_list_has_and_names_the_rows_that_it_cannot() {
    let archive = Archive::new(&[]);
    listed(&archive, "md5sum");
    archive.ok("put in lab:set");
    archive.move_to_tape("lab:set");
    fs::write(archive.path("wanted"), "a.txt\r\n\r\nsub\\b c.txt\r\ngone\r\na.txt\r\n").unwrap();
    assert!(archive.fails(1, "get --from wanted lab:set out").contains("line 4: gone"));
    trees::assert_same_bytes(&archive.path("in/sub"), &archive.path("out/sub"));
    assert_eq!(fs::read_dir(archive.path("out")).unwrap().count(), 2);
    assert_eq!(
        archive.fields("where lab:set", &["site"]).iter().filter(|it| *it != "tape").count(),
        2
    );

    archive.ok("put list other:set/a.txt");
    fs::write(archive.path("wanted"), "lab:set/a.txt\nother:set/a.txt\n").unwrap();
    assert!(archive.fails(2, "get --from wanted whole --replace").contains("the same path"));

    fs::write(archive.path("wanted"), "lab:set/a.txt\n").unwrap();
    archive.ok("get --from wanted whole");
    assert_eq!(
        fs::read(archive.path("whole/set/a.txt")).unwrap(),
        fs::read(archive.path("in/a.txt")).unwrap()
    );
}
