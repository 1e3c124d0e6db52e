//! `status`.

use anyhow::Result;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::Status;

use crate::client::Client;
use crate::output::Output;

pub(super) fn run(client: &Client, output: Output) -> Result<()> {
    let status: Status = client.get("/v1/status", &[])?;
    let Status { archive, files, bytes, rules, jobs, .. } = &status;
    output.result(
        &status,
        format_args!("Archive {archive}: {}, {}", show_count(*files, "file"), show_size(*bytes)),
    )?;
    if output.json {
        return Ok(());
    }
    output.line(format_args!(
        "Rules: {} ok, {} replicating, {} stuck, {} suspended",
        rules.ok, rules.replicating, rules.stuck, rules.suspended
    ))?;
    output.line(format_args!(
        "Jobs: {} queued, {} running, {} to move",
        jobs.queued,
        jobs.running,
        show_size(jobs.bytes)
    ))?;
    status
        .obstacles
        .iter()
        .try_for_each(|obstacle| output.line(format_args!("Needs attention: {obstacle}")))?;
    status
        .requests
        .iter()
        .try_for_each(|request| output.line(format_args!("Operator: {request}")))?;
    output.line("")?;
    super::sites::table(status.sites.into_iter().map(Ok), output)?;
    if !status.drives.is_empty() {
        output.line("")?;
    }
    super::libraries::drive_table(status.drives.into_iter().map(Ok), output)
}
