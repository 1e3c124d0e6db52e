//! Leases, classes, failures and sessions.

use std::time::Duration;

use tapestead_common::Digest;
use tapestead_common::limits::{BATCH_BYTES, SILENCE};
use tapestead_common::wire::*;

use super::rig::*;

fn names(claim: &Claim) -> Vec<&str> {
    claim
        .pulls
        .iter()
        .flat_map(|pull| &pull.files)
        .map(|file| file.record.entry.name.in_scope())
        .collect()
}

fn one_transfer() -> (Rig, Daemon, Daemon, tapestead_common::RuleId) {
    let (rig, disk1, disk2) = Rig::with_disks();
    rig.put(&numbered(0..1));
    let id = rig.add_rule(2, "*");
    (rig, disk1, disk2, id)
}

fn failure(agent: &Daemon, claim: &Claim) -> Report {
    let copy = claim.pulls[0].files[0].record.entry.copy;
    let failed = vec![Failure { copy, fault: Fault::Failed, reason: "the disk is full".into() }];
    Report { failed, ..Report::new(agent.volume(), Some(claim.lease)) }
}

#[test]
fn new_files_go_before_a_backlog_and_a_batch_is_bounded() {
    let (rig, _, disk2) = Rig::with_disks();
    rig.put(&into_set(vec![file("lab:set/old", BATCH_BYTES)]));
    rig.add_rule(2, "*");
    rig.put(&into_set(vec![file("lab:set/new", BATCH_BYTES)]));
    let classes: Vec<_> =
        rig.catalogue.jobs(0.into()).unwrap().items.iter().map(|job| job.class).collect();
    assert_eq!(classes, [JobClass::Bulk, JobClass::Realtime]);
    for expected in ["set/new", "set/old"] {
        let claim = rig.claim(&disk2).unwrap();
        assert_eq!(names(&claim), [expected]);
        assert_eq!(claim.pulls[0].files[0].record.entry.datasets, [parse("lab:set")]);
    }
    assert!(rig.claim(&disk2).is_none());
}

#[test]
fn a_lease_lasts_while_it_is_renewed_and_a_late_success_still_counts() {
    let (rig, disk1, disk2, id) = one_transfer();
    let claim = rig.claim(&disk2).unwrap();
    let pass_time = |leases: &[_]| {
        rig.clock.advance(SILENCE + Duration::from_secs(1));
        rig.beat(&disk1, &[], false);
        rig.beat(&disk2, leases, false);
        rig.catalogue.expire_leases().unwrap();
    };
    pass_time(&[claim.lease]);
    assert!(rig.claim(&disk2).is_none());
    pass_time(&[]);
    let again = rig.claim(&disk2).unwrap();

    rig.catalogue.report(&failure(&disk2, &claim)).unwrap();
    assert_eq!(rig.catalogue.jobs(0.into()).unwrap().items[0].attempts, 0);
    for claim in [&claim, &again] {
        assert_eq!(rig.catalogue.report(&disk2.success(claim)).unwrap().refused, []);
    }
    assert_eq!(rig.rule_state(id), RuleState::Ok);
}

#[test]
fn a_restarted_daemon_has_its_jobs_back_at_once_and_its_old_session_ends() {
    let (rig, _, disk2, _) = one_transfer();
    let claim = rig.claim(&disk2).unwrap();
    assert_eq!(names(&rig.claim(&rig.agent(2)).unwrap()), names(&claim));
    let stale = ClaimRequest { session: disk2.session, volume: disk2.volume(), wait_ms: 0 };
    assert!(refusal(rig.catalogue.claim(&stale)).contains("another daemon has started"));
}

#[test]
fn a_wrong_digest_or_another_volume_does_not_make_a_copy_good() {
    let (rig, disk1, disk2, _) = one_transfer();
    let claim = rig.claim(&disk2).unwrap();
    let mut wrong = disk2.success(&claim);
    wrong.stored[0].sha256 = Digest::of(b"other");
    for report in [disk1.success(&claim), wrong] {
        assert_eq!(rig.catalogue.report(&report).unwrap().refused.len(), 1);
    }
    assert_eq!(rig.copies("lab:set"), ["disk1 good", "disk2 pending"]);
}

#[test]
fn a_failing_target_makes_the_rule_stuck_and_never_harms_the_source() {
    let (rig, disk1, disk2, id) = one_transfer();
    for _ in 0..3 {
        let claim = rig.claim(&disk2).unwrap();
        let damaged = vec![claim.pulls[0].files[0].source_copy];
        rig.catalogue.report(&Report { damaged, ..failure(&disk2, &claim) }).unwrap();
        assert!(rig.claim(&disk2).is_none());
        rig.clock.advance(Duration::from_secs(2));
        rig.background();
    }
    let reason = "cannot transfer lab:set/00000 to disk2: the disk is full";
    assert_eq!(rig.catalogue.rule(id).unwrap().reason.unwrap(), reason);
    assert_eq!(rig.catalogue.status().unwrap().obstacles, [reason]);
    assert!(rig.claim(&disk1).is_none());

    rig.catalogue.retry().unwrap();
    rig.background();
    assert_eq!(rig.rule_state(id), RuleState::Replicating);
    rig.work(&disk2);
    assert_eq!(rig.copies("lab:set"), ["disk1 good", "disk2 good"]);
}

#[test]
fn a_silent_agent_loses_no_copy_and_its_return_wakes_the_work() {
    let (rig, disk1, disk2, id) = one_transfer();
    rig.clock.advance(SILENCE * 1000);
    rig.beat(&disk2, &[], false);
    rig.background();
    assert!(rig.claim(&disk2).is_none());
    assert!(rig.catalogue.rule(id).unwrap().reason.unwrap().contains("site disk1 is offline"));
    assert_eq!(rig.copies("lab:set"), ["disk1 good", "disk2 pending"]);

    rig.beat(&disk1, &[], false);
    rig.background();
    rig.work(&disk2);
    assert_eq!(rig.rule_state(id), RuleState::Ok);
}
