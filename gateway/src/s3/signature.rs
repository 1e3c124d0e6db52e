//! Who has sent a request: Signature Version 4, in a header or in the address.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;

use axum::http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tapestead_common::config::Token;
use tapestead_common::http::sigv4::{ALGORITHM, Signer, TIME_FORMAT, is_same};
use tapestead_common::wire::{ProblemCode, Role};
use tapestead_common::worker::lock;
use tapestead_common::{AccountName, Chain};

use super::Parameters;
use crate::Gateway;
use crate::archive::Archive;
use crate::error::{Code, Error, Result};
use crate::exchange::{Request, decoded, header, parse_http_date};

pub(super) const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const SKEW_SECONDS: i64 = 15 * 60;
const LONGEST_LIFE_SECONDS: i64 = 7 * 24 * 60 * 60;
const MOST_KEYS: usize = 10_000;

const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub(super) const IN_PATH: &AsciiSet = &IN_QUERY.remove(b'/');

#[derive(Clone)]
struct Key {
    token: Token,
    role: Role,
    account: Option<AccountName>,
}

/// An access key never changes its token. If that is revoked, the coordinator refuses it.
#[derive(Default)]
pub(crate) struct Keys(Mutex<BTreeMap<String, Key>>);

pub(super) struct Signed {
    pub role: Role,
    /// Of a reader or a writer.
    pub account: Option<AccountName>,
    /// The signatures of a body's chunks follow from these.
    pub signer: Signer,
    pub signature: String,
    /// A digest, or the word for a kind of body.
    pub payload: String,
}

/// What a request says of its signature.
#[derive(Debug)]
struct Claim<'a> {
    access_key: &'a str,
    scope: &'a str,
    headers: &'a str,
    signature: &'a str,
    time: jiff::Timestamp,
    /// Of a presigned address.
    life_seconds: Option<i64>,
}

impl Keys {
    fn find(&self, access_key: &str, archive: &Archive) -> Result<Key> {
        if let Some(key) = lock(&self.0).get(access_key) {
            return Ok(key.clone());
        }
        let unknown =
            || Code::InvalidAccessKeyId.because("the archive does not know that access key");
        if !(1..=128).contains(&access_key.len())
            || !access_key.bytes().all(|c| c.is_ascii_alphanumeric())
        {
            return Err(unknown());
        }
        let info = archive.access_key(access_key).map_err(|error| match error.code() {
            Some(ProblemCode::Unauthorized | ProblemCode::Forbidden) => Code::InternalError
                .because(format_args!("the gateway's own token is refused: {}", Chain(&error))),
            _ => error.into(),
        })?;
        let info = info.ok_or_else(unknown)?;
        let token = info.token.and_then(|it| it.parse().ok()).ok_or_else(unknown)?;
        let (key, mut keys) =
            (Key { token, role: info.permit.role, account: info.permit.account }, lock(&self.0));
        if keys.len() >= MOST_KEYS {
            keys.clear();
        }
        Ok(keys.entry(access_key.into()).or_insert(key).clone())
    }
}

pub(super) fn is_amz(name: &str) -> bool {
    name.get(..6).is_some_and(|it| it.eq_ignore_ascii_case("x-amz-"))
}

pub(crate) fn is_signed(request: &Request) -> bool {
    header(&request.headers, "authorization").is_some_and(|it| it.starts_with("AWS"))
}

pub(super) fn parameters(query: &str) -> Result<Parameters> {
    let mut parameters = Parameters::new();
    for pair in query.replace('+', " ").split('&').filter(|it| !it.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        if parameters.insert(decoded(name)?, decoded(value)?).is_some() {
            return Err(Code::InvalidArgument.because(format_args!("the query has {name} twice")));
        }
    }
    Ok(parameters)
}

fn malformed(what: &str) -> Error {
    Code::AuthorizationHeaderMalformed.because(format_args!("the signature has no proper {what}"))
}

