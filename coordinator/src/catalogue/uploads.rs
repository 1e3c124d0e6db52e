//! Files on their way in. An upload has a version and a pending copy from its announcement on, but
//! its name stands for that version only once the agent has reported the copy.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::ticket::{Expected, Grant};
use tapestead_common::wire::*;
use tapestead_common::{CopyId, Digest, Entry, Generation, Stat, VersionId, VolumeId};
use tapestead_planner::{Admission, Copy, Current, Medium, Topology, Volume, admit};

use super::columns::STAT;
use super::datasets::Arrival;
use super::error::{check_batch, conflict, invalid};
use super::ledger::Ledger;
use super::names::{NameId, NameKind, NameRow};
use super::topology::site_named;
use super::{Catalogue, Result, Sequence, Tx};
use crate::sql::fields;

fields! {
    /// An upload that was announced before.
    struct Earlier { generation: Generation, stat: Stat, copy: CopyId, volume: VolumeId, dataset: Option<NameId> }
}

impl Catalogue {
    pub(crate) fn announce(&self, request: &UploadRequest) -> Result<UploadPlan> {
        check_batch("files", request.files.len())?;
        check_batch("folders", request.folders.len())?;
        let names: Vec<_> = request.files.iter().map(|file| &file.name).collect();
        if names.iter().copied().chain(&request.dataset).collect::<BTreeSet<_>>().len()
            < names.len() + request.dataset.iter().len()
        {
            return Err(invalid("the request has the same name twice"));
        }
        if request.dataset.is_none() && !request.folders.is_empty() {
            return Err(invalid("folders belong to a dataset, and the request names none"));
        }
        self.write(|tx| {
            let rows = tx.reserve_names(&names)?;
            let dataset =
                request.dataset.as_ref().map(|name| tx.reserve_dataset(name)).transpose()?;
            if let Some(dataset) = dataset {
                tx.record_folders(dataset, &request.folders)?;
            }
            let files: Vec<_> =
                request.files.iter().filter_map(|it| Some((it, rows.get(&it.name)?))).collect();
            tx.plan_uploads(request, dataset, &files)
        })
    }
}

impl Tx<'_, '_> {
    fn plan_uploads(
        &mut self,
        request: &UploadRequest,
        dataset: Option<NameId>,
        files: &[(&NewFile, &NameRow)],
    ) -> Result<UploadPlan> {
        let topology = self.topology()?;
        let site = request.site.as_ref().map(|name| site_named(&topology, name)).transpose()?;
        let versions = self.current_versions(files.iter().filter_map(|(_, row)| row.version))?;
        let judge = |&(file, row): &(&NewFile, &NameRow)| {
            let other =
                if row.kind == NameKind::Dataset { &Current::Dataset } else { &Current::Nothing };
            admit(
                file,
                row.version.and_then(|id| versions.get(&id)).unwrap_or(other),
                request.replace,
            )
        };
        let admissions: Vec<Admission> = files.iter().map(judge).collect();
        let those = |wanted| {
            files
                .iter()
                .zip(&admissions)
                .filter(move |(_, it)| **it == wanted)
                .map(|(file, _)| *file)
        };

        let joining =
            those(Admission::Stored).filter(|_| dataset.is_some()).filter_map(|(file, row)| {
                Some(Arrival {
                    row: row.clone(),
                    version: row.version?,
                    size: file.stat.size,
                    dataset,
                })
            });
        let covers = self.admit(&joining.collect::<Vec<_>>())?;
        let mut ledger = Ledger::open(self, covers.iter().map(|&(version, _)| version))?;
        self.apply_rules(&mut ledger, &covers, &topology)?;
        ledger.save(self, &topology, JobClass::Realtime)?;

        let known = files.iter().filter(|(_, row)| row.version.is_some()).map(|(_, row)| row.id);
        let (rules, ruled) = self.rules_over(dataset, known, &topology)?;
        let covered = |id| ruled.contains(&id);
        let covered = dataset.is_some_and(covered)
            || (!files.is_empty() && files.iter().all(|(_, row)| covered(row.id)));

        let wanted: Vec<_> = those(Admission::NewVersion).collect();
        let (mut target, mut copies) = (None, Vec::new().into_iter());
        if !wanted.is_empty() {
            let bytes = wanted.iter().map(|(file, _)| file.stat.size).sum();
            let site = site.map(|site| site.id).or_else(|| topology.landing_site(&rules, bytes));
            let volume = landing_volume(site, &topology)?;
            let entries = self.begin_uploads(&wanted, dataset, volume, &topology)?;
            copies = entries.iter().map(|entry| entry.copy).collect::<Vec<_>>().into_iter();
            let expect = |(entry, (file, _)): (Entry, &(&NewFile, _))| Expected {
                entry: Entry { datasets: request.dataset.iter().cloned().collect(), ..entry },
                sha256: file.sha256,
            };
            let grant = Grant::Write(entries.into_iter().zip(&wanted).map(expect).collect());
            target = Some(self.access(volume.id, grant, &topology)?);
        }
        let verdict = |admission| match admission {
            Admission::NewVersion => copies.next().map(|copy| UploadVerdict::Send { copy }),
            Admission::Stored => Some(UploadVerdict::Stored),
            Admission::Compare => Some(UploadVerdict::Compare),
            Admission::Refused(reason) => Some(UploadVerdict::Refused { reason }),
        };
        Ok(UploadPlan {
            verdicts: admissions.iter().cloned().filter_map(verdict).collect(),
            target,
            covered,
        })
    }

