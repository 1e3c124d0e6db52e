//! Several coordinators. On SQLite, which has one, it is killed and started again in their place.

use std::collections::BTreeMap;
use std::fs;

use serde_json::Value;

use crate::archive::{Archive, Daemon, expect, new_database, until};
use crate::trees;

const FILES: usize = 300;

#[test]
fn killing_a_coordinator_under_load_loses_no_job_does_none_twice_and_mounts_no_tape_twice() {
    let (archive, database) = (Archive::unstarted(), new_database());
    let write = |name: &str, text: String| {
        fs::write(archive.path(format!("archive/{name}.toml")), text).unwrap()
    };
    fs::create_dir(archive.path("archive")).unwrap();
    let (admin, daemon) = ("the-admin-token-of-a-test", "the-daemon-token-of-a-test");
    let start = |listen: &str| {
        let database = database.as_deref().unwrap_or("catalogue.sqlite");
        write(
            "coordinator",
            format!(
                "listen = '{listen}'\ndatabase = '{database}'\nadmin_token = '{admin}'\ndaemon_token = '{daemon}'"
            ),
        );
        archive.spawn("coordinator", "archive/coordinator.toml")
    };
    let mut coordinators =
        Vec::from_iter((0..if database.is_some() { 3 } else { 1 }).map(|_| start("127.0.0.1:0")));
    // Nothing can listen on port 0, so everybody has to pass over the first address.
    let urls = Vec::from_iter(
        ["127.0.0.1:0"]
            .into_iter()
            .chain(coordinators.iter().map(|it| it.1.as_str()))
            .map(|it| format!("http://{it}")),
    );
    write("client", format!("url = {urls:?}\ntoken = '{admin}'"));
    let join = |role, name: &str, settings: String| {
        write(
            name,
            format!("name = '{name}'\ncoordinator = {urls:?}\ntoken = '{daemon}'\n{settings}"),
        );
        archive.spawn(role, &format!("archive/{name}.toml")).0
    };
    let _agents: [Daemon; 2] = ["one", "two"].map(|site| {
        fs::create_dir(archive.path("archive").join(site)).unwrap();
        join("agent", site, format!("listen = '127.0.0.1:0'\nstate = '{site}-state'\nvolume = [{{ site = '{site}', path = '{site}' }}]"))
    });
    let library = "site = 'tape'\npool = 'default'\nlinger = '100ms'\nvirtual = { path = 'tapes', drives = 2, tapes = 4, tape_size = '64MiB' }";
    let _drive = join("drive", "tape", library.into());
    archive.ok("mount-policy set default --archive-min-age 0s");
    archive.ok(&format!(
        "tape label {} --pool default",
        archive.fields("tape ls", &["barcode"]).join(" ")
    ));
    archive.ok("rule add --default --copies 3 --sites one|two|tape");

    trees::many(&archive.path("in"), FILES, 50_000);
    for round in 0..2 {
        let put = archive.background(&format!("put in lab:set{round}"));
        until("copies are being made", || !archive.json("job ls").is_empty());
        let (victim, address) = coordinators.remove(0);
        drop(victim);
        if database.is_none() || round == 0 {
            coordinators.push(start(&address));
        }
        expect(0, put.wait_with_output().unwrap());
    }
    archive.ok("wait");
    archive.ok("check");

    let mut places = BTreeMap::<String, usize>::new();
    archive
        .fields("where lab:", &["site", "state"])
        .into_iter()
        .for_each(|it| *places.entry(it).or_default() += 1);
    assert_eq!(
        places,
        ["one good", "tape good", "two good"].map(|it| (it.to_owned(), 2 * FILES)).into()
    );
    archive.ok("reconcile --wait");
    let (mounts, time) = (archive.json("mount ls"), |it: &Value| {
        it.as_str().unwrap().parse::<tapestead_common::Time>().unwrap()
    });
    for (index, later) in mounts.iter().enumerate() {
        let mut earlier = mounts[..index].iter().filter(|it| it["barcode"] == later["barcode"]);
        assert!(earlier.all(|it| time(&it["ended_at"]) <= time(&later["started_at"])), "{later}");
    }
    archive.ok("get lab:set1 out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));
}
