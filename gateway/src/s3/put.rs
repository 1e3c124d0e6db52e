//! Storing an object that comes in one piece.

use tapestead_common::VersionId;
use tapestead_common::wire::Metadata;

use super::{Call, headers};
use crate::archive::Draft;
use crate::download::names_etag;
use crate::error::{Code, Result};
use crate::exchange::Reply;
use crate::labels::Fingerprint;

impl Call<'_> {
    /// Checks `If-Match` and `If-None-Match`. The archive sees to it that they still hold when the
    /// object is stored.
    pub(super) fn replaces(&self) -> Result<Option<Option<VersionId>>> {
        let (wanted, unwanted) = (self.header("if-match"), self.header("if-none-match"));
        let current = match (wanted, unwanted) {
            (None, None) => return Ok(None),
            (Some(_), _) => Some(self.file()?),
            (None, Some(_)) => self.archive.file(&self.name()?)?,
        };
        let names =
            |list| current.as_ref().is_some_and(|it| names_etag(list, &Fingerprint::of(it).etag));
        if !wanted.is_none_or(names) || unwanted.is_some_and(names) {
            return Err(
                Code::PreconditionFailed.because("the object is not as the request expects")
            );
        }
        Ok(Some(current.map(|it| it.file.version)))
    }

    /// Adds the storage class that is asked for.
    pub(super) fn classed(&self, metadata: Metadata) -> Result<Metadata> {
        let is_cold = headers::is_cold(self.headers)?;
        if is_cold {
            self.archive.prepare_for_cold(&self.bucket)?;
        }
        Ok(headers::with_class(metadata, is_cold))
    }
}

pub(super) fn object(call: &mut Call<'_>) -> Result<Reply> {
    let (name, metadata) = (call.name()?, headers::metadata(call.headers)?);
    call.check_writable()?;
    let (replaces, metadata) = (call.replaces()?, call.classed(metadata)?);
    if call.body.length.is_some() && !call.headers.contains_key("content-length") {
        return Err(Code::MissingContentLength.because("the header Content-Length is missing"));
    }
    let (archive, state) = (call.archive.clone(), &call.gateway.state);
    let mut payload = call.payload()?;
    let algorithms = [&payload.algorithms()[..], &Fingerprint::ALGORITHMS].concat();
    let draft = |size| Draft { name, size, replaces, metadata, algorithms, like: None };
    let seal = |payload: &mut super::payload::Payload<'_>, sums: &_| {
        Ok(Fingerprint::new(sums, payload.verify(sums)?.pop()))
    };
    let fingerprint = match payload.size {
        Some(size) => archive.store(draft(size), payload, seal)?,
        None => {
            let (file, size) = state.spool(&mut payload)?;
            archive.store(draft(size), file, |_, sums| seal(&mut payload, sums))?
        }
    };
    let mut reply = Reply::new(200).with("etag", fingerprint.quoted_etag());
    fingerprint.checksum.inspect(|it| it.show(&mut reply));
    Ok(reply)
}