    fn current_versions(
        &mut self,
        ids: impl Iterator<Item = VersionId>,
    ) -> Result<BTreeMap<VersionId, Current>> {
        let sql = format!(
            "SELECT v.id, {STAT}, v.sha256,
                    EXISTS (SELECT 1 FROM copies c WHERE c.version_id = v.id AND c.state = 'good')
             FROM batch JOIN versions v ON v.id = batch.id"
        );
        let current =
            |(id, stat, sha256, has_good_copy)| (id, Current::File { stat, sha256, has_good_copy });
        Ok(self.over("id BIGINT", ids).all(&sql, ())?.into_iter().map(current).collect())
    }

    /// An earlier upload of the same file to the same volume and dataset goes on, so that it can resume.
    /// Any other is given up.
    fn begin_uploads(
        &mut self,
        files: &[(&NewFile, &NameRow)],
        dataset: Option<NameId>,
        volume: &Volume,
        topology: &Topology,
    ) -> Result<Vec<Entry>> {
        let (now, epoch, origin, origin_id) =
            (self.now, self.identity.epoch, self.identity.archive, self.identity.archive_id);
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
        self.over("id BIGINT", resumed.iter().map(|(_, row)| row.id)).execute(
            "UPDATE uploads SET announced_at = $1 WHERE name_id IN (SELECT id FROM batch)",
            now,
        )?;

        let versions: Vec<VersionId> = self.new_ids(Sequence::Versions, fresh.len())?;
        let rows = || {
            fresh
                .iter()
                .zip(&versions)
                .map(|((file, row), &id)| (id, row.id, row.generation.next(epoch), file))
        };
        self.over(
            "id BIGINT, name_id BIGINT, generation BIGINT, kind TEXT, size BIGINT,
             seconds BIGINT, nanoseconds BIGINT, mode BIGINT, hard_link TEXT",
            rows().map(|(id, name, generation, file)| (id, name, generation, file.stat.clone())),
        )
        .execute(
            "INSERT INTO versions (id, name_id, generation, kind, size, mtime_seconds, mtime_nanoseconds,
                                   mode, hard_link, origin_id, created_at)
             SELECT batch.*, $1, $2 FROM batch",
            (origin_id, now),
        )?;
        self.over(
            "id BIGINT, generation BIGINT",
            rows().map(|(_, name, generation, _)| (name, generation)),
        )
        .execute(
            "UPDATE names SET generation = batch.generation FROM batch WHERE names.id = batch.id",
            (),
        )?;
        self.over("name_id BIGINT, version_id BIGINT", rows().map(|(id, name, ..)| (name, id))).execute(
            "INSERT INTO uploads (name_id, version_id, dataset_id, announced_at) SELECT batch.*, $1, $2 FROM batch",
            (dataset, now),
        )?;
        let mut ledger = Ledger::open(self, versions.iter().copied())?;
        let pending =
            Copy { medium: Some(Medium::Volume(volume.id)), ..Copy::pending(volume.site) };
        ledger.holdings.values_mut().for_each(|holding| holding.copies.push(pending.clone()));
        let holdings = ledger.save(self, topology, JobClass::Realtime)?;

