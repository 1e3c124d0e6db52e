//! What the token of a reader, a writer, an operator or a daemon reaches.

use std::fs;
use std::os::unix::fs::MetadataExt;

use reqwest::Method;
use serde_json::{Value, json};

use crate::api::{call, setting};
use crate::archive::{Archive, until};
use crate::trees;

/// Also writes `NAME.toml`, for a client that has it.
fn token(archive: &Archive, name: &str, options: &str) -> String {
    let token = archive.ok(&format!("token add {name} {options}")).trim().to_owned();
    archive.vary("client", &format!("{name}.toml"), &format!("token = '{token}'"));
    token
}

fn post(archive: &Archive, path: &str, token: &str, body: &Value) -> u16 {
    call(
        Method::POST,
        &format!("{}/v1/{path}", setting(archive, "client.toml", "url")),
        token,
        None,
        body,
    )
    .0
}

#[test]
fn readers_and_writers_keep_to_their_scopes_their_accounts_and_their_roles() {
    let archive = Archive::new(&["--tapes", "1"]);
    trees::many(&archive.path("in"), 2, 100);
    archive.ok("put in art:set");
    let theirs =
        archive.fields("rule add art:set --copies 1 --sites media=disk", &["id"]).remove(0);
    let reader = token(&archive, "ana", "--role reader --scope lab");
    token(&archive, "bo", "--role writer --scope lab");
    token(&archive, "cy", "--role operator");
    let by = |name: &str, line: &str| format!("{line} --yes --config {name}.toml");

    archive.ok(&by("bo", "put in lab:set"));
    archive.ok(&by("bo", "rule add lab:set --copies 1 --sites media=tape --wait"));
    assert_eq!(archive.fields(&by("ana", "rule ls"), &["name", "account"]), ["lab:set bo"]);
    assert!(archive.fields("scope ls", &["name", "owner"]).contains(&"lab bo".into()));
    assert_eq!(archive.fields("events --kind rule_added --scope lab", &["actor"]), ["bo"]);
    ["disk1", "disk2"]
        .iter()
        .for_each(|site| drop(archive.ok(&by("cy", &format!("evict lab:set --site {site}")))));
    archive.ok(&by("ana", "get lab:set out"));
    trees::assert_same(&archive.path("in"), &archive.path("out"));

    let locked = archive
        .fields(&by("cy", "rule add lab:set/d0/f0 --copies 1 --sites media=disk --locked"), &["id"])
        .remove(0);
    archive.ok("dataset add lab:mixed");
    archive.ok("attach lab:mixed art:set/d0/f0");
    for (name, line, words) in [
        ("ana", "put in lab:other", "role writer"),
        ("ana", "rm lab:set/d0/f1", "role writer"),
        ("ana", "ls art:", "not for scope art"),
        ("ana", "ls art:nothing", "not for scope art"),
        ("ana", "where art:set", "not for scope art"),
        ("ana", "get lab:mixed mixed", "not for scope art"),
        ("ana", "recall lab:set --account bo", "acts for account ana"),
        ("ana", &format!("explain {theirs}"), "not for scope art"),
        ("ana", "status", "role operator"),
        ("bo", "put in art:other", "not for scope art"),
        ("bo", "attach lab:set art:set/d0/f1", "not for scope art"),
        ("bo", "rm lab:mixed --files", "not for scope art"),
        ("bo", "expire lab:mixed --in 1s", "not for scope art"),
        ("bo", "purge lab:", "role admin"),
        (
            "bo",
            "rule add lab:set --copies 2 --sites media=disk --account admin",
            "acts for account bo",
        ),
        ("bo", "rule add --default --scope lab --copies 1 --sites media=disk", "role operator"),
        ("bo", &format!("rule rm {theirs}"), "not for scope art"),
        ("bo", &format!("rule set {locked} --unlock"), "role admin"),
        ("cy", &format!("rule set {locked} --unlock"), "role admin"),
        ("cy", "token add more --role admin", "role admin"),
    ] {
        let message = archive.fails(2, &by(name, line));
        assert!(message.contains(words), "{name}: {line}: {message}");
    }
    let version = &archive.json("ls art:set")[0]["version"];
    assert_eq!(post(&archive, "downloads", &reader, &json!({ "versions": [version] })), 403);
    assert_eq!(archive.json("ls art:set").len(), 2);
}

