//! What the end of a mount says about the tape and about the drive. Each is blamed only for what
//! points at it alone.

use std::time::Duration;

use tapestead_common::alert::Blames;
use tapestead_common::wire::{Ending, MountEnd, TapeState};
use tapestead_common::{TapeId, Time};

use crate::{Drive, Tape};

/// A drive that fails with this many different tapes in a row is itself to blame.
const FAILED_TAPES: u32 = 3;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TapeVerdict {
    pub state: TapeState,
    pub reason: Option<String>,
    pub failures: u32,
    pub not_before: Option<Time>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DriveVerdict {
    pub down: Option<String>,
    pub failures: u32,
    pub failed_with: Option<TapeId>,
}

/// The alerts that blame `whom`, in words.
fn charges(end: &MountEnd, whom: Blames) -> Option<String> {
    let alerts = end.statistics.alerts.iter().filter(|alert| alert.blames() == whom);
    alerts.map(ToString::to_string).reduce(|all, next| format!("{all}, {next}"))
}

/// `spent` says that nothing which waits would fit on it.
pub fn judge_tape(tape: &Tape, end: &MountEnd, spent: bool, now: Time) -> TapeVerdict {
    let failed = !matches!(end.ending, Ending::Done | Ending::Full);
    let (damage, wear) = (charges(end, Blames::DamagedTape), charges(end, Blames::WornTape));
    let state = match (tape.state, end.ending) {
        (TapeState::Labelling, _) if failed => TapeState::Unlabelled,
        (TapeState::Active | TapeState::Full, ending)
            if ending == Ending::Mismatch || damage.is_some() =>
        {
            TapeState::Disabled
        }
        // Whoever caused a write error, nothing can be appended safely after it.
        (TapeState::Active, Ending::Full | Ending::WriteError) => TapeState::Full,
        (TapeState::Active, _) if spent || wear.is_some() => TapeState::Full,
        (state, _) => state,
    };
    let rests = matches!(end.ending, Ending::Failed | Ending::Refused | Ending::Mismatch)
        && state != TapeState::Unlabelled;
    let failures = if rests { tape.failures + 1 } else { 0 };
    let pause = Duration::from_secs(4_u64.saturating_pow(failures.saturating_sub(1)).min(60 * 60));
    // A tape keeps the reason for which it is not written.
    let standing = tape
        .reason
        .clone()
        .filter(|_| state == tape.state && state != TapeState::Active && tape.failures == 0);
    let reason = damage.or(wear).or_else(|| end.reason.clone()).or(standing);
    TapeVerdict { state, reason, failures, not_before: rests.then(|| now.plus(pause)) }
}

pub fn judge_drive(drive: &Drive, tape: &Tape, end: &MountEnd) -> DriveVerdict {
    let reason = end.reason.as_deref().unwrap_or_default();
    let failed = matches!(end.ending, Ending::Failed | Ending::WriteError)
        && charges(end, Blames::DamagedTape).is_none();
    let (failures, failed_with) = match end.ending {
        Ending::Done | Ending::Full => (0, None),
        // A tape that has failed before says nothing about this drive.
        _ if failed && tape.failures == 0 && drive.failed_with != Some(tape.id) => {
            (drive.failures + 1, Some(tape.id))
        }
        _ => (drive.failures, drive.failed_with),
    };
    let dirty =
        charges(end, Blames::Dirt).filter(|_| failed).map(|alerts| format!("{reason}; {alerts}"));
    let repeated = (failures >= FAILED_TAPES)
        .then(|| format!("it failed with {failures} tapes in a row, last: {reason}"));
    DriveVerdict {
        down: drive.down.clone().or(charges(end, Blames::Drive)).or(dirty).or(repeated),
        failures,
        failed_with,
    }
}

#[cfg(test)]
mod tests {
    use tapestead_common::alert::Alert;
    use tapestead_common::wire::MountStatistics;

    use super::*;
    use crate::fixture::*;

    fn end(ending: Ending, alerts: &[u8]) -> MountEnd {
        let statistics = MountStatistics {
            alerts: alerts.iter().copied().map(Alert).collect(),
            ..Default::default()
        };
        MountEnd { statistics, ..MountEnd::new(1.into(), ending, Some("trouble".into())) }
    }

    #[test]
    fn each_is_blamed_only_for_its_own_faults() {
        let topology = topology();
        for (ending, alerts, state, down) in [
            (Ending::Failed, &[5][..], TapeState::Active, false),
            (Ending::Failed, &[4, 5, 20], TapeState::Disabled, false),
            (Ending::Failed, &[30], TapeState::Active, true),
            (Ending::WriteError, &[6, 20], TapeState::Full, true),
            (Ending::Done, &[20], TapeState::Active, false),
            (Ending::Done, &[7], TapeState::Full, false),
        ] {
            let end = end(ending, alerts);
            assert_eq!(
                judge_tape(&topology.tapes[&TAPE1], &end, false, now()).state,
                state,
                "{alerts:?}"
            );
            assert_eq!(
                judge_drive(&topology.drives[0], &topology.tapes[&TAPE1], &end).down.is_some(),
                down,
                "{alerts:?}"
            );
        }
    }

    #[test]
    fn one_bad_tape_cannot_take_a_drive_down_but_three_in_a_row_do() {
        let down_after = |tapes: &[i64], ending| {
            let mut drive = topology().drives.remove(0);
            for (turn, &id) in tapes.iter().enumerate() {
                let failures = tapes[..turn].contains(&id).into();
                let tape = Tape { id: TapeId(id), failures, ..topology().tapes[&TAPE1].clone() };
                DriveVerdict {
                    down: drive.down,
                    failures: drive.failures,
                    failed_with: drive.failed_with,
                } = judge_drive(&drive, &tape, &end(ending, &[]));
            }
            drive.down.is_some()
        };
        assert!(!down_after(&[1, 1, 2, 1, 2], Ending::Failed));
        assert!(!down_after(&[1, 2, 3], Ending::Refused));
        assert!(down_after(&[1, 2, 3], Ending::Failed));
    }
}
