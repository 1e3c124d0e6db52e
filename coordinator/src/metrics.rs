//! What a coordinator shows to its monitor: the state of the whole archive.

use std::sync::Weak;

use tapestead_common::monitor::{Metrics, Watched};
use tapestead_common::wire::*;

use crate::catalogue::{Catalogue, CatalogueError};

/// The monitor outlives the runtime, and must not be the one to close the catalogue.
pub(crate) struct Coordinator(pub Weak<Catalogue>);

impl Watched for Coordinator {
    fn is_ready(&self) -> bool {
        self.0.upgrade().is_some_and(|it| it.ping().is_ok())
    }

    /// While the catalogue does not answer, these are left out.
    fn measure(&self, metrics: &mut Metrics) {
        drop(self.0.upgrade().map(|catalogue| measure(&catalogue, metrics)));
    }
}

fn measure(catalogue: &Catalogue, metrics: &mut Metrics) -> Result<(), CatalogueError> {
    let status = catalogue.status()?;
    let Status { risks, rules, jobs, sites, drives, .. } = &status;
    metrics.one("files", "Current versions.", status.files);
    metrics.one("file_bytes", "Of the current versions.", status.bytes);
    metrics.one("lost_files", "Files with no good copy.", risks.lost);
    metrics.one(
        "under_replicated_files",
        "Files that lack a copy which a rule asks for.",
        risks.under_replicated,
    );
    metrics.one("frozen", "Whether deleting is frozen.", u8::from(status.frozen.is_some()));
    metrics.one("operator_requests", "What an operator is asked to do.", status.requests.len());
    metrics.one(
        "warnings",
        "What `status` says needs attention.",
        status.warnings.len() + status.obstacles.len(),
    );
    let states = [
        ("ok", rules.ok),
        ("replicating", rules.replicating),
        ("stuck", rules.stuck),
        ("suspended", rules.suspended),
    ];
    metrics.each("rules", "Rules.", "state", states);
    metrics.each(
        "jobs",
        "Jobs, but for the rolling audit's.",
        "state",
        [("queued", jobs.queued), ("running", jobs.running)],
    );
    metrics.one("stuck_jobs", "Jobs that cannot finish as things stand.", jobs.stuck);
    metrics.one("job_bytes", "What the jobs have to move.", jobs.bytes);
    metrics.one(
        "written_bytes_total",
        "Of all copies that were ever made.",
        catalogue.reading()?.written_bytes,
    );

    let mut of_sites = |name, help, value: &dyn Fn(&SiteInfo) -> u64| {
        metrics.each(name, help, "site", sites.iter().map(|site| (&site.name, value(site))))
    };
    of_sites("site_online", "Whether a site has a volume or a drive that works.", &|it| {
        (it.state == SiteState::Online).into()
    });
    of_sites("site_copies", "Good copies.", &|it| it.files);
    of_sites("site_bytes", "Of the good copies.", &|it| it.bytes);
    of_sites("site_free_bytes", "Room on volumes that are online, or on active tapes.", &|it| {
        it.free_bytes
    });
    of_sites("site_overdue_copies", "Copies that were not read within the site's period.", &|it| {
        risks.overdue.get(&it.name).copied().unwrap_or(0)
    });
    let up = drives.iter().map(|it| (&it.name, u8::from(it.state != DriveState::Down)));
    metrics.each("drive_up", "Whether a drive takes tapes.", "drive", up);

    let (queues, now) = (catalogue.queue_infos(None)?, catalogue.now());
    let mut of_queues =
        |name, help, value: &dyn Fn(&mut dyn Iterator<Item = &QueueInfo>) -> u64| {
            let of = |&work: &Work| (work, value(&mut queues.iter().filter(|it| it.work == work)));
            metrics.each(name, help, "work", Work::ALL.iter().map(of))
        };
    of_queues("tape_queue_bytes", "What waits for a drive.", &|all| all.map(|it| it.bytes).sum());
    of_queues("tape_queue_age_seconds", "Of the oldest job that waits for a drive.", &|all| {
        all.filter_map(|it| it.oldest).min().map_or(0, |oldest| now.since(oldest).as_secs())
    });
    let mut family =
        metrics.family("peer_lag_seconds", "Of the oldest change that waits between two peers.");
    for PeerInfo { name, receiving, sending, .. } in catalogue.peers()? {
        let flows =
            [("receiving", receiving.map(|it| it.flow)), ("sending", sending.map(|it| it.flow))];
        for (direction, flow) in flows.into_iter().filter_map(|it| Some((it.0, it.1?))) {
            let lag_ms = flow.backlog.queue(JobClass::Realtime).lag_ms;
            family.sample(&[("peer", &name), ("direction", &direction)], lag_ms as f64 / 1000.0);
        }
    }
    Ok(())
}
