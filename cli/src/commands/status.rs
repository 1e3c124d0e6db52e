//! `status`.

use anyhow::Result;
use tapestead_common::units::{show_count, show_size};
use tapestead_common::wire::Status;

use crate::client::Client;
use crate::output::{Output, or_dash};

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
        "Rules: {} ok, {} replicating, {} stuck",
        rules.ok, rules.replicating, rules.stuck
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
    output.line("")?;
    super::sites::table(status.sites.into_iter().map(Ok), output)?;
    if !status.drives.is_empty() {
        output.line("")?;
    }
    output.table(["DRIVE", "SITE", "STATE", "TAPE", ""], status.drives.into_iter().map(Ok), |it| {
        [
            it.name.to_string(),
            it.site.to_string(),
            it.state.to_string(),
            or_dash(it.barcode.as_ref()),
            it.reason.clone().unwrap_or_default(),
        ]
    })
}
