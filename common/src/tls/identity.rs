//! The certificate that a server shows, which is replaced while it runs.

use std::error::Error;
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustls::ServerConfig;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use super::{certificates, provider, read};
use crate::worker::{Pace, Workers, lock};

/// How soon a certificate that an operator has replaced is noticed.
const READ_AGAIN: Duration = Duration::from_secs(10);

/// A certificate with its key, and how long it is until another is due.
pub struct Credential {
    key: Arc<CertifiedKey>,
    renew_after: Duration,
}

impl Credential {
    pub(super) fn new(chain: &str, key: &str, renew_after: Duration) -> io::Result<Self> {
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes())
            .map_err(|_| io::Error::other("there is no private key in PEM form"))?;
        let key = CertifiedKey::from_der(certificates(chain)?, key, &provider())
            .map_err(io::Error::other)?;
        Ok(Self { key: Arc::new(key), renew_after })
    }

    pub fn read(certificate: &Path, key: &Path) -> io::Result<Self> {
        let named = |error| {
            io::Error::other(format!(
                "cannot use {} with {}: {error}",
                certificate.display(),
                key.display()
            ))
        };
        Self::new(&read(certificate)?, &read(key)?, READ_AGAIN).map_err(named)
    }
}

#[derive(Debug)]
pub struct Identity {
    key: Mutex<Arc<CertifiedKey>>,
    first_for: Duration,
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(lock(&self.key).clone())
    }
}

impl Identity {
    pub fn new(Credential { key, renew_after }: Credential) -> Arc<Self> {
        Arc::new(Self { key: Mutex::new(key), first_for: renew_after })
    }

    /// While `renew` fails, the certificate stays, and the failure shows among the workers.
    pub fn keep_fresh<E: Error>(
        self: Arc<Self>,
        workers: &Workers,
        mut renew: impl FnMut() -> Result<Credential, E> + Send + 'static,
    ) -> io::Result<()> {
        let mut first = Some(self.first_for);
        let round = move || {
            if let Some(pause) = first.take() {
                return Ok::<_, E>(Pace::After(pause));
            }
            let Credential { key, renew_after } = renew()?;
            *lock(&self.key) = key;
            Ok(Pace::After(renew_after))
        };
        workers.spawn("certificate".into(), round).map(drop)
    }

    pub(crate) fn server(self: Arc<Self>) -> io::Result<ServerConfig> {
        let builder =
            ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        Ok(builder.map_err(io::Error::other)?.with_no_client_auth().with_cert_resolver(self))
    }
}
