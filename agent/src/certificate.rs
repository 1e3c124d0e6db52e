//! Where an agent's certificate comes from, at its start and each time that it is renewed.

use std::path::PathBuf;
use std::sync::Arc;

use tapestead_common::http::Api;
use tapestead_common::link::LinkError;
use tapestead_common::tls::{Credential, ServerKey};
use tapestead_common::wire::{CertificateRequest, Problem, ProblemCode};

pub(crate) enum Certifier {
    /// An operator's certificate and key.
    Files(PathBuf, PathBuf),
    /// The archive's authority, for the host by which others reach this agent.
    Coordinator(Arc<Api>, String),
}

impl Certifier {
    pub(crate) fn credential(&self) -> Result<Credential, LinkError> {
        let ours =
            |error: std::io::Error| Problem::new(ProblemCode::Internal, error.to_string()).into();
        match self {
            Self::Files(certificate, key) => Credential::read(certificate, key).map_err(ours),
            Self::Coordinator(coordinator, host) => {
                let key = ServerKey::generate().map_err(ours)?;
                let request = CertificateRequest { host: host.clone(), public_key: key.public() };
                key.with(&coordinator.certificate(&request)?).map_err(ours)
            }
        }
    }
}