        let mut copies =
            versions.iter().filter_map(|id| Some(holdings.get(id)?.copies.first()?.id));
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

    /// Gives up the uploads to some locked names.
    pub(super) fn abandon_uploads(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
    ) -> Result<()> {
        let sql =
            "DELETE FROM uploads WHERE name_id IN (SELECT id FROM batch) RETURNING version_id";
        let versions: Vec<VersionId> = self.over("id BIGINT", names).all(sql, ())?;
        if !versions.is_empty() {
            let (mut ledger, topology) = (Ledger::open(self, versions)?, self.topology()?);
            ledger.holdings.values_mut().for_each(|holding| holding.abandon(topology.now));
            ledger.save(self, &topology, JobClass::Realtime)?;
        }
        Ok(())
    }

    /// Locks the names of some versions, and returns those that are still uploads, each with the
    /// dataset that it is to join.
    pub(super) fn lock_uploads(
        &mut self,
        versions: &BTreeMap<NameId, VersionId>,
    ) -> Result<Vec<(NameRow, VersionId, Option<NameId>)>> {
        let rows = self.lock_names(versions.keys().copied())?;
        let uploads: Vec<(NameId, (VersionId, Option<NameId>))> = self.over("id BIGINT", versions.keys().copied()).all(
            "SELECT u.name_id, u.version_id, u.dataset_id FROM batch JOIN uploads u ON u.name_id = batch.id",
            (),
        )?;
        let uploads = BTreeMap::from_iter(uploads);
        let current = |row: NameRow| {
            let &(version, dataset) = uploads.get(&row.id)?;
            (versions.get(&row.id) == Some(&version)).then_some((row, version, dataset))
        };
        Ok(rows.into_iter().filter_map(current).collect())
    }

    /// Turns locked uploads, whose copies are good in `ledger`, into files.
    pub(super) fn acknowledge(
        &mut self,
        uploads: Vec<(Arrival, Digest)>,
        ledger: &mut Ledger,
        topology: &Topology,
    ) -> Result<()> {
        for (arrival, sha256) in &uploads {
            ledger
                .holdings
                .entry(arrival.version)
                .and_modify(|holding| holding.sha256 = Some(*sha256));
        }
        let arrivals: Vec<_> = uploads.into_iter().map(|(arrival, _)| arrival).collect();
        self.over("id BIGINT", arrivals.iter().map(|arrival| arrival.row.id))
            .execute("DELETE FROM uploads WHERE name_id IN (SELECT id FROM batch)", ())?;
        let covers = self.admit(&arrivals)?;
        self.apply_rules(ledger, &covers, topology)
    }
}

fn landing_volume(site: Option<tapestead_common::SiteId>, topology: &Topology) -> Result<&Volume> {
    let site =
        site.ok_or_else(|| conflict("no disk site is online; see `tapestead site ls`".into()))?;
    topology.roomiest_volume(site).ok_or_else(|| {
        let tape =
            || "files land on disk; put them there, and add a rule for the tape site".to_owned();
        conflict(topology.site_obstacle(site).unwrap_or_else(tape))
    })
}
