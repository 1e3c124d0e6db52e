//! `tape label` and `tape ls`.

use anyhow::{Result, bail};
use tapestead_common::http::Method;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::units::show_size;
use tapestead_common::wire::{LabelRequest, SiteInfo, TapeInfo, TapeState};
use tapestead_common::{Barcode, PoolName};

use super::waiting::Stall;
use crate::arguments::TapeCommand;
use crate::client::{Client, poll};
use crate::output::{Output, or_dash, printable};
use crate::progress::Progress;

pub(super) fn run(command: TapeCommand, client: &Client, output: Output) -> Result<()> {
    match command {
        TapeCommand::Ls => table(client.list("/v1/tapes", None), output),
        TapeCommand::Label { barcodes, pool } => {
            let tapes = label(&barcodes, &pool, client)?;
            let shown = table(tapes.iter().cloned().map(Ok), output);
            insist_labelled(&tapes).and(shown)
        }
    }
}

/// Returns the tapes once each has been in a drive.
pub(crate) fn label(
    barcodes: &[Barcode],
    pool: &PoolName,
    client: &Client,
) -> Result<Vec<TapeInfo>> {
    for barcodes in barcodes.chunks(BATCH_FILES) {
        client.once::<()>(
            Method::POST,
            "/v1/tapes/label",
            &LabelRequest { barcodes: barcodes.into(), pool: pool.clone() },
        )?;
    }
    let (progress, mut stall) = (Progress::new("label", "tape"), Stall::default());
    poll(|| {
        let mut tapes = client.list("/v1/tapes", None).collect::<Result<Vec<TapeInfo>>>()?;
        tapes.retain(|tape| barcodes.contains(&tape.barcode));
        let waiting: Vec<_> =
            tapes.iter().filter(|tape| tape.state == TapeState::Labelling).collect();
        progress.set(((tapes.len() - waiting.len()) as u64, 0), (tapes.len() as u64, 0));
        let Some(first) = waiting.first() else { return Ok(Some(tapes)) };

        let site = client
            .list::<SiteInfo>("/v1/sites", Some(("match", first.site.as_str())))
            .next()
            .transpose()?;
        let obstacle = site
            .and_then(|site| site.reason)
            .or_else(|| (!first.in_library).then(|| "it has left the library".into()));
        if stall.is_final(obstacle.is_some(), waiting.len() as u64, client)? {
            bail!("{} cannot be labelled now: {}", first.barcode, obstacle.unwrap_or_default());
        }
        Ok(None)
    })
}

pub(crate) fn insist_labelled(tapes: &[TapeInfo]) -> Result<()> {
    let refused = tapes.iter().filter(|tape| tape.state == TapeState::Unlabelled);
    let reasons: Vec<_> = refused
        .map(|it| {
            format!("{} was not labelled: {}", it.barcode, printable(or_dash(it.reason.as_ref())))
        })
        .collect();
    if reasons.is_empty() { Ok(()) } else { bail!(reasons.join("\n")) }
}

fn table(tapes: impl IntoIterator<Item = Result<TapeInfo>>, output: Output) -> Result<()> {
    output.table(["BARCODE", "POOL", "STATE", "FILES", "BYTES", "CAPACITY", ""], tapes, |tape| {
        let remark = if tape.in_library {
            tape.reason.clone().unwrap_or_default()
        } else {
            "not in the library".into()
        };
        let (bytes, capacity) =
            (show_size(tape.bytes), or_dash(tape.capacity_bytes.map(show_size)));
        [
            tape.barcode.to_string(),
            or_dash(tape.pool.as_ref()),
            tape.state.to_string(),
            tape.files.to_string(),
            bytes,
            capacity,
            remark,
        ]
    })
}
