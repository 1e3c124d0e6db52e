//! Talking to other archives: a thread pulls from each peer, and a thread runs each peer task.
//!
//! Each takes steps that are safe to repeat, so one that is cut off anywhere simply starts again.

mod meeting;
mod puller;
mod ranges;
mod sync;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

pub(crate) use meeting::{add, change};
use tapestead_common::http::{Api, Http};
use tapestead_common::link::{Feed, LinkError};
use tapestead_common::tls::Trust;
use tapestead_common::wire::{PeerTaskKind, PeerTaskState};
use tapestead_common::worker::{Backoff, Flag};
use tapestead_common::{Chain, PeerId, PeerTaskId, Uid};

use crate::catalogue::{Catalogue, CatalogueError, Link};

#[derive(Debug, thiserror::Error)]
pub(crate) enum PeeringError {
    #[error(transparent)]
    Catalogue(#[from] CatalogueError),
    #[error(transparent)]
    Peer(#[from] LinkError),
    #[error("cannot start a thread")]
    Thread(#[from] std::io::Error),
    #[error("{0}")]
    Obstacle(String),
    #[error("it was told to stop")]
    Stopped,
}

type Result<T, E = PeeringError> = std::result::Result<T, E>;

/// What a thread works with.
pub(crate) struct Post {
    catalogue: Arc<Catalogue>,
    reach: Arc<Reach>,
    quit: Flag,
}

pub(crate) type Reach = dyn Fn(&Link) -> Result<Box<dyn Feed>> + Send + Sync;

impl Post {
    pub(crate) fn new(catalogue: Arc<Catalogue>, reach: Arc<Reach>) -> Self {
        Self { catalogue, reach, quit: Flag::default() }
    }

    fn rest(&self, pause: Duration) -> Result<()> {
        if self.quit.wait(pause) { Err(PeeringError::Stopped) } else { Ok(()) }
    }

    /// A failure of our own database is waited out. Any other is the task's.
    pub(crate) fn run_task(&self, id: PeerTaskId) {
        let mut backoff = Backoff::default();
        loop {
            let run = || match self.catalogue.peer_task(id)? {
                task if task.info.state != PeerTaskState::Running => Ok(()),
                task if task.info.request.kind == PeerTaskKind::Sync => sync::run(self, task),
                task => ranges::run(self, task),
            };
            let error = match run() {
                Ok(()) | Err(PeeringError::Stopped) => return,
                Err(PeeringError::Catalogue(CatalogueError::Sql(error))) if error.is_passing() => {
                    error.into()
                }
                Err(error) => {
                    match self.catalogue.end_peer_task(id, Some(&Chain(&error).to_string())) {
                        Ok(_) | Err(CatalogueError::Refused(_)) => return,
                        Err(error) => error,
                    }
                }
            };
            if self.quit.wait(backoff.failed("a peer task", &error)) {
                return;
            }
        }
    }
}

/// A thread that is told to quit when this is dropped. It may be waiting for a peer, so nobody
/// waits for it.
struct Running {
    quit: Flag,
    thread: JoinHandle<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.quit.raise();
    }
}

/// Keeps the threads in line with the catalogue.
pub(crate) struct Supervisor {
    catalogue: Arc<Catalogue>,
    reach: Arc<Reach>,
    id: Uid,
    pullers: BTreeMap<PeerId, (Link, Running)>,
    tasks: BTreeMap<PeerTaskId, Running>,
}

fn connect(http: &Http, (url, ca): (&str, &str), token: &str) -> Result<Api, String> {
    Ok(Api::new(http.clone(), url.parse()?, token.parse()?, Trust::new(ca.into())))
}

impl Supervisor {
    pub(crate) fn new(catalogue: Arc<Catalogue>, http: Http, id: Uid) -> Self {
        let reach = move |link: &Link| {
            Ok(Box::new(
                connect(&http, (&link.url, &link.ca), &link.token)
                    .map_err(PeeringError::Obstacle)?,
            ) as Box<dyn Feed>)
        };
        Self {
            catalogue,
            reach: Arc::new(reach),
            id,
            pullers: BTreeMap::new(),
            tasks: BTreeMap::new(),
        }
    }

    pub(crate) fn round(&mut self) -> Result<()> {
        let (links, tasks) = self.catalogue.agenda(self.id)?;
        self.pullers.retain(|_, (link, _)| links.contains(link));
        self.tasks.retain(|id, running| tasks.contains(id) && !running.thread.is_finished());
        for link in links {
            if !self.pullers.contains_key(&link.peer) {
                let ours = link.clone();
                let running = self
                    .spawn(format!("peer {}", link.name), move |post| post.keep_pulling(&ours))?;
                self.pullers.insert(link.peer, (link, running));
            }
        }
        for id in tasks {
            if !self.tasks.contains_key(&id) {
                let running =
                    self.spawn(format!("peer task {id}"), move |post| post.run_task(id))?;
                self.tasks.insert(id, running);
            }
        }
        Ok(())
    }

    fn spawn(&self, name: String, body: impl FnOnce(Post) + Send + 'static) -> Result<Running> {
        let post = Post::new(self.catalogue.clone(), self.reach.clone());
        Ok(Running {
            quit: post.quit.clone(),
            thread: std::thread::Builder::new().name(name).spawn(|| body(post))?,
        })
    }
}
