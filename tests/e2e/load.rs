//! A mixed load from several users at once, and a record of all that was acknowledged to them.
//!
//! A user whose command fails in a fault runs it again, and does nothing else about it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::archive::{Archive, tool, until};
use crate::reconcile::assert_settled;
use crate::trees::{self, MIB};

/// For `up`. The tapes are small enough to fill.
pub(crate) const OPTIONS: &[&str] = &["--tapes", "12", "--tape-size", "64MiB"];

const USERS: u64 = 3;
const ATTEMPTS: usize = 4;
const RULES: [&str; 2] = ["--copies 2 --sites media=disk", "--copies 1 --sites media=tape"];

/// The folder `name` holds what the dataset `lab:name` should.
struct User<'a> {
    archive: &'a Archive,
    name: String,
    random: fastrand::Rng,
    files: BTreeSet<String>,
    /// The digests of each file's versions. Those that have ended are in the trash.
    versions: BTreeMap<String, BTreeSet<String>>,
    rules: BTreeSet<&'static str>,
    serial: usize,
}

impl User<'_> {
    fn path(&self, file: &str) -> PathBuf {
        self.archive.path(&self.name).join(file)
    }

    /// `took_effect` is for a command that is refused if it has gone through before.
    fn insist(&self, line: &str, took_effect: impl Fn() -> bool) {
        let mut complaints = String::new();
        for _ in 0..ATTEMPTS {
            let output = self.archive.background(line).wait_with_output().unwrap();
            if output.status.success() || took_effect() {
                return;
            }
            complaints += &String::from_utf8_lossy(&output.stderr);
        }
        assert_eq!(complaints, "it goes through", "{line}");
    }

    fn write(&mut self, file: String) {
        self.serial += 1;
        // One in ten is large enough to resume, and to have a bundle of its own.
        let size =
            if self.random.u8(..10) == 0 { 9 * MIB } else { self.random.usize(..8) * 10_000 };
        trees::write(self.path(&file), size + self.serial);
        let digest = tool("sha256sum", &[self.path(&file).to_str().unwrap()])[..64].to_owned();
        self.versions.entry(file.clone()).or_default().insert(digest);
        self.files.insert(file);
    }

    fn put(&mut self, fresh: usize, replaced: Option<String>) {
        let names = Vec::from_iter((0..fresh).map(|it| format!("f{}", self.serial + it)));
        names.into_iter().chain(replaced).for_each(|file| self.write(file));
        self.insist(&format!("put {0} lab:{0} --replace", self.name), || false);
    }

    fn rule_id(&self, terms: &str) -> Option<String> {
        let wanted = format!(" lab:{} {}", self.name, terms.rsplit(' ').next().unwrap());
        let rules = self.archive.fields("rule ls", &["id", "name", "sites"]);
        rules.iter().find_map(|it| it.strip_suffix(&wanted)).map(str::to_owned)
    }

    fn add_rule(&mut self, terms: &'static str) {
        if self.rules.insert(terms) {
            let line = format!("rule add lab:{} {terms}", self.name);
            self.insist(&line, || self.rule_id(terms).is_some());
        }
    }

    fn get(&self, options: &str) {
        let (name, out) = (&self.name, format!("{}-out", self.name));
        self.insist(&format!("get lab:{name} {out}{options}"), || false);
        trees::assert_same_bytes(&self.archive.path(name), &self.archive.path(&out));
        fs::remove_dir_all(self.archive.path(out)).unwrap();
    }

    fn step(&mut self) {
        let (name, some) = (self.name.clone(), self.random.choice(&self.files).cloned().unwrap());
        match self.random.u8(..10) {
            0 | 1 => self.put(4, None),
            2 | 3 => self.put(0, Some(some)),
            4 if self.files.len() > 1 => {
                let file = format!("lab:{name}/{some}");
                let listed = || self.archive.fields(&format!("ls lab:{name}"), &["name"]);
                self.insist(&format!("rm {file} --yes"), || !listed().contains(&file));
                fs::remove_file(self.path(&some)).unwrap();
                self.files.remove(&some);
            }
            5 if self.rules.remove(RULES[0]) => {
                let line = format!("rule rm {} --yes", self.rule_id(RULES[0]).unwrap());
                self.insist(&line, || self.rule_id(RULES[0]).is_none());
            }
            5 => self.add_rule(RULES[0]),
            // It is refused for a copy that has to stay.
            6 | 7 => {
                let site = self.random.u8(1..3);
                self.insist(&format!("evict lab:{name} --site disk{site}"), || true);
            }
            _ => self.get(""),
        }
    }
}

