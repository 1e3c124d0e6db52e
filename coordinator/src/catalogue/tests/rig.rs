//! A catalogue with a clock of its own, and stand-ins for two agents and a drive daemon.

use std::sync::Arc;
use std::time::Duration;

use tapestead_common::limits::PROTOCOL;
use tapestead_common::tape::Position;
use tapestead_common::wire::*;
use tapestead_common::*;

use crate::catalogue::{Catalogue, CatalogueError, Retention, Surroundings};
use crate::sql::Location;

pub(super) const GIB: u64 = 1 << 30;
pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);
pub(super) const LABEL_END: Position = Position { file: 1, block: 3 };

pub(super) struct Rig {
    pub catalogue: Catalogue,
    pub clock: Arc<ManualClock>,
    pub location: Location,
    _folder: tempfile::TempDir,
}

pub(super) struct Daemon {
    pub session: SessionId,
    pub presence: Presence,
}

pub(super) fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

pub(super) fn refusal<T: std::fmt::Debug>(result: Result<T, CatalogueError>) -> String {
    match result.unwrap_err() {
        CatalogueError::Refused(problem) => problem.message,
        other => panic!("{}", Chain(&other)),
    }
}

/// A file whose digest, in these tests, follows from its size.
pub(super) fn file(name: &str, size: u64) -> NewFile {
    let mtime = Time::from_unix(1_000_000_000, 123_456_789).unwrap();
    let stat = Stat { kind: Kind::File, size, mtime, mode: 0o640, hard_link: None };
    NewFile::new(parse(name), stat, None)
}

pub(super) fn digest(size: u64) -> Digest {
    Digest::of(&size.to_be_bytes())
}

pub(super) fn into_set(files: Vec<NewFile>) -> UploadRequest {
    UploadRequest {
        dataset: Some(parse("lab:set")),
        site: Some(parse("disk1")),
        files,
        ..Default::default()
    }
}

pub(super) fn numbered(range: std::ops::Range<u64>) -> UploadRequest {
    into_set(range.map(|number| file(&format!("lab:set/{number:05}"), 10)).collect())
}

pub(super) fn rule(copies: u32, sites: &str) -> NewRule {
    NewRule::on(parse("lab:set"), copies, sites)
}

/// The items of every page.
pub(super) fn all<T>(page: impl Fn(Option<String>) -> Result<Page<T>, CatalogueError>) -> Vec<T> {
    let (mut items, mut after) = (Vec::new(), Some(None));
    while let Some(mut found) = after.map(|after| page(after).unwrap()) {
        items.append(&mut found.items);
        after = found.next.map(Some);
    }
    items
}

pub(super) fn slots(barcodes: &[&str]) -> Loader {
    let slot = |(barcode, address): (&&str, u16)| ElementInfo {
        kind: ElementKind::Slot,
        address,
        full: true,
        barcode: Some(parse(barcode)),
    };
    Loader::Changer { elements: barcodes.iter().zip(1..).map(slot).collect() }
}

pub(super) fn open(
    location: &Location,
    clock: Arc<ManualClock>,
) -> Result<Catalogue, CatalogueError> {
    let (entropy, on_change) = (Arc::new(SystemEntropy), Box::new(|| ()));
    Catalogue::open(
        location,
        Surroundings {
            archive: None,
            reconcile_every: None,
            sweep_every: Some(DAY),
            retention: Retention { age: 365 * DAY, batches: 2000 },
            peer_schedule: parse("none"),
            clock,
            entropy,
            criteria: tapestead_planner::Criteria { files: 10_000, bytes: 500 * GIB },
            on_change,
        },
    )
}

pub(super) fn new_database(folder: &std::path::Path) -> Location {
    match std::env::var("TAPESTEAD_TEST_POSTGRES") {
        Ok(server) => {
            let name = format!("test_{}", Uid::random(&SystemEntropy).unwrap());
            let mut client =
                postgres::Client::connect(&format!("{server}/postgres"), postgres::NoTls).unwrap();
            client.batch_execute(&format!("CREATE DATABASE {name}")).unwrap();
            Location::Postgres(format!("{server}/{name}"))
        }
        Err(_) => Location::Sqlite(folder.join("catalogue.sqlite")),
    }
}

