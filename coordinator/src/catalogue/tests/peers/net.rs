//! Some archives with two disks each, and the links between them.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tapestead_common::limits::PEER_PROTOCOL;
use tapestead_common::link::{Feed, LinkError};
use tapestead_common::tree::Children;
use tapestead_common::wire::*;
use tapestead_common::worker::lock;
use tapestead_common::{Digest, PeerId, PeerName, Prefixes};
use tapestead_planner::peering::Pulled;

use crate::catalogue::tests::rig::*;
use crate::catalogue::{Catalogue, CatalogueError, Link, Listing, Standing};
use crate::peering::Post;

/// While it is set, it picks the requests and replies that are lost.
type Weather = Arc<Mutex<Option<fastrand::Rng>>>;

pub(super) struct Net {
    pub archives: Vec<Archive>,
    pub weather: Weather,
    catalogues: Arc<Vec<Arc<Catalogue>>>,
}

pub(super) struct Archive {
    pub rig: Rig,
    pub agents: [Daemon; 2],
    post: Post,
}

pub(super) struct Direct {
    catalogue: Arc<Catalogue>,
    peer: PeerId,
    weather: Weather,
}

fn peer_with(catalogue: &Catalogue, token: &str) -> PeerId {
    let Standing::Peer(peer) = catalogue.identify(Digest::of(token.as_bytes())).unwrap().standing
    else {
        panic!()
    };
    peer
}

impl Direct {
    fn new(catalogues: &[Arc<Catalogue>], link: &Link, weather: &Weather) -> Self {
        let catalogue = catalogues[parse::<usize>(&link.url)].clone();
        Self { peer: peer_with(&catalogue, &link.token), catalogue, weather: weather.clone() }
    }

    fn call<T>(
        &self,
        call: impl FnOnce(&Catalogue) -> Result<T, CatalogueError>,
    ) -> Result<T, LinkError> {
        let arrives = || match lock(&self.weather).as_mut().is_some_and(|it| it.u8(..8) == 0) {
            true => Err(LinkError::Broken {
                url: "the peer".into(),
                source: std::io::ErrorKind::TimedOut.into(),
            }),
            false => Ok(()),
        };
        arrives()?;
        let reply = call(&self.catalogue).map_err(Problem::from)?;
        arrives().map(|()| reply)
    }
}

impl Feed for Direct {
    fn info(&self) -> Result<FeedInfo, LinkError> {
        self.call(|it| it.feed_info(self.peer))
    }

    fn subscribe(&self, request: &Subscription) -> Result<FeedTerms, LinkError> {
        self.call(|it| it.subscribe(self.peer, request))
    }

    fn take(&self, take: &Take) -> Result<Taken, LinkError> {
        self.call(|it| {
            Ok(it
                .take(self.peer, take)?
                .unwrap_or(Taken { offer: None, backlog: it.backlog(self.peer)? }))
        })
    }

    fn fetch(&self, fetch: &Fetch) -> Result<DownloadPlan, LinkError> {
        self.call(|it| it.fetch(self.peer, fetch))
    }

    fn name_tree(&self, question: &NameQuestion) -> Result<Vec<Children>, LinkError> {
        self.call(|it| it.feed_tree(self.peer, question))
    }

    fn outlines(&self, request: &OutlineRequest) -> Result<Vec<Outline>, LinkError> {
        self.call(|it| it.feed_outlines(self.peer, request))
    }

    fn held(&self, after: &str) -> Result<Page<Example>, LinkError> {
        self.call(|it| it.feed_held(self.peer, after))
    }

    fn repairs(&self, repairs: &Repairs) -> Result<RepairsQueued, LinkError> {
        self.call(|it| it.queue_repairs(self.peer, repairs))
    }

    fn synced(&self, synced: &Synced) -> Result<(), LinkError> {
        self.call(|it| it.synced(self.peer, synced))
    }
}

pub(super) fn peer(index: usize) -> PeerName {
    parse(&format!("peer{index}"))
}

pub(super) fn prefixes(text: &str) -> Prefixes {
    text.split(' ').map(str::to_owned).collect()
}

