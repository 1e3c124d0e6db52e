//! The seams of [`crate::link`], over HTTP.

use std::io::{self, Read, Write};
use std::ops::Range;

use reqwest::{Method, RequestBuilder};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::client::{CALL_TIMEOUT, json, send};
use super::pipe::{BodyReader, BodyWriter};
use super::{Api, agent_routes};
use crate::limits::SILENCE;
use crate::link::{Agents, Auditor, Coordinator, Feed, LinkError, Reconciler, Upload};
use crate::ticket::Ticket;
use crate::tls::Trust;
use crate::tree::Children;
use crate::wire::*;
use crate::{CopyId, Note, Record};

impl Coordinator for Api {
    fn archive(&self) -> Result<ArchiveInfo, LinkError> {
        self.get("/v1/archive", &[])
    }

    fn hello(&self, hello: &Hello) -> Result<Welcome, LinkError> {
        self.send(Method::POST, "/v1/daemon/hello", hello)
    }

    fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<Pulse, LinkError> {
        // A coordinator that hangs is left while there is time to tell another.
        self.call(Method::POST, "/v1/daemon/heartbeat", |it| {
            it.json(heartbeat).timeout(SILENCE / 2)
        })
    }

    fn claim(&self, request: &ClaimRequest) -> Result<Option<Claim>, LinkError> {
        self.send(Method::POST, "/v1/daemon/claim", request)
    }

    fn report(&self, report: &Report) -> Result<ReportReceipt, LinkError> {
        self.send(Method::POST, "/v1/daemon/report", report)
    }

    fn mount(&self, request: &MountRequest) -> Result<Option<MountOrder>, LinkError> {
        self.send(Method::POST, "/v1/daemon/mount", request)
    }

    fn mount_claim(&self, request: &MountClaimRequest) -> Result<Option<MountClaim>, LinkError> {
        self.send(Method::POST, "/v1/daemon/mount/claim", request)
    }

    fn mount_report(&self, report: &MountReport) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/mount/report", report)
    }

    fn mount_end(&self, end: &MountEnd) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/mount/end", end)
    }

    fn tape_contents(&self, contents: &TapeContents) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/mount/contents", contents)
    }

    fn request_move(&self, request: &MoveRequest) -> Result<crate::MoveId, LinkError> {
        self.send(Method::POST, "/v1/daemon/move", request)
    }

    fn move_outcome(&self, request: &OutcomeRequest) -> Result<Option<MoveOutcome>, LinkError> {
        self.send(Method::POST, "/v1/daemon/move/outcome", request)
    }

    fn next_move(&self, request: &RobotRequest) -> Result<Option<MoveOrder>, LinkError> {
        self.send(Method::POST, "/v1/daemon/robot", request)
    }
}

impl Reconciler for Api {
    fn notes(&self, request: &NotesRequest) -> Result<Option<Vec<Note>>, LinkError> {
        self.send(Method::POST, "/v1/daemon/notes", request)
    }

    fn next_part(&self, request: &ClaimRequest) -> Result<Option<PartOrder>, LinkError> {
        self.send(Method::POST, "/v1/daemon/run", request)
    }

    fn report_part(&self, request: &PartReport) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/run/report", request)
    }

    fn tree(&self, request: &TreeRequest) -> Result<Vec<Children>, LinkError> {
        self.send(Method::POST, "/v1/daemon/run/tree", request)
    }

    fn sightings(&self, request: &Sightings) -> Result<Verdicts, LinkError> {
        self.send(Method::POST, "/v1/daemon/run/sightings", request)
    }

    fn foundlings(&self, request: &Foundlings) -> Result<Vec<Option<Record>>, LinkError> {
        self.send(Method::POST, "/v1/daemon/run/foundlings", request)
    }

    fn volume_contents(&self, request: &VolumeContents) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/run/contents", request)
    }
}

impl Auditor for Api {
    fn audit_claim(&self, request: &ClaimRequest) -> Result<Option<AuditClaim>, LinkError> {
        self.send(Method::POST, "/v1/daemon/audit", request)
    }

    fn reads(&self, reads: &Reads) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/daemon/reads", reads)
    }
}

impl Feed for Api {
    fn info(&self) -> Result<FeedInfo, LinkError> {
        self.get("/v1/feed", &[])
    }

    fn subscribe(&self, request: &Subscription) -> Result<FeedTerms, LinkError> {
        self.send(Method::POST, "/v1/feed/subscription", request)
    }

    fn take(&self, request: &Take) -> Result<Taken, LinkError> {
        self.send(Method::POST, "/v1/feed/take", request)
    }

    fn fetch(&self, request: &Fetch) -> Result<DownloadPlan, LinkError> {
        self.send(Method::POST, "/v1/feed/fetch", request)
    }

