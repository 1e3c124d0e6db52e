//! The rows of an upload between its announcement and its arrival.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tapestead_common::wire::{JobClass, Metadata, NewFile, UploadRequest};
use tapestead_common::{CopyId, Entry, Generation, NameId, Stat, VersionId, VolumeId};
use tapestead_planner::{Copy, Life, Medium, Topology, Volume};

use crate::catalogue::columns::STAT;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::names::NameRow;
use crate::catalogue::{Result, Sequence, Tx};
use crate::sql::fields;

fields! {
    /// An upload that was announced before.
    struct Earlier { generation: Generation, stat: Stat, copy: CopyId, volume: VolumeId, dataset: Option<NameId> }
}

fields! {
    /// A version that has yet to arrive. Of two for one name, the later comes last.
    pub(in crate::catalogue) struct Draft { pub name: NameId, pub generation: Generation, pub stat: Stat, pub origin: i64 }
}

/// The metadata that a name gets when its upload arrives.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::catalogue) enum Labels {
    Added(Metadata),
    Sole(Metadata),
}

impl Labels {
    pub(super) fn of(file: &NewFile, request: &UploadRequest) -> Option<Self> {
        let is_for_files = request.dataset.is_none() && !request.metadata.is_empty();
        let added = || is_for_files.then(|| Self::Added(request.metadata.clone()));
        file.metadata.clone().map(Self::Sole).or_else(added)
    }

    /// All that a name has afterwards.
    pub(super) fn over(self, present: Metadata) -> Metadata {
        match self {
            Self::Added(added) => present.into_iter().chain(added).collect(),
            Self::Sole(sole) => sole,
        }
    }
}

impl Tx<'_, '_> {
    /// An earlier upload of the same file to the same volume and dataset goes on, so that it can resume.
    /// Any other is given up.
    pub(super) fn begin_uploads(
        &mut self,
        files: &[(&NewFile, &NameRow)],
        dataset: Option<NameId>,
        request: &UploadRequest,
        volume: &Volume,
        topology: &Topology,
    ) -> Result<Vec<Entry>> {
        let (now, epoch, origin, origin_id) =
            (self.now, self.epoch, self.identity.archive, self.identity.archive_id);
        let tried =
            files.iter().filter(|(_, row)| row.generation > Generation(0)).map(|(_, row)| row.id);
        let sql = format!(
            "SELECT u.name_id, v.generation, {STAT}, c.id, c.volume_id, u.dataset_id
             FROM batch JOIN uploads u ON u.name_id = batch.id JOIN versions v ON v.id = u.version_id
             JOIN copies c ON c.version_id = v.id"
        );
        let earlier =
            BTreeMap::<NameId, Earlier>::from_iter(self.over("id BIGINT", tried).all(&sql, ())?);
        let resumes = |(file, row): &(&NewFile, &NameRow)| {
            earlier.get(&row.id).filter(|it| {
                it.stat == file.stat && it.volume == volume.id && it.dataset == dataset
            })
        };
        let (resumed, fresh): (Vec<(&NewFile, &NameRow)>, Vec<_>) =
            files.iter().partition(|file| resumes(file).is_some());
        self.abandon_uploads(
            fresh.iter().map(|(_, row)| row.id).filter(|id| earlier.contains_key(id)),
        )?;
        let labels = |(file, row): &(&NewFile, &NameRow)| (row.id, Labels::of(file, request));
        self.over("id BIGINT, labels TEXT", resumed.iter().map(labels)).execute(
            "UPDATE uploads SET announced_at = $1, labels = batch.labels FROM batch WHERE name_id = batch.id",
            now,
        )?;

        let draft = |(file, row): &(&NewFile, &NameRow)| Draft {
            name: row.id,
            generation: row.generation.next(epoch),
            stat: file.stat.clone(),
            origin: origin_id,
        };
        let begun =
            self.begin_versions(fresh.iter().map(draft).collect(), volume, None, topology)?;
        let rows = fresh.iter().zip(&begun).map(|(file, (version, _))| (labels(file), *version));
        self.over("name_id BIGINT, labels TEXT, version_id BIGINT", rows).execute(
            "INSERT INTO uploads (name_id, labels, version_id, dataset_id, announced_at) SELECT batch.*, $1, $2 FROM batch",
            (dataset, now),
        )?;

        let mut copies = begun.into_iter().map(|(_, copy)| copy);
        let entry = |pair: &(&NewFile, &NameRow)| {
            let (copy, generation) = match resumes(pair) {
                Some(earlier) => (earlier.copy, earlier.generation),
                None => (copies.next()?, pair.1.generation.next(epoch)),
            };
            let NewFile { name, stat, .. } = pair.0.clone();
            Some(Entry { copy, name, generation, origin, stat, datasets: Vec::new() })
        };
        Ok(files.iter().filter_map(entry).collect())
    }

    /// Gives locked names new versions, each with a pending copy. With `pulled`, that has a job.
    pub(crate) fn begin_versions(
        &mut self,
        drafts: Vec<Draft>,
        volume: &Volume,
        pulled: Option<JobClass>,
        topology: &Topology,
    ) -> Result<Vec<(VersionId, CopyId)>> {
        let versions: Vec<VersionId> = self.new_ids(Sequence::Versions, drafts.len())?;
        self.set_generations(BTreeMap::from_iter(
            drafts.iter().map(|it| (it.name, it.generation)),
        ))?;
        let head = |(&id, it): (_, &Draft)| (id, it.name, it.stat.size, Life::Current, None);
        let mut ledger = Ledger::bare(versions.iter().zip(&drafts).map(head).collect());
        self.over(
            "id BIGINT, name_id BIGINT, generation BIGINT, kind TEXT, size BIGINT,
             seconds BIGINT, nanoseconds BIGINT, mode BIGINT, hard_link TEXT, origin_id BIGINT",
            versions.iter().copied().zip(drafts),
        )
        .execute(
            "INSERT INTO versions (id, name_id, generation, kind, size, mtime_seconds, mtime_nanoseconds,
                                   mode, hard_link, origin_id)
             SELECT * FROM batch WHERE true",
            (),
        )?;
        let mut pending =
            Copy { medium: Some(Medium::Volume(volume.id)), ..Copy::pending(volume.site) };
        pulled.inspect(|&class| pending.import(class, self.now));
        ledger.holdings.values_mut().for_each(|holding| holding.copies.push(pending.clone()));
        let holdings = ledger.save(self, topology, JobClass::Realtime)?;
        let with_copy = |id: VersionId| Some((id, holdings.get(&id)?.copies.first()?.id));
        Ok(versions.into_iter().filter_map(with_copy).collect())
    }

    /// Gives up the uploads to some locked names.
    pub(crate) fn abandon_uploads(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<()> {
        let sql =
            "DELETE FROM uploads WHERE name_id IN (SELECT id FROM batch) RETURNING version_id";
        let versions = self.over("id BIGINT", names).all(sql, ())?;
        self.abandon_versions(versions)
    }

    /// Leaves alone those that have arrived.
    pub(crate) fn abandon_versions(&mut self, versions: Vec<VersionId>) -> Result<()> {
        if !versions.is_empty() {
            let (mut ledger, topology) = (Ledger::open(self, versions)?, self.topology()?);
            ledger.holdings.values_mut().for_each(|holding| holding.abandon(topology.now));
            ledger.save(self, &topology, JobClass::Realtime)?;
        }
        Ok(())
    }
}
