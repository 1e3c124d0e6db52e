//! `status`.

use anyhow::{Result, bail};
use tapestead_common::Name;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::{Status, WorkerStatus};

use crate::client::Client;
use crate::exit::Difference;
use crate::output::{Output, joined};

pub(super) fn run(only_lost: bool, client: &Client, output: Output) -> Result<()> {
    if only_lost {
        let mut count = 0;
        for name in client.list("/v1/lost", None).inspect(|_| count += 1) {
            let name: Name = name?;
            output.result(&serde_json::json!({ "name": name }), &name)?;
        }
        return if count == 0 {
            Ok(())
        } else {
            bail!(Difference(format!("{} lost", show_count(count, "file"))))
        };
    }
    let status: Status = client.get("/v1/status", &[])?;
    let shown = if output.json { output.result(&status, "") } else { show(&status, output) };
    if status.safe {
        shown
    } else {
        bail!(Difference(format!("the data is not safe: {}", status.risks)))
    }
}

fn show(status: &Status, output: Output) -> Result<()> {
    let Status { archive, files, bytes, rules, jobs, risks, .. } = status;
    let mut lines = Vec::from_iter(risks.lost_files.iter().map(|name| format!("LOST: {name}")));
    let unnamed = risks.lost.saturating_sub(lines.len() as u64);
    lines.extend(
        (unnamed > 0).then(|| format!("LOST: {unnamed} more; `tapestead status --lost` lists all")),
    );
    lines.push(format!("{}: {risks}", if status.safe { "Safe" } else { "NOT SAFE" }));
    lines.push(format!("Archive {archive}: {}, {}", show_count(*files, "file"), show_size(*bytes)));
    lines.push(format!(
        "Rules: {} ok, {} replicating, {} stuck, {} suspended",
        rules.ok, rules.replicating, rules.stuck, rules.suspended
    ));
    lines.push(format!(
        "Jobs: {} queued, {} running, {} to move; {} for tape, {} under way",
        jobs.queued,
        jobs.running,
        show_size(jobs.bytes),
        show_count(status.tape_queues, "queue"),
        show_count(status.audits, "audit"),
    ));
    lines.extend(status.troubles().map(|it| format!("Needs attention: {it}")));
    lines.extend(status.requests.iter().map(|it| format!("Operator: {it}")));
    lines.iter().try_for_each(|line| output.line(line))?;

    output.line("")?;
    super::sites::table(status.sites.iter().cloned().map(Ok), output)?;
    if !status.drives.is_empty() {
        output.line("")?;
    }
    super::libraries::drive_table(status.drives.iter().cloned().map(Ok), output)?;
    output.line("")?;
    let rows = status.workers.iter().flat_map(|(daemon, workers)| worker_rows(daemon, workers));
    output.table(["PROCESS", "WORKERS", "LAST ERROR"], rows.map(Ok), Clone::clone)
}

/// Those that have never failed share a row.
fn worker_rows(daemon: &str, workers: &[WorkerStatus]) -> Vec<[String; 3]> {
    let sound = joined(workers.iter().filter(|it| it.error.is_none()).map(|it| &it.name));
    let failed = workers.iter().filter_map(|it| {
        let since = if it.failing { "failing" } else { "working again" };
        Some((it.name.clone(), format!("{:.0}, {since}: {}", it.failed_at?, it.error.as_ref()?)))
    });
    let rows = failed.chain((!sound.is_empty()).then_some((sound, "none".to_owned())));
    rows.map(|(names, error)| [daemon.to_owned(), names, error]).collect()
}
