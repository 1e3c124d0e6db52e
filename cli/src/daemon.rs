//! Running as a daemon: its log, its signals, its monitor, and its ties to `up` and to systemd.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use sd_notify::NotifyState;
use tapestead_agent::{AgentConfig, AgentError};
use tapestead_common::Chain;
use tapestead_common::config::Config;
use tapestead_common::http::Http;
use tapestead_common::http::server::Listener;
use tapestead_common::monitor::Monitor;
use tapestead_common::worker::Flag;
use tapestead_coordinator::CoordinatorConfig;
use tapestead_drive::{DriveConfig, DriveError};
use tapestead_gateway::{GatewayConfig, GatewayError};
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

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

impl Role {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Coordinator => "coordinator",
            Self::Agent => "agent",
            Self::Drive => "drive",
            Self::Gateway => "gateway",
        }
    }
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
    let log = log.with_max_level(level).with_target(false).log_internal_errors(false);
    // The libraries' own lines would drown those about jobs.
    let ours = Targets::new().with_default(LevelFilter::INFO).with_target("tapestead", level);
    match std::env::var("TAPESTEAD_LOG_FORMAT").as_deref().unwrap_or("text") {
        "text" => log.finish().with(ours).init(),
        "json" => log.with_ansi(false).json().flatten_event(true).finish().with(ours).init(),
        _ => bail!(Usage("TAPESTEAD_LOG_FORMAT is text or json".into())),
    }
    Ok(())
}

/// Tells systemd, if that has started the daemon, that it is alive and when it stops.
fn report_to_systemd(monitor: Monitor, stop: Flag) {
    let every = sd_notify::watchdog_enabled().map(|it| it / 3);
    let tell = move |state| drop(sd_notify::notify(&[state]));
    std::thread::spawn(move || {
        stop.wait_forever();
        tell(NotifyState::Stopping);
    });
    every.map(|every| {
        std::thread::spawn(move || {
            loop {
                monitor.is_alive().then(|| tell(NotifyState::Watchdog));
                std::thread::sleep(every);
            }
        })
    });
}

/// On a runtime of its own, so that it answers while the daemon starts, and when that is swamped.
fn serve_monitor(monitor: &Monitor, address: Option<SocketAddr>) -> Result<Option<Http>> {
    let Some(address) = address else { return Ok(None) };
    let http = Http::new()?;
    let listener = Listener::bind(http.runtime(), address)?;
    tracing::info!("metrics and health are at http://{}", listener.address);
    listener.serve(monitor.health_routes().route("/metrics", monitor.metrics_route()));
    Ok(Some(http))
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
    let monitor = Monitor::new(role.word());
    report_to_systemd(monitor.clone(), stop.clone());
    // A daemon serves whether or not anyone hears this.
    let ready = |detail: &str| {
        drop(sd_notify::notify(&[NotifyState::Ready]));
        drop(writeln!(io::stdout(), "{}", format!("ready {detail}").trim_end()));
    };
    // A wrong token, volume or key is unwrapped, so that it exits as a wrong configuration does.
    match role {
        Role::Coordinator => {
            let config = CoordinatorConfig::load(&path)?;
            let (_served, store) =
                (serve_monitor(&monitor, config.monitor)?, crate::catalogue::store);
            tapestead_coordinator::run(config, &stop, &monitor, store, |at| ready(&at.to_string()))?
        }
        Role::Agent => {
            let config = AgentConfig::load(&path)?;
            let _served = serve_monitor(&monitor, config.monitor)?;
            match tapestead_agent::run(config, &stop, &monitor, || ready("")) {
                Err(AgentError::Coordinator(error)) => bail!(error),
                Err(AgentError::Volume(error)) => bail!(Usage(Chain(&error).to_string())),
                result => result?,
            }
        }
        Role::Drive => {
            let config = DriveConfig::load(&path)?;
            let _served = serve_monitor(&monitor, config.monitor)?;
            match tapestead_drive::run(config, &stop, &monitor, || ready("")) {
                Err(DriveError::Coordinator(error)) => bail!(error),
                Err(error @ DriveError::Key(_)) => bail!(Usage(Chain(&error).to_string())),
                result => result?,
            }
        }
        Role::Gateway => {
            let config = GatewayConfig::load(&path)?;
            let _served = serve_monitor(&monitor, config.monitor)?;
            match tapestead_gateway::run(config, &stop, &monitor, ready) {
                Err(GatewayError::Coordinator(error)) => bail!(error),
                result => result?,
            }
        }
    }
    Ok(())
}
