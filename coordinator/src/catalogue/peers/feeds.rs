//! What a peer may ask of this archive, with the token of its feed.

use std::collections::BTreeSet;

use tapestead_common::limits::PEER_PROTOCOL;
use tapestead_common::tree::Children;
use tapestead_common::wire::*;
use tapestead_common::{CopyId, Name, PeerId, PeerName, Prefixes, RuleId, Time, Uid, VersionId};
use tapestead_planner::peering::Told;

use crate::catalogue::error::{check_batch, conflict};
use crate::catalogue::{Catalogue, Result, Tx};
use crate::sql::fields;

/// What mount rules can know a peer's recalls by.
const ACTIVITY: &str = "peer";

const FEEDS: &str = "SELECT p.id, p.name, p.archive, f.shared, f.prefixes, f.realtime, f.queue_limit, f.suspended,
    (SELECT frozen FROM catalogue), f.heard_at, f.recall_rule, f.steady_since, f.whole_before, f.made_good, f.last_sync
    FROM feeds f JOIN peers p ON p.id = f.peer_id";

fields!(Told { steady_since: Option<Time>, whole_before: Option<Time> });
fields! {
    pub(super) struct FeedRow {
        pub peer: PeerId,
        pub name: PeerName,
        pub archive: Option<Uid>,
        pub shared: Prefixes,
        pub prefixes: Prefixes,
        pub realtime: bool,
        pub queue_limit: u64,
        pub suspended: bool,
        frozen: Option<String>,
        pub heard_at: Option<Time>,
        recall_rule: Option<RuleId>,
        pub told: Told,
        pub made_good: u64,
        pub last_sync: Option<SyncSummary>,
    }
}

impl FeedRow {
    /// Why it hands out nothing. A catalogue that is frozen may be wrong about what exists.
    pub(super) fn pause(&self) -> Option<String> {
        let frozen = self.frozen.as_ref().map(|_| "the sender's catalogue is frozen".to_owned());
        self.suspended.then(|| "the sender has suspended sending".to_owned()).or(frozen)
    }
}

impl Catalogue {
    pub(crate) fn feed_info(&self, peer: PeerId) -> Result<FeedInfo> {
        self.read(|tx| Ok(FeedInfo { archive: tx.identity.archive, shared: tx.feed(peer)?.shared }))
    }

    pub(crate) fn subscribe(&self, peer: PeerId, request: &Subscription) -> Result<FeedTerms> {
        if request.protocol != PEER_PROTOCOL {
            let theirs = request.protocol;
            return Err(conflict(format!(
                "the sender speaks version {PEER_PROTOCOL} of the peer protocol, and the receiver {theirs}; upgrade the older one"
            )));
        }
        let wanted = |feed: &FeedRow| request.prefixes.within(&feed.shared);
        let feed = self.read(|tx| tx.feed(peer))?;
        if (feed.archive, &feed.prefixes, feed.realtime)
            != (Some(request.archive), &wanted(&feed), request.realtime)
        {
            self.alone(|tx| {
                let feed = tx.feed(peer)?;
                tx.bind_peer(peer, request.archive)?;
                tx.set_flow(&feed, wanted(&feed), request.realtime)
            })?;
        }
        self.read(|tx| {
            let feed = tx.feed(peer)?;
            let (ready, backlog) = (tx.whole_trees(&feed.prefixes)?.is_some(), tx.backlog(&feed)?);
            Ok(FeedTerms {
                archive: tx.identity.archive,
                prefixes: feed.prefixes,
                ready,
                now: tx.now,
                backlog,
            })
        })
    }

    pub(crate) fn feed_tree(&self, peer: PeerId, question: &NameQuestion) -> Result<Vec<Children>> {
        self.check_subscribed(peer, &question.prefixes)?;
        self.name_tree(question)
    }

    pub(crate) fn feed_outlines(
        &self,
        peer: PeerId,
        request: &OutlineRequest,
    ) -> Result<Vec<Outline>> {
        self.check_subscribed(peer, &request.prefixes)?;
        self.outlines(request)
    }

    pub(crate) fn feed_held(&self, peer: PeerId, after: &str) -> Result<Page<Example>> {
        self.held(&self.read(|tx| tx.feed(peer))?.prefixes, after)
    }

    fn check_subscribed(&self, peer: PeerId, prefixes: &Prefixes) -> Result<()> {
        if self.read(|tx| tx.feed(peer))?.prefixes.covers(prefixes) {
            Ok(())
        } else {
            Err(conflict(format!("not all of {prefixes} is shared and subscribed to")))
        }
    }

