//! Jobs, and the state of the archive as a whole.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::*;
use tapestead_planner::{Line, Topology};

use super::page;
use super::{Catalogue, Result, Tx, drives, sites};
use crate::sql::{as_integer, fields};

const MOST_OBSTACLES: usize = 20;
/// Nobody waits for the rolling audit.
const AWAITED: &str = "COALESCE(audit_id, -1) <> 0";

/// The sites at which no job can be done, and the pools to which none can be written, and why.
pub(super) type Obstacles = BTreeMap<(SiteId, Option<PoolId>), String>;

as_integer!(JobState => |state| i64::from(state == JobState::Running),
    |running| Some(if running == 0 { JobState::Queued } else { JobState::Running }));
fields!(AgentInfo { name: DaemonName, url: String });
fields!(JobInfo {
    id: JobId,
    kind: JobKind,
    class: JobClass,
    state: JobState,
    name: Option<Name>,
    site: SiteName,
    barcode: Option<Barcode>,
    size: u64,
    attempts: u32,
    error: Option<String>,
    audit: Option<AuditId>,
    activity: Option<String>,
    created_at: Time,
});

impl Catalogue {
    pub(crate) fn jobs(&self, after: JobId) -> Result<Page<JobInfo>> {
        let sql = "SELECT j.id, j.kind, j.class, j.lease_id IS NOT NULL OR (j.kind = 'label' AND m.id IS NOT NULL),
                          n.name, s.name, t.barcode, j.size, j.attempts, j.error, j.audit_id,
                          (SELECT MIN(r.activity) FROM locks l JOIN rules r ON r.id = l.rule_id
                           WHERE l.version_id = j.version_id AND l.site_id = j.site_id), j.created_at
                   FROM jobs j JOIN sites s ON s.id = j.site_id
                   LEFT JOIN versions v ON v.id = j.version_id LEFT JOIN names n ON n.id = v.name_id
                   LEFT JOIN tapes t ON t.id = j.tape_id LEFT JOIN mounts m ON m.tape_id = j.tape_id
                   WHERE j.id > $1 ORDER BY j.id LIMIT $2";
        self.read(|tx| {
            Ok(page(tx.all(sql, (after, BATCH_FILES))?, |job: &JobInfo| job.id.to_string()))
        })
    }

    /// Those with a volume that has not been written off.
    pub(crate) fn agents(&self) -> Result<Vec<AgentInfo>> {
        let sql = "SELECT name, url FROM daemons WHERE url IS NOT NULL
                   AND id IN (SELECT daemon_id FROM volumes WHERE lost = 0) ORDER BY name";
        self.read(|tx| Ok(tx.all(sql, ())?))
    }

