//! An agent that lies, and reports that come too late to be true.

use tapestead_common::limits::SILENCE;
use tapestead_common::tree::Marked;
use tapestead_common::wire::*;
use tapestead_common::{CopyId, Generation, LeaseId};

use super::endings::with_two_copies;
use super::rig::*;

const FILE: &str = "lab:set/00000";

/// It never moves or reads a byte. `leases` are another's.
fn lie_in_reports(rig: &Rig, liar: &Daemon, copies: &[CopyId], leases: &[LeaseId], fault: Fault) {
    let fail = |&copy| Failure { copy, fault, reason: "it says so".into() };
    let own = rig.claim(liar);
    for lease in leases.iter().copied().chain(own.map(|it| it.lease)).map(Some).chain([None]) {
        let empty = || Report::new(liar.volume(), lease);
        let stored = copies.iter().map(|&copy| Stored { copy, sha256: digest(10) }).collect();
        for report in [
            Report { failed: copies.iter().map(fail).collect(), ..empty() },
            Report { damaged: copies.into(), deleted: copies.into(), ..empty() },
            Report { stored, intact: copies.into(), ..empty() },
        ] {
            rig.catalogue.report(&report).unwrap();
        }
    }
    rig.work(liar);
}

fn lie_in_a_run(rig: &Rig, liar: &Daemon, copies: &[CopyId], bytes: Bytes) {
    let sites = vec![liar.presence.volumes[0].site.clone()];
    rig.catalogue.start_run(&NewRun { sites, accept: true, ..NewRun::default() }).unwrap();
    let request = ClaimRequest { session: liar.session, volume: liar.volume(), wait_ms: 0 };
    while let Some(order) = rig.catalogue.next_part(&request).unwrap() {
        let part = Part { run: order.run, volume: liar.volume() };
        for generation in [None, Some(0), Some(1), Some(9)] {
            let held = generation.map(Generation).map(|generation| Marked {
                name: parse(FILE),
                generation,
                sha256: digest(10),
                damaged: false,
            });
            let sighting = |&copy| Sighting { copy, held: held.clone(), bytes };
            let copies = copies.iter().map(sighting).collect();
            rig.catalogue.sightings(&Sightings { part, copies, strays: vec![] }).unwrap();
        }
        let state =
            if order.state == RunState::Surveying { RunState::Surveyed } else { RunState::Done };
        let report = PartReport { part, state, reason: None, statistics: Default::default() };
        rig.catalogue.report_part(&report).unwrap();
    }
}

#[test]
fn no_lie_of_an_agent_drops_a_copy_that_a_rule_holds_elsewhere() {
    let lies = [
        (Fault::Failed, Bytes::Present),
        (Fault::Source, Bytes::Absent),
        (Fault::Hopeless, Bytes::Changed),
    ];
    for (fault, bytes) in lies {
        // The rule could move to the liar, and the honest site drops all that it may.
        let (rig, honest, liar) = Rig::with_disks();
        rig.put(&numbered(0..1));
        let holder = rig.add_rule(1, "disk1|disk2");
        rig.add_rule(1, "disk2");
        let watermarks = Some(Some(Watermarks { high: 1, low: 0 }));
        let change = SiteChange { watermarks, ..Default::default() };
        rig.catalogue.change_site(&parse("disk1"), &change).unwrap();
        let held = rig.copy_at(FILE, "disk1");

        for round in 0..6 {
            let all = rig.catalogue.copies(&parse(FILE), "").unwrap().items;
            let copies = Vec::from_iter(all.iter().map(|it| it.copy));
            rig.start_audit("", &["disk1"]);
            let (claim, audit) = (rig.claim(&honest), rig.audit_claim(&honest));
            let leases = claim.iter().map(|it| it.lease).chain(audit.iter().map(|it| it.lease));
            lie_in_reports(&rig, &liar, &copies, &Vec::from_iter(leases), fault);
            lie_in_a_run(&rig, &liar, &copies, bytes);
            rig.work(&liar);
            for _ in 0..3 {
                rig.pass(5, &[&honest, &liar]);
                rig.evict("disk1", None);
            }

            let locks = rig.catalogue.rule(holder).unwrap().locks;
            let locked = Vec::from_iter(locks.iter().map(|it| it.site.as_str()));
            assert_eq!(locked, ["disk1"], "{fault} in round {round}");
            assert_eq!(rig.copy_at(FILE, "disk1"), held);
            if let Some(claim) = claim {
                assert_eq!(claim.deletes, [], "{fault} in round {round}");
                rig.catalogue.report(&honest.success(&claim)).unwrap();
            }
            if let Some(AuditClaim { lease, copies, .. }) = audit {
                let report = Report { intact: copies, ..Report::new(honest.volume(), Some(lease)) };
                rig.catalogue.report(&report).unwrap();
            }
        }
        rig.work(&honest);
        assert_eq!(rig.copies(FILE)[0], "disk1 good");
    }
}

#[test]
fn a_verdict_that_comes_after_its_lease_does_not_answer_a_later_question() {
    let (rig, disk1, disk2, _) = with_two_copies(1);
    rig.start_audit("", &["disk2"]);
    let AuditClaim { lease, copies, .. } = rig.audit_claim(&disk2).unwrap();
    let early = Report { intact: copies.clone(), ..Report::new(disk2.volume(), Some(lease)) };
    rig.pass(SILENCE.as_secs() + 1, &[&disk1, &disk2]);
    rig.catalogue.expire_leases().unwrap();

    let request = DownloadRequest { mismatched: copies, ..super::drives::download_all(&rig) };
    rig.catalogue.download(&request).unwrap();
    rig.catalogue.report(&early).unwrap();
    assert_eq!(rig.copies(FILE), ["disk1 good", "disk2 suspect"]);
}
