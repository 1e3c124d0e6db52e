//! `doctor`: what is wrong with this host's configurations and all that they name, and how to fix it.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use tapestead_agent::AgentConfig;
use tapestead_common::Chain;
use tapestead_common::checkup::{Checkup, Verdict};
use tapestead_common::config::{self, Config, ConfigError};
use tapestead_common::http::{Api, Http};
use tapestead_common::units::show_count;
use tapestead_common::wire::{AgentInfo, Page, Status};
use tapestead_coordinator::CoordinatorConfig;
use tapestead_drive::DriveConfig;
use tapestead_gateway::GatewayConfig;

use crate::client::{Client, ClientConfig};
use crate::exit::{Difference, Usage};
use crate::output::Output;

/// Where the package's units look.
const SYSTEM: &str = "/etc/tapestead";
const ROLES: [&str; 5] = ["coordinator", "agent", "drive", "gateway", "client"];

/// By the keys that a file has, since it may not load. Failing that, by its name.
fn role_of(path: &Path, text: &str) -> &'static str {
    let keys =
        Vec::from_iter(text.lines().filter_map(|it| {
            it.trim_start_matches([' ', '\t', '[']).split([' ', '=', ']']).next()
        }));
    let has = |any: &[&str]| any.iter().any(|key| keys.contains(key));
    let named = ROLES.into_iter().find(|&role| path.file_stem().is_some_and(|it| it == role));
    match () {
        () if has(&["database", "admin_token"]) => "coordinator",
        () if has(&["volume"]) => "agent",
        () if has(&["pool", "changer", "virtual"]) => "drive",
        () => named.unwrap_or(if has(&["coordinator"]) { "gateway" } else { "client" }),
    }
}

/// What only an operator's token shows.
fn check_archive(api: &Api, checkup: &mut Checkup) {
    let Ok(status) = api.get::<Status>("/v1/status", &[]) else { return };
    let agents = api.get::<Page<AgentInfo>>("/v1/agents", &[]).map(|it| it.items);
    for AgentInfo { name, url } in agents.unwrap_or_default() {
        match api.reach(&url) {
            Ok(()) => checkup.ok(format_args!("agent {name}"), format_args!("it answers at {url}")),
            Err(error) => checkup.unreachable(format_args!("agent {name}"), &error),
        }
    }
    for site in &status.sites {
        let subject = format!("site {}", site.name);
        match &site.reason {
            Some(reason) => checkup.problem(subject, reason, "run `tapestead doctor` on its host"),
            None => checkup.ok(subject, "it is online"),
        }
    }
    let troubles = status.obstacles.iter().chain(&status.warnings).chain(&status.requests);
    troubles.for_each(|it| {
        checkup.warning("archive", it, "see `tapestead status` and `tapestead explain`")
    });
    match status.risks.lost {
        0 if status.safe => checkup.ok("archive", "the data is safe"),
        0 => checkup.warning(
            "archive",
            "some files lack a copy or an audit",
            "see `tapestead status`",
        ),
        lost => checkup.problem(
            "archive",
            format_args!("{} lost", show_count(lost, "file")),
            "`tapestead status --lost` names them; put them again",
        ),
    }
}

fn check(path: &Path, http: &Http, checkup: &mut Checkup) -> Result<(), ConfigError> {
    let role = role_of(path, &config::text(path)?);
    if path.metadata().is_ok_and(|it| it.mode() & 0o007 != 0) {
        checkup.warning(
            "configuration",
            "it holds secrets, and is open to every user",
            format_args!("chmod 600 {}", path.display()),
        );
    }
    let before = checkup.0.len();
    match role {
        "coordinator" => CoordinatorConfig::load(path)?.check_up(checkup),
        "agent" => AgentConfig::load(path)?.check_up(http, checkup),
        "drive" => DriveConfig::load(path)?.check_up(http, checkup),
        "gateway" => GatewayConfig::load(path)?.check_up(http, checkup),
        _ => {
            let ClientConfig { url, token, ca, .. } = ClientConfig::load(path)?;
            checkup.contact(http, &url, &token, &ca).inspect(|api| check_archive(api, checkup));
        }
    }
    checkup.ok("configuration", format_args!("it is valid for the {role}"));
    checkup.0[before..].rotate_right(1);
    Ok(())
}

pub(crate) fn run(config: Option<PathBuf>, output: Output) -> Result<()> {
    let system = ROLES.map(|role| Path::new(SYSTEM).join(format!("{role}.toml")));
    let mut paths = Vec::from_iter(system.into_iter().filter(|it| config.is_none() && it.exists()));
    paths.extend(Client::path(config).filter(|it| !paths.contains(it)));
    if paths.is_empty() {
        bail!(Usage(format!(
            "{SYSTEM} has no configuration, and this user has none; pass --config FILE"
        )));
    }
    let (http, mut verdicts) = (Http::new()?, Vec::new());
    for path in paths {
        let mut checkup = Checkup::default();
        if let Err(error) = check(&path, &http, &mut checkup) {
            checkup.problem(
                "configuration",
                Chain(&error),
                "correct it; /usr/share/doc/tapestead/examples has one for each role",
            );
        }
        output.line(path.display())?;
        for check in checkup.0 {
            let mut value = serde_json::to_value(&check)?;
            value["config"] = path.to_string_lossy().into();
            output.result(
                &value,
                format_args!("  {:8} {}: {}", check.verdict, check.subject, check.message),
            )?;
            check
                .fix
                .iter()
                .try_for_each(|fix| output.line(format_args!("  {:8} fix: {fix}", "")))?;
            verdicts.push(check.verdict);
        }
    }
    let count = |verdict, noun| {
        show_count(verdicts.iter().filter(|&&it| it == verdict).count() as u64, noun)
    };
    let summary =
        format!("{}, {}", count(Verdict::Problem, "problem"), count(Verdict::Warning, "warning"));
    if verdicts.contains(&Verdict::Problem) {
        bail!(Difference(summary))
    } else {
        output.line(summary)
    }
}
