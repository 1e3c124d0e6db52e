//! What the coordinator has to do for peers, and what it hears from those that it receives from.

use std::time::Duration;

use tapestead_common::limits::short_reason;
use tapestead_common::wire::*;
use tapestead_common::{PeerId, PeerName, PeerTaskId, Prefixes, Time, Uid};
use tapestead_planner::peering::{SlotKind, slot_at};

use super::offers::is_stale;
use crate::catalogue::error::conflict;
use crate::catalogue::{Catalogue, Result, Tx};
use crate::sql::fields;

/// How long after a coordinator has stopped another takes over. Two at once only repeat some work.
const HOLD: Duration = Duration::from_secs(6);

const LINKS: &str = "SELECT p.id, p.name, p.archive, s.url, s.token, s.ca, s.asked, s.prefixes, s.realtime, s.workers, s.suspended,
    (SELECT frozen IS NOT NULL FROM catalogue) FROM subscriptions s JOIN peers p ON p.id = s.peer_id";

fields! {
    /// How a peer is received from.
    #[derive(Clone, PartialEq)]
    pub(crate) struct Link {
        pub peer: PeerId,
        pub name: PeerName,
        pub archive: Uid,
        pub url: String,
        pub token: String,
        pub ca: String,
        pub asked: Prefixes,
        /// What the peer shares of that.
        pub prefixes: Prefixes,
        pub realtime: bool,
        pub workers: u32,
        pub suspended: bool,
        is_frozen: bool,
    }
}

impl Link {
    /// Why nothing is taken from it.
    pub(crate) fn pause(&self) -> Option<String> {
        let frozen = self.is_frozen.then(|| "this catalogue is frozen".to_owned());
        self.suspended
            .then(|| format!("receiving is suspended; see `tapestead peer resume {}`", self.name))
            .or(frozen)
    }
}

impl Catalogue {
    /// The peers to pull from and the tasks to run, unless another coordinator holds them.
    pub(crate) fn agenda(&self, coordinator: Uid) -> Result<(Vec<Link>, Vec<PeerTaskId>)> {
        let (mut links, tasks, (holder, until), now) = self.read(|tx| {
            let tasks: Vec<_> = tx.all("SELECT id FROM peer_tasks WHERE state = 'running'", ())?;
            let hold: (Option<Uid>, Time) = tx.one("SELECT holder, held_until FROM peering", ())?;
            Ok((tx.links()?, tasks, hold, tx.now))
        })?;
        links.retain(|it| it.pause().is_none());
        if self.shared.database.is_shared() && links.len() + tasks.len() > 0 {
            let (is_ours, left) = (holder == Some(coordinator), until.since(now));
            // A hold that is too long began before the clock was put back.
            let is_due =
                left > 2 * HOLD || if is_ours { left < HOLD * 2 / 3 } else { left.is_zero() };
            let sql = "UPDATE peering SET holder = $1, held_until = $2 WHERE held_until = $3";
            let renew = |tx: &mut Tx<'_, '_>| {
                Ok(tx.execute(sql, (coordinator, now.plus(HOLD), until))? > 0)
            };
            if !if is_due { self.write(renew)? } else { is_ours } {
                return Ok(Default::default());
            }
        }
        Ok((links, tasks))
    }

    pub(crate) fn link(&self, peer: PeerId) -> Result<Link> {
        self.read(|tx| tx.link(peer))
    }

    pub(crate) fn links(&self) -> Result<Vec<Link>> {
        self.read(|tx| tx.links())
    }

    pub(crate) fn is_failing(&self, peer: PeerId) -> Result<bool> {
        self.read(|tx| {
            Ok(tx.one("SELECT error IS NOT NULL FROM subscriptions WHERE peer_id = $1", peer)?)
        })
    }

    /// Takes in what a peer shares of what was asked for.
    pub(crate) fn take_terms(&self, link: &Link, terms: &FeedTerms) -> Result<Link> {
        if terms.archive != link.archive {
            return Err(conflict(format!(
                "{} is archive {}, and peer {} is {}",
                link.url, terms.archive, link.name, link.archive
            )));
        }
        let prefixes = terms.prefixes.within(&link.asked);
        if prefixes != link.prefixes {
            self.alone(|tx| {
                let unchanged = tx.link(link.peer)?.asked == link.asked;
                if unchanged { tx.set_received(link.peer, prefixes.clone()) } else { Ok(()) }
            })?;
        }
        self.hear(link.peer, Ok(&terms.backlog))?;
        Ok(Link { prefixes, ..link.clone() })
    }

