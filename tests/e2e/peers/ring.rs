//! Three archives in a ring. The first is on PostgreSQL if the tests are, and the others on SQLite.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use super::proxy::Proxy;
use super::{SMALL, client_setting, read};
use crate::archive::Archive;

/// What must have become of the versions of a name. Each has a size of its own.
#[derive(Default)]
struct Fate {
    /// Somebody saw these, and then replaced or removed them.
    ended: BTreeSet<u64>,
    /// Nothing has been done to the name since this was written.
    last: Option<u64>,
}

/// The sizes of the current version, and then of those that are contested.
fn versions(archive: &Archive, name: &str) -> Vec<u64> {
    let output =
        archive.background(&format!("ls {name} --versions --json")).wait_with_output().unwrap();
    let lines = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .flatten();
    let live = lines
        .filter(|it| it["purge_at"].is_null())
        .map(|it| (it["contested"] == true, it["size"].as_u64().unwrap()));
    BTreeSet::from_iter(live).into_iter().map(|it| it.1).collect()
}

fn content(size: u64) -> String {
    size.to_string().chars().cycle().take(size as usize).collect()
}

pub(crate) fn converges(steps: u64, seed: u64) {
    let mut archives = [(); 3].map(|()| Archive::unstarted());
    archives[0].create(&SMALL);
    for (archive, offset) in archives[1..].iter_mut().zip(["+3d", "-400d"]) {
        archive.set_clock(offset);
        archive.start(&[&["--listen", "127.0.0.1:0"], &SMALL[..]].concat());
    }
    let links = archives.each_ref().map(|it| Proxy::new(it.path("archive/client.toml")));
    for from in 0..3 {
        let (url, token) = (links[from].address, client_setting(&archives[from], "token"));
        archives[(from + 1) % 3]
            .ok(&format!("peer add upstream --url http://{url} --token {token} --scope lab"));
    }

    let (mut random, mut fates) = (fastrand::Rng::with_seed(seed), BTreeMap::<String, Fate>::new());
    for size in 1..=steps {
        let (at, name) = (random.usize(..3), format!("lab:{}", random.u64(..steps / 8)));
        let archive = &mut archives[at];
        match random.u8(..40) {
            0 => {
                archive.stop();
                archive.set_clock(["+2h", "-9d", "+90d"][random.usize(..3)]);
                archive.start(&[]);
            }
            1 | 2 => archive.kill(["coordinator", "disk1"][random.usize(..2)]),
            3..6 => links[at].cut(),
            6..12 => links[at].mend(),
            action => {
                archive.ok("site ls");
                let (seen, is_write) = (versions(archive, &name), action >= 20);
                fs::write(archive.path("file"), content(size)).unwrap();
                let line = if is_write {
                    format!("put file {name} --replace --checksum")
                } else {
                    format!("rm {name}")
                };
                let fate = fates.entry(name).or_default();
                let is_done =
                    archive.background(&line).wait_with_output().unwrap().status.success();
                fate.ended.extend(seen.into_iter().filter(|_| is_done));
                fate.last = (is_done && is_write).then_some(size);
            }
        }
    }

    links.iter().for_each(Proxy::mend);
    archives.iter().for_each(|it| drop(it.ok("site ls")));
    archives.iter().cycle().take(5).for_each(|it| drop(it.ok("peer sync upstream --wait")));
    assert!(
        fates.values().filter(|it| it.last.is_some()).count() > 2
            && fates.values().any(|it| it.ended.len() > 1)
    );
    for (name, Fate { ended, last }) in fates {
        let found = versions(&archives[0], &name);
        assert!(archives[1..].iter().all(|it| versions(it, &name) == found), "{name} differs");
        assert!(last.is_none_or(|it| found.contains(&it)), "{name} has lost {last:?}");
        assert!(
            found.iter().all(|it| !ended.contains(it)),
            "{name} has {found:?}, and {ended:?} have ended"
        );
        for (archive, &size) in archives.iter().flat_map(|it| Some(it).zip(found.first())) {
            assert_eq!(read(archive, &name), content(size));
        }
    }
    for archive in &archives {
        assert_eq!(
            archive.fields("peer sync upstream --wait", &["names", "behind", "ahead", "held"]),
            ["0 0 0 0"]
        );
        archive.ok("check");
    }
}

#[test]
fn writes_deletes_restarts_skewed_clocks_and_cut_links_leave_nothing_lost_or_resurrected() {
    converges(120, 1);
}
