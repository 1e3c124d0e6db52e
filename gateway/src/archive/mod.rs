//! The archive's public API, as one token sees it.

mod batches;
mod reading;
mod storing;
mod turns;

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
pub(crate) use storing::Draft;
use tapestead_common::config::Token;
use tapestead_common::http::{Api, Method};
use tapestead_common::link::LinkError;
use tapestead_common::wire::*;
use tapestead_common::{Digest, Name, Scope};

use crate::error::{Code, Error, Result};

#[derive(Clone)]
pub(crate) struct Archive {
    api: Api,
    /// Of its token.
    digest: Digest,
    batches: Arc<batches::Batches>,
    turns: Arc<turns::Turns>,
}

impl Archive {
    pub(crate) fn new(api: Api) -> Self {
        Self { api, digest: Digest::of(b""), batches: Arc::default(), turns: Arc::default() }
    }

    pub(crate) fn for_token(&self, token: Token) -> Self {
        Self { digest: token.digest(), api: self.api.with_token(token), ..self.clone() }
    }

    fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, LinkError> {
        self.api.send(Method::POST, path, body)
    }

    /// Fails unless the token may look up access keys.
    pub(crate) fn check_role(&self) -> Result<(), LinkError> {
        self.access_key("none").map(drop)
    }

    /// For a key that is fit to stand in a path.
    pub(crate) fn access_key(&self, key: &str) -> Result<Option<TokenInfo>, LinkError> {
        match self.api.get(&format!("/v1/gateway/access-keys/{key}"), &[]) {
            Err(error) if error.code() == Some(ProblemCode::NotFound) => Ok(None),
            result => result.map(Some),
        }
    }

    /// Fails unless the token is good.
    pub(crate) fn check_token(&self) -> Result<()> {
        Ok(self.api.get::<ArchiveInfo>("/v1/archive", &[]).map(drop)?)
    }

    pub(crate) fn scopes(&self, after: &str) -> Result<Page<ScopeInfo>> {
        Ok(self.api.get("/v1/scopes", &[("after", after)])?)
    }

    pub(crate) fn scope(&self, name: &Scope) -> Result<ScopeInfo> {
        Ok(self.api.get(&format!("/v1/scopes/{name}"), &[])?)
    }

    pub(crate) fn add_scope(&self, name: &Scope) -> Result<ScopeInfo> {
        let request = NewScope { name: name.clone(), settings: ScopeChange::default() };
        self.post("/v1/scopes", &request)
            .map_err(Error::reading(ProblemCode::Conflict, Code::BucketAlreadyExists))
    }

    pub(crate) fn remove_scope(&self, name: &Scope) -> Result<ScopeInfo> {
        self.api
            .send(Method::DELETE, &format!("/v1/scopes/{name}"), &())
            .map_err(Error::reading(ProblemCode::Conflict, Code::BucketNotEmpty))
    }

    /// Makes sure that some rule takes the scope's cold files to tape.
    pub(crate) fn prepare_for_cold(&self, scope: &Scope) -> Result<RuleInfo> {
        self.post(&format!("/v1/scopes/{scope}/cold-rule"), &())
            .map_err(Error::reading(ProblemCode::Conflict, Code::InvalidStorageClass))
    }

    pub(crate) fn browse(&self, request: &Browse) -> Result<Browsed> {
        let Browse { scope, prefix, delimiter, after, limit } = request;
        let limit = limit.map(|it| it.to_string());
        let query = [
            ("scope", scope.as_str()),
            ("prefix", prefix),
            ("delimiter", delimiter),
            ("after", after),
        ];
        let query = query.into_iter().chain(limit.as_deref().map(|it| ("limit", it)));
        Ok(self.api.get("/v1/files", &Vec::from_iter(query))?)
    }

    /// For a batch at most.
    pub(crate) fn look_up(&self, names: Vec<Name>) -> Result<Vec<Option<FileDetail>>> {
        Ok(self.post("/v1/lookups", &Lookup { names })?)
    }

    pub(crate) fn file(&self, name: &Name) -> Result<Option<FileDetail>> {
        Ok(self.look_up(vec![name.clone()])?.pop().flatten())
    }

    /// In place of all that a version's name has.
    pub(crate) fn relabel(&self, detail: &FileDetail, metadata: Metadata) -> Result<Metadata> {
        let gone = detail.metadata.keys().map(|key| (key.clone(), None));
        let metadata =
            gone.chain(metadata.into_iter().map(|(key, value)| (key, Some(value)))).collect();
        let change = MetadataChange {
            name: detail.file.name.clone(),
            metadata,
            version: Some(detail.file.version),
        };
        (self.api.send(Method::PATCH, "/v1/metadata", &change))
            .map_err(Error::reading(ProblemCode::Conflict, Code::ServiceUnavailable))
    }

    /// Returns those that must stay.
    pub(crate) fn remove(&self, files: Vec<FileRemoval>) -> Result<Vec<(Outcome, String)>> {
        let outcomes: Page<Outcome> = self.post("/v1/file-removals", &FileRemovals { files })?;
        Ok(outcomes
            .items
            .into_iter()
            .filter_map(|mut it| it.refused.take().map(|why| (it, why)))
            .collect())
    }

    pub(crate) fn plan(&self, request: &DownloadRequest) -> Result<DownloadPlan> {
        Ok(self.post("/v1/downloads", request)?)
    }

    pub(crate) fn release(&self, release: &Release) -> Result<()> {
        Ok(self.post("/v1/releases", release)?)
    }
}
