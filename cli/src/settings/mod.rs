//! `apply` and `export`: the archive's settings as one file.

mod amounts;
mod entries;
mod file;
mod steps;

use std::io::Write;

use anyhow::{Context, Result, bail};
use file::Settings;
use serde_json::Value;
use steps::Action;
use tapestead_common::config::Config;
use tapestead_common::units::show_count;

use crate::arguments::Apply;
use crate::client::Client;
use crate::exit::Usage;
use crate::output::{Output, note, unwritten};

pub(crate) fn export(client: &Client, output: Output) -> Result<()> {
    let settings = Settings::fetch(client)?;
    if output.json {
        return output.result(&settings, "");
    }
    std::io::stdout().write_all(toml::to_string(&settings)?.as_bytes()).map_err(unwritten)
}

pub(crate) fn apply(
    Apply { file, dry_run, prune }: &Apply,
    client: &Client,
    output: Output,
) -> Result<()> {
    let (wanted, present) = (Settings::load(file)?, Settings::fetch(client)?);
    let policies =
        Vec::from_iter(wanted.mount_policy.iter().chain(&present.mount_policy).map(|it| &it.name));
    // A mount rule is changed by removing it first.
    if let Some(rule) = wanted.mount_rule.iter().find(|it| !policies.contains(&&it.policy)) {
        bail!(Usage(format!(
            "{} has a mount rule for policy {}, and there is no such policy",
            file.display(),
            rule.policy
        )));
    }
    let mut steps = steps::between(&present, wanted);
    let extras = Vec::from_iter(
        steps.iter().filter(|it| it.action == Action::Remove).map(|it| it.subject.clone()),
    );
    if !prune {
        steps.retain(|it| it.action != Action::Remove);
    }
    let grave = Vec::from_iter(
        steps.iter().filter(|it| it.action == Action::Remove || it.caution.is_some()).map(|it| {
            format!(
                "{} {}{}",
                it.action.verb(),
                it.subject,
                it.caution.map(|it| format!(": {it}")).unwrap_or_default()
            )
        }),
    );
    if !dry_run && !grave.is_empty() {
        output.confirm(format_args!("This would {}.", grave.join("; ")))?;
    }
    for step in &steps {
        for (method, path, body) in step.requests.iter().filter(|_| !dry_run) {
            client.once::<Value>(method.clone(), path, body).with_context(|| {
                format!(
                    "cannot {} {}. The steps above are done; run it again to go on",
                    step.action.verb(),
                    step.subject
                )
            })?;
        }
        output.result(step, format_args!("{} {}", step.action.sign(), step.subject))?;
        step.changes
            .iter()
            .map(String::as_str)
            .chain(step.caution)
            .try_for_each(|change| output.line(format_args!("    {change}")))?;
    }
    if !prune && !extras.is_empty() {
        note(format_args!("Not in the file, and kept without --prune: {}", extras.join("; ")));
    }
    let outcome = if *dry_run { "would be made" } else { "made" };
    output.line(format_args!("{} {outcome}", show_count(steps.len() as u64, "change")))
}
