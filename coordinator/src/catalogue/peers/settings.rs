//! Adding, changing and removing peers.

use tapestead_common::config::Token;
use tapestead_common::wire::*;
use tapestead_common::{PeerId, PeerName, Uid};

use super::agenda::Link;
use crate::catalogue::error::{conflict, invalid};
use crate::catalogue::{Catalogue, Result, Sequence, Tx};

const MOST_PEERS: u64 = 100;
const WORKERS: u32 = 2;
const MOST_WORKERS: u32 = 32;
const LONGEST_QUEUE: u64 = 100_000_000;

/// What a peer is called until an operator names it.
fn name_after(archive: Uid) -> Result<PeerName> {
    format!("archive-{}", &archive.to_string()[..8]).parse().map_err(invalid)
}

fn check_settings(workers: Option<u32>, queue_limit: Option<u64>) -> Result<()> {
    if workers.is_some_and(|it| !(1..=MOST_WORKERS).contains(&it)) {
        Err(invalid(format!("a peer has 1 to {MOST_WORKERS} workers")))
    } else if queue_limit.is_some_and(|it| !(1..=LONGEST_QUEUE).contains(&it)) {
        Err(invalid(format!("a queue's limit is 1 to {LONGEST_QUEUE} changes")))
    } else {
        Ok(())
    }
}

impl Catalogue {
    pub(crate) fn share(&self, share: &Share) -> Result<PeerInfo> {
        check_settings(None, share.queue_limit)?;
        if share.prefixes.as_ref().is_some_and(|it| it.is_empty()) {
            return Err(invalid("that shares nothing; `tapestead peer rm` ends a share"));
        }
        let token = Token::random(&*self.surroundings().entropy)?;
        let hash = token.digest();
        self.alone(|tx| {
            let name = match (&share.name, share.archive) {
                (Some(name), _) => name.clone(),
                (None, Some(archive)) => tx.peer_that_is(archive)?.map_or_else(|| name_after(archive), Ok)?,
                (None, None) => return Err(invalid("a share needs a peer's name or its archive")),
            };
            let peer = tx.reserve_peer(&name)?;
            share.archive.map(|archive| tx.bind_peer(peer, archive)).transpose()?;
            let is_new = tx.feed_of(peer)?.is_none();
            if is_new {
                let shared = share.prefixes.clone().ok_or_else(|| invalid("say what to share: scopes, prefixes or everything"))?;
                tx.execute("INSERT INTO feeds (peer_id, token, shared) VALUES ($1, $2, $3)", (peer, hash, shared))?;
                let sql = "INSERT INTO outbox_classes (peer_id, class) SELECT $1, class FROM batch";
                tx.over("class BIGINT", JobClass::ALL.iter().copied()).execute(sql, peer)?;
            }
            tx.execute(
                "UPDATE feeds SET shared = COALESCE($2, shared), queue_limit = COALESCE($3, queue_limit), token = COALESCE($4, token)
                 WHERE peer_id = $1",
                (peer, share.prefixes.clone(), share.queue_limit, share.new_token.then_some(hash)),
            )?;
            let feed = tx.feed(peer)?;
            tx.set_flow(&feed, feed.prefixes.within(&feed.shared), feed.realtime)?;
            tx.record_peer_change(&name, &format!("may receive {}", feed.shared))?;
            let token = (is_new || share.new_token).then(|| token.reveal().to_owned());
            Ok(PeerInfo { token, ..tx.describe_peer(peer)? })
        })
    }

    /// Refuses what [`Self::add_peer`] would, before the other archive is asked to change anything.
    pub(crate) fn check_new_peer(
        &self,
        NewPeer { name, settings }: &NewPeer,
        archive: Uid,
    ) -> Result<()> {
        check_settings(settings.workers, settings.queue_limit)?;
        self.read(|tx| tx.name_to_take(name, archive).map(drop))
    }

