//! Jobs, and the state of the archive as a whole.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::*;
use tapestead_planner::Topology;

use super::listing::page;
use super::{Catalogue, Result, Tx, drives, sites};
use crate::sql::{as_integer, fields};

const MOST_OBSTACLES: usize = 20;

as_integer!(JobState => |state| i64::from(state == JobState::Running),
    |running| Some(if running == 0 { JobState::Queued } else { JobState::Running }));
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
    created_at: Time,
});

fields! {
    struct SiteJobs { site: SiteId, all: u64, running: u64, stuck: u64, bytes: u64, smallest_write: Option<u64> }
}

/// The jobs that are left, and the sites at which none of them can be done.
pub(super) struct Backlog {
    totals: JobTotals,
    obstacles: BTreeMap<SiteId, String>,
    with_stuck_jobs: Vec<SiteId>,
}

impl Backlog {
    pub(super) fn obstacle_at(&self, site: SiteId) -> Option<String> {
        self.obstacles.get(&site).cloned()
    }
}

impl Catalogue {
    pub(crate) fn jobs(&self, after: JobId) -> Result<Page<JobInfo>> {
        let sql = "SELECT j.id, j.kind, j.class, j.lease_id IS NOT NULL OR (j.kind = 'label' AND m.id IS NOT NULL),
                          n.name, s.name, t.barcode, j.size, j.attempts, j.error, j.created_at
                   FROM jobs j JOIN sites s ON s.id = j.site_id
                   LEFT JOIN versions v ON v.id = j.version_id LEFT JOIN names n ON n.id = v.name_id
                   LEFT JOIN tapes t ON t.id = j.tape_id LEFT JOIN mounts m ON m.tape_id = j.tape_id
                   WHERE j.id > $1 ORDER BY j.id LIMIT $2";
        self.read(|tx| {
            Ok(page(tx.all(sql, (after, BATCH_FILES))?, |job: &JobInfo| job.id.to_string()))
        })
    }

    pub(crate) fn status(&self) -> Result<Status> {
        self.read(|tx| {
            let topology = tx.topology()?;
            let backlog = tx.backlog(&topology)?;
            let mut obstacles: BTreeSet<String> = backlog.obstacles.values().cloned().collect();
            for &site in &backlog.with_stuck_jobs {
                obstacles.extend(tx.stuck_job(site, None)?);
            }
            let (mut rules, mut after) = (RuleTotals::default(), Some(RuleId(0)));
            while let Some(id) = after {
                let batch = tx.rules_after(id, None, BATCH_FILES, &topology, &backlog)?;
                after = batch.get(BATCH_FILES - 1).map(|rule| rule.id);
                for rule in batch {
                    *match rule.state {
                        RuleState::Ok => &mut rules.ok,
                        RuleState::Replicating => &mut rules.replicating,
                        RuleState::Stuck => &mut rules.stuck,
                    } += 1;
                    let news = rule.reason.filter(|it| obstacles.len() < MOST_OBSTACLES && !obstacles.contains(it));
                    obstacles.extend(news.map(|reason| format!("rule {} is stuck: {reason}", rule.id)));
                }
            }
            let distrusted = topology.tapes.values().filter(|it| it.state == TapeState::Disabled && it.files > 0);
            obstacles.extend(distrusted.map(|it| format!("tape {} is disabled, and holds {}", it.barcode, units::show_count(it.files, "copy"))));
            let (files, bytes) = tx.one(
                "SELECT CAST(COALESCE(SUM(files), 0) AS BIGINT), CAST(COALESCE(SUM(bytes), 0) AS BIGINT) FROM scopes",
                (),
            )?;
            Ok(Status {
                archive: tx.identity.archive,
                files,
                bytes,
                sites: topology.sites.iter().map(|site| sites::describe(site, &topology)).collect(),
                drives: drives::describe_all(&topology)?,
 requests: topology.requests(),
                rules,
                jobs: backlog.totals,
                obstacles: obstacles.into_iter().take(MOST_OBSTACLES).collect(),
            })
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn backlog(&mut self, topology: &Topology) -> Result<Backlog> {
        let sites: Vec<SiteJobs> = self.all(
            "SELECT site_id, COUNT(*), COUNT(lease_id), CAST(SUM(stuck) AS BIGINT), CAST(SUM(size) AS BIGINT),
                    MIN(CASE WHEN kind = 'archive' THEN size END)
             FROM jobs GROUP BY site_id",
            (),
        )?;
        let mut backlog = Backlog {
            totals: JobTotals::default(),
            obstacles: BTreeMap::new(),
            with_stuck_jobs: Vec::new(),
        };
        for SiteJobs { site, all, running, stuck, bytes, smallest_write } in sites {
            let obstacle = match smallest_write.filter(|_| running == 0) {
                Some(size) => topology.write_obstacle(site, size),
                None => topology.site_obstacle(site),
            };
            let totals = &mut backlog.totals;
            totals.queued += all - running;
            totals.running += running;
            totals.stuck += if obstacle.is_some() { all } else { stuck };
            totals.bytes += bytes;
            backlog.with_stuck_jobs.extend((stuck > 0).then_some(site));
            backlog.obstacles.extend(obstacle.map(|reason| (site, reason)));
        }
        Ok(backlog)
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
            let preposition =
                if matches!(kind, JobKind::Verify | JobKind::Delete) { "at" } else { "to" };
            format!("cannot {kind} {name} {preposition} {site}: {}", error.unwrap_or_default())
        }))
    }
}
