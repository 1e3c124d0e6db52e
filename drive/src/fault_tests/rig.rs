//! A virtual library, and a catalogue of one tape. Each mount is done by a daemon that has just started.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;
use std::time::Duration;

use tapestead_common::session::Session;
use tapestead_common::tape::{Place, Position};
use tapestead_common::ticket::Ticket;
use tapestead_common::wire::*;
use tapestead_common::worker::Flag;
use tapestead_common::*;

use super::peers::Peers;
use crate::DriveError;
use crate::config::{OneDrive, VirtualConfig};
use crate::hardware::{open_changer, open_drives};
use crate::library::{Changer, Library};
use crate::mount::Buffering;
use crate::station::{Hands, Station, Surroundings};
use crate::tape_drive::{BEGINNING, TapeDrive};
use crate::tools::{Dumped, Workshop};
use crate::virtual_library::{CHANGER, Timing, VirtualLibrary};

pub(crate) struct Rig {
    pub(super) folder: tempfile::TempDir,
    pub(super) bus: Arc<VirtualLibrary>,
    quirks: String,
    pub(super) peers: Peers,
    pub(super) patience: Duration,
    /// Of the last mount.
    pub(super) reports: Vec<MountReport>,
    pub(super) order: MountOrder,
    /// What has been reported as on tape.
    pub(super) committed: BTreeMap<CopyId, Place>,
    pub(super) last_flush: Option<Flushed>,
}

pub(super) fn fault(opcode: u8, skip: usize, effect: &str) -> String {
    format!("[[fault]]\nopcodes = [{opcode}]\nskip = {skip}\neffect = {effect}\n")
}

fn record(copy: CopyId, bytes: &[u8]) -> Record {
    let stat = Stat {
        kind: Kind::File,
        size: bytes.len() as u64,
        mtime: Time::UNIX_EPOCH,
        mode: 0o644,
        hard_link: None,
    };
    let (name, generation) = (format!("lab:{copy}").parse().unwrap(), Generation(1));
    Record {
        entry: Entry { copy, name, generation, origin: Uid([1; 16]), stat, datasets: vec![] },
        sha256: Digest::of(bytes),
    }
}

fn access() -> Access {
    Access {
        ca: None,
        site: "disk".parse().unwrap(),
        url: String::new(),
        ticket: Ticket(String::new()),
    }
}

impl Rig {
    pub(crate) fn barcode() -> Barcode {
        "VT0001L9".parse().unwrap()
    }

    pub(crate) fn new(quirks: &str) -> Self {
        Self::with_tapes(3, quirks)
    }

    pub(super) fn with_tapes(tapes: u16, quirks: &str) -> Self {
        Self::timed(tapes, quirks, Timing::Off)
    }

    pub(super) fn timed(tapes: u16, quirks: &str, timing: Timing) -> Self {
        // The library syncs at every move, which a file system in memory does quickly.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        fs::write(folder.path().join("faults.toml"), quirks).unwrap();
        let shape = VirtualConfig {
            path: folder.path().into(),
            drives: 2,
            tapes,
            tape_size: 1 << 30,
            lone: false,
            timing,
        };
        let order = MountOrder {
            mount: 1.into(),
            purpose: Purpose::Label,
            barcode: Self::barcode(),
            media: Media::L9,
            pool: "default".parse().unwrap(),
            archive: Uid([1; 16]),
            erase: false,
            label: Uid([2; 16]),
            end: BEGINNING,
            room_bytes: 1 << 30,
            scan: false,
            noted: 0,
        };
        let (bus, quirks, peers) =
            (Arc::new(VirtualLibrary::open(&shape).unwrap()), quirks.to_owned(), Peers::default());
        Self {
            folder,
            bus,
            quirks,
            peers,
            order,
            committed: BTreeMap::new(),
            last_flush: None,
            patience: Duration::from_secs(300),
            reports: vec![],
        }
    }

    /// With its tape labelled, and one file on it.
    pub(super) fn in_use(quirks: &str) -> Self {
        let mut rig = Self::new(quirks);
        assert_eq!((rig.label("").reason, rig.write(&[1000], "").reason), (None, None));
        rig
    }

    pub(super) fn inject(&self, faults: &str) {
        let text = format!("{}\n{faults}\n# {}\n", self.quirks, fastrand::u64(..));
        assert!(crate::virtual_library::is_script(&text), "{text}");
        fs::write(self.folder.path().join("faults.toml"), text).unwrap();
    }

    pub(crate) fn workshop(&self) -> Workshop {
        Workshop::on(self.bus.clone(), CHANGER)
    }

    pub(super) fn changer(&self) -> Changer {
        open_changer(&*self.bus, CHANGER).unwrap()
    }

    pub(super) fn drives(
        &self,
        named: &[OneDrive],
    ) -> Result<Vec<(OneDrive, TapeDrive)>, DriveError> {
        open_drives(&*self.bus, Some((CHANGER, &mut self.changer())), named, "test")
    }

    pub(super) fn station(&self) -> Station {
        let (entry, drive) = self.drives(&[]).unwrap().swap_remove(0);
        let hands = Hands::Robot(Arc::new(Library::new(self.changer(), self.bus.clone())));
        let around = Surroundings {
            bus: self.bus.clone(),
            hands,
            keys: [].into(),
            linger: Duration::ZERO,
            buffering: Buffering { bytes: 32 << 20, patience: self.patience },
            clean: true,
        };
        Station::new("a".parse().unwrap(), drive, entry.address, Default::default(), around)
    }