#[test]
fn a_token_expires_can_be_revoked_and_is_neither_stored_nor_logged() {
    let mut archive = Archive::unstarted();
    archive.environment.push(("TAPESTEAD_LOG", "debug"));
    archive.create(&["--tapes", "1"]);
    let secrets = [
        token(&archive, "ana", "--role operator"),
        token(&archive, "bo", "--role operator --lifetime 1s"),
    ];
    trees::write(archive.path("file"), 10);
    archive.ok("put file lab:file --config ana.toml");
    until("it expires", || {
        archive.background("site ls --config bo.toml").wait_with_output().unwrap().status.code()
            == Some(2)
    });
    assert!(archive.fails(2, "site ls --config bo.toml").contains("token bo expired"));
    assert!(archive.fails(2, "token add cy --role reader").contains("needs at least one scope"));

    let told = archive.ok("events --json") + &archive.ok("token ls --json");
    archive.stop();
    let kept =
        [fs::read(archive.back_up()).unwrap(), fs::read(archive.path("log")).unwrap(), told.into()]
            .concat();
    let configured =
        ["admin_token", "daemon_token"].map(|key| setting(&archive, "coordinator.toml", key));
    assert!(
        secrets.iter().chain(&configured).all(|it| !String::from_utf8_lossy(&kept).contains(it))
    );
    for file in [
        "up.toml",
        "client.toml",
        "coordinator.toml",
        "disk1.toml",
        "drive.toml",
        "state/catalogue.sqlite",
    ] {
        assert!(
            archive
                .path("archive")
                .join(file)
                .metadata()
                .ok()
                .is_none_or(|it| it.mode() & 0o077 == 0),
            "{file}"
        );
    }
    archive.start(&[]);
    archive.vary("client", "ana.toml", &format!("token = '{}'", secrets[0]));
    archive.ok("ls lab: --config ana.toml");
    archive.ok("token rm ana");
    assert!(archive.fails(2, "ls lab: --config ana.toml").contains("does not know that token"));
}

#[test]
fn a_daemon_joins_once_and_speaks_for_nothing_but_its_own_site() {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    trees::write(archive.path("file"), 10);
    archive.ok("put file lab:file");
    fs::create_dir(archive.path("far")).unwrap();
    let first = token(&archive, "far", "--role daemon --site far");
    let settings = |site: &str, token: &str| {
        format!(
            "name = 'far'\nstate = 'far-state'\ntoken = '{token}'\nvolume = [{{ site = '{site}', path = 'far' }}]"
        )
    };
    archive.vary("disk1", "far.toml", &settings("far", &first));
    assert!(archive.fails(2, "agent --config far.toml").contains("tapestead join"));
    archive.ok(&format!("join {first} --config far.toml"));
    assert!(
        archive
            .fails(2, &format!("join {first} --config far.toml"))
            .contains("does not know that token")
    );
    let own = setting(&archive, "../far.toml", "token");
    let _far = archive.spawn("agent", "far.toml");
    archive.ok("rule add lab:file --copies 2 --sites media=disk --wait");

    let marker: Value = serde_json::from_slice(
        &fs::read(archive.path("archive/disk1/.tapestead/volume.json")).unwrap(),
    )
    .unwrap();
    let (volume, copy) = (&marker["volume"], &archive.json("where lab:file")[0]["copy"]);
    let hello = |name, site| json!({ "protocol": 1, "name": name, "presence": { "volumes": [{ "id": volume, "site": site, "free_bytes": 1 }] } });
    let report = json!({ "volume": volume, "stored": [], "intact": [], "damaged": [copy], "deleted": [copy], "failed": [] });
    for (path, body, status) in [
        ("hello", hello("disk1", "far"), 403),
        ("hello", hello("far", "disk1"), 403),
        ("hello", hello("far", "far"), 409),
        ("report", report, 403),
        ("claim", json!({ "session": 0, "volume": volume, "wait_ms": 0 }), 403),
        ("move", json!({ "library": "tape", "task": { "task": "import" } }), 403),
    ] {
        assert_eq!(post(&archive, &format!("daemon/{path}"), &own, &body), status, "{path} {body}");
    }
    assert_eq!(archive.fields("where lab:file", &["site", "state"]), ["disk1 good", "far good"]);
}
