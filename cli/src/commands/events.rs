//! `events`.

use std::time::Duration;

use anyhow::Result;
use tapestead_common::wire::{Event, Page};

use crate::client::Client;
use crate::output::{Output, or_dash};

const LOOK_AGAIN: Duration = Duration::from_millis(500);

pub(super) fn run(follow: bool, client: &Client, output: Output) -> Result<()> {
    let mut after = 0;
    loop {
        let Page::<Event> { items, next } =
            client.get("/v1/events", &[("after", &after.to_string())])?;
        for event in items {
            let Event { id, time, kind, site, message, .. } = &event;
            output.result(
                &event,
                format_args!("{time:.0}  {kind:<15}  {}  {message}", or_dash(site.as_ref())),
            )?;
            after = *id;
        }
        match next {
            Some(_) => {}
            None if follow => std::thread::sleep(LOOK_AGAIN),
            None => return Ok(()),
        }
    }
}