fn claim<'a>(
    authorization: Option<&'a str>,
    date: Option<&str>,
    parameters: &'a Parameters,
) -> Result<Claim<'a>> {
    let in_query = |name: &str| parameters.get(&format!("X-Amz-{name}")).map(String::as_str);
    let (algorithm, fields) = match authorization.map(|it| it.split_once(' ').unwrap_or((it, ""))) {
        Some((algorithm, fields)) => (Some(algorithm), Some(fields)),
        None => (in_query("Algorithm").or(parameters.get("Signature").map(|_| "AWS")), None),
    };
    match algorithm {
        Some(ALGORITHM) => {}
        Some(_) => {
            return Err(Code::InvalidRequest
                .because(format_args!("sign with {ALGORITHM}, which is Signature Version 4")));
        }
        None => {
            return Err(
                Code::AccessDenied.because("the request is not signed, and has no bearer token")
            );
        }
    }
    let field = |name: &str| {
        let in_header = |all: &'a str| {
            all.split(',').find_map(|it| it.trim().strip_prefix(name)?.strip_prefix('='))
        };
        fields.map_or_else(|| in_query(name), in_header).ok_or_else(|| malformed(name))
    };
    let (access_key, scope) =
        field("Credential")?.split_once('/').ok_or_else(|| malformed("Credential"))?;
    let date = if fields.is_some() { date } else { in_query("Date") };
    let parse = |text: &str| {
        let basic = jiff::civil::DateTime::strptime(TIME_FORMAT, text).ok();
        let basic = basic.and_then(|it| jiff::tz::Offset::UTC.to_timestamp(it).ok());
        basic.or_else(|| jiff::Timestamp::from_second(parse_http_date(text)?).ok())
    };
    let time = date
        .and_then(parse)
        .ok_or_else(|| Code::AccessDenied.because("the request has no proper date"))?;
    let day = time.strftime("%Y%m%d").to_string();
    if !matches!(Vec::from_iter(scope.split('/'))[..], [stated, _, "s3", "aws4_request"] if stated == day)
    {
        return Err(malformed("Credential"));
    }
    let life = || field("Expires")?.parse().map_err(|_| malformed("Expires"));
    let life_seconds = fields.is_none().then(life).transpose()?;
    Ok(Claim {
        access_key,
        scope,
        headers: field("SignedHeaders")?,
        signature: field("Signature")?,
        time,
        life_seconds,
    })
}

impl Claim<'_> {
    fn check_time(&self, now: jiff::Timestamp) -> Result<()> {
        let age = now.as_second() - self.time.as_second();
        match self.life_seconds {
            Some(life) if !(1..=LONGEST_LIFE_SECONDS).contains(&life) => {
                Err(Code::AccessDenied.because("a presigned address lasts from a second to a week"))
            }
            Some(life) if age > life => {
                Err(Code::AccessDenied.because("the presigned address has expired"))
            }
            life if age < -SKEW_SECONDS || (life.is_none() && age > SKEW_SECONDS) => {
                Err(Code::RequestTimeTooSkewed
                    .because(format_args!("the request is of {}, and it is {now:.0}", self.time)))
            }
            _ => Ok(()),
        }
    }

    fn matches(
        &self,
        signer: &Signer,
        request: &Request,
        parameters: &Parameters,
        payload: &str,
    ) -> Result<bool> {
        let names = Vec::from_iter(self.headers.split(';'));
        if BTreeSet::from_iter(names.iter().map(|it| it.to_ascii_lowercase())).len() < names.len() {
            return Err(malformed("SignedHeaders"));
        }
        let must_be =
            |name: &&str| *name == "host" || (is_amz(name) && *name != "x-amz-content-sha256");
        let present = request.headers.keys().map(HeaderName::as_str);
        if let Some(name) = present.filter(must_be).find(|it| !names.contains(it)) {
            return Err(Code::AccessDenied.because(format_args!("the header {name} is not signed")));
        }
        let value = |name| {
            Vec::from_iter(request.headers.get_all(name).iter().map(HeaderValue::as_bytes))
                .join(&b',')
        };
        let values = Vec::from_iter(names.iter().map(|&name| value(name)));
        let encode = |text| utf8_percent_encode(text, IN_QUERY).to_string();
        let pairs = parameters.iter().filter(|it| it.0 != "X-Amz-Signature");
        let pairs = BTreeMap::from_iter(pairs.map(|(name, value)| (encode(name), encode(value))));
        let query =
            Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&");
        // Some clients sign the path as they send it, and not as the specification spells it.
        let spelled = utf8_percent_encode(&decoded(&request.path)?, IN_PATH).to_string();
        Ok([&spelled, &request.path].into_iter().any(|path| {
            let headers = names.iter().copied().zip(values.iter().map(Vec::as_slice));
            is_same(
                &signer.request([request.method.as_str(), path, &query], headers, payload),
                self.signature,
            )
        }))
    }
}

