//! The hot requests use their indexes: none costs more when the catalogue and its queues are larger.

use std::collections::BTreeMap;

use tapestead_common::wire::*;

use super::drives::{self, with_tapes};
use super::rig::*;
use crate::catalogue::Listing;
use crate::sql::effort::measure;

const PROBED: u64 = 20;
const ADDED: u64 = 5000;

struct Bench {
    rig: Rig,
    disks: [Daemon; 3],
    library: Daemon,
}

impl Bench {
    /// Files that are safe at one site, and queued for another.
    fn grow(&self, files: std::ops::Range<u64>) {
        files.step_by(1000).for_each(|first| self.rig.put(&numbered(first..first + 1000)));
        self.rig.background();
    }

    fn probe(&self, dataset: &str) -> BTreeMap<&'static str, i64> {
        let Self { rig, disks: [disk1, disk2, _], library } = self;
        let (catalogue, mut efforts) = (&rig.catalogue, BTreeMap::new());
        let mut count = |what, work: &dyn Fn()| _ = efforts.insert(what, measure(work));
        let files = (0..PROBED).map(|it| file(&format!("{dataset}/{it}"), 10)).collect();
        let upload = UploadRequest { dataset: Some(parse(dataset)), ..into_set(files) };
        count("register", &|| rig.put(&upload));
        count("register again", &|| rig.put(&upload));
        count("rule", &|| _ = rig.add(&NewRule::on(parse(dataset), 2, "disk2|tape")));
        count("claim and report", &|| rig.work(disk2));
        count("mount", &|| _ = drives::serve(rig, library, "a", &[]).unwrap());
        let list = |name| catalogue.list(&parse(name), &Listing::default(), "").unwrap().items;
        count("list a page", &|| assert_eq!(list("lab:set").len(), 1000));
        count("list a scope", &|| assert_eq!(list("lab:").len(), 1000));
        count("where", &|| assert_eq!(rig.copies(dataset).len() as u64, 3 * PROBED));
        let versions =
            list(dataset).into_iter().map(|it| it.into_file().unwrap().version).collect();
        let download = DownloadRequest { versions, ..Default::default() };
        count("download", &|| _ = catalogue.download(&download).unwrap());
        count("heartbeat", &|| rig.beat(disk1, &[], false));
        count("idle", &|| {
            crate::workers::sweep(catalogue, DAY).unwrap();
            rig.background();
            assert!(rig.claim(disk1).is_none() && drives::mount(rig, library, "b").is_none());
        });
        efforts
    }

    /// It counts the jobs, so the queue is emptied first.
    fn status(&self) -> i64 {
        self.rig.work(&self.disks[2]);
        measure(|| _ = self.rig.catalogue.status().unwrap())
    }
}

#[test]
fn no_hot_request_reads_more_of_a_larger_catalogue() {
    let (rig, disk1, library) = with_tapes(&["default"]);
    let bench = Bench { disks: [disk1, rig.agent(2), rig.agent(3)], rig, library };
    bench.grow(0..1000);
    bench.rig.add_rule(2, "disk1|disk3");
    let mut small = bench.probe("lab:first");
    small.insert("status", bench.status());
    bench.grow(1000..1000 + ADDED);
    let mut large = bench.probe("lab:second");
    large.insert("status", bench.status());
    // A single scan of one table would read every added row.
    let is_flat = |what: &&str| small[what] > 0 && large[what] < small[what] + ADDED as i64 / 2;
    assert!(small.keys().all(is_flat), "{small:?}\n{large:?}");
}
