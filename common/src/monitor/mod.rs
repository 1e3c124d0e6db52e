//! What a daemon shows to those who watch it: whether it is alive and ready, and its metrics.

mod metrics;

use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get};
pub use metrics::{Counter, Metrics};
use tokio::runtime::Handle;

use crate::http::server::blocking;
use crate::worker::{Flag, Workers, lock};

/// A daemon whose main loop has not turned for so long is stuck. A heartbeat may wait for several
/// coordinators in turn.
const STUCK_AFTER: Duration = Duration::from_secs(90);
const PULSE_EVERY: Duration = Duration::from_secs(10);

/// The part that differs between daemons.
pub trait Watched: Send + Sync {
    /// Whether it can do its work just now.
    fn is_ready(&self) -> bool;
    fn measure(&self, metrics: &mut Metrics);
}

#[derive(Clone)]
pub struct Monitor(Arc<State>);

struct State {
    role: &'static str,
    /// Absent while the daemon starts.
    daemon: OnceLock<(Box<dyn Watched>, Workers)>,
    pulse: Mutex<Instant>,
}

impl Monitor {
    pub fn new(role: &'static str) -> Self {
        Self(Arc::new(State { role, daemon: OnceLock::new(), pulse: Instant::now().into() }))
    }

    /// The daemon has started. From now on it calls [`Self::pulse`], or [`Self::keep_watch`] does.
    pub fn watch(&self, daemon: impl Watched + 'static, workers: &Workers) {
        self.pulse();
        self.0.daemon.get_or_init(|| (Box::new(daemon), workers.clone()));
    }

    pub fn pulse(&self) {
        *lock(&self.0.pulse) = Instant::now();
    }

    /// Returns once `stop` is raised. The daemon is alive while its sockets are served.
    pub fn keep_watch(&self, runtime: &Handle, stop: &Flag) {
        while !stop.wait(PULSE_EVERY) {
            let monitor = self.clone();
            runtime.spawn(async move { monitor.pulse() });
        }
    }

    pub fn is_alive(&self) -> bool {
        self.0.daemon.get().is_none() || lock(&self.0.pulse).elapsed() < STUCK_AFTER
    }

    fn is_ready(&self) -> bool {
        self.0.daemon.get().is_some_and(|it| it.0.is_ready())
    }

    fn metrics(&self) -> String {
        let (mut metrics, version) = (Metrics::default(), env!("CARGO_PKG_VERSION"));
        let mut build = metrics.family("build_info", "The daemon's role and release.");
        build.sample(&[("role", &self.0.role), ("version", &version)], 1);
        metrics.one("ready", "Whether the daemon can do its work.", u8::from(self.is_ready()));
        if let Some((daemon, workers)) = self.0.daemon.get() {
            let failing = workers.statuses().into_iter().map(|it| (it.name, u8::from(it.failing)));
            metrics.each(
                "worker_failing",
                "Whether a worker's last round failed.",
                "worker",
                failing,
            );
            daemon.measure(&mut metrics);
        }
        metrics.into_text()
    }

    /// `/healthz` and `/readyz`, which tell nothing that needs a token.
    pub fn health_routes<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        let answer = |is_well, other| match is_well {
            true => (StatusCode::OK, "ok\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, other),
        };
        let (alive, ready) = (self.clone(), self.clone());
        let readiness = async move || {
            let is_ready = blocking(move || Ok(ready.is_ready())).await;
            answer(is_ready == Ok(true), "not ready\n")
        };
        Router::new()
            .route("/healthz", get(async move || answer(alive.is_alive(), "stuck\n")))
            .route("/readyz", get(readiness))
    }

    pub fn metrics_route<S: Clone + Send + Sync + 'static>(&self) -> MethodRouter<S> {
        let monitor = self.clone();
        let kind = [("content-type", "text/plain; version=0.0.4; charset=utf-8")];
        get(async move || blocking(move || Ok((kind, monitor.metrics()))).await)
    }
}
