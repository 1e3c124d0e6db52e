//! Running as a daemon: its log, its signals, and its tie to `up`.

use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tapestead_agent::AgentError;
use tapestead_common::Chain;
use tapestead_common::config::Config;
use tapestead_common::worker::Flag;
use tapestead_drive::DriveError;
use tapestead_gateway::GatewayError;

use crate::exit::Usage;

/// Set by `up` for its children, which stop when their standard input is closed. That happens
/// however `up` ends.
pub(crate) const SUPERVISED: &str = "TAPESTEAD_SUPERVISED";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Coordinator,
    Agent,
    Drive,
    Gateway,
}

/// A flag that SIGINT and SIGTERM raise. A second signal ends the process at once.
/// Call it before any thread is started, so that all of them inherit the mask.
pub(crate) fn stop_on_signal() -> Result<Flag> {
    let (signals, stop) = (SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]), Flag::default());
    signals.thread_block()?;
    let flag = stop.clone();
    std::thread::spawn(move || {
        if signals.wait().is_ok() {
            flag.raise();
        }
        if signals.wait().is_ok() {
            std::process::exit(1);
        }
    });
    Ok(stop)
}

fn start_log() -> Result<()> {
    let level = std::env::var("TAPESTEAD_LOG").unwrap_or_else(|_| "info".into());
    let level: tracing::Level =
        level.parse().map_err(|_| Usage("TAPESTEAD_LOG is error, warn, info or debug".into()))?;
    let log =
        tracing_subscriber::fmt().with_writer(io::stderr).with_ansi(io::stderr().is_terminal());
    // Its own report of a closed standard error would be a panic.
    log.with_max_level(level).with_target(false).log_internal_errors(false).init();
    Ok(())
}

pub(crate) fn run(role: Role, config: Option<PathBuf>) -> Result<()> {
    let path = config.ok_or_else(|| Usage("a daemon needs --config FILE".into()))?;
    let stop = stop_on_signal()?;
    start_log()?;
    // The usual soft limit is below what a server's connections need.
    _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
    if path.metadata().is_ok_and(|it| it.mode() & 0o007 != 0) {
        tracing::warn!(
            "{} holds secrets, and is open to every user; run chmod 600 on it",
            path.display()
        );
    }
    if std::env::var_os(SUPERVISED).is_some() {
        let stop = stop.clone();
        std::thread::spawn(move || {
            drop(io::copy(&mut io::stdin(), &mut io::sink()));
            stop.raise();
        });
    }
    // A daemon serves whether or not anyone reads this.
    let ready = |detail: &str| drop(writeln!(io::stdout(), "ready{detail}"));
    // A wrong token, volume or key is unwrapped, so that it exits as a wrong configuration does.
    match role {
        Role::Coordinator => tapestead_coordinator::run(
            Config::load(&path)?,
            &stop,
            crate::catalogue::store,
            |at| ready(&format!(" {at}")),
        )?,
        Role::Agent => match tapestead_agent::run(Config::load(&path)?, &stop, || ready("")) {
            Err(AgentError::Coordinator(error)) => bail!(error),
            Err(AgentError::Volume(error)) => bail!(Usage(Chain(&error).to_string())),
            result => result?,
        },
        Role::Drive => match tapestead_drive::run(Config::load(&path)?, &stop, || ready("")) {
            Err(DriveError::Coordinator(error)) => bail!(error),
            Err(error @ DriveError::Key(_)) => bail!(Usage(Chain(&error).to_string())),
            result => result?,
        },
        Role::Gateway => match tapestead_gateway::run(Config::load(&path)?, &stop, |url| {
            ready(&format!(" {url}"))
        }) {
            Err(GatewayError::Coordinator(error)) => bail!(error),
            result => result?,
        },
    }
    Ok(())
}
