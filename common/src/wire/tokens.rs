//! Tokens and their roles, and how a daemon joins and gets its certificate.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AccountName, DaemonName, Scope, SiteName, Time, TokenName};

crate::words! {
    /// Each of a client's roles may do all that those before it may.
    pub enum Role {
        /// Lists, reads and recalls, in its scopes.
        Reader = "reader",
        /// Stores, removes, arranges and makes rules, in its scopes.
        Writer = "writer",
        /// Runs sites, tapes and audits, in every scope.
        Operator = "operator",
        /// Also decides who may do what, and does what cannot be undone.
        Admin = "admin",
        /// An agent or a drive daemon, for its sites.
        Daemon = "daemon",
        /// Looks up the tokens of access keys, and does nothing else in its own name.
        Gateway = "gateway",
    }
}

/// What a token may do.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Permit {
    pub role: Role,
    /// Of a reader or a writer.
    #[serde(default)]
    pub scopes: Vec<Scope>,
    /// Whose quota those use. If absent, an account with the token's name.
    pub account: Option<AccountName>,
    /// Of a daemon.
    #[serde(default)]
    pub sites: Vec<SiteName>,
    /// The names and addresses for which it may get a certificate.
    #[serde(default)]
    pub hosts: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: TokenName,
    pub permit: Permit,
    /// If absent, for ever. For a daemon, how long it has to join.
    pub lifetime_seconds: Option<u64>,
    /// Gives a client's token an access key for S3, whose secret key is the token.
    #[serde(default)]
    pub s3: bool,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct TokenInfo {
    pub name: TokenName,
    pub permit: Permit,
    /// It is a daemon's, and is good for joining once and for nothing else.
    pub joining: bool,
    pub created_at: Time,
    pub expires_at: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access_key: Option<String>,
    /// Told once, when it is made, and to a gateway that asks by its access key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub token: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Join {
    pub name: DaemonName,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CertificateRequest {
    /// The name or address by which others reach it.
    pub host: String,
    /// An uncompressed point of P-256, in hexadecimal.
    pub public_key: String,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuedCertificate {
    /// In PEM form.
    pub certificate: String,
    pub renew_after_ms: u64,
}
