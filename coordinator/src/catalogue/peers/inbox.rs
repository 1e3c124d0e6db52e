//! Taking in a peer's offer, and the receipts for it.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::history::{Content, Fact, History};
use tapestead_common::limits::{BATCH_FILES, short_reason};
use tapestead_common::wire::*;
use tapestead_common::{Digest, LeaseId, Name, NameId, PeerId, Prefixes, Uid, VersionId};
use tapestead_planner::flaw;
use tapestead_planner::peering::{Stock, Want, wants};

use super::agenda::Link;
use super::histories::{Chronicle, Unrecorded};
use super::imports::{Consignment, Source};
use crate::catalogue::error::{invalid, refusal};
use crate::catalogue::names::{NameKind, NameRow, check_metadata};
use crate::catalogue::{Catalogue, Result, Tx};

/// The archives that a change remembers having come through.
const LONGEST_VIA: usize = 16;
const LONGEST_LEAP: u64 = 1 << 32;
const LARGEST_HISTORY: usize = 2 << 20;

/// What a peer has said of the bytes of each version.
struct Supply<'p>(BTreeMap<VersionId, Result<Source, Option<&'p str>>>);

enum Step<'o> {
    Merge,
    Import(Vec<(&'o OfferedVersion, Source)>),
    Wait,
    Fail(String),
}

impl Catalogue {
    /// The peer's versions of which this archive lacks the bytes.
    pub(crate) fn lacking(&self, offer: &Offer) -> Result<Vec<VersionId>> {
        self.read(|tx| {
            let rows = tx.rows_named(offer.changes.iter().map(|it| &it.name))?;
            let ids = || rows.values().map(|row| row.id);
            let (histories, stocks, none) =
                (tx.histories(ids())?, tx.stocks(ids())?, History::default());
            let mut lacking = Vec::new();
            for change in &offer.changes {
                let id = rows.get(&change.name).map_or(NameId(0), |row| row.id);
                let ours = histories.get(&id).map_or(&none, |it| &it.history);
                let merged = ours.merge(&change.history);
                let wanted = wants(ours, &merged, stocks.of(id));
                lacking.extend(
                    wanted.iter().filter_map(|it| Some(offered(change, it.content)?.version)),
                );
            }
            lacking.truncate(BATCH_FILES);
            Ok(lacking)
        })
    }

    /// Merges the changes that need no bytes, and begins imports for the others.
    pub(crate) fn accept(&self, peer: PeerId, offer: &Offer, plan: &DownloadPlan) -> Result<()> {
        let names =
            BTreeSet::from_iter(offer.changes.iter().chain(&offer.context).map(|it| &it.name));
        if names.len() != offer.changes.len() + offer.context.len()
            || offer.changes.len().max(offer.context.len()) > BATCH_FILES
        {
            return Err(invalid("the peer's batch is too large, or has a name twice"));
        }
        self.alone(|tx| {
            let link = tx.link(peer)?;
            tx.actor = format!("peer {}", link.name);
            // A peer whose catalogue was restored may use a lease's number again.
            tx.forget_shipments(peer, &[offer.lease])?;
            let receipt = tx.accept(&link, offer, plan)?;
            // Our agents get the proofs for these tickets, and not the token.
            let (ca, token) = (Some(link.ca), Digest::of(link.token.as_bytes()));
            let ours = |it: &Access| Access {
                ca: ca.clone(),
                ticket: it.ticket.presented(token),
                ..it.clone()
            };
            let sources = Vec::from_iter(plan.sources.iter().map(|it| ours(&it.access)));
            tx.execute(
                "INSERT INTO shipments VALUES ($1, $2, $3, $4, $5)",
                (peer, offer.lease, offer.class, sources, receipt),
            )?;
            Ok(())
        })
    }

    /// The receipts of the batches that have ended, and the others with their classes.
    pub(crate) fn shipments(
        &self,
        peer: PeerId,
    ) -> Result<(Vec<Receipt>, BTreeMap<LeaseId, JobClass>)> {
        self.read(|tx| {
            let shipments: Vec<(Receipt, JobClass, bool)> = tx.all(
                "SELECT s.receipt, s.class, EXISTS (SELECT 1 FROM imports i WHERE i.peer_id = s.peer_id AND i.lease_id = s.lease_id AND i.fault IS NULL)
                 FROM shipments s WHERE s.peer_id = $1",
                peer,
            )?;
            let (mut receipts, mut holding) = (Vec::new(), BTreeMap::new());
            for (mut receipt, class, is_on_its_way) in shipments {
                if is_on_its_way {
                    holding.insert(receipt.lease, class);
                } else {
                    receipt.failed.extend(tx.failed_imports(peer, receipt.lease)?);
                    receipts.push(receipt);
                }
            }
            Ok((receipts, holding))
        })
    }

    /// For batches whose receipts the peer has taken.
    pub(crate) fn forget_shipments(&self, peer: PeerId, leases: &[LeaseId]) -> Result<()> {
        if leases.is_empty() { Ok(()) } else { self.write(|tx| tx.forget_shipments(peer, leases)) }
    }
}

fn offered<'o>(change: &'o Change, content: &Content) -> Option<&'o OfferedVersion> {
    change.versions.iter().find(|it| it.content == *content)
}

