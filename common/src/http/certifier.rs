//! Where the certificate of an agent or a gateway comes from, at its start and at each renewal.

use std::path::PathBuf;

use super::{Api, Method};
use crate::link::LinkError;
use crate::tls::{Credential, ServerKey};
use crate::wire::{CertificateRequest, Problem, ProblemCode, Role};

pub enum Certifier {
    /// An operator's certificate and key.
    Files(PathBuf, PathBuf),
    /// The archive's authority, asked in that role for the host by which others reach this server.
    Coordinator(Api, Role, String),
}

impl Certifier {
    pub fn credential(&self) -> Result<Credential, LinkError> {
        let ours =
            |error: std::io::Error| Problem::new(ProblemCode::Internal, error.to_string()).into();
        match self {
            Self::Files(certificate, key) => Credential::read(certificate, key).map_err(ours),
            Self::Coordinator(coordinator, role, host) => {
                let key = ServerKey::generate().map_err(ours)?;
                let request = CertificateRequest { host: host.clone(), public_key: key.public() };
                let route = format!("/v1/{role}/certificate");
                key.with(&coordinator.send(Method::POST, &route, &request)?).map_err(ours)
            }
        }
    }
}
