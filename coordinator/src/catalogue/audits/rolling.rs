//! The rolling audit: asks the planner whose turn it is, and gives the oldest copies there their jobs.

use std::collections::BTreeMap;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{AuditClaim, SiteKind, TapeState, TaskKind, TaskState};
use tapestead_common::{AuditId, CopyId, SiteId, TapeId, Time, VersionId, VolumeId};
use tapestead_planner::{Ages, AuditClocks, AuditPace, Site, Topology, Turn};

use crate::catalogue::claims::front;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::{Catalogue, Result, Tx};

/// The terms of the index of ages.
pub(in crate::catalogue) const GOOD_ON: &str = "c.state = 'good' AND COALESCE(c.volume_id, c.tape_id) IS NOT NULL AND COALESCE(c.volume_id, c.tape_id)";
pub(in crate::catalogue) const READ_AT: &str = "COALESCE(c.verified_at, 0)";
const JOBLESS: &str = "NOT EXISTS (SELECT 1 FROM jobs j WHERE j.copy_id = c.id)";

enum Next {
    Read(VolumeId, Turn),
    /// A volume that has copies to read is busy.
    Wait,
    Idle,
}

impl Catalogue {
    /// Has one tape of each site at a time verified.
    pub(in crate::catalogue) fn audit_tapes(&self) -> Result<bool> {
        let due =
            |site: &Site, now| site.kind == Some(SiteKind::Tape) && site.audit_due(now).is_some();
        let sql = "SELECT tape_id FROM tape_tasks WHERE state = 'running' AND routine = 1";
        let found = self.read(|tx| {
            let running: Vec<TapeId> = tx.all(sql, ())?;
            let any = !running.is_empty() || tx.bare_sites()?.iter().any(|it| due(it, tx.now));
            Ok(any.then(|| tx.topology()).transpose()?.map(|it| (running, it)))
        })?;
        let Some((running, topology)) = found else { return Ok(false) };
        let running = Vec::from_iter(running.iter().filter_map(|id| topology.tapes.get(id)));
        for tape in running.iter().filter(|it| it.is_away() || it.state == TapeState::Broken) {
            self.cancel_task(&tape.barcode)?;
        }
        for site in topology.sites.iter().filter(|it| due(it, topology.now)) {
            if running
                .iter()
                .all(|it| it.site != site.id || topology.read_obstacle(it.id, true).is_some())
            {
                self.write(|tx| tx.audit_a_tape(site.id))?;
            }
        }
        Ok(false)
    }
}

impl Tx<'_, '_> {
    fn ages(&mut self, media: impl IntoIterator<Item = i64>) -> Result<BTreeMap<i64, Ages>> {
        let end = |audited: u8, order: &str| {
            format!(
                "(SELECT {READ_AT} FROM copies c WHERE {GOOD_ON} = batch.id AND c.audited = {audited} AND {JOBLESS} ORDER BY {READ_AT} {order} LIMIT 1)"
            )
        };
        let sql = format!(
            "SELECT batch.id, {}, {}, {}, {} FROM batch",
            end(0, ""),
            end(1, ""),
            end(0, "DESC"),
            end(1, "DESC")
        );
        let ages = |(medium, unaudited, audited, a, b): (i64, _, _, Option<Time>, Option<Time>)| {
            (medium, Ages { unaudited, audited, newest: a.max(b) })
        };
        Ok(self.over("id BIGINT", media).all(&sql, ())?.into_iter().map(ages).collect())
    }

    /// The pace, if the site's next batch is due and no other transaction is seeing to it.
    fn lock_pace(&mut self, site: SiteId) -> Result<Option<AuditPace>> {
        let sql =
            "SELECT site_id FROM site_states WHERE site_id = $1 FOR NO KEY UPDATE SKIP LOCKED";
        let (is_ours, now) = (self.optional::<SiteId>(sql, site)?.is_some(), self.now);
        Ok(self
            .bare_sites()?
            .iter()
            .find(|it| is_ours && it.id == site)
            .and_then(|it| it.audit_due(now)))
    }

    fn set_clocks(&mut self, site: SiteId, clocks: AuditClocks) -> Result<()> {
        let sql =
            "UPDATE site_states SET audit_next_at = $2, audit_even_at = $3 WHERE site_id = $1";
        Ok(self.execute(sql, (site, clocks)).map(drop)?)
    }

