//! A full-sync: finds by hash tree the names on which two archives differ, has the side that is
//! ahead queue them as repairs, and waits until those have arrived.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use serde::Serialize;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::link::Feed;
use tapestead_common::tree::{Question, differing_keys};
use tapestead_common::wire::*;
use tapestead_common::{Name, PeerTaskId, Prefixes, Time};
use tapestead_planner::peering::{halt, has_drained, lead};

use super::{PeeringError, Post, Result, meeting};
use crate::catalogue::{Link, Progress};

/// So few that the outlines fit one reply, even with a billion names.
pub(super) const KEYS_AT_ONCE: usize = 250;
const LOOK_AGAIN: Duration = Duration::from_millis(20);
/// How long repairs may stand still, for a reason, before the sync fails.
const PATIENCE: Duration = Duration::from_secs(5);

struct Sync<'a> {
    post: &'a Post,
    task: PeerTaskId,
    link: Link,
    feed: &'a dyn Feed,
    /// The names that are compared.
    view: Prefixes,
    within_seconds: Option<u64>,
    dry_run: bool,
    counts: PeerTaskCounts,
    /// When the last repair was queued there, and here.
    asked_at: Option<Instant>,
    sent_at: Option<Instant>,
}

pub(super) fn run(post: &Post, Progress { info, peer, .. }: Progress) -> Result<()> {
    let Some(peer) = peer else { return Ok(()) };
    let (request, link) = (info.request, post.catalogue.link(peer)?);
    link.pause()
        .filter(|_| !request.dry_run)
        .map_or(Ok(()), |it| Err(PeeringError::Obstacle(it)))?;
    let feed = (post.reach)(&link)?;
    let (link, terms) = loop {
        let (link, terms) = meeting::renew(&post.catalogue, &post.catalogue.link(peer)?, &*feed)?;
        if terms.ready && post.catalogue.has_trees(&link.prefixes)? {
            break (link, terms);
        }
        post.rest(10 * LOOK_AGAIN)?;
    };
    let whole = request.since.is_none() && request.prefixes.covers(&link.prefixes);
    let mut sync = Sync {
        post,
        task: info.id,
        view: link.prefixes.within(&request.prefixes),
        within_seconds: request.since.map(|it| post.catalogue.now().since(it).as_secs() + 1),
        dry_run: request.dry_run,
        counts: PeerTaskCounts::default(),
        feed: &*feed,
        link,
        asked_at: None,
        sent_at: None,
    };
    sync.compare()?;
    sync.await_repairs()?;
    sync.look_past_the_trees()?;
    sync.save()?;
    sync.await_repairs()?;
    let summary = SyncSummary {
        ended_at: Time::UNIX_EPOCH,
        dry_run: request.dry_run,
        whole,
        behind: sync.counts.behind,
    };
    feed.synced(&Synced {
        summary: summary.clone(),
        began_at: terms.now,
        discarded: terms.backlog.discarded(),
    })?;
    post.catalogue.hear(peer, Ok(&feed.repairs(&Repairs { names: Vec::new() })?.backlog))?;
    Ok(post.catalogue.end_sync(info.id, &summary)?)
}

fn json_bytes(request: &impl Serialize, reply: &impl Serialize) -> u64 {
    serde_json::to_vec(&(request, reply)).map_or(0, |it| it.len() as u64)
}

fn by_name(outlines: &[Outline]) -> BTreeMap<&Name, &Outline> {
    outlines.iter().map(|it| (&it.name, it)).collect()
}

/// Has both sides work at once.
fn on_both<T: Send>(
    ours: impl FnOnce() -> Result<T>,
    theirs: impl FnOnce() -> Result<T> + Send,
) -> Result<[T; 2]> {
    std::thread::scope(|scope| {
        let theirs = std::thread::Builder::new().spawn_scoped(scope, theirs)?;
        Ok([ours()?, theirs.join().unwrap_or(Err(PeeringError::Stopped))?])
    })
}