/// Why a change cannot be taken from a peer.
fn objection(link: &Link, Change { name, history, .. }: &Change) -> Option<String> {
    let flawed = |fact: &Fact| match fact {
        Fact::File(content) => flaw(name, &content.stat),
        Fact::Meta { key, value } => {
            check_metadata(&[(key.clone(), value.clone())].into()).err().map(|it| it.to_string())
        }
        _ => None,
    };
    if !link.prefixes.admits(name) {
        Some("the receiver has not asked for that name".into())
    } else if !history.is_sound() {
        Some("its history is not sound".into())
    } else {
        history.facts().find_map(flawed)
    }
}

/// A history must stay fit to be changed again, and to be passed on.
fn excess(ours: &History, merged: &History) -> Option<&'static str> {
    if merged.vector().highest().saturating_sub(ours.vector().highest()) > LONGEST_LEAP {
        Some("its history claims too many changes")
    } else {
        serde_json::to_vec(merged)
            .is_ok_and(|it| it.len() > LARGEST_HISTORY)
            .then_some("its history is too large")
    }
}

impl<'p> Supply<'p> {
    fn new(plan: &'p DownloadPlan) -> Self {
        let readable = plan.sources.iter().enumerate().flat_map(|(index, source)| {
            source.files.iter().map(move |it| (it.version, Ok(Source { index, copy: it.copy })))
        });
        Self(
            readable
                .chain(
                    plan.unavailable.iter().map(|it| (it.version, Err(Some(it.reason.as_str())))),
                )
                .collect(),
        )
    }

    /// `coming` has the contents that other batches bring.
    fn step<'o>(&self, change: &'o Change, wanted: &[Want<'_>], coming: &[Content]) -> Step<'o> {
        let (mut imports, mut waits) = (Vec::new(), false);
        for Want { content, is_required } in wanted {
            let supplied = match offered(change, content) {
                _ if coming.contains(content) => Err(None),
                Some(it) => {
                    self.0.get(&it.version).copied().unwrap_or(Err(None)).map(|source| (it, source))
                }
                None => Err(Some("the sender does not hold that version")),
            };
            match supplied {
                Ok(import) => imports.push(import),
                Err(None) => waits = true,
                Err(Some(reason)) if *is_required => return Step::Fail(reason.to_owned()),
                Err(Some(_)) => {}
            }
        }
        match imports.is_empty() {
            _ if waits => Step::Wait,
            true => Step::Merge,
            false => Step::Import(imports),
        }
    }
}

impl Chronicle {
    /// `via` has the archives that are known to have `theirs`.
    pub(super) fn merge(&mut self, theirs: &History, via: &[Uid], class: JobClass) {
        self.history = self.history.merge(theirs);
        self.class = Some(class);
        // They know nothing yet of what only we had.
        self.via = if self.history == *theirs { via.into() } else { Vec::new() };
    }

    /// What must be here for `merged` to take effect. A collection's name takes no bytes.
    pub(super) fn wants<'h>(&self, merged: &'h History, stock: &[Stock]) -> Vec<Want<'h>> {
        if self.row.kind == NameKind::File {
            wants(&self.history, merged, stock)
        } else {
            Vec::new()
        }
    }
}

