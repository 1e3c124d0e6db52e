//! The coordinator's own certificate, and those that it issues to agents.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tapestead_common::http::server::Listener;
use tapestead_common::tls::{Authority, Credential, Identity, ServerKey};
use tapestead_common::wire::{CertificateRequest, IssuedCertificate, Problem, ProblemCode};
use tapestead_common::worker::Workers;
use tapestead_common::{Clock, SystemClock};

use crate::catalogue::Caller;
use crate::{CoordinatorConfig, CoordinatorError};

pub(crate) struct Issuer {
    authority: Authority,
    life: Duration,
}

impl Issuer {
    pub(crate) fn for_daemon(
        &self,
        daemon: &Caller,
        request: &CertificateRequest,
    ) -> Result<IssuedCertificate, Problem> {
        let host = std::slice::from_ref(&request.host);
        if !daemon.hosts().iter().any(|it| it.eq_ignore_ascii_case(&request.host)) {
            let message = format!(
                "the token of {} is not for host {:?}; see `tapestead token add --host`",
                daemon.name, request.host
            );
            return Err(Problem::new(ProblemCode::Forbidden, message));
        }
        let issued = self.authority.issue(&request.public_key, host, SystemClock.now(), self.life);
        issued.map_err(|error| Problem::new(ProblemCode::Invalid, error.to_string()))
    }

    fn for_ourselves(&self, hosts: &[String]) -> io::Result<Credential> {
        let key = ServerKey::generate()?;
        key.with(&self.authority.issue(&key.public(), hosts, SystemClock.now(), self.life)?)
    }
}

/// Has the listener speak TLS, if it is to. Returns the archive's authority, if it has one.
pub(crate) fn secure(
    listener: &mut Listener,
    config: &CoordinatorConfig,
    workers: &Workers,
) -> Result<Option<Arc<Issuer>>, CoordinatorError> {
    let authority = config
        .ca_key
        .as_deref()
        .map(Authority::read)
        .transpose()
        .map_err(CoordinatorError::Certificate)?;
    let (issuer, hosts) = (
        authority.map(|authority| Arc::new(Issuer { authority, life: config.certificate_life })),
        config.hosts.clone(),
    );
    let renew: Box<dyn Fn() -> io::Result<Credential> + Send> =
        match (config.certificate.clone().zip(config.key.clone()), issuer.clone()) {
            (Some((certificate, key)), _) => Box::new(move || Credential::read(&certificate, &key)),
            (None, Some(issuer)) => Box::new(move || issuer.for_ourselves(&hosts)),
            (None, None) => return Ok(None),
        };
    let identity = Identity::new(renew().map_err(CoordinatorError::Certificate)?);
    listener.secure(identity.clone())?;
    identity.keep_fresh(workers, renew)?;
    Ok(issuer)
}
