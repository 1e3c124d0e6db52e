//! TLS: whom a client trusts, what a server shows, and the archive's own authority.

mod authority;
pub(crate) mod expiry;
mod identity;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use authority::{Authority, ServerKey};
pub use identity::{Credential, Identity};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use serde::Deserialize;

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    // The post-quantum provider is aws-lc, which takes several times as long to build.
    #[allow(deprecated)]
    rustls::crypto::ring::default_provider().into()
}

fn read(path: &Path) -> io::Result<String> {
    let named = |error: io::Error| {
        io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display()))
    };
    std::fs::read_to_string(path).map_err(named)
}

fn certificates(pem: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    let found = CertificateDer::pem_slice_iter(pem.trim_start_matches('\u{feff}').as_bytes())
        .collect::<Result<Vec<_>, _>>();
    found
        .ok()
        .filter(|it| !it.is_empty())
        .ok_or_else(|| io::Error::other("it holds no certificate in PEM form"))
}

/// The authorities whose certificates a client takes: some that are given, or else the host's.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Trust(String);

/// The setting `ca`: a file of authorities.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(from = "PathBuf")]
pub struct TrustFile {
    pub(crate) path: Option<PathBuf>,
    pub trust: Trust,
}

impl From<PathBuf> for TrustFile {
    fn from(path: PathBuf) -> Self {
        Self { path: Some(path), trust: Trust::default() }
    }
}

impl TrustFile {
    /// Reads it, from a path that is relative to `folder`.
    pub fn settle(&mut self, folder: &Path) -> Result<(), String> {
        if let Some(path) = &mut self.path {
            *path = folder.join(&path);
            self.trust = Trust::read(path).map_err(|error| error.to_string())?;
        }
        Ok(())
    }
}

impl Trust {
    /// From certificates in PEM form. Empty text stands for the host's.
    pub fn new(pem: String) -> Self {
        Self(pem)
    }

    /// It keeps only the certificates, since the file may hold a key too.
    pub fn read(path: &Path) -> io::Result<Self> {
        use base64::Engine;
        let named = |error| io::Error::other(format!("cannot use {}: {error}", path.display()));
        let block = |der: &CertificateDer<'_>| {
            format!(
                "-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n",
                base64::prelude::BASE64_STANDARD.encode(der)
            )
        };
        let trust = Self(certificates(&read(path)?).map_err(named)?.iter().map(block).collect());
        trust.client().map_err(named).map(|_| trust)
    }

    pub fn pem(&self) -> &str {
        &self.0
    }

    pub fn client(&self) -> io::Result<ClientConfig> {
        let mut roots = RootCertStore::empty();
        if self.0.is_empty() {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        } else {
            certificates(&self.0)?
                .into_iter()
                .try_for_each(|it| roots.add(it))
                .map_err(io::Error::other)?;
        }
        client_with(roots)
    }
}

/// For a client that is only to speak plain HTTP, and need not read the host's authorities.
pub(crate) fn trusting_nobody() -> io::Result<ClientConfig> {
    client_with(RootCertStore::empty())
}

fn client_with(roots: RootCertStore) -> io::Result<ClientConfig> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    Ok(builder.map_err(io::Error::other)?.with_root_certificates(roots).with_no_client_auth())
}