    fn mount(
        &mut self,
        purpose: Purpose,
        claims: impl IntoIterator<Item = MountClaim>,
        faults: &str,
    ) -> MountEnd {
        let mut station = self.station();
        let hello = Hello {
            protocol: 0,
            name: "test".parse().unwrap(),
            url: None,
            presence: Presence::default(),
        };
        let (session, _) = Session::start(
            Arc::new(self.peers.clone()),
            Arc::new(SystemClock),
            Flag::default(),
            &hello,
        )
        .unwrap();
        let agents: Arc<dyn link::Agents> = Arc::new(self.peers.clone());
        let exchange = || self.peers.0.lock().unwrap();
        exchange().order = Some(MountOrder { purpose, ..self.order.clone() });
        exchange().claims = claims.into_iter().collect();
        exchange().left_at_reports.clear();
        self.inject(faults);
        station.round(&session, &agents).unwrap();
        self.inject("");
        station.round(&session, &agents).unwrap();

        let mut exchange = exchange();
        self.reports = exchange.reports.clone();
        for report in exchange.reports.drain(..) {
            (self.last_flush, self.order.end) =
                (report.flushed, report.flushed.map_or(self.order.end, |it| it.end));
            for bundle in report.bundles {
                self.committed.extend(
                    bundle
                        .members
                        .iter()
                        .map(|it| (it.copy, Place { bundle: bundle.start, offset: it.offset })),
                );
            }
        }
        exchange
            .end
            .take()
            .unwrap_or_else(|| panic!("the mount never ended: {:?}", station.sign.status().fault))
    }

    pub(super) fn label(&mut self, faults: &str) -> MountEnd {
        self.mount(Purpose::Label, None, faults)
    }

    pub(super) fn write(&mut self, sizes: &[usize], faults: &str) -> MountEnd {
        self.write_batches(&[sizes], faults)
    }

    pub(super) fn write_batches(&mut self, batches: &[&[usize]], faults: &str) -> MountEnd {
        let mut exchange = self.peers.0.lock().unwrap();
        let mut file = |&size: &usize| {
            let copy = CopyId(exchange.sources.len() as i64 + 1);
            let bytes = exchange.sources.entry(copy).or_insert(vec![copy.0 as u8; size]);
            PullFile { source_copy: copy, record: record(copy, bytes) }
        };
        let claim = |(sizes, lease): (&&[usize], i64)| {
            let files = sizes.iter().map(&mut file).collect();
            MountClaim {
                pulls: vec![Pull { peer: None, source: access(), files }],
                ..MountClaim::new(lease.into())
            }
        };
        let claims = Vec::from_iter(batches.iter().zip(1..).map(claim));
        drop(exchange);
        self.mount(Purpose::Write, claims, faults)
    }

    /// Recalls some committed files. Returns those that came back right, in the order of their arrival.
    pub(super) fn recall(&mut self, wanted: impl Fn(i64) -> bool, faults: &str) -> Vec<i64> {
        let sources = self.peers.0.lock().unwrap().sources.clone();
        let files = self.committed.iter().filter(|(copy, _)| wanted(copy.0));
        let files = files
            .map(|(&copy, &place)| RecallFile { place, record: record(copy, &sources[&copy]) })
            .collect();
        self.mount(
            Purpose::Read,
            Some(MountClaim {
                recalls: vec![Recall { target: access(), files }],
                ..MountClaim::new(1.into())
            }),
            faults,
        );
        let delivered = std::mem::take(&mut self.peers.0.lock().unwrap().delivered);
        delivered
            .into_iter()
            .map(
                |(copy, bytes)| {
                    if sources[&copy] == bytes { copy.0 } else { panic!("{copy} came back wrong") }
                },
            )
            .collect()
    }

    /// Reads every committed file back. Returns those found intact, damaged and unreadable.
    pub(super) fn verify(&mut self, faults: &str) -> [Vec<i64>; 3] {
        let sources = self.peers.0.lock().unwrap().sources.clone();
        let file = |(&copy, &place)| RecallFile { place, record: record(copy, &sources[&copy]) };
        let verifies = self.committed.iter().map(file).collect();
        self.mount(
            Purpose::Read,
            Some(MountClaim { verifies, ..MountClaim::new(1.into()) }),
            faults,
        );
        let MountReport { intact, damaged, failed, .. } = self.reports[0].clone();
        [intact, damaged, failed.iter().map(|it| it.copy).collect()]
            .map(|it| it.iter().map(|copy| copy.0).collect())
    }

    /// Both a recall by the catalogue's places and a scan of the tape find every committed file.
    #[track_caller]
    pub(super) fn assert_whole(&mut self) {
        let committed: Vec<_> = self.committed.keys().map(|copy| copy.0).collect();
        assert_eq!(self.recall(|_| true, ""), committed);
        let mut found = Vec::new();
        let scanned = self.workshop().dump(&self.order.barcode, None, |it| {
            match it {
                Dumped::File(file) if file.intact => found.push(file.record.entry.copy.0),
                Dumped::Unfinished { .. } => {}
                _ => panic!("the tape is damaged"),
            }
            true
        });
        assert!(scanned.is_ok() && committed.iter().all(|copy| found.contains(copy)), "{found:?}");
    }

    pub(super) fn image(&self) -> Vec<u8> {
        fs::read(self.folder.path().join(format!("{}.tap", self.order.barcode))).unwrap()
    }

    pub(super) fn end(&self) -> Position {
        self.order.end
    }
}
