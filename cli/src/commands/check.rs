//! `check`.

use anyhow::{Result, bail};
use tapestead_common::units::show_count;
use tapestead_common::wire::Difference;

use crate::client::Client;
use crate::exit;
use crate::output::Output;

pub(super) fn run(client: &Client, output: Output) -> Result<()> {
    let mut found = 0;
    for difference in client.list("/v1/differences", None) {
        let difference: Difference = difference?;
        found += 1;
        output
            .result(&difference, format_args!("{}: {}", difference.subject, difference.message))?;
    }
    if found > 0 {
        bail!(exit::Difference(format!(
            "the catalogue has {}; nothing was changed",
            show_count(found, "difference")
        )));
    }
    output.line("locks, counters and usage are as they should be")
}