impl Net {
    pub(super) fn new(count: usize) -> Self {
        let (rigs, weather) =
            (Vec::from_iter((0..count).map(|_| Rig::with_disks())), Weather::default());
        let catalogues = Arc::new(Vec::from_iter(
            rigs.iter().map(|it| Arc::new(it.0.catalogue.in_the_background())),
        ));
        let archive = |((rig, one, two), catalogue): (_, &Arc<Catalogue>)| {
            let (catalogues, weather) = (catalogues.clone(), weather.clone());
            let reach = move |link: &Link| {
                Ok(Box::new(Direct::new(&catalogues, link, &weather)) as Box<dyn Feed>)
            };
            Archive { rig, agents: [one, two], post: Post::new(catalogue.clone(), Arc::new(reach)) }
        };
        Self {
            archives: rigs.into_iter().zip(catalogues.iter()).map(archive).collect(),
            weather,
            catalogues,
        }
    }

    /// Each pair is a sender and a receiver of scope `lab`.
    pub(super) fn linked(pairs: &[(usize, usize)]) -> Self {
        let net = Self::new(pairs.iter().map(|it| it.0.max(it.1) + 1).max().unwrap());
        pairs.iter().for_each(|&(from, to)| net.link(from, to, "lab:"));
        net
    }

    pub(super) fn link(&self, from: usize, to: usize, shared: &str) {
        let share =
            Share { name: Some(peer(to)), prefixes: Some(prefixes(shared)), ..Share::default() };
        let (source, sink) = (&self[from].rig.catalogue, &self[to].rig.catalogue);
        let token = source.share(&share).unwrap().token;
        let wanted = Subscription {
            protocol: PEER_PROTOCOL,
            archive: sink.archive().id,
            prefixes: Prefixes::everything(),
            realtime: true,
        };
        let terms = source.subscribe(peer_with(source, token.as_ref().unwrap()), &wanted).unwrap();
        let settings = PeerChange { url: Some(from.to_string()), token, ..PeerChange::default() };
        sink.add_peer(&NewPeer { name: peer(from), settings }, &terms).unwrap();
        self.pass(1);
    }

    pub(super) fn feed(&self, from: usize, to: usize) -> (Link, Direct) {
        let link = self[to].rig.catalogue.link_named(&peer(from)).unwrap();
        (link.clone(), Direct::new(&self.catalogues, &link, &self.weather))
    }

    /// Says whether there may be more to do.
    pub(super) fn pull(&self, from: usize, to: usize) -> bool {
        let (link, feed) = self.feed(from, to);
        let pulled = self[to].post.pull(&link, &feed);
        lock(&self.weather).is_some() || pulled.unwrap() == Pulled::Something
    }

    pub(super) fn pass(&self, seconds: u64) {
        self.archives.iter().for_each(|it| it.rig.pass(seconds, &it.agents.each_ref()));
    }

    fn step(&self) -> bool {
        self.pass(1);
        let mut any = false;
        for (to, archive) in self.archives.iter().enumerate() {
            for link in
                archive.rig.catalogue.links().unwrap().iter().filter(|it| it.pause().is_none())
            {
                any |= self.pull(parse(&link.url), to);
            }
            archive.work();
        }
        any
    }

    /// Runs pullers and agents until no change is left to take at once.
    pub(super) fn flow(&self) {
        assert!((0..100).any(|_| !self.step()), "the changes never end");
    }

    pub(super) fn run(&self, at: usize, request: &NewPeerTask) -> PeerTaskInfo {
        let (catalogue, post) = (&self[at].rig.catalogue, &self[at].post);
        let id = catalogue.start_peer_task(request).unwrap().id;
        std::thread::scope(|scope| {
            let task = scope.spawn(|| post.run_task(id));
            while !task.is_finished() {
                let is_queued = |it: &Archive| {
                    it.peers()
                        .iter()
                        .flat_map(|it| &it.sending)
                        .any(|it| it.flow.backlog.depth() > 0)
                };
                if !(self.archives.iter().any(is_queued) && self.step()) {
                    std::thread::sleep(std::time::Duration::from_millis(2));
                }
            }
        });
        self.flow();
        catalogue.peer_task(id).unwrap().info
    }

    pub(super) fn done(&self, at: usize, request: &NewPeerTask) -> PeerTaskCounts {
        let task = self.run(at, request);
        assert_eq!(task.reason, None);
        task.counts
    }

    pub(super) fn sync(&self, from: usize, to: usize) -> PeerTaskCounts {
        self.done(to, &NewPeerTask::new(PeerTaskKind::Sync, Some(peer(from))))
    }

    /// What a dry run finds: the names behind, ahead and held.
    pub(super) fn differences(&self, from: usize, to: usize) -> [u64; 3] {
        let counts = self.done(
            to,
            &NewPeerTask {
                dry_run: true,
                ..NewPeerTask::new(PeerTaskKind::Sync, Some(peer(from)))
            },
        );
        [counts.behind, counts.ahead, counts.held]
    }

