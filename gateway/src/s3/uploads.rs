//! Uploads in parts: beginning, listing and giving up. The archive hears of one only when it is whole.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::Metadata;
use tapestead_common::{AccountName, Clock, Name, SystemClock, Time};

use super::listing::Spelling;
use super::payload::parse_algorithm;
use super::xml::Xml;
use super::{Call, headers, number};
use crate::digests::Algorithm;
use crate::error::{Code, Error, Result};
use crate::exchange::Reply;
use crate::labels::Fingerprint;
use crate::state::Dossier;

#[derive(Serialize, Deserialize)]
pub(super) struct Upload {
    pub name: Name,
    pub account: AccountName,
    pub initiated_at: Time,
    pub metadata: Metadata,
    pub checksum: Option<ChecksumPlan>,
    /// Kept until the upload is swept away, for a client that did not get the answer.
    pub completed: Option<Fingerprint>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct ChecksumPlan {
    pub algorithm: Algorithm,
    /// It is of the parts' checksums, and not of the bytes.
    pub is_composite: bool,
}

impl ChecksumPlan {
    pub(super) fn kind(self) -> &'static str {
        if self.is_composite { "COMPOSITE" } else { "FULL_OBJECT" }
    }
}

pub(super) fn unknown() -> Error {
    Code::NoSuchUpload
        .because("there is no such upload; it may have been completed, given up or abandoned")
}

/// The one that a request names, whether it is completed or not.
pub(super) fn find(call: &Call<'_>) -> Result<(Dossier, Upload)> {
    let id = call.parameter("uploadId").and_then(|it| it.parse().ok()).ok_or_else(unknown)?;
    let (dossier, name) = (call.gateway.state.uploads.named(id), call.name()?);
    let upload = dossier.load::<Upload>()?.filter(|it| it.name == name).ok_or_else(unknown)?;
    Ok((dossier, upload))
}

pub(super) fn find_open(call: &Call<'_>) -> Result<(Dossier, Upload)> {
    Some(find(call)?).filter(|it| it.1.completed.is_none()).ok_or_else(unknown)
}

pub(super) fn in_bucket(
    call: &Call<'_>,
) -> Result<impl Iterator<Item = Result<(Dossier, Upload)>>> {
    let load = |dossier: Dossier| {
        let upload = dossier.load::<Upload>()?.filter(|it| it.name.scope() == call.bucket.as_str());
        Ok(upload.map(|upload| (dossier, upload)))
    };
    let all = call.gateway.state.uploads.all()?;
    Ok(all.filter_map(move |dossier| dossier.map_err(Error::from).and_then(load).transpose()))
}

pub(super) fn create(call: &Call<'_>) -> Result<Reply> {
    let (name, metadata) = (call.name()?, headers::metadata(call.headers)?);
    let account = call.signed.account.clone().unwrap_or(call.check_writable()?.owner);
    let algorithm = call.header("x-amz-checksum-algorithm").map(parse_algorithm).transpose()?;
    let is_composite = match call.header("x-amz-checksum-type") {
        None => algorithm != Some(Algorithm::Crc64Nvme),
        Some(kind @ ("COMPOSITE" | "FULL_OBJECT")) if algorithm.is_some() => kind == "COMPOSITE",
        Some(_) => {
            return Err(Code::InvalidRequest.because(
                "x-amz-checksum-type is COMPOSITE or FULL_OBJECT, and needs an algorithm",
            ));
        }
    };
    let checksum = algorithm.map(|algorithm| ChecksumPlan { algorithm, is_composite });
    let (metadata, initiated_at) = (call.classed(metadata)?, SystemClock.now());
    let upload = Upload { name, account, initiated_at, metadata, checksum, completed: None };
    call.gateway.state.check_room(0)?;
    let (id, mut xml) =
        (call.gateway.state.uploads.add(&upload)?.id, Xml::new("InitiateMultipartUploadResult"));
    xml.text("Bucket", &call.bucket).text("Key", &call.key).text("UploadId", id);
    let reply = xml.reply(200);
    let Some(plan) = checksum else { return Ok(reply) };
    Ok(reply
        .with("x-amz-checksum-algorithm", plan.algorithm.as_str())
        .with("x-amz-checksum-type", plan.kind()))
}

pub(super) fn abort(call: &Call<'_>) -> Result<Reply> {
    call.check_writable()?;
    let _lock = find(call)?.0.lock()?;
    find_open(call)?.0.remove()?;
    Ok(Reply::new(204))
}

impl Upload {
    pub(super) fn describe(&self, xml: &mut Xml) {
        let is_cold = self.metadata.contains_key(tapestead_common::wire::COLD.0);
        xml.person("Initiator", &self.account)
            .person("Owner", &self.account)
            .text("StorageClass", if is_cold { "GLACIER" } else { "STANDARD" })
            .some("ChecksumAlgorithm", self.checksum.map(|it| it.algorithm))
            .some("ChecksumType", self.checksum.map(ChecksumPlan::kind));
    }
}

pub(super) fn list(call: &Call<'_>) -> Result<Reply> {
    call.scope()?;
    let (spelling, text) = (Spelling::of(call)?, |name| call.parameter(name).unwrap_or_default());
    let most = number(&call.parameters, "max-uploads")?
        .map_or(BATCH_FILES, |it| BATCH_FILES.min(it as usize));
    let (prefix, delimiter) = (text("prefix"), text("delimiter"));
    let (after_key, after_id) = (text("key-marker"), text("upload-id-marker"));
    // By key and id. A folder has no id, and no upload.
    let mut first = BTreeMap::new();
    for found in in_bucket(call)? {
        let (dossier, upload) = found?;
        let key = upload.name.in_scope();
        let Some(rest) = key.strip_prefix(prefix).filter(|_| upload.completed.is_none()) else {
            continue;
        };
        let (place, entry) = match rest.split_once(delimiter).filter(|_| !delimiter.is_empty()) {
            Some((part, _)) => ((format!("{prefix}{part}{delimiter}"), String::new()), None),
            None => ((key.to_owned(), dossier.id.to_string()), Some(upload)),
        };
        if *place.0 > *after_key
            || (place.0 == after_key && !after_id.is_empty() && *place.1 > *after_id)
        {
            first.insert(place, entry);
        }
        if first.len() > most + 1 {
            first.pop_last();
        }
    }
    let is_truncated = first.len() > most && first.pop_last().is_some();
    let last = first.keys().next_back().filter(|_| is_truncated);
    let mut xml = Xml::new("ListMultipartUploadsResult");
    xml.text("Bucket", &call.bucket)
        .text("Prefix", spelling.key(prefix))
        .text("KeyMarker", spelling.key(after_key))
        .text("UploadIdMarker", after_id)
        .some("NextKeyMarker", last.map(|it| spelling.key(&it.0)))
        .some("NextUploadIdMarker", last.map(|it| &it.1))
        .text("MaxUploads", most)
        .text("IsTruncated", is_truncated);
    let mut folders = Vec::new();
    for ((key, id), upload) in first {
        match upload {
            Some(upload) => {
                _ = xml.group("Upload", |xml| {
                    upload.describe(
                        xml.text("Key", spelling.key(&key))
                            .text("UploadId", id)
                            .time("Initiated", upload.initiated_at),
                    )
                })
            }
            None => folders.push(key),
        }
    }
    spelling.conclude(call, &folders, &mut xml);
    Ok(xml.reply(200))
}