    /// Versions that are not shared, or have ended, are answered as if there were none.
    pub(crate) fn fetch(&self, peer: PeerId, Fetch { versions }: &Fetch) -> Result<DownloadPlan> {
        check_batch("versions", versions.len())?;
        self.write(|tx| {
            let feed = tx.feed(peer)?;
            feed.pause().map_or(Ok(()), |reason| Err(conflict(reason)))?;
            // Every other attempt passes over the copy that failed, which may be the only one.
            let mut found: Vec<(VersionId, Name, Option<CopyId>)> = tx.over("id BIGINT", BTreeSet::from_iter(versions.iter().copied())).all(
                "SELECT v.id, n.name, CASE WHEN o.attempts % 2 = 1 THEN o.copy_id END
                 FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id
                 LEFT JOIN outbox o ON o.peer_id = $1 AND o.name_id = n.id 
                 WHERE v.sha256 IS NOT NULL AND (v.life = 'current' OR v.life = 'trash' AND v.due_at IS NULL)",
                peer,
            )?;
            found.retain(|it| feed.prefixes.admits(&it.1));
            let mut request = DownloadRequest { unchecked: false,
                versions: found.iter().map(|it| it.0).collect(),
                site: None,
                avoid: found.iter().filter_map(|it| it.2).collect(),
                mismatched: Vec::new(),
                rule: feed.recall_rule,
                recall: RecallOptions { activity: Some(ACTIVITY.into()), ..RecallOptions::default() },
            };
            let mut plan = tx.download(&request, Some(&feed.name))?;
            if !request.avoid.is_empty() && !plan.unavailable.is_empty() {
                (request.avoid, request.rule) = (Vec::new(), plan.rule);
                request.versions = plan.unavailable.iter().map(|it| it.version).collect();
                let again = tx.download(&request, Some(&feed.name))?;
                plan.sources.extend(again.sources);
                plan.recalling.extend(again.recalling);
                (plan.unavailable, plan.rule) = (again.unavailable, again.rule);
            }
            if plan.rule != feed.recall_rule {
                tx.execute("UPDATE feeds SET recall_rule = $2 WHERE peer_id = $1", (peer, plan.rule))?;
            }
            let known = BTreeSet::from_iter(found.iter().map(|it| it.0));
            let unknown = versions.iter().filter(|it| !known.contains(it));
            plan.unavailable.extend(unknown.map(|&version| Unavailable { version, reason: "the archive has no such version".into() }));
            Ok(DownloadPlan { rule: None, ..plan })
        })
    }

    /// With no names, it only tells the backlog.
    pub(crate) fn queue_repairs(
        &self,
        peer: PeerId,
        Repairs { names }: &Repairs,
    ) -> Result<RepairsQueued> {
        check_batch("names", names.len())?;
        let queue = |tx: &mut Tx<'_, '_>| {
            let (feed, rows) =
                (tx.feed(peer)?, Vec::from_iter(tx.rows_named(names)?.into_values()));
            let left = tx.queue_names(&feed, &rows, JobClass::Repair)?;
            Ok(RepairsQueued {
                left: left.into_iter().map(|row| row.name.clone()).collect(),
                backlog: tx.backlog(&feed)?,
            })
        };
        if names.is_empty() { self.read(queue) } else { self.write(queue) }
    }

    pub(crate) fn synced(&self, peer: PeerId, synced: &Synced) -> Result<()> {
        self.write(|tx| {
            tx.lock_feed(peer)?;
            let (feed, summary) =
                (tx.feed(peer)?, SyncSummary { ended_at: tx.now, ..synced.summary.clone() });
            if summary.whole && !summary.dry_run {
                let made_good =
                    synced.discarded.min(tx.backlog(&feed)?.discarded()).max(feed.made_good);
                let sql = "UPDATE feeds SET made_good = $2, whole_before = $3 WHERE peer_id = $1";
                tx.sql.execute(sql, (peer, made_good, synced.began_at.min(tx.now)))?;
            }
            tx.execute("UPDATE feeds SET last_sync = $2 WHERE peer_id = $1", (peer, summary))?;
            Ok(())
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn feeds(&mut self) -> Result<Vec<FeedRow>> {
        Ok(self.all(&format!("{FEEDS} ORDER BY p.id"), ())?)
    }

    pub(super) fn feed_of(&mut self, peer: PeerId) -> Result<Option<FeedRow>> {
        Ok(self.optional(&format!("{FEEDS} WHERE p.id = $1"), peer)?)
    }

    pub(super) fn feed(&mut self, peer: PeerId) -> Result<FeedRow> {
        self.feed_of(peer)?.ok_or_else(|| {
            conflict("nothing is shared with that peer; see `tapestead peer share`".into())
        })
    }

    /// For a transaction that runs alone.
    pub(super) fn set_flow(
        &mut self,
        feed: &FeedRow,
        prefixes: Prefixes,
        realtime: bool,
    ) -> Result<()> {
        let told = match feed.told {
            _ if !feed.prefixes.covers(&prefixes) => {
                Told { steady_since: Some(self.now), whole_before: None }
            }
            told => Told { steady_since: told.steady_since.or(Some(self.now)), ..told },
        };
        let told = Told { steady_since: told.steady_since.filter(|_| realtime), ..told };
        self.execute(
            "UPDATE feeds SET prefixes = $2, realtime = $3, steady_since = $4, whole_before = $5 WHERE peer_id = $1",
            (feed.peer, prefixes, realtime, told),
        )?;
        self.plant_trees()
    }
}
