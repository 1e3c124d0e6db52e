//! Accepting connections: so many at most, with TLS or without, and with a time limit on each head.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;

use crate::limits::{CONNECTIONS, HEADER_BYTES, HEADER_TIME};
use crate::tls::Identity;
use crate::wire::{Problem, ProblemCode};

/// So many connections past the limit are told why they are refused. Any more are only closed.
const REFUSALS: usize = 64;
/// After a failure to accept, as when the process has no file descriptor left.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}")]
pub struct ListenError {
    address: SocketAddr,
    source: io::Error,
}

/// A bound socket that does not answer yet.
pub struct Listener {
    runtime: Handle,
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    pub address: SocketAddr,
    pub most_connections: usize,
}

impl Listener {
    pub fn bind(runtime: &Handle, address: SocketAddr) -> Result<Self, ListenError> {
        let bind = || {
            let socket = runtime.block_on(TcpListener::bind(address))?;
            let (runtime, address) = (runtime.clone(), socket.local_addr()?);
            Ok(Self { runtime, address, socket, tls: None, most_connections: CONNECTIONS })
        };
        bind().map_err(|source| ListenError { address, source })
    }

    /// From now on it speaks only TLS.
    pub fn secure(&mut self, identity: Arc<Identity>) -> Result<(), ListenError> {
        let config =
            identity.server().map_err(|source| ListenError { address: self.address, source })?;
        self.tls = Some(Arc::new(config).into());
        Ok(())
    }

    /// Answers requests for as long as the runtime lives.
    pub fn serve(self, routes: Router) {
        let Self { runtime, socket, tls, most_connections, .. } = self;
        let routes =
            routes.fallback(async || Problem::new(ProblemCode::NotFound, "there is no such route"));
        let message =
            format!("the server has its limit of {most_connections} connections open; try again");
        let refusal =
            Router::new().fallback(async move || Problem::new(ProblemCode::Unavailable, message));
        let (places, refusals) =
            (Arc::new(Semaphore::new(most_connections)), Arc::new(Semaphore::new(REFUSALS)));
        runtime.spawn(async move {
            loop {
                let Ok((stream, _)) = socket.accept().await else {
                    tokio::time::sleep(PAUSE).await;
                    continue;
                };
                let place = places.clone().try_acquire_owned().map(|it| (it, &routes, true));
                if let Ok((place, routes, stays)) = place.or_else(|_| {
                    refusals.clone().try_acquire_owned().map(|it| (it, &refusal, false))
                }) {
                    let connection = connection(stream, tls.clone(), routes.clone(), stays);
                    tokio::spawn(async move { (connection.await, place) });
                }
            }
        });
    }
}

/// However it ends, only its client is affected, and that sees why.
async fn connection(stream: TcpStream, tls: Option<TlsAcceptor>, routes: Router, stays: bool) {
    // Without it a reply is merely later.
    drop(stream.set_nodelay(true));
    match tls {
        None => exchange(stream, routes, stays).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = tokio::time::timeout(HEADER_TIME, tls.accept(stream)).await {
                exchange(stream, routes, stays).await;
            }
        }
    }
}

async fn exchange(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router, stays: bool) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(HEADER_TIME)
        .max_header_size(HEADER_BYTES)
        .keep_alive(stays);
    drop(http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await);
}
