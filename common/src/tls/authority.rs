//! The archive's own authority. Its key is at the coordinators, and a server's key is only in that
//! server's memory.

use std::io;
use std::path::Path;
use std::time::Duration;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PublicKeyData, SerialNumber,
    SignatureAlgorithm,
};

use super::{Credential, read};
use crate::wire::IssuedCertificate;
use crate::{Digest, SystemEntropy, Time, Uid};

const AUTHORITY_LIFE: Duration = Duration::from_secs(30 * 365 * 24 * 60 * 60);
/// A certificate is good from so long before it is made, for clients whose clocks are behind.
const SKEW: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Authority(KeyPair);

/// The key of a server that the authority certifies.
pub struct ServerKey(KeyPair);

/// An uncompressed point of P-256.
struct Point(Vec<u8>);

impl PublicKeyData for Point {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        &PKCS_ECDSA_P256_SHA256
    }
}

fn params(
    name: &str,
    hosts: &[String],
    now: Time,
    life: Duration,
) -> io::Result<CertificateParams> {
    let date = |time: Time| rcgen::date_time_ymd(1970, 1, 1) + time.since(Time::UNIX_EPOCH);
    let mut params = CertificateParams::new(hosts).map_err(io::Error::other)?;
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    (params.not_before, params.not_after) =
        (date(now.minus(SKEW)), date(now.plus(life.min(AUTHORITY_LIFE))));
    params.serial_number = Some(SerialNumber::from_slice(&Uid::random(&SystemEntropy)?.0));
    Ok(params)
}

impl Authority {
    pub fn generate() -> io::Result<Self> {
        KeyPair::generate().map(Self).map_err(io::Error::other)
    }

    pub fn read(key: &Path) -> io::Result<Self> {
        let wrong =
            |_| io::Error::other(format!("{} is not the key of an authority", key.display()));
        KeyPair::from_pem(&read(key)?).map(Self).map_err(wrong)
    }

    pub fn key_pem(&self) -> String {
        self.0.serialize_pem()
    }

    /// Its name follows from its key, so issuing needs nothing else.
    fn params(&self, now: Time) -> io::Result<CertificateParams> {
        let name = format!(
            "Tapestead authority {}",
            &Digest::of(self.0.public_key_raw()).to_string()[..16]
        );
        let mut params = params(&name, &[], now, AUTHORITY_LIFE)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(params)
    }

    /// What clients trust.
    pub fn certificate(&self, now: Time) -> io::Result<String> {
        Ok(self.params(now)?.self_signed(&self.0).map_err(io::Error::other)?.pem())
    }

    /// For a server with that [`ServerKey::public`], which is known by `hosts`.
    pub fn issue(
        &self,
        public_key: &str,
        hosts: &[String],
        now: Time,
        life: Duration,
    ) -> io::Result<IssuedCertificate> {
        let point = hex::decode(public_key).ok().filter(|it| it.len() == 65 && it[0] == 4);
        let point =
            Point(point.ok_or_else(|| io::Error::other("the public key is no point of P-256"))?);
        let mut params = params("Tapestead server", hosts, now, life)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let signed = params
            .signed_by(&point, &Issuer::new(self.params(now)?, &self.0))
            .map_err(io::Error::other)?;
        Ok(IssuedCertificate {
            certificate: signed.pem(),
            renew_after_ms: (life / 3).as_millis() as u64,
        })
    }
}

impl ServerKey {
    pub fn generate() -> io::Result<Self> {
        KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map(Self).map_err(io::Error::other)
    }

    pub fn public(&self) -> String {
        hex::encode(self.0.public_key_raw())
    }

    pub fn with(&self, issued: &IssuedCertificate) -> io::Result<Credential> {
        Credential::new(
            &issued.certificate,
            &self.0.serialize_pem(),
            Duration::from_millis(issued.renew_after_ms),
        )
    }
}