/// Returns the archive as the request's sender sees it. Headers that stand in the query join the others.
pub(super) fn check(
    gateway: &Gateway,
    request: &mut Request,
    parameters: &Parameters,
) -> Result<(Signed, Archive)> {
    let header = |name| header(&request.headers, name);
    let claim =
        claim(header("authorization"), header("x-amz-date").or(header("date")), parameters)?;
    claim.check_time(jiff::Timestamp::now())?;
    let payload = header("x-amz-content-sha256").or(claim.life_seconds.map(|_| UNSIGNED));
    let payload = payload.ok_or_else(|| {
        Code::InvalidRequest.because("the header x-amz-content-sha256 is missing")
    })?;
    let Key { token, role, account } = gateway.keys.find(claim.access_key, &gateway.archive)?;
    let signer = Signer::new(
        token.reveal(),
        claim.time.strftime(TIME_FORMAT).to_string(),
        claim.scope.into(),
    );
    if !claim.matches(&signer, request, parameters, payload)? {
        return Err(
            Code::SignatureDoesNotMatch.because("the signature is wrong; check the secret key")
        );
    }
    let signed = Signed {
        role,
        account,
        signer,
        signature: claim.signature.into(),
        payload: payload.into(),
    };
    for (name, value) in parameters.iter().filter(|it| is_amz(it.0)) {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            drop(request.headers.try_insert(name, value));
        }
    }
    Ok((signed, gateway.archive.for_token(token)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const HEADER: &str = "AWS4-HMAC-SHA256 Credential=KEY/20130524/any/s3/aws4_request,SignedHeaders=host, Signature=f0";

    #[test]
    fn a_signature_is_good_for_a_quarter_of_an_hour_and_an_address_for_its_stated_life() {
        let presigned = |life: &str| {
            parameters(&format!(
                "X-Amz-Algorithm={ALGORITHM}&X-Amz-Credential=KEY%2F20130524%2Fany%2Fs3%2Faws4_request\
                 &X-Amz-Date=20130524T120000Z&X-Amz-Expires={life}&X-Amz-SignedHeaders=host&X-Amz-Signature=f0"
            ))
        };
        let after = |header, parameters: Result<Parameters>, seconds| {
            let parameters = parameters?;
            let claim = claim(header, Some("20130524T120000Z"), &parameters)?;
            claim.check_time(claim.time + jiff::SignedDuration::from_secs(seconds))
        };
        let code = |result: Result<()>| result.err().map(|it| it.code);
        let skewed = Some(Code::RequestTimeTooSkewed);
        let in_header =
            [-901, -900, 900, 901].map(|it| code(after(Some(HEADER), parameters(""), it)));
        assert_eq!(in_header, [skewed, None, None, skewed]);
        let in_query = [-901, 3600, 3601].map(|it| code(after(None, presigned("3600"), it)));
        assert_eq!(in_query, [skewed, None, Some(Code::AccessDenied)]);
        for life in ["0", "-7", "604801"] {
            assert_eq!(code(after(None, presigned(life), 0)), Some(Code::AccessDenied));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_damaged_claim_is_refused_or_keeps_its_scope(at in 0..HEADER.len(), noise in "[ ,=/;a-zé0-9]{0,3}") {
            let header = format!("{}{noise}{}", &HEADER[..at], &HEADER[at + 1..]);
            if let Ok(claim) = claim(Some(&header), Some("20130524T120000Z"), &Parameters::new()) {
                prop_assert!(claim.scope.starts_with("20130524/") && claim.scope.ends_with("/s3/aws4_request"));
            }
        }
    }
}