    /// For one whose settings have an address and a token, and that has agreed to `terms`.
    pub(crate) fn add_peer(
        &self,
        NewPeer { name, settings }: &NewPeer,
        terms: &FeedTerms,
    ) -> Result<PeerInfo> {
        let schedule = settings.schedule.unwrap_or(self.surroundings().peer_schedule);
        self.alone(|tx| {
            if let Some(old) = tx.name_to_take(name, terms.archive)? {
                tx.execute("UPDATE peers SET name = $2 WHERE name = $1", (old, name.clone()))?;
            }
            let peer = tx.reserve_peer(name)?;
            tx.bind_peer(peer, terms.archive)?;
            tx.execute(
                r#"INSERT INTO subscriptions (peer_id, url, token, asked, prefixes, realtime, workers, suspended, schedule)
                   VALUES ($1, '', '', '[""]', '[]', 1, $2, 0, $3)"#,
                (peer, WORKERS, schedule),
            )?;
            tx.change_peer(peer, settings, Some(terms))?;
            let link = tx.link(peer)?;
            if schedule.has_syncs() && link.pause().is_none() {
                tx.start_peer_task(&NewPeerTask::new(PeerTaskKind::Sync, Some(name.clone())))?;
            }
            tx.record_peer_change(name, &format!("is added, to send {}", link.prefixes))?;
            tx.describe_peer(peer)
        })
    }

    pub(crate) fn link_named(&self, name: &PeerName) -> Result<Link> {
        self.read(|tx| tx.find_peer(name).and_then(|peer| tx.link(peer)))
    }

    /// It has `terms` if the change needed the peer's consent.
    pub(crate) fn change_peer(
        &self,
        name: &PeerName,
        change: &PeerChange,
        terms: Option<&FeedTerms>,
    ) -> Result<PeerInfo> {
        self.alone(|tx| {
            let peer = tx.find_peer(name)?;
            tx.change_peer(peer, change, terms)?;
            let switched = |(what, suspended): (&str, Option<bool>)| {
                Some(format!("has {what} {}", if suspended? { "suspended" } else { "resumed" }))
            };
            let news =
                [("sending", change.sending_suspended), ("receiving", change.receiving_suspended)]
                    .into_iter()
                    .filter_map(switched);
            tx.record_peer_change(
                name,
                &news.reduce(|a, b| format!("{a}, and {b}")).unwrap_or("has new settings".into()),
            )?;
            tx.describe_peer(peer)
        })
    }

    /// Returns it as it was. Histories stay, so that the two can meet again with nothing resurrected.
    pub(crate) fn remove_peer(&self, name: &PeerName) -> Result<PeerInfo> {
        self.alone(|tx| {
            let peer = tx.find_peer(name)?;
            let (info, imports) = (
                tx.describe_peer(peer)?,
                tx.all("SELECT version_id FROM imports WHERE peer_id = $1", peer)?,
            );
            tx.abandon_imports(imports)?;
            for task in
                tx.all("SELECT id FROM peer_tasks WHERE state = 'running' AND peer_id = $1", peer)?
            {
                tx.end_peer_task(task, Some("its peer is removed"))?;
            }
            for table in ["shipments", "subscriptions", "outbox", "outbox_classes", "feeds"] {
                tx.execute(&format!("DELETE FROM {table} WHERE peer_id = $1"), peer)?;
            }
            tx.execute("DELETE FROM peers WHERE id = $1", peer)?;
            tx.plant_trees()?;
            tx.record_peer_change(name, "is removed").map(|()| info)
        })
    }
}

impl Tx<'_, '_> {
    fn peer_that_is(&mut self, archive: Uid) -> Result<Option<PeerName>> {
        Ok(self.optional("SELECT name FROM peers WHERE archive = $1", archive)?)
    }

    fn reserve_peer(&mut self, name: &PeerName) -> Result<PeerId> {
        if let Some(peer) = self.optional("SELECT id FROM peers WHERE name = $1", name.clone())? {
            return Ok(peer);
        } else if self.one::<u64>("SELECT COUNT(*) FROM peers", ())? >= MOST_PEERS {
            return Err(conflict(format!("an archive may have {MOST_PEERS} peers")));
        }
        let peer = self.new_id(Sequence::Others)?;
        self.execute("INSERT INTO peers (id, name) VALUES ($1, $2)", (peer, name.clone()))?;
        Ok(peer)
    }

