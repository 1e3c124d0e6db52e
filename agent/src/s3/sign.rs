//! AWS Signature Version 4, in a header, so that no URL ever holds a key.

use std::collections::BTreeMap;

use tapestead_common::Digest;
use tapestead_common::http::sigv4::{ALGORITHM, Signer, TIME_FORMAT};

use super::S3Config;

/// By their names in lower case.
pub(super) type Headers = BTreeMap<String, String>;

/// Adds the time, the body's digest, and a signature over the request with all of its headers.
/// The path and the query are encoded already, and the query is sorted.
pub(super) fn sign(
    config: &S3Config,
    now: jiff::Timestamp,
    target: [&str; 3],
    headers: &mut Headers,
    body: Digest,
) {
    let (day, time) = (now.strftime("%Y%m%d"), now.strftime(TIME_FORMAT));
    headers.insert("host".into(), config.endpoint.host.clone());
    headers.insert("x-amz-content-sha256".into(), body.to_string());
    headers.insert("x-amz-date".into(), time.to_string());

    let scope = format!("{day}/{}/s3/aws4_request", config.region);
    let signer = Signer::new(config.secret_key.reveal(), time.to_string(), scope.clone());
    let signed = headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let signature = signer.request(target, signed, &body.to_string());
    let names = headers.keys().map(String::as_str).collect::<Vec<_>>().join(";");
    let authorization = format!(
        "{ALGORITHM} Credential={}/{scope}, SignedHeaders={names}, Signature={signature}",
        config.access_key.reveal(),
    );
    headers.insert("authorization".into(), authorization);
}