    fn name_tree(&self, request: &NameQuestion) -> Result<Vec<Children>, LinkError> {
        self.send(Method::POST, "/v1/feed/tree", request)
    }

    fn outlines(&self, request: &OutlineRequest) -> Result<Vec<Outline>, LinkError> {
        self.send(Method::POST, "/v1/feed/outlines", request)
    }

    fn repairs(&self, request: &Repairs) -> Result<RepairsQueued, LinkError> {
        self.send(Method::POST, "/v1/feed/repairs", request)
    }

    fn synced(&self, request: &Synced) -> Result<(), LinkError> {
        self.send(Method::POST, "/v1/feed/synced", request)
    }

    fn held(&self, after: &str) -> Result<Page<Example>, LinkError> {
        self.get("/v1/feed/held", &[("after", after)])
    }
}

impl Api {
    /// Part of one copy, as it is stored. The range is not empty.
    pub fn read_range(
        &self,
        source: &Access,
        copy: CopyId,
        range: Range<u64>,
    ) -> Result<BodyReader, LinkError> {
        let request = self
            .ask(source, Method::GET, &format!("{}/{copy}", agent_routes::COPIES))?
            .bearer_auth(self.present(&source.ticket).0)
            .header("range", format!("bytes={}-{}", range.start, range.end - 1));
        self.body(source, request)
    }

    fn ask(
        &self,
        agent: &Access,
        method: Method,
        route: &str,
    ) -> Result<RequestBuilder, LinkError> {
        let trust = agent.ca.clone().map_or_else(|| self.trust.clone(), Trust::new);
        Ok(self.http.pool(&agent.url, &trust)?.request(method, format!("{}{route}", agent.url)))
    }

    fn body(&self, source: &Access, request: RequestBuilder) -> Result<BodyReader, LinkError> {
        let (reply, runtime) = (send(&source.url, request), self.http.runtime());
        // Only the wait for the headers is timed here; the body has its own watchdog.
        let response = runtime.block_on(async { tokio::time::timeout(CALL_TIMEOUT, reply).await });
        let late =
            |error| LinkError::Broken { url: source.url.clone(), source: io::Error::from(error) };
        Ok(BodyReader::new(runtime.clone(), response.map_err(late)??.bytes_stream()))
    }
}

impl Agents for Api {
    fn read(&self, source: &Access, files: Vec<Tail>) -> Result<Box<dyn Read + Send>, LinkError> {
        let body = ReadRequest { ticket: self.present(&source.ticket), files };
        let request = self.ask(source, Method::POST, agent_routes::READS)?.json(&body);
        Ok(Box::new(self.body(source, request)?))
    }

    fn partials(&self, target: &Access) -> Result<Vec<Tail>, LinkError> {
        let body = PartialsRequest { ticket: self.present(&target.ticket) };
        self.http.call(
            &target.url,
            self.ask(target, Method::POST, agent_routes::PARTIALS)?
                .json(&body)
                .timeout(CALL_TIMEOUT),
        )
    }

    fn open_upload(&self, target: &Access) -> Box<dyn Upload> {
        let (runtime, url) = (self.http.runtime().clone(), target.url.clone());
        let (writer, body) = BodyWriter::new(runtime.clone());
        let request = self
            .ask(target, Method::POST, agent_routes::UPLOADS)
            .map(|it| it.body(reqwest::Body::wrap_stream(body)));
        let reply = runtime.spawn(async move { json(&url, send(&url, request?).await?).await });
        Box::new(HttpUpload { runtime, url: target.url.clone(), writer, reply, stalled: false })
    }

    fn present(&self, ticket: &Ticket) -> Ticket {
        ticket.presented(self.token.digest())
    }
}

struct HttpUpload {
    runtime: Handle,
    url: String,
    writer: BodyWriter,
    reply: JoinHandle<Result<UploadReceipt, LinkError>>,
    stalled: bool,
}

impl HttpUpload {
    fn watch<T>(&mut self, result: io::Result<T>) -> io::Result<T> {
        self.stalled |= result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut);
        result
    }
}

impl Write for HttpUpload {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let result = self.writer.write(bytes);
        self.watch(result)
    }

    fn flush(&mut self) -> io::Result<()> {
        let result = self.writer.flush();
        self.watch(result)
    }
}

impl Upload for HttpUpload {
    fn finish(mut self: Box<Self>) -> Result<UploadReceipt, LinkError> {
        // If the last chunk cannot be sent, the reply or its absence says why.
        if !self.stalled {
            drop(self.flush());
        }
        if self.stalled {
            self.reply.abort();
        }
        let Self { runtime, url, writer, reply, .. } = *self;
        drop(writer);
        // No time limit: the agent may be syncing terabytes. Keepalives find a dead one.
        let stalled = |_| LinkError::Broken { url, source: io::ErrorKind::TimedOut.into() };
        runtime.block_on(reply).map_err(stalled)?
    }
}