    /// Checks that `archive` can be received from as `name`. Returns the name that it gives up.
    fn name_to_take(&mut self, name: &PeerName, archive: Uid) -> Result<Option<PeerName>> {
        let named: Option<(PeerId, Option<Uid>)> =
            self.optional("SELECT id, archive FROM peers WHERE name = $1", name.clone())?;
        let known = self.peer_that_is(archive)?.filter(|it| it != name);
        let refusal = match (named, &known) {
            _ if archive == self.identity.archive => "that is this archive's own address".into(),
            (Some((peer, _)), _) if self.link_of(peer)?.is_some() => {
                format!("peer {name} exists already; `tapestead peer set` changes it")
            }
            (Some((_, Some(other))), _) if other != archive => {
                format!("peer {name} is another archive, {other}")
            }
            (named, Some(known)) if named.is_some() || *known != name_after(archive)? => {
                format!("that archive is peer {known} here; use that name")
            }
            _ => return Ok(known),
        };
        Err(conflict(refusal))
    }

    /// A peer is for ever the first archive that it proves to be.
    pub(super) fn bind_peer(&mut self, peer: PeerId, archive: Uid) -> Result<()> {
        let (name, bound): (PeerName, Option<Uid>) =
            self.one("SELECT name, archive FROM peers WHERE id = $1", peer)?;
        let refusal = match (bound, self.peer_that_is(archive)?) {
            _ if archive == self.identity.archive => "an archive cannot be its own peer".into(),
            (Some(bound), _) if bound != archive => {
                format!("the share {name} is for archive {bound}, and not for {archive}")
            }
            (None, Some(other)) => format!(
                "the sender knows this archive as peer {other}, and the token is that of {name}; share with {other} there"
            ),
            _ => {
                return Ok(self
                    .execute("UPDATE peers SET archive = $2 WHERE id = $1", (peer, archive))
                    .map(drop)?);
            }
        };
        Err(conflict(refusal))
    }

    fn change_peer(
        &mut self,
        peer: PeerId,
        change: &PeerChange,
        terms: Option<&FeedTerms>,
    ) -> Result<()> {
        let PeerChange {
            url,
            plain_http: _,
            ca,
            token,
            prefixes,
            realtime,
            schedule,
            workers,
            receiving_suspended,
            sending_suspended,
            queue_limit,
        } = change.clone();
        check_settings(workers, queue_limit)?;
        if sending_suspended.is_some() || queue_limit.is_some() {
            self.feed(peer)?;
            let sql = "UPDATE feeds SET suspended = COALESCE($2, suspended), queue_limit = COALESCE($3, queue_limit) WHERE peer_id = $1";
            self.execute(sql, (peer, sending_suspended, queue_limit))?;
        }
        if terms.is_some()
            || schedule.is_some()
            || workers.is_some()
            || receiving_suspended.is_some()
        {
            self.link(peer)?;
            self.execute(
                "UPDATE subscriptions SET url = COALESCE($2, url), token = COALESCE($3, token), asked = COALESCE($4, asked),
                     realtime = COALESCE($5, realtime), schedule = COALESCE($6, schedule), workers = COALESCE($7, workers),
                     suspended = COALESCE($8, suspended), slot_at = CASE WHEN $9 = 0 THEN slot_at END, ca = COALESCE($10, ca), error = NULL
                 WHERE peer_id = $1",
                (peer, (url, token, prefixes, realtime), (schedule, workers, receiving_suspended), schedule.is_some(), ca),
            )?;
        }
        let Some(terms) = terms else { return Ok(()) };
        let asked = self.link(peer)?.asked;
        self.set_received(peer, terms.prefixes.within(&asked))
    }
}
