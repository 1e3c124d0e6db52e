//! Deleting objects, which puts them in the trash.

use std::collections::BTreeMap;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{FileDetail, FileRemoval};
use tapestead_common::{Name, Time};

use super::xml::{self, Xml};
use super::{Call, check_version, parse_name};
use crate::download::names_etag;
use crate::error::{Code, Error, Result};
use crate::exchange::{Reply, parse_http_date};
use crate::labels::Fingerprint;

/// What an object must be in order to go. One that is gone already meets any.
#[derive(Clone, Default, PartialEq)]
struct Condition {
    etag: Option<String>,
    size: Option<u64>,
    second: Option<i64>,
}

impl Condition {
    fn new([etag, size, time]: [Option<&str>; 3]) -> Result<Self> {
        let wrong = || Code::InvalidArgument.because("a condition has no proper size or time");
        let second = |text: &str| {
            parse_http_date(text).or_else(|| Some(text.parse::<Time>().ok()?.to_unix().0))
        };
        Ok(Self {
            etag: etag.map(str::to_owned),
            size: size.map(|it| it.parse().map_err(|_| wrong())).transpose()?,
            second: time.map(|it| second(it).ok_or_else(wrong)).transpose()?,
        })
    }

    fn holds(&self, detail: &FileDetail) -> bool {
        self.etag.as_ref().is_none_or(|it| names_etag(it, &Fingerprint::of(detail).etag))
            && self.size.is_none_or(|it| it == detail.file.stat.size)
            && self.second.is_none_or(|it| it == detail.stored_at.to_unix().0)
    }
}

/// Returns why each of those stays that does.
fn remove(call: &Call<'_>, mut wishes: BTreeMap<Name, Condition>) -> Result<BTreeMap<Name, Error>> {
    call.check_writable()?;
    let changed = || Code::PreconditionFailed.because("the object is not as the request expects");
    let plain = wishes.extract_if(.., |_, it| *it == Condition::default());
    let mut files = Vec::from_iter(plain.map(|(name, _)| FileRemoval { name, version: None }));
    let (mut refusals, mut expected) = (BTreeMap::new(), BTreeMap::new());
    if !wishes.is_empty() {
        let details = call.archive.look_up(wishes.keys().cloned().collect())?;
        for ((name, condition), detail) in wishes.into_iter().zip(details) {
            match detail {
                Some(detail) if condition.holds(&detail) => {
                    expected.insert(name.clone(), detail.file.version);
                    files.push(FileRemoval { name, version: Some(detail.file.version) });
                }
                Some(_) => drop(refusals.insert(name, changed())),
                None => {}
            }
        }
    }
    for (outcome, reason) in call.archive.remove(files)? {
        let has_changed =
            expected.get(&outcome.name).is_some_and(|&it| Some(it) != outcome.version);
        refusals.insert(
            outcome.name,
            if has_changed { changed() } else { Code::AccessDenied.because(reason) },
        );
    }
    Ok(refusals)
}

pub(super) fn one(call: &Call<'_>) -> Result<Reply> {
    let headers = ["if-match", "x-amz-if-match-size", "x-amz-if-match-last-modified-time"];
    let wish = (call.name()?, Condition::new(headers.map(|name| call.header(name)))?);
    remove(call, [wish].into())?.into_values().next().map_or(Ok(Reply::new(204)), Err)
}

pub(super) fn many(call: &mut Call<'_>) -> Result<Reply> {
    let body = call.payload()?.whole()?;
    let (is_quiet, objects) = xml::read(&body, "Delete", |delete| {
        let object = |object| {
            let key =
                xml::text(object, "Key").ok_or_else(|| xml::malformed("an object has no key"))?;
            let version = xml::text(object, "VersionId");
            let condition = Condition::new(
                ["ETag", "Size", "LastModifiedTime"].map(|it| xml::text(object, it)),
            )?;
            let name = check_version(version).and_then(|()| parse_name(&call.bucket, key));
            Ok((key.to_owned(), version.map(str::to_owned), name, condition))
        };
        let objects = xml::children(delete, "Object").map(object).collect::<Result<Vec<_>>>()?;
        Ok((xml::parsed(delete, "Quiet")?.unwrap_or(false), objects))
    })?;
    if !(1..=BATCH_FILES).contains(&objects.len()) {
        return Err(xml::malformed(format_args!("it must name 1 to {BATCH_FILES} objects")));
    }
    let wishes = objects
        .iter()
        .filter_map(|(.., name, condition)| Some((name.clone().ok()?, condition.clone())));
    let (refusals, mut xml) = (remove(call, wishes.collect())?, Xml::new("DeleteResult"));
    for (key, version, name, _) in objects {
        let named = |xml: &mut Xml| _ = xml.text("Key", &key).some("VersionId", version.as_ref());
        match name.as_ref().map_or_else(Some, |name| refusals.get(name)) {
            Some(error) => xml.group("Error", |xml| {
                named(xml.text("Code", format_args!("{:?}", error.code)).text("Message", error))
            }),
            None if is_quiet => continue,
            None => xml.group("Deleted", named),
        };
    }
    Ok(xml.reply(200))
}
