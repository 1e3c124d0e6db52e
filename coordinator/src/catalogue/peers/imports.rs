//! Versions on their way in from a peer. Each has a pending copy with an ordinary transfer, whose
//! source is the peer's agent. It gets one attempt: the peer's outbox sees to the next.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tapestead_common::history::{Content, Fact, History};
use tapestead_common::limits::{BATCH_FILES, RESUME_BYTES, short_reason};
use tapestead_common::wire::*;
use tapestead_common::{
    CopyId, Digest, Entry, LeaseId, Name, NameId, PeerId, PeerName, Record, Uid, VersionId,
    VolumeId,
};
use tapestead_planner::{Subject, Topology, Volume};

use super::agenda::Link;
use super::histories::Unrecorded;
use crate::catalogue::error::refusal;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::names::{NameKind, NameRow};
use crate::catalogue::sweeper::UPLOAD_LIFE;
use crate::catalogue::uploads::Draft;
use crate::catalogue::{Catalogue, Result, Tx};
use crate::sql::fields;

/// One of a shipment's sources, and the peer's copy there.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Source {
    pub index: usize,
    pub copy: CopyId,
}

/// A change to a locked name, and the versions that it needs.
pub(super) struct Consignment<'o> {
    pub row: NameRow,
    pub history: &'o History,
    pub via: Vec<Uid>,
    pub versions: Vec<(&'o OfferedVersion, Source)>,
}

#[derive(Serialize, Deserialize)]
pub(in crate::catalogue) struct Parcel {
    source: Source,
    record: Record,
    history: History,
    via: Vec<Uid>,
}

const IMPORTS: &str = "SELECT i.version_id, i.name_id, i.peer_id, i.lease_id, s.class, n.kind, i.parcel, i.fault, i.error";
const OF_IMPORT: &str = "JOIN names n ON n.id = i.name_id LEFT JOIN shipments s ON s.peer_id = i.peer_id AND s.lease_id = i.lease_id";

fields! {
    pub(in crate::catalogue) struct Import {
        version: VersionId,
        name: NameId,
        peer: PeerId,
        lease: Option<LeaseId>,
        class: Option<JobClass>,
        kind: NameKind,
        parcel: Parcel,
        failure: Option<(Fault, String)>,
    }
}

impl Import {
    /// What its bytes must be. It has none if its name has become a collection's.
    pub(in crate::catalogue) fn digest(&self) -> Option<Digest> {
        (self.kind == NameKind::File).then_some(self.parcel.record.sha256)
    }

    fn content(&self) -> Content {
        Content { stat: self.parcel.record.entry.stat.clone(), sha256: self.parcel.record.sha256 }
    }
}

impl Catalogue {
    /// Fails the imports that no agent will do, and forgets those that were never resumed.
    pub(in crate::catalogue) fn give_up_imports(&self) -> Result<bool> {
        let (stranded, expired) = self.read(|tx| {
            let mut idle: Vec<(VersionId, Option<VolumeId>)> = tx.all(
                "SELECT i.version_id, j.volume_id FROM imports i LEFT JOIN jobs j ON j.copy_id = i.copy_id AND j.kind = 'transfer'
                 WHERE i.lease_id IS NOT NULL AND i.fault IS NULL AND j.lease_id IS NULL",
                (),
            )?;
            let topology = if idle.is_empty() { None } else { Some(tx.topology()?) };
            let volume = |id: Option<VolumeId>| topology.as_ref()?.volume(id?);
            idle.retain(|it| volume(it.1).is_none_or(|it| it.obstacle(tx.now).is_some()));
            let sql = "SELECT version_id FROM imports WHERE lease_id IS NULL AND announced_at < $1 LIMIT $2";
            Ok((idle, tx.sql.all::<VersionId>(sql, (tx.now.minus(UPLOAD_LIFE), BATCH_FILES))?))
        })?;
        if !stranded.is_empty() || !expired.is_empty() {
            self.alone(|tx| {
                let sql = "UPDATE imports SET fault = 'failed', error = 'the receiver''s volume is offline' WHERE version_id IN (SELECT id FROM batch)";
                tx.over("id BIGINT", stranded.iter().map(|it| it.0)).execute(sql, ())?;
                let expired = tx.imports(expired.iter().copied())?.into_values().filter(|it| it.lease.is_none());
                tx.abandon_imports(expired.map(|it| it.version).collect())
            })?;
        }
        Ok(false)
    }
}