pub(crate) struct Load<'a> {
    archive: &'a Archive,
    users: Vec<User<'a>>,
}

impl<'a> Load<'a> {
    pub(crate) fn new(archive: &'a Archive, seed: u64) -> Self {
        let user = |number| {
            let (files, versions, rules, serial) = Default::default();
            let (name, random) =
                (format!("u{number}"), fastrand::Rng::with_seed(seed * USERS + number));
            let mut user = User { archive, name, random, files, versions, rules, serial };
            user.put(3, None);
            user.add_rule(RULES[1]);
            user
        };
        Self { archive, users: (0..USERS).map(user).collect() }
    }

    /// Has each user take so many steps, with a fault each time that they have taken `apart` more in all.
    pub(crate) fn run(&mut self, steps: usize, apart: usize, mut fault: impl FnMut()) {
        let (taken, faults) = (&AtomicUsize::new(0), &AtomicUsize::new(0));
        std::thread::scope(|scope| {
            let work = |user: &mut User<'_>| {
                for _ in 0..steps {
                    // They stay near enough for every fault to meet some load.
                    let is_near =
                        || taken.load(Relaxed) / apart <= faults.load(Relaxed).saturating_add(1);
                    until("the faults have caught up", is_near);
                    user.step();
                    taken.fetch_add(1, Relaxed);
                }
            };
            let users =
                Vec::from_iter(self.users.iter_mut().map(|it| scope.spawn(move || work(it))));
            let have_ended = || users.iter().all(|it| it.is_finished());
            for number in 1..steps * users.len() / apart {
                until("the load has got on", || {
                    taken.load(Relaxed) >= number * apart || have_ended()
                });
                fault();
                faults.store(number, Relaxed);
            }
        });
    }

    pub(crate) fn assert_nothing_is_lost(&mut self) {
        self.users.iter_mut().for_each(|user| user.add_rule(RULES[0]));
        // `wait` rightly fails while a site is offline.
        let is_online = |it: &String| it == "online";
        until("all are back", || self.archive.fields("site ls", &["state"]).iter().all(is_online));
        assert_settled(self.archive);
        assert_eq!(self.archive.json("status")[0]["frozen"], serde_json::Value::Null);
        for user in &self.users {
            ["disk1", "disk2", "tape"].iter().for_each(|site| user.get(&format!(" --site {site}")));
            for (file, acknowledged) in &user.versions {
                if acknowledged.len() == 1 && user.files.contains(file) {
                    continue;
                }
                let line = format!("ls lab:{}/{file} --versions", user.name);
                let kept = self.archive.fields(&line, &["version", "sha256"]);
                let kept = BTreeMap::from_iter(kept.iter().filter_map(|it| it.split_once(' ')));
                assert_eq!(
                    BTreeSet::from_iter(kept.values().map(|&it| it.to_owned())),
                    *acknowledged
                );
                for (version, digest) in kept {
                    let line =
                        format!("get lab:{}/{file} old --replace --version {version}", user.name);
                    self.archive.ok(&line);
                    assert!(
                        tool("sha256sum", &[self.archive.path("old").to_str().unwrap()])
                            .starts_with(digest)
                    );
                }
            }
        }
    }
}
