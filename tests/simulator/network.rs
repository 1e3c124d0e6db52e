//! The links between processes. A request can be lost, come late or come twice, and its reply can be lost.

use std::collections::BTreeMap;
use std::io::{self, Cursor, ErrorKind, Read, Write};
use std::sync::{Arc, Weak};

use tapestead_common::link::{Agents, Auditor, Coordinator, LinkError, Reconciler, Upload};
use tapestead_common::tree::Children;
use tapestead_common::wire::*;
use tapestead_common::worker::lock;
use tapestead_common::{Clock, MoveId, Note, Record, Time};

use crate::faults::Fault;
use crate::world::{SITES, TAPE, World};

type Result<T> = std::result::Result<T, LinkError>;
type Catalogue = tapestead_coordinator::simulation::Coordinator;

/// A request that is still on its way. Nobody waits for its reply.
pub(crate) struct Late(pub String, pub Box<dyn FnOnce(&World) + Send>);

/// A drive reads ahead on threads of its own. They only pick up, by its ticket, what was read for
/// them as the claim came, so their order does not matter.
pub(crate) type Prefetched = BTreeMap<String, Result<Vec<u8>>>;

fn broke() -> LinkError {
    LinkError::Broken { url: "the other end".into(), source: ErrorKind::ConnectionReset.into() }
}

impl World {
    fn exchange<T>(
        &self,
        what: &str,
        deliver: impl Fn(&World) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let fault = self.fault_in_message(what);
        let reply = match fault {
            Some(Fault::LostRequest | Fault::LateRequest) => Err(broke()),
            Some(Fault::LostReply) => deliver(self).and(Err(broke())),
            _ => deliver(self),
        };
        if matches!(fault, Some(Fault::LateRequest | Fault::RepeatedRequest)) {
            self.state().late.push(Late(what.into(), Box::new(move |world| drop(deliver(world)))));
        }
        reply
    }

    fn at_agent<T>(
        &self,
        url: &str,
        serve: impl FnOnce(&tapestead_agent::simulation::Agent) -> std::result::Result<T, Problem>,
    ) -> Result<T> {
        let number = SITES.iter().position(|&site| site == url).unwrap();
        let agent = self.state().agents[number].clone().ok_or_else(broke)?;
        Ok(self.enter(number, || serve(&agent)).ok_or_else(broke)??)
    }

    fn maybe_cut(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        if self.cuts_stream() {
            bytes.truncate(self.dice.below(bytes.len() + 1));
        }
        bytes
    }

    pub(crate) fn read(&self, source: &Access, files: Vec<Tail>) -> Result<Vec<u8>> {
        let (Access { url, ticket, .. }, what) =
            (source.clone(), format!("read at {}", source.url));
        let read = move |world: &World| world.at_agent(&url, |agent| agent.read(&ticket, &files));
        self.exchange(&what, read).map(|bytes| self.maybe_cut(bytes))
    }

    pub(crate) fn upload(&self, url: &str, body: Vec<u8>) -> Result<UploadReceipt> {
        let (what, url, body) = (format!("upload to {url}"), url.to_owned(), self.maybe_cut(body));
        self.exchange(&what, move |world| world.at_agent(&url, |agent| agent.receive(&body)))
    }
}

/// All that one daemon reaches: the coordinator, the agents and its clock.
#[derive(Clone)]
pub(crate) struct Link(pub Weak<World>, pub usize);

impl Link {
    fn world(&self) -> Arc<World> {
        self.0.upgrade().unwrap()
    }

    /// The daemon waits, and others go on.
    fn wait(&self) {
        let world = self.world();
        world.meanwhile();
        world.survive(self.1);
    }

    fn call<R: Clone + Send + 'static, T: 'static>(
        &self,
        what: &str,
        serve: fn(&Catalogue, &R) -> std::result::Result<T, Problem>,
        request: &R,
    ) -> Result<T> {
        let (world, request) = (self.world(), request.clone());
        world.survive(self.1);
        world.exchange(&format!("{what} from {}", SITES[self.1]), move |world| {
            let reply = world.ask(|coordinator| serve(coordinator, &request));
            world.observe();
            Ok(reply?)
        })
    }

    /// For a call that its daemon repeats until it is answered. Repeating it here saves the real
    /// pauses between the attempts.
    fn insist<T>(&self, call: impl Fn() -> Result<T>) -> Result<T> {
        loop {
            self.wait();
            match call() {
                Err(error) if error.is_passing() => {}
                result => return result,
            }
        }
    }

    /// For a reply that may bring work.
    fn given<T>(&self, work: Option<T>, describe: impl Fn(&T) -> String) -> Option<T> {
        work.inspect(|work| {
            self.world().note(format_args!("  {} is given {}", SITES[self.1], describe(work)));
            self.wait();
        })
    }
}

fn copies<'a>(records: impl Iterator<Item = &'a Record>) -> Vec<i64> {
    records.map(|it| it.entry.copy.0).collect()
}

fn pulled(pulls: &[Pull]) -> Vec<i64> {
    copies(pulls.iter().flat_map(|it| &it.files).map(|it| &it.record))
}

macro_rules! never_called {
    ($($name:ident($($argument:ty)?) -> $reply:ty;)+) => {$(
        fn $name(&self $(, _: $argument)?) -> Result<$reply> {
            unreachable!("no history has a daemon call {}", stringify!($name))
        }
    )+};
}

impl Coordinator for Link {
    fn hello(&self, hello: &Hello) -> Result<Welcome> {
        self.insist(|| self.call("hello", Catalogue::hello, hello))
    }

    fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<Pulse> {
        self.call("heartbeat", Catalogue::heartbeat, heartbeat)
    }

