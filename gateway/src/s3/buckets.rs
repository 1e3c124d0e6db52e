//! Buckets, which are scopes.

use tapestead_common::Scope;

use super::signature::Signed;
use super::xml::Xml;
use super::{Call, Parameters, number, uploads};
use crate::archive::Archive;
use crate::error::{Code, Result};
use crate::exchange::Reply;

/// As in S3.
const MOST_LISTED: usize = 10_000;

pub(super) fn list(archive: &Archive, signed: &Signed, parameters: &Parameters) -> Result<Reply> {
    let most = number(parameters, "max-buckets")?
        .map_or(MOST_LISTED, |it| (it as usize).clamp(1, MOST_LISTED));
    let prefix = parameters.get("prefix");
    let (mut after, mut scopes) =
        (Some(parameters.get("continuation-token").cloned().unwrap_or_default()), Vec::new());
    while let Some(last) = after.filter(|_| scopes.len() <= most) {
        let page = archive.scopes(&last)?;
        scopes.extend(
            page.items
                .into_iter()
                .filter(|it| prefix.is_none_or(|start| it.name.as_str().starts_with(start))),
        );
        after = page.next;
    }
    let mut xml = Xml::new("ListAllMyBucketsResult");
    xml.person("Owner", signed.account.as_ref().map_or("admin", |it| it.as_str())).group(
        "Buckets",
        |xml| {
            for scope in scopes.iter().take(most) {
                xml.group("Bucket", |xml| {
                    _ = xml.text("Name", &scope.name).time("CreationDate", scope.created_at)
                });
            }
        },
    );
    let last = scopes.get(most - 1).filter(|_| scopes.len() > most);
    xml.some("ContinuationToken", last.map(|it| &it.name)).some("Prefix", prefix);
    Ok(xml.reply(200))
}

/// A scope has more freedom, and can be read here whatever its name. But many clients could not.
fn is_fit(name: &Scope) -> bool {
    let is_label = |label: &str| {
        let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        label.starts_with(is_plain)
            && label.ends_with(is_plain)
            && label.chars().all(|c| is_plain(c) || c == '-')
    };
    let name = name.as_str();
    name.len() >= 3 && name.split('.').all(is_label) && name.parse::<std::net::Ipv4Addr>().is_err()
}

/// It succeeds for one that the caller can use already, as in S3's first region.
pub(super) fn create(call: &mut Call<'_>) -> Result<Reply> {
    // Its region means nothing here.
    call.payload()?.whole()?;
    match call.check_writable() {
        Err(error) if error.code == Code::NoSuchBucket && !is_fit(&call.bucket) => {
            return Err(Code::InvalidBucketName.because("a bucket's name has 3 to 63 small letters and digits, with dots and dashes between them"));
        }
        Err(error) if error.code == Code::NoSuchBucket => {
            match call.archive.add_scope(&call.bucket) {
                Err(error) if error.code != Code::BucketAlreadyExists => return Err(error),
                _ => {}
            }
        }
        result => drop(result?),
    }
    Ok(Reply::new(200).with("location", format!("/{}", call.bucket)))
}

pub(super) fn head(call: &Call<'_>) -> Result<Reply> {
    call.scope().map(|_| Reply::new(200))
}

/// A setting that no bucket has.
pub(super) fn empty(call: &Call<'_>, setting: &'static str) -> Result<Reply> {
    call.scope().map(|_| Xml::new(setting).reply(200))
}

pub(super) fn delete(call: &Call<'_>) -> Result<Reply> {
    call.archive.remove_scope(&call.bucket)?;
    for upload in uploads::in_bucket(call)? {
        upload?.0.remove()?;
    }
    Ok(Reply::new(204))
}