impl Rig {
    pub(super) fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let location = new_database(folder.path());
        let clock = Arc::new(ManualClock::new(parse("2027-01-01T00:00:00Z")));
        Self {
            catalogue: open(&location, clock.clone()).unwrap(),
            clock,
            location,
            _folder: folder,
        }
    }

    pub(super) fn with_disks() -> (Self, Daemon, Daemon) {
        let rig = Self::new();
        let (one, two) = (rig.agent(1), rig.agent(2));
        (rig, one, two)
    }

    pub(super) fn hello(&self, name: &str, presence: Presence) -> Daemon {
        let url = Some(format!("http://{name}.invalid"));
        let hello = Hello { protocol: PROTOCOL, name: parse(name), url, presence };
        Daemon { session: self.catalogue.hello(&hello).unwrap().session, presence: hello.presence }
    }

    pub(super) fn agent(&self, number: u8) -> Daemon {
        let name = format!("disk{number}");
        let volume = VolumeStatus {
            id: Uid([number; 16]),
            site: parse(&name),
            free_bytes: 100 * GIB,
            fault: None,
            adopted: false,
            newest: (0, 0),
        };
        self.hello(&name, Presence { volumes: vec![volume], library: None })
    }

    /// Drives `a` and `b`, and tapes `T1` and `T2`. Any job earns a mount at once.
    pub(super) fn library(&self) -> Daemon {
        let at_once = MountPolicyChange { archive_min_age_seconds: Some(0), ..Default::default() };
        for name in ["default", "background"] {
            self.catalogue.change_mount_policy(&parse(name), &at_once).unwrap();
        }
        self.drive_daemon("tape", &["a", "b"], slots(&["T1", "T2", "CLN001"]), Some(Media::L8))
    }

    pub(super) fn drive_daemon(
        &self,
        name: &str,
        drives: &[&str],
        loader: Loader,
        media: Option<Media>,
    ) -> Daemon {
        let drive = |name: &&str| {
            let (model, generation, features, fault, request) = Default::default();
            DriveStatus { name: parse(name), model, generation, features, fault, request }
        };
        let library = LibraryStatus {
            site: parse("tape"),
            pool: parse("default"),
            drives: drives.iter().map(drive).collect(),
            loader,
            media,
        };
        self.hello(name, Presence { volumes: vec![], library: Some(library) })
    }

    pub(super) fn beat(&self, daemon: &Daemon, leases: &[LeaseId], leaving: bool) {
        let heartbeat = Heartbeat {
            session: daemon.session,
            leases: leases.into(),
            presence: daemon.presence.clone(),
            leaving,
            workers: Vec::new(),
        };
        self.catalogue.heartbeat(&heartbeat).unwrap();
    }

    /// The report of an agent that has received all that `request` was told to send.
    pub(super) fn announce(&self, request: &UploadRequest) -> Report {
        let plan = self.catalogue.announce(request).unwrap();
        let number = plan.target.map_or(1, |target| target.ticket.volume().unwrap().0[0]);
        let stored =
            plan.verdicts.iter().zip(&request.files).filter_map(|(verdict, file)| match verdict {
                UploadVerdict::Send { copy } => {
                    Some(Stored { copy: *copy, sha256: digest(file.stat.size) })
                }
                _ => None,
            });
        Report { stored: stored.collect(), ..Report::new(Uid([number; 16]), None) }
    }

    pub(super) fn put(&self, request: &UploadRequest) {
        assert_eq!(self.catalogue.report(&self.announce(request)).unwrap().refused, []);
    }

    pub(super) fn add_rule(&self, copies: u32, sites: &str) -> RuleId {
        self.add(&rule(copies, sites))
    }

    pub(super) fn add(&self, rule: &NewRule) -> RuleId {
        let rule = self.catalogue.add_rule(rule);
        self.background();
        rule.unwrap().id
    }

    pub(super) fn background(&self) {
        while self.catalogue.judge().unwrap()
            || self.catalogue.wake_jobs().unwrap() == Some(Duration::ZERO)
            || self.catalogue.tend().unwrap()
            || self.catalogue.judge().unwrap()
        {}
        self.catalogue.reroute_recalls().unwrap();
    }

    /// Lets time pass, in which the agents stay online and the judge does what falls due.
    pub(super) fn pass(&self, seconds: u64, agents: &[&Daemon]) {
        self.clock.advance(Duration::from_secs(seconds));
        agents.iter().for_each(|agent| self.beat(agent, &[], false));
        self.catalogue.watch_sites(DAY).unwrap();
        self.background();
    }

    /// Runs the judge and the agents until neither has anything to do.
    pub(super) fn quiesce(&self, agents: &[&Daemon]) {
        for _ in 0..100 {
            self.pass(1, agents);
            agents.iter().for_each(|agent| self.work(agent));
            let Status { judging, jobs, .. } = self.catalogue.status().unwrap();
            if !judging && jobs.queued + jobs.running == jobs.stuck {
                return;
            }
        }
        panic!("the work never ends");
    }

    /// Of some kinds, with commas between them.
    pub(super) fn events(&self, kinds: &str) -> Vec<Event> {
        self.search(&EventFilter { kind: Some(parse(kinds)), ..EventFilter::default() })
    }

    pub(super) fn search(&self, filter: &EventFilter) -> Vec<Event> {
        all(|after| {
            let page = self.catalogue.events(filter, Some(after.map_or(0, |it| parse(&it))))?;
            Ok(Page { items: page.items, next: page.next })
        })
    }

    pub(super) fn differences(&self) -> Vec<Difference> {
        all(|after| self.catalogue.check(after.as_deref().unwrap_or_default()))
    }

    pub(super) fn claim(&self, agent: &Daemon) -> Option<Claim> {
        self.catalogue
            .claim(&ClaimRequest { session: agent.session, volume: agent.volume(), wait_ms: 0 })
            .unwrap()
    }

    pub(super) fn audit_claim(&self, agent: &Daemon) -> Option<AuditClaim> {
        let request = ClaimRequest { session: agent.session, volume: agent.volume(), wait_ms: 0 };
        self.catalogue.audit_claim(&request).unwrap()
    }

    /// Reads all that is due at an agent, and finds only `damaged` wrong. Returns what it read.
    pub(super) fn read_again(&self, agent: &Daemon, damaged: &[CopyId]) -> Vec<CopyId> {
        let mut read = Vec::new();
        while let Some(AuditClaim { lease, copies, .. }) = self.audit_claim(agent) {
            let (damaged, intact) = copies.iter().partition(|it| damaged.contains(it));
            self.catalogue
                .report(&Report { damaged, intact, ..Report::new(agent.volume(), Some(lease)) })
                .unwrap();
            read.extend(copies);
        }
        read
    }

    pub(super) fn start_audit(&self, name: &str, sites: &[&str]) -> AuditId {
        let (name, sites) =
            ((!name.is_empty()).then(|| parse(name)), sites.iter().map(|it| parse(it)).collect());
        self.catalogue.start_audit(&NewAudit { name, sites }).unwrap().id
    }

    pub(super) fn copy_at(&self, name: &str, site: &str) -> CopyId {
        let copies = self.catalogue.copies(&parse(name), "").unwrap().items;
        copies.iter().find(|it| it.site.as_str() == site).unwrap().copy
    }

    pub(super) fn risks(&self) -> Risks {
        self.catalogue.status().unwrap().risks
    }

    /// Does all of an agent's jobs, with success.
    pub(super) fn work(&self, agent: &Daemon) {
        while let Some(claim) = self.claim(agent) {
            self.catalogue.report(&agent.success(&claim)).unwrap();
        }
    }

    pub(super) fn evict(&self, site: &str, since: Option<Time>) -> EvictionReply {
        let request = EvictionRequest {
            name: parse("lab:set"),
            site: parse(site),
            after: None,
            since,
            dry_run: false,
        };
        self.catalogue.evict(&request).unwrap()
    }

    /// Such as `disk1 good`, for the first page of a dataset or for a file.
    pub(super) fn copies(&self, name: &str) -> Vec<String> {
        let copies = self.catalogue.copies(&parse(name), "").unwrap().items;
        copies.iter().map(|copy| format!("{} {}", copy.site, copy.state)).collect()
    }

    pub(super) fn rule_state(&self, id: RuleId) -> RuleState {
        self.catalogue.rule(id).unwrap().state
    }
}

impl Daemon {
    pub(super) fn volume(&self) -> Uid {
        self.presence.volumes[0].id
    }

    pub(super) fn success(&self, claim: &Claim) -> Report {
        let records = claim.pulls.iter().flat_map(|pull| &pull.files).map(|file| &file.record);
        Report {
            stored: records
                .map(|record| Stored { copy: record.entry.copy, sha256: record.sha256 })
                .collect(),
            intact: claim
                .updates
                .iter()
                .map(|it| it.entry.copy)
                .chain(claim.verifies.clone())
                .collect(),
            deleted: claim.deletes.clone(),
            ..Report::new(self.volume(), Some(claim.lease))
        }
    }
}

/// Every test ends by recomputing what the catalogue keeps up to date.
impl Drop for Rig {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.differences(), []);
        }
    }
}