impl Tx<'_, '_> {
    /// Those of some versions that are imports.
    pub(in crate::catalogue) fn imports(
        &mut self,
        versions: impl IntoIterator<Item = VersionId>,
    ) -> Result<BTreeMap<VersionId, Import>> {
        let sql =
            format!("{IMPORTS} FROM batch JOIN imports i ON i.version_id = batch.id {OF_IMPORT}");
        let imports: Vec<Import> = self.over("id BIGINT", versions).all(&sql, ())?;
        Ok(imports.into_iter().map(|it| (it.version, it)).collect())
    }

    fn imports_to(&mut self, names: impl IntoIterator<Item = NameId>) -> Result<Vec<Import>> {
        let sql =
            format!("{IMPORTS} FROM batch JOIN imports i ON i.name_id = batch.id {OF_IMPORT}");
        Ok(self.over("id BIGINT", names).all(&sql, ())?)
    }

    fn imports_of(&mut self, peer: PeerId, lease: LeaseId) -> Result<Vec<Import>> {
        Ok(self.all(
            &format!(
                "{IMPORTS} FROM imports i {OF_IMPORT} WHERE i.peer_id = $1 AND i.lease_id = $2"
            ),
            (peer, lease),
        )?)
    }

    pub(super) fn contents_coming(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<BTreeMap<NameId, Vec<Content>>> {
        let mut coming = BTreeMap::<_, Vec<_>>::new();
        for import in self.imports_to(names)?.iter().filter(|it| it.failure.is_none()) {
            coming.entry(import.name).or_default().push(import.content());
        }
        Ok(coming)
    }

    /// Returns the names that no volume takes, and why.
    pub(super) fn begin_imports(
        &mut self,
        link: &Link,
        offer: &Offer,
        consignments: Vec<Consignment<'_>>,
    ) -> Result<Vec<(Name, String)>> {
        if consignments.is_empty() {
            return Ok(Vec::new());
        }
        let (topology, mut groups, mut refused) =
            (self.topology()?, BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for it in &consignments {
            groups.entry((it.row.scope, it.datasets(link).first().cloned())).or_default().push(it);
        }
        let mut groups =
            Vec::from_iter(groups.into_iter().map(|((_, dataset), group)| (dataset, group)));
        while let Some((dataset, group)) = groups.pop() {
            match (refusal(self.import_volume(dataset.as_ref(), &group, &topology))?, &group[..]) {
                (Ok(volume), _) => self.consign(link, offer, &group, volume, &topology)?,
                (Err(reason), [one]) => {
                    refused.push((one.row.name.clone(), format!("at the receiver, {reason}")))
                }
                // One file that no site takes must not hold up the others.
                (Err(_), _) => groups.extend(
                    group
                        .chunks(group.len().div_ceil(2))
                        .map(|half| (dataset.clone(), half.into())),
                ),
            }
        }
        Ok(refused)
    }

    /// The one that the rules here would have an upload of the same files go to.
    fn import_volume<'t>(
        &mut self,
        dataset: Option<&Name>,
        group: &[&Consignment<'_>],
        topology: &'t Topology,
    ) -> Result<&'t Volume> {
        let dataset = self.rows_named(dataset)?.into_values().next().map(|row| row.id);
        let coming = |it: &&Consignment<'_>| Subject {
            id: it.row.id,
            name: it.row.name.clone(),
            arrival: Some(i64::MAX),
        };
        let subjects = Vec::from_iter(group.iter().map(coming));
        let mut coverage = self.coverage(&subjects, dataset)?;
        for Consignment { row, history, .. } in group {
            let labels = history.labels().into_iter();
            let metadata = labels.filter_map(|it| {
                if let Fact::Meta { key, value } = it { Some((key, value)) } else { None }
            });
            coverage.covers.metadata.insert(row.id, metadata.collect());
        }
        let rules = BTreeSet::from_iter(
            subjects.iter().flat_map(|it| coverage.covers.of(it)).map(|it| it.rule),
        );
        let sizes = group.iter().flat_map(|it| {
            it.versions.iter().map(|(offered, _)| (&it.row.name, offered.content.stat.size))
        });
        self.landing_volume(
            None,
            rules.iter().filter_map(|id| coverage.rules.get(id)),
            &Vec::from_iter(sizes),
            topology,
        )
    }