    /// Checks that all show the same, and returns that.
    pub(super) fn agreed(&self) -> Vec<String> {
        self.archives.iter().for_each(|it| assert_eq!(it.shown(), self[0].shown()));
        self[0].shown()
    }
}

impl std::ops::Index<usize> for Net {
    type Output = Archive;

    fn index(&self, index: usize) -> &Archive {
        &self.archives[index]
    }
}

impl std::ops::Deref for Archive {
    type Target = Catalogue;

    fn deref(&self) -> &Catalogue {
        &self.rig.catalogue
    }
}

impl Archive {
    pub(super) fn work(&self) {
        self.agents.iter().for_each(|agent| self.rig.work(agent));
    }

    /// Its size tells it from other versions.
    pub(super) fn write(&self, name: &str, size: u64) {
        let file = NewFile { sha256: Some(digest(size)), ..file(name, size) };
        self.rig.put(&UploadRequest { files: vec![file], replace: true, ..Default::default() });
    }

    pub(super) fn rm(&self, name: &str) {
        let outcomes = all(|after| {
            self.remove(&Removal { name: parse(name), files: true, dry_run: false, after })
        });
        assert!(outcomes.iter().all(|it| it.refused.is_none()));
    }

    pub(super) fn label(&self, name: &str, key: &str, value: Option<&str>) {
        let metadata = BTreeMap::from([(key.to_owned(), value.map(str::to_owned))]);
        self.change_metadata(&MetadataChange { name: parse(name), metadata, version: None })
            .unwrap();
    }

    pub(super) fn set(&self, other: usize, change: PeerChange) {
        self.change_peer(&peer(other), &change, None).unwrap();
    }

    pub(super) fn peers(&self) -> Vec<PeerInfo> {
        self.rig.catalogue.peers().unwrap()
    }

    pub(super) fn backlog_of(&self, other: usize) -> Backlog {
        self.peer(&peer(other)).unwrap().sending.unwrap().flow.backlog
    }

    pub(super) fn warnings(&self) -> String {
        self.status().unwrap().warnings.join("\n")
    }

    pub(super) fn listed(&self, name: &str, listing: &Listing) -> Vec<NameInfo> {
        all(|after| match self.list(&parse(name), listing, after.as_deref().unwrap_or_default()) {
            Err(CatalogueError::Refused(_)) => Ok(Page::whole(Vec::new())),
            page => page,
        })
    }

    /// The sizes of a file's current version and of its contested ones, or of those in the trash.
    pub(super) fn sizes(&self, name: &str, trash: bool) -> Vec<u64> {
        let versions = self
            .listed(name, &Listing { versions: true, ..Listing::default() })
            .into_iter()
            .filter_map(NameInfo::into_file);
        let mut sizes = Vec::from_iter(
            versions
                .filter(|it| it.purge_at.is_some() == trash)
                .map(|it| (it.contested, it.stat.size)),
        );
        sizes.sort();
        sizes.into_iter().map(|it| it.1).collect()
    }

    /// A line for each name of scope `lab`: its sizes or members, and its metadata.
    pub(super) fn shown(&self) -> Vec<String> {
        let line = |info: NameInfo| {
            let name = info.name().as_str();
            let what = match &info {
                NameInfo::File(_) => format!("{:?}", self.sizes(name, false)),
                NameInfo::Collection(it) => {
                    let members = self.listed(name, &Listing::default());
                    let members = Vec::from_iter(members.iter().map(|it| it.name().in_scope()));
                    format!(
                        "{}{} of {}",
                        if it.closed { "closed " } else { "" },
                        it.kind,
                        members.join("+")
                    )
                }
            };
            let metadata = self
                .metadata(info.name())
                .unwrap()
                .into_iter()
                .map(|(key, value)| format!(" {key}={value}"));
            format!("{} {what}{}", info.name().in_scope(), metadata.collect::<String>())
        };
        self.listed("lab:", &Listing::default()).into_iter().map(line).collect()
    }

    pub(super) fn reasons(&self) -> Vec<String> {
        let conflicts = all(|after| self.conflicts(after.as_deref().unwrap_or_default()));
        conflicts.iter().map(|it| format!("{}: {}", it.name, it.reason)).collect()
    }
}

pub(super) fn family(parent: &str, child: &str) -> Attachment {
    Attachment { parent: parse(parent), children: vec![parse(child)], dry_run: false }
}
