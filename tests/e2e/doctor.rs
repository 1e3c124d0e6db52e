//! `doctor`.

use std::fs;

use serde_json::Value;

use crate::archive::Archive;

/// Each problem that it finds, with its fix.
fn problems(archive: &Archive, config: &str) -> String {
    let output =
        archive.background(&format!("doctor --json --config {config}")).wait_with_output().unwrap();
    let checks = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<Value>()
        .map(Result::unwrap);
    let found = String::from_iter(
        checks
            .filter(|it| it["verdict"] == "problem")
            .map(|it| format!("{} {} {}\n", it["subject"], it["message"], it["fix"])),
    );
    assert_eq!(output.status.code(), Some(if found.is_empty() { 0 } else { 3 }), "{output:?}");
    found
}

#[test]
fn each_fault_is_found_with_its_fix_and_a_sound_host_has_none() {
    let mut archive = Archive::new(&[]);
    for name in ["client", "coordinator", "disk1", "drive", "gateway"] {
        assert_eq!(problems(&archive, &format!("archive/{name}.toml")), "");
    }
    fs::write(archive.path("archive/junk.pem"), "no certificate").unwrap();
    for (config, change, expected) in [
        ("client", "token = 'not-a-token-of-this-archive'", "`tapestead token add`"),
        ("client", "ca = 'junk.pem'", "junk.pem"),
        ("disk1", "lisen = 1", "unknown field `lisen`"),
        ("disk1", "listen = '192.0.2.1:0'\nplain_http = true", "listen on an address of this host"),
        ("disk1", "volume = [{ site = 'disk1', path = 'unmounted' }]", "mount its disk"),
        ("disk1", "volume = [{ site = 'disk1', path = 'disk2' }]", "check what is mounted there"),
        ("coordinator", "database = 'nowhere/catalogue.sqlite'", "there is no such folder"),
    ] {
        archive.vary(config, "archive/other.toml", change);
        let found = problems(&archive, "archive/other.toml");
        assert!(found.contains(expected) && found.lines().count() == 1, "{change}: {found}");
    }
    let mut drive = archive.config("drive");
    drive.remove("virtual");
    fs::write(
        archive.path("archive/other.toml"),
        format!("changer = '/dev/tapestead/changer-NONE'\n{drive}"),
    )
    .unwrap();
    assert!(problems(&archive, "archive/other.toml").contains("`tapestead device ls`"));

    fs::rename(archive.path("archive/disk1"), archive.path("away")).unwrap();
    fs::create_dir(archive.path("archive/disk1")).unwrap();
    assert!(problems(&archive, "archive/disk1.toml").contains("its marker is missing"));
    assert_eq!(fs::read_dir(archive.path("archive/disk1")).unwrap().count(), 0);

    archive.set_clock("+2h");
    assert!(problems(&archive, "archive/disk2.toml").contains("turn on NTP"));
    archive.stop();
    assert!(problems(&archive, "archive/client.toml").contains("start it"));
}