    fn consign(
        &mut self,
        link: &Link,
        offer: &Offer,
        group: &[&Consignment<'_>],
        volume: &Volume,
        topology: &Topology,
    ) -> Result<()> {
        let mut broken = self.imports_to(group.iter().map(|it| it.row.id))?;
        broken.retain(|it| it.lease.is_none());
        let mut ledger = Ledger::open(self, broken.iter().map(|it| it.version))?;
        let (mut origins, mut drafts, mut parcels) = (BTreeMap::new(), Vec::new(), Vec::new());
        for consignment @ Consignment { row, history, via, versions } in group {
            let mut generation = row.generation;
            for &(OfferedVersion { origin, content, .. }, source) in versions {
                let resumed = broken
                    .iter()
                    .filter(|it| it.name == row.id && it.content() == *content)
                    .find_map(|it| {
                        let copy = ledger.holdings.get_mut(&it.version)?.copies.first_mut();
                        let copy = copy.filter(|it| it.can_resume(topology))?;
                        copy.import(offer.class, topology.now);
                        Some(it)
                    });
                let entry = if let Some(it) = resumed {
                    it.parcel.record.entry.clone()
                } else {
                    generation = generation.next(self.epoch);
                    let origin_id = match origins.get(origin) {
                        Some(&id) => id,
                        None => *origins.entry(origin).or_insert(self.origin(*origin)?),
                    };
                    drafts.push(Draft {
                        name: row.id,
                        generation,
                        stat: content.stat.clone(),
                        origin: origin_id,
                    });
                    let (name, stat, datasets) =
                        (row.name.clone(), content.stat.clone(), consignment.datasets(link));
                    Entry { copy: CopyId(0), name, generation, origin: *origin, stat, datasets }
                };
                let parcel = Parcel {
                    source,
                    record: Record { entry, sha256: content.sha256 },
                    history: (*history).clone(),
                    via: via.clone(),
                };
                parcels.push((resumed.map(|it| it.version), row.id, parcel));
            }
        }
        ledger.save(self, topology, offer.class)?;
        let is_resumed = |version: &VersionId| parcels.iter().any(|it| it.0 == Some(*version));
        self.abandon_imports(
            broken.iter().map(|it| it.version).filter(|it| !is_resumed(it)).collect(),
        )?;

        let (mut begun, now) = (
            self.begin_versions(drafts, volume, Some(offer.class), topology)?.into_iter(),
            self.now,
        );
        let row = |(resumed, name, mut parcel): (Option<VersionId>, NameId, Parcel)| {
            let (version, copy) =
                resumed.map(|it| (it, parcel.record.entry.copy)).or_else(|| begun.next())?;
            parcel.record.entry.copy = copy;
            Some((version, name, copy, link.peer, offer.lease, parcel, now))
        };
        self.over(
            "version_id BIGINT, name_id BIGINT, copy_id BIGINT, peer_id BIGINT, lease_id BIGINT, parcel TEXT, announced_at BIGINT",
            parcels.into_iter().filter_map(row),
        )
        .execute(
            "INSERT INTO imports (version_id, name_id, copy_id, peer_id, lease_id, parcel, announced_at) SELECT * FROM batch WHERE true
             ON CONFLICT (version_id) DO UPDATE SET peer_id = excluded.peer_id, lease_id = excluded.lease_id,
                 parcel = excluded.parcel, announced_at = excluded.announced_at, fault = NULL, error = NULL",
            (),
        )?;
        Ok(())
    }

    /// The orders for some imports that an agent has claimed.
    pub(in crate::catalogue) fn foreign_pulls(
        &mut self,
        versions: Vec<VersionId>,
    ) -> Result<Vec<Pull>> {
        let (mut runs, mut pulls) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for Import { peer, lease, parcel: Parcel { source, record, .. }, .. } in
            self.imports(versions)?.into_values()
        {
            runs.entry((peer, lease, source.index))
                .or_default()
                .push(PullFile { source_copy: source.copy, record });
        }
        for ((peer, lease, index), files) in runs {
            let sql = "SELECT p.name, s.sources FROM shipments s JOIN peers p ON p.id = s.peer_id WHERE s.peer_id = $1 AND s.lease_id = $2";
            let found: Option<(PeerName, Vec<Access>)> = self.optional(sql, (peer, lease))?;
            pulls.extend(found.and_then(|(peer, sources)| {
                Some(Pull { source: sources.into_iter().nth(index)?, peer: Some(peer), files })
            }));
        }
        Ok(pulls)
    }

    /// Ends the jobs of those that an agent has reported on, and has not brought.
    pub(in crate::catalogue) fn fail_imports<'i>(
        &mut self,
        imports: impl Iterator<Item = &'i Import>,
        failures: &[Failure],
        ledger: &mut Ledger,
    ) -> Result<()> {
        let failures = BTreeMap::from_iter(failures.iter().map(|it| (it.copy, it)));
        let fail = |import: &Import| {
            let copy = ledger
                .holdings
                .get_mut(&import.version)?
                .copy_mut(import.parcel.record.entry.copy)?;
            copy.job.take_if(|job| job.kind == JobKind::Transfer && job.lease.is_none())?;
            Some(match failures.get(&copy.id) {
                Some(failure) => (import.version, failure.fault, short_reason(&failure.reason)),
                None => (
                    import.version,
                    Fault::Failed,
                    "its name changed while it was on its way".into(),
                ),
            })
        };
        let sql = "UPDATE imports SET fault = batch.kind, error = batch.why FROM batch WHERE version_id = batch.id";
        Ok(self
            .over("id BIGINT, kind TEXT, why TEXT", imports.filter_map(fail))
            .execute(sql, ())
            .map(drop)?)
    }

