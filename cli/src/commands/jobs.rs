//! `job ls`, `job retry` and `wait`.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{JobInfo, Status};

use super::waiting::Stall;
use crate::arguments::JobCommand;
use crate::client::Client;
use crate::output::{Output, or_dash, printable};
use crate::progress::Progress;

pub(super) fn run(command: JobCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        JobCommand::Retry => client.post("/v1/jobs/retry", &()),
        JobCommand::Ls => {
            let heading = ["ID", "KIND", "CLASS", "STATE", "SITE", "SIZE", "ACTIVITY", "NAME", ""];
            output.table(heading, client.list("/v1/jobs", None), |job: &JobInfo| {
                let name = job
                    .name
                    .as_ref()
                    .map_or_else(|| or_dash(job.barcode.as_ref()), ToString::to_string);
                let (kind, class, state) =
                    (job.kind.to_string(), job.class.to_string(), job.state.to_string());
                [
                    job.id.to_string(),
                    kind,
                    class,
                    state,
                    job.site.to_string(),
                    show_size(job.size),
                    or_dash(job.activity.as_ref()),
                    name,
                    job.error.clone().unwrap_or_default(),
                ]
            })
        }
    }
}

pub(crate) fn wait(timeout: Option<Duration>, client: &Client) -> Result<()> {
    let (started, progress, mut stall, mut most) =
        (Instant::now(), Progress::new("wait", "job"), Stall::default(), (0, 0));
    client.watch(None);
    client.poll(|| {
        let Status { jobs, rules, obstacles, judging, tape_tasks, audits, peer_work, .. } =
            client.get("/v1/status", &[])?;
        // An audit always ends by itself, and so does the work of peers.
        let (left, judging) = (jobs.queued + jobs.running, judging || audits + peer_work > 0);
        most = (most.0.max(left), most.1.max(jobs.bytes));
        progress.set((most.0 - left, most.1 - jobs.bytes), most);
        if left + rules.replicating + rules.stuck + rules.suspended + tape_tasks == 0 && !judging {
            return Ok(Some(()));
        }
        let reasons = || {
            obstacles
                .iter()
                .map(|reason| format!("\n    {}", printable(reason)))
                .collect::<String>()
        };
        if stall.is_final(jobs.stuck == left && !obstacles.is_empty() && !judging, left, client)? {
            bail!("the work cannot finish as things stand:{}", reasons());
        }
        if timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
            bail!(
                "timed out with {} left; see `tapestead job ls`{}",
                show_count(left, "job"),
                reasons()
            );
        }
        Ok(None)
    })
}
