//! The gateway: S3 and the WLCG Tape REST API on one port, as a client of the public API.
//!
//! Each request is made with its sender's own token, so the coordinator decides what is allowed. All
//! that is kept here is unfinished business: the parts of uploads, and requests to stage.

mod archive;
mod config;
mod digests;
mod download;
mod error;
mod exchange;
mod labels;
mod metrics;
mod s3;
mod state;
mod wlcg;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use config::GatewayConfig;
use tapestead_common::config::BaseUrl;
use tapestead_common::http::server::{ListenError, Listener, bearer};
use tapestead_common::http::{Api, Certifier, Http};
use tapestead_common::link::LinkError;
use tapestead_common::monitor::Monitor;
use tapestead_common::session::insist;
use tapestead_common::tls::Identity;
use tapestead_common::wire::Role;
use tapestead_common::worker::{Flag, Pace, Workers};
use tapestead_common::{DirectoryLock, LockError};

use crate::archive::Archive;
use crate::exchange::{Reply, Request};
use crate::metrics::Traffic;
use crate::state::State;

/// The longest time between two looks for what has been abandoned.
const SWEEP_EVERY: Duration = Duration::from_secs(10 * 60);

#[derive(Debug, thiserror::Error)]
pub enum GatewayError {
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Coordinator(#[from] LinkError),
    #[error("cannot use the gateway's state folder")]
    State(#[source] io::Error),
    #[error("cannot start a thread")]
    Thread(#[from] io::Error),
}

struct Gateway {
    config: GatewayConfig,
    /// With the gateway's own token, which is only for looking up access keys.
    archive: Archive,
    keys: s3::Keys,
    state: State,
    traffic: Traffic,
}

impl Gateway {
    fn answer(&self, request: &mut Request) -> Reply {
        // No bucket's name starts with a dot, and S3 has no bearer tokens.
        let is_tape_api = request.path.starts_with("/.") && !s3::is_signed(request);
        let (protocol, reply) = match is_tape_api || bearer(&request.headers).is_some() {
            true => ("wlcg", wlcg::answer(self, request)),
            false => ("s3", s3::answer(self, request)),
        };
        self.traffic.count(protocol, reply.status);
        reply
    }
}

/// Serves until `stop` is raised. Calls `ready` with its address once it does.
pub fn run(
    config: GatewayConfig,
    stop: &Flag,
    monitor: &Monitor,
    ready: impl FnOnce(&str),
) -> Result<(), GatewayError> {
    let _lock = DirectoryLock::take(&config.state)?;
    let state = State::open(&config.state).map_err(GatewayError::State)?;
    let (http, workers) = (Http::new()?, Workers::new(stop.clone()));
    let mut listener = Listener::bind(http.runtime(), config.listen)?;
    let (coordinator, token) = (config.coordinator.clone(), config.token.clone());
    let api = Api::new(http.clone(), coordinator, token, config.ca.trust.clone());
    let archive = Archive::new(api.clone());
    insist("reaching the coordinator", stop, || archive.check_role())?;
    let url = config.url.clone().unwrap_or(BaseUrl::new(listener.address, config.is_secure()));
    if config.is_secure() {
        let certifier = match config.certificate.clone().zip(config.key.clone()) {
            Some((certificate, key)) => Certifier::Files(certificate, key),
            None => Certifier::Coordinator(api, Role::Gateway, url.host().to_owned()),
        };
        let identity =
            Identity::new(insist("getting a certificate", stop, || certifier.credential())?);
        listener.secure(identity.clone())?;
        identity.keep_fresh(&workers, move || certifier.credential())?;
    }
    let traffic = Traffic::new(archive.clone());
    monitor.watch(traffic.clone(), &workers);
    let gateway = Arc::new(Gateway { config, archive, keys: s3::Keys::default(), state, traffic });
    let swept = gateway.clone();
    workers.spawn("sweeper".into(), move || {
        let age = swept.config.abandon_after;
        swept.state.sweep(age).map(|()| Pace::After(SWEEP_EVERY.min(age / 2)))
    })?;
    listener.serve(exchange::routes(move |request| gateway.answer(request)));
    ready(url.as_str());
    monitor.keep_watch(http.runtime(), stop);
    Ok(())
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