impl Sync<'_> {
    fn save(&self) -> Result<()> {
        let is_running = self.post.catalogue.count_peer_task(self.task, &self.counts)?;
        if is_running { self.post.rest(Duration::ZERO) } else { Err(PeeringError::Stopped) }
    }

    fn compare(&mut self) -> Result<()> {
        let (prefixes, bytes) = (self.link.prefixes.touching(&self.view), Cell::new(0));
        let (post, feed) = (self.post, self.feed);
        let mut ask = |question: &Question| {
            let request = NameQuestion { prefixes: prefixes.clone(), question: question.clone() };
            let answers = on_both(
                || Ok(post.catalogue.name_tree(&request)?),
                || Ok(feed.name_tree(&request)?),
            )?;
            if answers[1].len() != question.nodes.len() {
                return Err(PeeringError::Obstacle(
                    "the peer's answer does not fit the question".into(),
                ));
            }
            bytes.set(bytes.get() + json_bytes(&request, &answers[1]));
            post.rest(Duration::ZERO).map(|()| answers)
        };
        differing_keys(&mut ask, &mut |keys| self.examine(keys))?;
        self.counts.exchange_bytes += bytes.get();
        Ok(())
    }

    fn examine(&mut self, keys: &[i64]) -> Result<()> {
        let (post, feed, mut behind, mut ahead) = (self.post, self.feed, Vec::new(), Vec::new());
        let sent = post.catalogue.sending(self.link.peer)?.map(|(flow, _)| flow.prefixes);
        for keys in keys.chunks(KEYS_AT_ONCE) {
            let request = OutlineRequest {
                prefixes: self.view.clone(),
                keys: keys.into(),
                within_seconds: self.within_seconds,
            };
            let [ours, theirs] = on_both(
                || Ok(post.catalogue.outlines(&request)?),
                || Ok(feed.outlines(&request)?),
            )?;
            self.counts.exchange_bytes += json_bytes(&request, &theirs);
            let (ours, theirs) = (by_name(&ours), by_name(&theirs));
            for name in BTreeSet::from_iter(ours.keys().chain(theirs.keys()).copied()) {
                let sides = [ours.get(name).copied(), theirs.get(name).copied()];
                let (lead, is_recent) =
                    (lead(sides[0], sides[1]), sides.iter().flatten().any(|it| it.recent));
                if !self.view.admits(name)
                    || (self.within_seconds.is_some() && !is_recent)
                    || (self.dry_run && !lead.shows)
                {
                    continue;
                }
                let is_sent = sent.as_ref().is_some_and(|it| it.admits(name));
                let is_ahead = lead.ours && (is_sent || lead.shows);
                self.counts.behind += u64::from(lead.theirs);
                self.counts.ahead += u64::from(is_ahead);
                match (is_ahead, lead.theirs) {
                    (false, false) => continue,
                    (true, true) => self.counts.mention(name, "it has changed on both sides"),
                    (true, false) => self.counts.mention(name, "this archive is ahead"),
                    (false, true) => self.counts.mention(name, "the peer is ahead"),
                }
                behind.extend(lead.theirs.then(|| name.clone()));
                ahead.extend((lead.ours && is_sent).then(|| name.clone()));
            }
        }
        if !self.dry_run {
            self.send(ahead)?;
            self.ask_for(behind)?;
        }
        self.save()
    }

    /// Histories that are equal may yet be shown differently, or lack their bytes.
    fn look_past_the_trees(&mut self) -> Result<()> {
        let (catalogue, view) = (&self.post.catalogue, self.view.clone());
        if !self.dry_run {
            catalogue.settle_again(&view, |lacking| self.ask_for(lacking))?;
        }
        let lost = |after: &str| {
            let Page { items, next } = catalogue.lost(after.parse().unwrap_or(0))?;
            Ok(Page {
                items: items
                    .into_iter()
                    .map(|name| Example { name, reason: "it is lost".into() })
                    .collect(),
                next,
            })
        };
        let feed = self.feed;
        self.count_held("here", true, &lost)?;
        self.count_held("here", false, &|after| Ok(catalogue.held(&view, after)?))?;
        self.count_held("at the peer", false, &|after| Ok(feed.held(after)?))
    }

    /// What is `lost` here is asked for again.
    fn count_held(
        &mut self,
        side: &str,
        lost: bool,
        page: &dyn Fn(&str) -> Result<Page<Example>>,
    ) -> Result<()> {
        let mut after = Some(String::new());
        while let Some(Page { mut items, next }) = after.as_deref().map(page).transpose()? {
            items.retain(|it| self.view.admits(&it.name));
            if lost && !self.dry_run {
                self.ask_for(items.into_iter().map(|it| it.name).collect())?;
            } else {
                self.counts.held += items.len() as u64;
                items.iter().for_each(|it| {
                    self.counts.mention(&it.name, &format!("{side}, {}", it.reason))
                });
            }
            if next == after {
                return Err(PeeringError::Obstacle("the peer's listing does not advance".into()));
            }
            after = next;
            self.post.rest(Duration::ZERO)?;
        }
        Ok(())
    }

    /// A queue that is full is waited for, so that a full-sync discards nothing.
    fn ask_for(&mut self, names: Vec<Name>) -> Result<()> {
        self.counts.names += names.len() as u64;
        for names in names.chunks(BATCH_FILES) {
            let mut request = Repairs { names: names.into() };
            self.await_peer(&mut request, |request, _| request.names.is_empty())?;
            self.asked_at = Some(Instant::now());
        }
        Ok(())
    }

    /// What finds no room is left to the peer's own full-sync.
    fn send(&mut self, names: Vec<Name>) -> Result<()> {
        for names in names.chunks(BATCH_FILES) {
            let left = self
                .post
                .catalogue
                .queue_repairs(self.link.peer, &Repairs { names: names.into() })?
                .left;
            self.counts.names += (names.len() - left.len()) as u64;
            self.sent_at = Some(Instant::now());
        }
        Ok(())
    }

    fn await_repairs(&self) -> Result<()> {
        if let Some(asked_at) = self.asked_at {
            let mut ago = asked_at.elapsed();
            self.await_peer(&mut Repairs { names: Vec::new() }, |_, backlog| {
                has_drained(backlog, std::mem::replace(&mut ago, asked_at.elapsed()))
            })?;
        }
        // The peer is no part of this sync, and is waited for only while it takes what it is sent.
        while let Some(ago) = self.sent_at.map(|it| it.elapsed())
            && let Some((Flow { backlog, .. }, true)) =
                self.post.catalogue.sending(self.link.peer)?
            && !has_drained(&backlog, ago)
            && halt(&backlog).is_none()
        {
            self.post.rest((ago / 20).clamp(LOOK_AGAIN, 25 * LOOK_AGAIN))?;
        }
        Ok(())
    }

    /// Sends `request`, and again with what it has left, until `is_done`.
    fn await_peer(
        &self,
        request: &mut Repairs,
        mut is_done: impl FnMut(&Repairs, &Backlog) -> bool,
    ) -> Result<()> {
        let (started, mut flowed_at) = (Instant::now(), Instant::now());
        loop {
            let halted = match self.feed.repairs(request) {
                Ok(RepairsQueued { left, backlog }) => {
                    request.names.retain(|it| left.contains(it));
                    if is_done(request, &backlog) {
                        return Ok(());
                    }
                    halt(&backlog)
                        .or(self.post.catalogue.link(self.link.peer)?.pause())
                        .map(PeeringError::Obstacle)
                }
                Err(error) if error.is_passing() => Some(error.into()),
                Err(error) => return Err(error.into()),
            };
            match halted {
                Some(error) if flowed_at.elapsed() > PATIENCE => return Err(error),
                Some(_) => {}
                None => flowed_at = Instant::now(),
            }
            self.post.rest((started.elapsed() / 20).clamp(LOOK_AGAIN, 25 * LOOK_AGAIN))?;
        }
    }
}