    pub(crate) fn status(&self) -> Result<Status> {
        self.read(|tx| {
            let topology = tx.topology()?;
            let (at_sites, mut obstacles) = (tx.site_obstacles(&topology)?, BTreeSet::new());
            let jobs = tx.job_totals(&at_sites, &mut obstacles)?;
            for site in topology.sites.iter().filter(|site| site.limits.draining) {
                let obstacle = tx.drain(site, &topology)?.obstacle;
                obstacles.extend(obstacle.map(|reason| format!("site {} cannot be drained: {reason}", site.name)));
            }
            let (mut rules, mut after) = (RuleTotals::default(), Some(RuleId(0)));
            while let Some(id) = after {
                let batch = tx.rules_after(id, None, &at_sites, &topology)?;
                after = batch.get(BATCH_FILES - 1).map(|rule| rule.id);
                for rule in batch {
                    *match rule.state {
                        RuleState::Ok => &mut rules.ok,
                        RuleState::Replicating => &mut rules.replicating,
                        RuleState::Stuck => &mut rules.stuck,
                        RuleState::Suspended => &mut rules.suspended,
                    } += 1;
                    let news = rule.reason.filter(|it| obstacles.len() < MOST_OBSTACLES && !obstacles.contains(it));
                    obstacles.extend(news.map(|reason| format!("rule {} is {}: {reason}", rule.id, rule.state)));
                }
            }
            let distrusted = topology.tapes.values().filter(|it| matches!(it.state, TapeState::Disabled | TapeState::Broken) && it.files > 0 && !it.repacking);
            obstacles.extend(distrusted.map(|it| format!("tape {} is {}, and holds {}; `tapestead tape repack` moves them", it.barcode, it.state, units::show_count(it.files, "copy"))));
            let halted = topology.tapes.values().filter(|it| it.repacking).filter_map(|it| Some((&it.barcode, topology.repack_obstacle(it)?)));
            obstacles.extend(halted.map(|(barcode, reason)| format!("the repack of tape {barcode} cannot go on: {reason}")));
            obstacles.extend(topology.freeze().into_iter().chain(tx.halted_sites()?));
            let (files, bytes) = tx.one(
                "SELECT CAST(COALESCE(SUM(files), 0) AS BIGINT), CAST(COALESCE(SUM(bytes), 0) AS BIGINT) FROM scopes",
                (),
            )?;
            let (risks, sql) = (tx.risks(&topology)?, "SELECT name, workers FROM daemons WHERE workers IS NOT NULL");
            Ok(Status {
                safe: risks.are_none(),
                risks,
                workers: tx.all(sql, ())?.into_iter().collect(),
                warnings: tx.warnings(&topology)?,
                tape_queues: tx.one("SELECT COUNT(*) FROM (SELECT DISTINCT work, target_id FROM queues) q", ())?,
                audits: tx.one("SELECT COUNT(*) FROM audits WHERE ended_at IS NULL", ())?,
                peer_work: tx.peer_work()?,
                archive: tx.identity.archive,
                files,
                bytes,
                sites: topology.sites.iter().map(|site| sites::describe(site, &topology)).collect(),
                drives: drives::describe_all(&topology)?,
                requests: topology.requests(),
                rules,
                jobs,
                frozen: topology.frozen.clone(),
                tape_tasks: tx.ordered_tasks()?.len() as u64,
                judging: tx.is_judging(&topology)?,
                obstacles: obstacles.into_iter().take(MOST_OBSTACLES).collect(),
            })
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn site_obstacles(&mut self, topology: &Topology) -> Result<Obstacles> {
        let offline = topology
            .sites
            .iter()
            .filter_map(|site| Some(((site.id, None), topology.site_obstacle(site.id)?)));
        let mut obstacles: Obstacles = offline.collect();
        for queue in self.queues(topology)? {
            let Some(pool) =
                topology.pool_for(queue.line).filter(|_| matches!(queue.line, Line::Pool(..)))
            else {
                continue;
            };
            let mut mounts = topology.drives.iter().filter_map(|drive| drive.mount);
            // What a drive is writing will show how much room is left.
            let is_served = mounts.any(|it| {
                it.batch.is_some() && topology.lines_of(&it).any(|line| line == queue.line)
            });
            if !is_served && !obstacles.contains_key(&(pool.site, None)) {
                obstacles.extend(
                    topology
                        .queue_obstacle(&queue)
                        .map(|reason| ((pool.site, Some(pool.id)), reason)),
                );
            }
        }
        Ok(obstacles)
    }

    /// Adds to `reasons` why some of the jobs are stuck.
    fn job_totals(
        &mut self,
        obstacles: &Obstacles,
        reasons: &mut BTreeSet<String>,
    ) -> Result<JobTotals> {
        let mut totals = JobTotals::default();
        let sql = &format!(
            "SELECT COUNT(*), COUNT(lease_id), CAST(COALESCE(SUM(stuck), 0) AS BIGINT), CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM jobs WHERE {AWAITED}"
        );
        (totals.queued, totals.running, totals.stuck, totals.bytes) = self.one(sql, ())?;
        totals.queued -= totals.running;
        for (&(site, pool), reason) in
            obstacles.iter().filter(|_| totals.queued + totals.running > 0).collect::<Vec<_>>()
        {
            let (all, stuck): (u64, u64) = self.one(
                &format!("SELECT COUNT(*), COUNT(NULLIF(stuck, 0)) FROM jobs WHERE site_id = $1 AND ($2 = 1 OR target_id = $3) AND {AWAITED}"),
                (site, pool.is_none(), pool),
            )?;
            totals.stuck += all - stuck;
            reasons.extend((all > 0).then(|| reason.clone()));
        }
        for site in self
            .all(&format!("SELECT DISTINCT site_id FROM jobs WHERE stuck = 1 AND {AWAITED}"), ())?
        {
            reasons.extend(self.stuck_job(site, None)?);
        }
        Ok(totals)
    }

    /// Describes one stuck job at a site; with `rule`, one that the rule waits for.
    pub(super) fn stuck_job(
        &mut self,
        site: SiteId,
        rule: Option<RuleId>,
    ) -> Result<Option<String>> {
        let job: Option<(JobKind, Name, SiteName, Option<String>)> = self.optional(
            "SELECT j.kind, n.name, s.name, j.error
             FROM jobs j JOIN versions v ON v.id = j.version_id JOIN names n ON n.id = v.name_id
             JOIN sites s ON s.id = j.site_id
             WHERE j.stuck = 1 AND j.site_id = $1 AND ($2 = 0 OR EXISTS (
                 SELECT 1 FROM locks l WHERE l.version_id = j.version_id AND l.rule_id = $3 AND l.site_id = $1))
             LIMIT 1",
            (site, rule.is_some(), rule),
        )?;
        Ok(job.map(|(kind, name, site, error)| {
            let preposition = if matches!(kind, JobKind::Verify | JobKind::Update | JobKind::Delete)
            {
                "at"
            } else {
                "to"
            };
            format!("cannot {kind} {name} {preposition} {site}: {}", error.unwrap_or_default())
        }))
    }
}