    /// For those whose names are locked, and whose copies are saved as good.
    pub(in crate::catalogue) fn land_imports(&mut self, imports: Vec<Import>) -> Result<()> {
        if imports.is_empty() {
            return Ok(());
        }
        let versions = Vec::from_iter(imports.iter().map(|it| it.version));
        self.count_arrivals(&versions)?;
        self.over("id BIGINT", versions)
            .execute("DELETE FROM imports WHERE version_id IN (SELECT id FROM batch)", ())?;
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        imports.iter().for_each(|it| by_name.entry(it.name).or_default().push(it));
        let (rows, stocks) =
            (self.lock_names(by_name.keys().copied())?, self.stocks(by_name.keys().copied())?);
        let mut chronicles = self.open_chronicles(rows, Unrecorded::Old)?;
        for chronicle in &mut chronicles {
            for Import { parcel, class, name, .. } in
                by_name.remove(&chronicle.row.id).unwrap_or_default()
            {
                // A change with two versions takes effect when the second has come.
                let merged = chronicle.history.merge(&parcel.history);
                if chronicle.wants(&merged, stocks.of(*name)).iter().all(|it| !it.is_required) {
                    chronicle.merge(
                        &parcel.history,
                        &parcel.via,
                        class.unwrap_or(JobClass::Repair),
                    );
                }
            }
        }
        self.settle(chronicles)
    }

    pub(super) fn failed_imports(
        &mut self,
        peer: PeerId,
        lease: LeaseId,
    ) -> Result<Vec<FailedChange>> {
        let failed = |Import { parcel, failure, .. }| {
            let ((fault, reason), name) = (failure?, parcel.record.entry.name);
            Some((
                name.clone(),
                FailedChange {
                    name,
                    reason,
                    copy: Some(parcel.source.copy),
                    mismatched: fault == Fault::Source,
                },
            ))
        };
        Ok(BTreeMap::from_iter(self.imports_of(peer, lease)?.into_iter().filter_map(failed))
            .into_values()
            .collect())
    }

    /// Keeps those of a batch that can resume, and gives up the others.
    pub(super) fn release_imports(&mut self, peer: PeerId, lease: LeaseId) -> Result<()> {
        let resumes = |it: &Import| {
            matches!(it.failure, Some((Fault::Unreachable, _)))
                && it.parcel.record.entry.stat.size >= RESUME_BYTES
        };
        let others = self.imports_of(peer, lease)?.into_iter().filter(|it| !resumes(it));
        self.abandon_imports(others.map(|it| it.version).collect())?;
        self.execute(
            "UPDATE imports SET lease_id = NULL WHERE peer_id = $1 AND lease_id = $2",
            (peer, lease),
        )?;
        Ok(())
    }

    pub(super) fn abandon_imports(&mut self, versions: Vec<VersionId>) -> Result<()> {
        let sql =
            "DELETE FROM imports WHERE version_id IN (SELECT id FROM batch) RETURNING version_id";
        let versions = self.over("id BIGINT", versions).all(sql, ())?;
        self.abandon_versions(versions)
    }
}

impl Consignment<'_> {
    fn datasets(&self, link: &Link) -> Vec<Name> {
        let parents =
            self.history.facts().filter_map(Fact::parent).filter(|it| link.prefixes.admits(it));
        BTreeSet::from_iter(parents).into_iter().cloned().collect()
    }
}
