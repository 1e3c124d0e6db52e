//! A client for servers that are not ours, and may speak TLS.
//!
//! This is plain hyper, which sends a signed request exactly as it is given.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::client::{CONNECT_TIMEOUT, KEEPALIVE};
use crate::tls::{self, Trust};

pub type Connections = legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>;

/// Only a `secure` pool trusts any certificate. Bytes may go unacknowledged for `stall`.
pub fn connections(secure: bool, stall: Duration) -> io::Result<Connections> {
    let tls = if secure { Trust::default().client() } else { tls::trusting_nobody() }?;
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_tcp_user_timeout(Some(stall));
    let connector = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_http1()
        .wrap_connector(tcp);
    Ok(legacy::Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector))
}