    /// Keeps what a peer has told of its backlog, or why it has not.
    pub(crate) fn hear(&self, peer: PeerId, news: Result<&Backlog, &str>) -> Result<()> {
        let counts = |it: &Backlog| {
            let queues =
                it.queues.iter().map(|(&class, &queue)| (class, PeerQueue { lag_ms: 0, ..queue }));
            Backlog { queues: queues.collect(), ..it.clone() }
        };
        let is_known = self.read(|tx| {
            let sql = "SELECT heard_at, backlog, error FROM subscriptions WHERE peer_id = $1";
            let known: Option<(Option<Time>, Option<Backlog>, Option<String>)> =
                tx.optional(sql, peer)?;
            Ok(known.is_none_or(|(heard_at, backlog, error)| match news {
                Ok(new) => {
                    error.is_none()
                        && !is_stale(heard_at, tx.now)
                        && backlog.as_ref().map(counts) == Some(counts(new))
                }
                Err(new) => error.as_deref() == Some(new),
            }))
        })?;
        if is_known {
            return Ok(());
        }
        self.write(|tx| {
            match news {
                Ok(backlog) => {
                    let sql = "UPDATE subscriptions SET heard_at = $2, backlog = $3, error = NULL WHERE peer_id = $1";
                    let obstacle = backlog.obstacle.as_deref().map(short_reason);
                    let paused = backlog.paused.as_deref().map(short_reason);
                    tx.sql.execute(sql, (peer, tx.now, Backlog { obstacle, paused, ..backlog.clone() }))
                }
                Err(error) => tx.execute("UPDATE subscriptions SET error = $2 WHERE peer_id = $1", (peer, short_reason(error))),
            }?;
            Ok(())
        })
    }

    /// Starts the full-syncs whose slots have begun, unless the one before still runs.
    pub(in crate::catalogue) fn tend_syncs(&self) -> Result<bool> {
        let (flows, now) = self.read(|tx| {
            let sql = "SELECT p.id, p.archive, s.schedule, s.slot_at FROM subscriptions s JOIN peers p ON p.id = s.peer_id";
            Ok((tx.all::<(PeerId, Uid, SyncSchedule, Option<Time>)>(sql, ())?, tx.now))
        })?;
        for (peer, theirs, schedule, last) in flows {
            let slot = slot_at(schedule, now, self.shared.identity.archive, theirs);
            let Some(slot) = slot.filter(|it| Some(it.start) != last) else { continue };
            self.write(|tx| {
                let sql = "UPDATE subscriptions SET slot_at = $2 WHERE peer_id = $1 AND COALESCE(slot_at, 0) <> $2";
                if tx.execute(sql, (peer, slot.start))? == 0 || last.is_none() || slot.kind == SlotKind::Idle {
                    return Ok(());
                }
                let (link, sql) = (tx.link(peer)?, "SELECT EXISTS (SELECT 1 FROM peer_tasks WHERE state = 'running' AND kind = 'sync' AND peer_id = $1)");
                if tx.one(sql, peer)? {
                    tx.execute("UPDATE subscriptions SET skipped = skipped + 1 WHERE peer_id = $1", peer)?;
                } else if link.pause().is_none() {
                    let since = if let SlotKind::Last(span) = slot.kind { Some(now.minus(span)) } else { None };
                    tx.start_peer_task(&NewPeerTask { since, ..NewPeerTask::new(PeerTaskKind::Sync, Some(link.name)) })?;
                }
                Ok(())
            })?;
        }
        Ok(false)
    }
}

impl Tx<'_, '_> {
    pub(super) fn links(&mut self) -> Result<Vec<Link>> {
        Ok(self.all(&format!("{LINKS} ORDER BY p.id"), ())?)
    }

    pub(super) fn link_of(&mut self, peer: PeerId) -> Result<Option<Link>> {
        Ok(self.optional(&format!("{LINKS} WHERE p.id = $1"), peer)?)
    }

    pub(super) fn link(&mut self, peer: PeerId) -> Result<Link> {
        self.link_of(peer)?.ok_or_else(|| {
            conflict("nothing is received from that peer; see `tapestead peer add`".into())
        })
    }

    /// For a transaction that runs alone.
    pub(super) fn set_received(&mut self, peer: PeerId, prefixes: Prefixes) -> Result<()> {
        if !self.received()?.covers(&prefixes) {
            // Some may belong to collections that were not received before.
            self.execute("UPDATE histories SET attention = 'unsettled' WHERE shown IS NOT NULL AND attention IS NULL", ())?;
        }
        self.execute(
            "UPDATE subscriptions SET prefixes = $2 WHERE peer_id = $1",
            (peer, prefixes),
        )?;
        self.plant_trees()
    }
}