impl Tx<'_, '_> {
    fn accept(&mut self, link: &Link, offer: &Offer, plan: &DownloadPlan) -> Result<Receipt> {
        let mut receipt = Receipt { lease: offer.lease, waiting: Vec::new(), failed: Vec::new() };
        let mut fail = |name: &Name, reason: &str| {
            receipt.failed.push(FailedChange {
                name: name.clone(),
                reason: short_reason(reason),
                copy: None,
                mismatched: false,
            });
        };
        let mut changes = BTreeMap::new();
        for (change, is_leased) in offer
            .changes
            .iter()
            .map(|it| (it, true))
            .chain(offer.context.iter().map(|it| (it, false)))
        {
            match objection(link, change) {
                None => drop(changes.insert(&change.name, (change, is_leased))),
                Some(reason) if is_leased => fail(&change.name, &reason),
                Some(_) => {}
            }
        }
        let rows: Vec<NameRow> =
            self.reserve_names(&Vec::from_iter(changes.keys().copied()))?.into_values().collect();
        let ids = || rows.iter().map(|row| row.id);
        let (stocks, coming, supply) =
            (self.stocks(ids())?, self.contents_coming(ids())?, Supply::new(plan));

        let others = self.other_flows(link.peer)?;
        let (mut merged, mut consignments, mut waiting) = (Vec::new(), Vec::new(), Vec::new());
        for mut chronicle in self.open_chronicles(rows, Unrecorded::Old)? {
            let Some(&(change, is_leased)) = changes.get(&chronicle.row.name) else { continue };
            let (id, history) = (chronicle.row.id, chronicle.history.merge(&change.history));
            let via = Vec::from_iter(
                change.via.iter().rev().take(LONGEST_VIA - 1).rev().copied().chain([link.archive]),
            );
            if let Some(reason) = excess(&chronicle.history, &history) {
                is_leased.then(|| fail(&change.name, reason));
                continue;
            }
            match supply.step(
                change,
                &chronicle.wants(&history, stocks.of(id)),
                coming.get(&id).map_or(&[], Vec::as_slice),
            ) {
                Step::Merge if history == chronicle.history && !chronicle.is_unsettled => {}
                Step::Merge => {
                    chronicle.merge(&change.history, &via, offer.class);
                    // A recovery states anew what it finds. With no way back to the peer, that
                    // statement would outlive each removal that the peer makes.
                    if !others.admits(&change.name) && history.look() == change.history.look() {
                        chronicle.history = change.history.clone();
                    }
                    merged.push(chronicle);
                }
                _ if !is_leased => {}
                Step::Import(versions) => consignments.push(Consignment {
                    row: chronicle.row,
                    history: &change.history,
                    via,
                    versions,
                }),
                Step::Wait => waiting.push(change.name.clone()),
                Step::Fail(reason) => fail(&change.name, &reason),
            }
        }
        self.settle(merged)?;
        self.record_peer_folders(link, &offer.folders)?;
        for (name, reason) in self.begin_imports(link, offer, consignments)? {
            fail(&name, &reason);
        }
        Ok(Receipt { waiting, ..receipt })
    }

    /// What is sent to any peer, or received from any but this one.
    fn other_flows(&mut self, peer: PeerId) -> Result<Prefixes> {
        let sql =
            "SELECT shared FROM feeds UNION SELECT prefixes FROM subscriptions WHERE peer_id <> $1";
        Ok(self
            .all::<Prefixes>(sql, peer)?
            .iter()
            .flat_map(Prefixes::iter)
            .map(str::to_owned)
            .collect())
    }

    fn record_peer_folders(&mut self, link: &Link, folders: &[DatasetFolders]) -> Result<()> {
        let rows = self.rows_named(
            folders.iter().map(|it| &it.dataset).filter(|it| link.prefixes.admits(it)),
        )?;
        for DatasetFolders { dataset, folders } in folders {
            if let Some(row) = rows.get(dataset).filter(|row| row.kind == NameKind::Dataset) {
                // A folder's time and mode are not worth holding up its files for.
                drop(refusal(self.record_folders(row.id, folders))?);
            }
        }
        Ok(())
    }

    pub(super) fn forget_shipments(&mut self, peer: PeerId, leases: &[LeaseId]) -> Result<()> {
        leases.iter().try_for_each(|&lease| self.release_imports(peer, lease))?;
        let sql = "DELETE FROM shipments WHERE peer_id = $1 AND lease_id IN (SELECT id FROM batch)";
        Ok(self.over("id BIGINT", leases.iter().copied()).execute(sql, peer).map(drop)?)
    }
}
