//! One round of a worker: claim a batch of jobs for a volume, do them, and report.

use std::time::Duration;

use tapestead_common::Chain;
use tapestead_common::bandwidth::Direction;
use tapestead_common::limits::LONG_POLL_MS;
use tapestead_common::link::{Agents, LinkError};
use tapestead_common::session::{Session, insist};
use tapestead_common::stream::Receiver;
use tapestead_common::ticket::{Bearer, Expected};
use tapestead_common::wire::{Claim, ClaimRequest, Fault, Pull, Report, Tail};
use tapestead_common::worker::Pace;

use crate::transfer_log::TransferLog;
use crate::volume::{Outcome, Volume};

/// How often an offline volume is looked for.
pub(crate) const LOOK_AGAIN: Duration = Duration::from_secs(1);

pub(crate) fn round(
    session: &Session,
    volume: &Volume,
    agents: &dyn Agents,
    log: &TransferLog,
) -> Result<Pace, LinkError> {
    if volume.check().is_err() {
        return Ok(Pace::After(LOOK_AGAIN));
    }
    let request = ClaimRequest { session: session.id, volume: volume.id, wait_ms: LONG_POLL_MS };
    if let Some(claim) = session.coordinator.claim(&request)? {
        let _lease = session.hold(claim.lease, &claim.jobs);
        hand_in(session, volume, &perform(claim, session, volume, agents, log))?;
    }
    Ok(Pace::Now)
}

pub(crate) fn hand_in(
    session: &Session,
    volume: &Volume,
    report: &Report,
) -> Result<(), LinkError> {
    session.log_report(report.lease, &report.failed, volume.site.as_str());
    insist("reporting a batch", &session.stop, || session.coordinator.report(report)).map(drop)
}

fn perform(
    claim: Claim,
    session: &Session,
    volume: &Volume,
    agents: &dyn Agents,
    log: &TransferLog,
) -> Report {
    let mut report = Report::new(volume.id, Some(claim.lease));
    // First, since it makes room for the rest.
    if !claim.deletes.is_empty() {
        match volume.delete(&claim.deletes) {
            Ok(()) => report.deleted = claim.deletes,
            Err(error) => report.failed.extend(claim.deletes.iter().map(|&copy| error.fails(copy))),
        }
    }
    if !claim.verifies.is_empty() {
        volume.verify_all(&claim.verifies, 1, &|_| (), &mut report);
    }
    if !claim.updates.is_empty() {
        volume.update(claim.updates, &mut report);
    }
    let pace = |bytes| session.throttle(&volume.site, Direction::In, bytes);
    for order in &claim.pulls {
        let Outcome { stored, failed, received } = pull(order, volume, agents, &pace);
        let sender =
            order.peer.clone().map_or(Bearer::Site(order.source.site.clone()), Bearer::Peer);
        log.received(volume, &sender, &received);
        report.stored.extend(stored);
        report.failed.extend(failed);
    }
    report
}

fn pull(order: &Pull, volume: &Volume, agents: &dyn Agents, pace: &dyn Fn(usize)) -> Outcome {
    let records = || order.files.iter().map(|file| &file.record);
    let expected =
        records().map(|it| Expected { entry: it.entry.clone(), sha256: Some(it.sha256) });
    let mut intake = match volume.intake(expected.collect()) {
        Ok(intake) => intake,
        Err(error) => {
            return Outcome {
                failed: records().map(|it| error.fails(it.entry.copy)).collect(),
                ..Outcome::default()
            };
        }
    };
    let wanted = order
        .files
        .iter()
        .filter_map(|file| Some((file.source_copy, intake.wants(file.record.entry.copy)?)));
    let (tails, ours): (Vec<_>, std::collections::BTreeMap<_, _>) =
        wanted.map(|(copy, ours)| (Tail { copy, ..ours }, (copy, ours.copy))).unzip();
    let trouble = match agents.read(&order.source, tails) {
        Ok(body) => intake
            .receive(&mut Receiver::new(body), |theirs| ours.get(&theirs).copied(), pace)
            .err()
            .map(|error| {
                (
                    Fault::Unreachable,
                    format!("the transfer from {} broke: {}", order.source.site, Chain(&error)),
                )
            }),
        Err(error) => Some((error.fault(), Chain(&error).to_string())),
    };
    intake.finish(trouble)
}
