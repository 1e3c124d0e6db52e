//! Random histories of a ring whose messages get lost, whose queues overflow and whose agents fail.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::wire::*;
use tapestead_common::worker::lock;

use super::net::*;
use crate::catalogue::tests::rig::*;

const RING: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 0)];

fn history(seed: u64) {
    let (net, mut random) = (Net::linked(&RING), fastrand::Rng::with_seed(seed));
    RING.iter().for_each(|&(from, to)| {
        net[from].set(to, PeerChange { queue_limit: Some(3), ..Default::default() })
    });
    *lock(&net.weather) = Some(random.fork());
    // A version must be there in the end unless somebody who saw it replaced or removed it.
    let mut alive = BTreeMap::<String, BTreeSet<u64>>::new();
    for size in 1..200 {
        let ((at, next), name) = (RING[random.usize(..3)], format!("lab:{}", random.u8(..5)));
        let (archive, seen) = (&net[at], net[at].sizes(&name, false));
        let versions = alive.entry(name.clone()).or_default();
        match random.u8(..16) {
            0 | 1 => {
                let files = vec![NewFile { sha256: Some(digest(size)), ..file(&name, size) }];
                archive.rig.put(&UploadRequest {
                    files,
                    dataset: random.bool().then(|| parse("lab:set")),
                    replace: true,
                    ..Default::default()
                });
                versions.retain(|it| !seen.contains(it));
                versions.insert(size);
            }
            2 if !seen.is_empty() => {
                archive.rm(&name);
                versions.retain(|it| !seen.contains(it));
            }
            3 if !seen.is_empty() => archive.label(
                &name,
                ["x", "y"][random.usize(..2)],
                Some(size.to_string()).filter(|_| random.bool()).as_deref(),
            ),
            4 => drop(archive.detach(&family("lab:set", &name))),
            5 => drop(archive.purge(&Purge { name: parse(&name), dry_run: false, after: None })),
            6 => {
                for (agent, claim) in
                    archive.agents.iter().filter_map(|it| Some((it, archive.rig.claim(it)?)))
                {
                    let mut report = agent.success(&claim);
                    report.stored.retain(|_| random.bool());
                    archive.report(&report).unwrap();
                }
            }
            7 => net.pass(2),
            8..11 => archive.work(),
            _ => drop(net.pull(at, next)),
        }
    }
    *lock(&net.weather) = None;
    net.pass(600);
    net.flow();
    RING.iter().chain(&RING[..2]).for_each(|&(from, to)| drop(net.sync(from, to)));
    net.agreed();
    for (name, versions) in alive {
        assert_eq!(
            BTreeSet::from_iter(net[0].sizes(&name, false)),
            versions,
            "{name}, with seed {seed}"
        );
    }
    for (from, to) in RING {
        let PeerTaskCounts { names, behind, ahead, held, .. } = net.sync(from, to);
        assert_eq!([names, behind, ahead, held], [0; 4], "with seed {seed}");
    }
}

#[test]
fn a_ring_converges_with_nothing_lost_or_resurrected() {
    (0..std::env::var("TAPESTEAD_TEST_HISTORIES").map_or(3, |it| parse(&it))).for_each(history);
}