    fn next_turn(&mut self, site: SiteId, pace: AuditPace, topology: &Topology) -> Result<Next> {
        let online = topology
            .volumes
            .iter()
            .filter(|it| it.site == site && it.obstacle(topology.now).is_none());
        let ages = self.ages(online.map(|it| it.id.0))?;
        let mut turns = Vec::from_iter(
            ages.into_iter().filter_map(|(id, ages)| Some((pace.turn(ages)?, VolumeId(id)))),
        );
        turns.sort();
        for &(turn, volume) in &turns {
            let sql = "SELECT COUNT(*) > 0, COUNT(audit_id) > 0 FROM jobs WHERE lease_id IS NOT NULL AND volume_id = $1";
            let (is_working, is_auditing): (bool, bool) = self.one(sql, volume)?;
            let is_wanted = is_working || self.is_waiting(&front(site, volume, topology))?;
            if !is_auditing && (!is_wanted || pace.is_pressing(turn)) {
                return Ok(Next::Read(volume, turn.0));
            }
        }
        Ok(if turns.is_empty() { Next::Idle } else { Next::Wait })
    }

    /// Whether [`Self::claim_turn`] would do anything.
    pub(super) fn has_turn(&mut self, site: SiteId, volume: VolumeId) -> Result<bool> {
        let Some(pace) = self.lock_pace(site)? else { return Ok(false) };
        let topology = self.topology()?;
        Ok(match self.next_turn(site, pace, &topology)? {
            Next::Read(next, _) => next == volume,
            Next::Wait => false,
            Next::Idle => true,
        })
    }

    pub(super) fn claim_turn(
        &mut self,
        site: SiteId,
        volume: VolumeId,
        daemon: i64,
        topology: &Topology,
    ) -> Result<Option<AuditClaim>> {
        let Some(pace) = self.lock_pace(site)? else { return Ok(None) };
        let turn = match self.next_turn(site, pace, topology)? {
            Next::Read(next, turn) if next == volume => turn,
            Next::Idle => return self.set_clocks(site, pace.idle()).map(|()| None),
            _ => return Ok(None),
        };
        let sql = format!(
            "SELECT c.version_id, c.id, v.size FROM copies c JOIN versions v ON v.id = c.version_id
             WHERE {GOOD_ON} = $1 AND c.audited = $2 AND {READ_AT} >= $3 AND {READ_AT} <= $4 AND {JOBLESS}
             ORDER BY {READ_AT} LIMIT {BATCH_FILES}"
        );
        let mut copies: Vec<((VersionId, CopyId), u64)> = Vec::new();
        for (audited, times) in pace.spans(turn) {
            copies.append(&mut self.all(&sql, (volume, audited, times))?);
        }
        copies.truncate(pace.batch(turn, copies.iter().map(|it| it.1)));
        let mut ledger = Ledger::open(self, copies.iter().map(|it| it.0.0))?;
        for ((version, copy), _) in &copies {
            ledger
                .holdings
                .entry(*version)
                .and_modify(|it| it.audit(*copy, AuditId::ROUTINE, topology.now));
        }
        self.set_clocks(
            site,
            pace.after(turn, copies.len() as u64, copies.iter().map(|it| it.1).sum()),
        )?;
        let claim = self.lease_readings(
            ledger,
            copies.into_iter().map(|it| it.0).collect(),
            Some(daemon),
            topology,
        )?;
        Ok(claim.map(|claim| AuditClaim { bytes_per_second: Some(pace.bytes_per_second), ..claim }))
    }

    fn audit_a_tape(&mut self, site: SiteId) -> Result<()> {
        let Some(pace) = self.lock_pace(site)? else { return Ok(()) };
        self.lock_mount_decisions()?;
        let topology = self.topology()?;
        let sql = "SELECT tape_id, started_at, state FROM tape_tasks";
        let tasks = BTreeMap::<TapeId, (Time, TaskState)>::from_iter(self.all(sql, ())?);
        let is_free = |id| {
            tasks.get(&id).is_none_or(|it| it.1 != TaskState::Running)
                && topology.read_obstacle(id, true).is_none()
        };
        let tapes =
            topology.tapes.values().filter(|it| it.site == site && it.files > 0 && is_free(it.id));
        let turns = self.ages(tapes.map(|it| it.id.0))?.into_iter().filter_map(|(id, ages)| {
            let tape = topology.tapes.get(&TapeId(id))?;
            Some((
                pace.tape_turn(
                    tape,
                    ages,
                    tasks.get(&tape.id).map(|it| (it.0, it.1 == TaskState::Done)),
                )?,
                tape,
            ))
        });
        let Some(((audit, _), tape)) =
            turns.min_by_key(|((audit, oldest), _)| (audit.turn, *oldest))
        else {
            return self.set_clocks(site, pace.idle());
        };
        self.begin_task(tape, (TaskKind::Verify, audit.sample), true)?;
        let files = audit.sample.unwrap_or(u64::MAX).min(tape.files);
        self.set_clocks(site, pace.after(audit.turn, files, tape.bytes / tape.files * files))
    }
}
