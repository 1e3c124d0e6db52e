//! `apply` and `export`.

use std::fs;

use crate::archive::Archive;

const SETTINGS: &str = r#"
site = [
    { name = "disk1", watermarks = ["2 TB", "1500 GB"], audit_every = "30 days", attributes = { room = "b12" } },
    { name = "planned", bandwidth = "100 MiB", read_only = true, grace = "never" },
]
organisation = [{ name = "physics", write_drives = 1 }]
pool = [
    { name = "raw", site = "tape", organisation = "physics", supply = "spare" },
    { name = "spare", site = "tape" },
]
storage_class = [{ name = "twice", site = "tape", pools = ["default", "raw"] }]
mount_rule = [{ policy = "slow", activity = "bulk.*" }]
default_rule = [
    { scope = "lab", copies = 2, sites = "media=disk", lifetime = "90 days" },
    { copies = 1, sites = "media=tape", storage_class = "twice", metadata = { keep = "yes" } },
]

[[mount_policy]]
name = "slow"
archive_priority = 1
archive_min_age = "4h"
retrieve_priority = 2
retrieve_min_age = "10m"
"#;

#[test]
fn a_file_is_applied_once_and_its_export_makes_another_archive_the_same() {
    let (archive, other) = (Archive::new(&[]), Archive::new(&[]));
    archive.ok("scope add lab");
    other.ok("scope add lab");
    fs::write(archive.path("set.toml"), SETTINGS).unwrap();
    let before = archive.ok("export");
    let planned = archive.json("apply set.toml --dry-run");
    assert_eq!((planned.len(), archive.ok("export")), (10, before.clone()));
    assert_eq!(archive.json("apply set.toml"), planned);
    assert_eq!(archive.ok("apply set.toml"), "0 changes made\n");
    assert_eq!(archive.fields("site ls --match room=b12", &["name"]), ["disk1"]);

    fs::write(other.path("set.toml"), archive.ok("export")).unwrap();
    other.ok("apply set.toml");
    assert_eq!(other.ok("export"), archive.ok("export"));

    fs::write(
        archive.path("set.toml"),
        SETTINGS.replace("copies = 2", "copies = 1").replace("\"30 days", "\"7 days"),
    )
    .unwrap();
    assert!(archive.fails(2, "apply set.toml").contains("its files get fewer copies"));
    assert_eq!(archive.fields("apply set.toml --yes", &["action"]), ["change", "change"]);
    assert_eq!(archive.fields("rule ls", &["copies"]), ["1", "1"]);

    fs::write(archive.path("set.toml"), &before).unwrap();
    assert!(archive.run(0, "apply set.toml").1.contains("kept without --prune"));
    assert!(archive.fails(2, "apply set.toml --prune").contains("only with `existing = true`"));
    assert_eq!(archive.json("rule ls").len(), 2);
    archive.ok("apply set.toml --prune --yes");
    assert_eq!(
        (archive.json("rule ls").len(), archive.fields("pool ls", &["name"])),
        (0, vec!["default".into()])
    );
}

#[test]
fn a_wrong_file_changes_nothing() {
    let archive = Archive::new(&[]);
    let before = archive.ok("export");
    for (right, wrong, complaint) in [
        ("bandwidth", "bandwith", "unknown field `bandwith`"),
        ("\"30 days\"", "\"0s\"", "a second at least, or 'never'"),
        ("\"4h\"", "\"never\"", "never"),
        ("\"90 days\"", "90", "expected a string"),
        ("policy = \"slow\"", "policy = \"slwo\"", "no such policy"),
        (SETTINGS, "", "it has no settings"),
        ("100 MiB", "plenty", "line 4"),
        ("\"planned\"", "\"disk1\"", "site disk1 twice"),
    ] {
        fs::write(archive.path("set.toml"), SETTINGS.replace(right, wrong)).unwrap();
        let said = archive.fails(2, "apply set.toml");
        assert!(said.contains(complaint), "{said}");
    }
    assert_eq!(archive.ok("export"), before);
}

#[test]
fn rules_that_differ_only_in_their_amounts_stay_apart_and_none_is_unlocked_unasked() {
    let archive = Archive::new(&[]);
    archive.ok("rule add --default --copies 1 --sites media=disk --locked");
    archive.ok("rule add --default --copies 2 --sites media=disk --lifetime 90d");
    fs::write(archive.path("set.toml"), archive.ok("export")).unwrap();
    assert_eq!(archive.ok("apply set.toml"), "0 changes made\n");
    fs::write(archive.path("set.toml"), archive.ok("export").replace("locked = true", "")).unwrap();
    assert!(archive.fails(2, "apply set.toml").contains("it is unlocked"));

    let only = "default_rule = [{ copies = 2, sites = 'media=disk', lifetime = '90 days' }]";
    fs::write(archive.path("set.toml"), only).unwrap();
    assert_eq!(archive.ok("apply set.toml"), "0 changes made\n");
}
