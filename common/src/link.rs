//! The seams through which a process reaches the coordinator and agents. [`crate::http`] is the
//! real thing behind them.

use std::io::{self, Read, Write};

use crate::limits::RESUME_BYTES;
use crate::stream::Sender;
use crate::ticket::Ticket;
use crate::tree::Children;
use crate::wire::*;
use crate::{Chain, CopyId, MoveId, Note, Record};

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    /// The request was never sent.
    #[error("cannot reach {url}")]
    Connect { url: String, source: io::Error },
    /// The request may or may not have taken effect.
    #[error("the exchange with {url} broke")]
    Broken { url: String, source: io::Error },
    #[error("{url} does not answer as Tapestead does ({detail}); check the address")]
    Foreign { url: String, detail: String },
    #[error(
        "the certificate of {url} is not trusted ({detail}); check the address, and the setting `ca`"
    )]
    Untrusted { url: String, detail: String },
    #[error(transparent)]
    Refused(#[from] Problem),
}

impl LinkError {
    pub fn code(&self) -> Option<ProblemCode> {
        if let Self::Refused(problem) = self { Some(problem.code) } else { None }
    }

    /// Whether the same request may well succeed a little later.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Connect { .. } | Self::Broken { .. })
            || self.code() == Some(ProblemCode::Unavailable)
    }

    pub fn fault(&self) -> Fault {
        if self.is_passing() { Fault::Unreachable } else { Fault::Failed }
    }

    /// This error as the failure of each of `copies`.
    pub fn fails(&self, copies: impl IntoIterator<Item = CopyId>) -> Vec<Failure> {
        let (fault, reason) = (self.fault(), Chain(self).to_string());
        copies.into_iter().map(|copy| Failure { copy, fault, reason: reason.clone() }).collect()
    }
}

/// The coordinator, as a daemon sees it. Every call is safe to repeat.
pub trait Coordinator: Send + Sync {
    fn archive(&self) -> Result<ArchiveInfo, LinkError>;
    fn hello(&self, hello: &Hello) -> Result<Welcome, LinkError>;
    fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<Pulse, LinkError>;
    fn claim(&self, request: &ClaimRequest) -> Result<Option<Claim>, LinkError>;
    fn report(&self, report: &Report) -> Result<ReportReceipt, LinkError>;
    fn mount(&self, request: &MountRequest) -> Result<Option<MountOrder>, LinkError>;
    fn mount_claim(&self, request: &MountClaimRequest) -> Result<Option<MountClaim>, LinkError>;
    fn mount_report(&self, report: &MountReport) -> Result<(), LinkError>;
    fn mount_end(&self, end: &MountEnd) -> Result<(), LinkError>;
    fn tape_contents(&self, contents: &TapeContents) -> Result<(), LinkError>;
    fn request_move(&self, request: &MoveRequest) -> Result<MoveId, LinkError>;
    fn move_outcome(&self, request: &OutcomeRequest) -> Result<Option<MoveOutcome>, LinkError>;
    fn next_move(&self, request: &RobotRequest) -> Result<Option<MoveOrder>, LinkError>;
}

/// The coordinator, as an agent sees it in a run. Every call is safe to repeat.
pub trait Reconciler: Send + Sync {
    fn notes(&self, request: &NotesRequest) -> Result<Option<Vec<Note>>, LinkError>;
    fn next_part(&self, request: &ClaimRequest) -> Result<Option<PartOrder>, LinkError>;
    fn report_part(&self, report: &PartReport) -> Result<(), LinkError>;
    fn tree(&self, request: &TreeRequest) -> Result<Vec<Children>, LinkError>;
    fn sightings(&self, sightings: &Sightings) -> Result<Verdicts, LinkError>;
    fn foundlings(&self, files: &Foundlings) -> Result<Vec<Option<Record>>, LinkError>;
    fn volume_contents(&self, contents: &VolumeContents) -> Result<(), LinkError>;
}

/// The coordinator, as an agent sees it when it accounts for its copies.
pub trait Auditor: Send + Sync {
    fn audit_claim(&self, request: &ClaimRequest) -> Result<Option<AuditClaim>, LinkError>;
    /// If it is repeated, the reads are logged twice.
    fn reads(&self, reads: &Reads) -> Result<(), LinkError>;
}

/// Another archive, as one that receives from it sees it. Every call is safe to repeat.
pub trait Feed: Send + Sync {
    fn info(&self) -> Result<FeedInfo, LinkError>;
    fn subscribe(&self, subscription: &Subscription) -> Result<FeedTerms, LinkError>;
    fn take(&self, take: &Take) -> Result<Taken, LinkError>;
    fn fetch(&self, fetch: &Fetch) -> Result<DownloadPlan, LinkError>;
    fn name_tree(&self, question: &NameQuestion) -> Result<Vec<Children>, LinkError>;
    fn outlines(&self, request: &OutlineRequest) -> Result<Vec<Outline>, LinkError>;
    /// The names that it does not show as their histories say, after one.
    fn held(&self, after: &str) -> Result<Page<Example>, LinkError>;
    fn repairs(&self, repairs: &Repairs) -> Result<RepairsQueued, LinkError>;
    fn synced(&self, synced: &Synced) -> Result<(), LinkError>;
}

/// Any agent, as those who move bytes see it.
pub trait Agents: Send + Sync {
    /// A [`crate::stream`] of `files`, in their order.
    fn read(&self, source: &Access, files: Vec<Tail>) -> Result<Box<dyn Read + Send>, LinkError>;

    /// What the agent has kept of broken uploads under this ticket.
    fn partials(&self, target: &Access) -> Result<Vec<Tail>, LinkError>;

    fn open_upload(&self, target: &Access) -> Box<dyn Upload>;

    /// A ticket with the proof that it was signed for us.
    fn present(&self, ticket: &Ticket) -> Ticket {
        ticket.clone()
    }
}

/// The body of an upload.
pub trait Upload: Write {
    /// Ends the body and waits for the agent's word. Call it after a failed write too: the reply
    /// may say why the agent stopped listening.
    fn finish(self: Box<Self>) -> Result<UploadReceipt, LinkError>;
}

impl dyn Agents + '_ {
    /// Where each broken upload goes on. Does not ask when no file is large enough to resume.
    pub fn resume_points(
        &self,
        target: &Access,
        mut sizes: impl Iterator<Item = u64>,
    ) -> Result<impl Fn(CopyId) -> u64 + 'static, LinkError> {
        let partials = if sizes.any(|size| size >= RESUME_BYTES) {
            self.partials(target)?
        } else {
            Vec::new()
        };
        Ok(move |copy| partials.iter().find(|tail| tail.copy == copy).map_or(0, |tail| tail.offset))
    }

    /// Uploads the files that `send` writes.
    pub fn upload(
        &self,
        target: &Access,
        send: impl FnOnce(&mut Sender<Box<dyn Upload>>) -> io::Result<()>,
    ) -> Result<UploadReceipt, LinkError> {
        let mut sender = Sender::new(self.open_upload(target));
        let sent = sender.ticket(&self.present(&target.ticket)).and_then(|()| send(&mut sender));
        let receipt = sender.into_inner().finish()?;
        sent.map_err(|source| LinkError::Broken { url: target.url.clone(), source })?;
        Ok(receipt)
    }
}