    fn claim(&self, request: &ClaimRequest) -> Result<Option<Claim>> {
        let describe = |Claim { lease, pulls, verifies, updates, deletes, .. }: &Claim| {
            let (pulls, updates) = (pulled(pulls), copies(updates.iter()));
            format!(
                "lease {lease}: pull {pulls:?} verify {verifies:?} update {updates:?} delete {deletes:?}"
            )
        };
        Ok(self.given(self.call("claim", Catalogue::claim, request)?, describe))
    }

    fn report(&self, report: &Report) -> Result<ReportReceipt> {
        let Report { lease, stored, intact, damaged, deleted, failed, .. } = report;
        let stored = Vec::from_iter(stored.iter().map(|it| it.copy));
        let what = format!("report of {lease:?}, stored {stored:?}");
        self.world().note(format_args!(
            "  {what} intact {intact:?} damaged {damaged:?} deleted {deleted:?} failed {failed:?}"
        ));
        let call = || self.call(&what, Catalogue::report, report);
        if lease.is_some() {
            return self.insist(call);
        }
        self.wait();
        call()
    }

    fn mount(&self, request: &MountRequest) -> Result<Option<MountOrder>> {
        let describe =
            |it: &MountOrder| format!("mount {}: {} {}", it.mount, it.purpose, it.barcode);
        Ok(self.given(self.call("mount request", Catalogue::mount, request)?, describe))
    }

    fn mount_claim(&self, request: &MountClaimRequest) -> Result<Option<MountClaim>> {
        let describe = |MountClaim { lease, pulls, recalls, verifies, .. }: &MountClaim| {
            let recalls = copies(recalls.iter().flat_map(|it| &it.files).map(|it| &it.record));
            let (pulls, verifies) = (pulled(pulls), copies(verifies.iter().map(|it| &it.record)));
            format!("lease {lease}: write {pulls:?} recall {recalls:?} verify {verifies:?}")
        };
        let claim = self.insist(|| self.call("mount claim", Catalogue::mount_claim, request))?;
        let (claim, world) = (self.given(claim, describe), self.world());
        for Pull { source, files, .. } in claim.iter().flat_map(|claim| &claim.pulls) {
            let tails = files.iter().map(|it| Tail { copy: it.source_copy, offset: 0 });
            let body = world.read(source, tails.collect());
            lock(&world.prefetched).insert(source.ticket.0.clone(), body);
        }
        Ok(claim)
    }

    fn mount_report(&self, report: &MountReport) -> Result<()> {
        self.world().note(format_args!("  {report:?}"));
        let what = format!("report on mount {}", report.mount);
        self.insist(|| self.call(&what, Catalogue::mount_report, report))
    }

    fn mount_end(&self, end: &MountEnd) -> Result<()> {
        let what = format!("end of mount {}", end.mount);
        self.world().note(format_args!("  {what}: {} {:?}", end.ending, end.reason));
        self.world().count("mounts");
        self.insist(|| self.call(&what, Catalogue::mount_end, end))
    }

    never_called! {
        archive() -> ArchiveInfo;
        tape_contents(&TapeContents) -> ();
        request_move(&MoveRequest) -> MoveId;
        move_outcome(&OutcomeRequest) -> Option<MoveOutcome>;
        next_move(&RobotRequest) -> Option<MoveOrder>;
    }
}

impl Auditor for Link {
    /// With this rate, an audit has one reader and never pauses.
    fn audit_claim(&self, request: &ClaimRequest) -> Result<Option<AuditClaim>> {
        let claim = self.call("audit claim", Catalogue::audit_claim, request)?;
        let claim = self.given(claim, |it| format!("lease {}: audit {:?}", it.lease, it.copies));
        Ok(claim.map(|it| AuditClaim { bytes_per_second: Some(u64::MAX), ..it }))
    }

    never_called! {
        reads(&Reads) -> ();
    }
}

impl Reconciler for Link {
    fn notes(&self, request: &NotesRequest) -> Result<Option<Vec<Note>>> {
        let notes = self.call("request for notes", Catalogue::notes, request)?;
        Ok(self.given(notes, |notes| format!("{} notes", notes.len())))
    }

    never_called! {
        next_part(&ClaimRequest) -> Option<PartOrder>;
        report_part(&PartReport) -> ();
        tree(&TreeRequest) -> Vec<Children>;
        sightings(&Sightings) -> Verdicts;
        foundlings(&Foundlings) -> Vec<Option<Record>>;
        volume_contents(&VolumeContents) -> ();
    }
}

impl Agents for Link {
    fn read(&self, source: &Access, files: Vec<Tail>) -> Result<Box<dyn Read + Send>> {
        let body = if self.1 == TAPE {
            // A reader whose mount has failed may outlive the history.
            let take = |world: Arc<World>| lock(&world.prefetched).remove(&source.ticket.0);
            self.0.upgrade().and_then(take).ok_or_else(broke)?
        } else {
            let body = self.world().read(source, files);
            self.wait();
            body
        };
        Ok(Box::new(Cursor::new(body?)))
    }

    fn open_upload(&self, target: &Access) -> Box<dyn Upload> {
        Box::new(Body(self.clone(), target.url.clone(), Vec::new()))
    }

    never_called! {
        partials(&Access) -> Vec<Tail>;
    }
}

struct Body(Link, String, Vec<u8>);

impl Write for Body {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.2.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Upload for Body {
    fn finish(self: Box<Self>) -> Result<UploadReceipt> {
        let Self(link, url, body) = *self;
        link.wait();
        link.world().upload(&url, body)
    }
}

impl Clock for Link {
    fn now(&self) -> Time {
        let world = self.world();
        let skew = world.state().processes[self.1].skew_millis;
        Time::from_millis(world.now().millis() + skew)
    }
}
