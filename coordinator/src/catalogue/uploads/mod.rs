//! Files on their way in. An upload has a version and a pending copy from its announcement on, but
//! its name stands for that version only once the agent has reported the copy.

mod arrivals;
mod pending;
mod quota;

use std::collections::{BTreeMap, BTreeSet};

pub(super) use arrivals::Arrival;
pub(super) use pending::{Draft, Labels};
use tapestead_common::ticket::{Bearer, Expected, Grant};
use tapestead_common::wire::*;
use tapestead_common::{Entry, Generation, Name, NameId};
use tapestead_planner::{Admission, Current, Life, Site, Subject, Topology, Volume, admit};

use super::columns::STAT;
use super::error::{check_batch, conflict, invalid};
use super::judge::Coverage;
use super::names::{NameKind, NameRow, check_metadata};
use super::rules::RuleRow;
use super::topology::site_named;
use super::{Catalogue, Result, Tx};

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
        check_metadata(&request.metadata)?;
        request.files.iter().filter_map(|it| it.metadata.as_ref()).try_for_each(check_metadata)?;
        self.write(|tx| {
            let rows = tx.reserve_names(&names)?;
            let dataset =
                request.dataset.as_ref().map(|name| tx.open_dataset(name, request)).transpose()?;
            let files: Vec<_> =
                request.files.iter().filter_map(|it| Some((it, rows.get(&it.name)?))).collect();
            tx.plan_uploads(request, dataset.as_ref(), &files)
        })
    }

    pub(crate) fn change_upload(
        &self,
        UploadChange { name, copy, metadata }: &UploadChange,
    ) -> Result<()> {
        check_metadata(metadata)?;
        self.write(|tx| {
            let id = tx.name_row(name)?.id;
            tx.lock_names([id])?;
            let sql = "UPDATE uploads SET labels = $3 WHERE name_id = $1
                       AND version_id = (SELECT version_id FROM copies WHERE id = $2)";
            match tx.execute(sql, (id, *copy, Labels::Sole(metadata.clone())))? {
                0 => {
                    Err(conflict(format!("the archive no longer waits for that upload of {name}")))
                }
                _ => Ok(()),
            }
        })
    }
}

type Files<'a> = [(&'a NewFile, &'a NameRow)];

fn coming_subject(row: &NameRow) -> Subject {
    Subject { id: row.id, name: row.name.clone(), arrival: Some(i64::MAX) }
}

impl Tx<'_, '_> {
    /// One that is in the trash comes back, without the files that went with it.
    pub(super) fn open_dataset(&mut self, name: &Name, request: &UploadRequest) -> Result<NameRow> {
        let (mut row, _) = self.reserve_collection(name, NameKind::Dataset)?;
        if !row.is_current() {
            if let Some(reason) = row.seal() {
                return Err(conflict(format!(
                    "{reason}, and is in the trash; undelete it, or purge it first"
                )));
            }
            self.restore_collection(&row)?;
            row.life = Life::Current;
        }
        self.record_folders(row.id, if row.closed { &[] } else { &request.folders })?;
        self.label(&row, &request.metadata).map(|()| row)
    }

    fn label(&mut self, row: &NameRow, metadata: &Metadata) -> Result<()> {
        let changes: BTreeMap<_, _> =
            metadata.iter().map(|(key, value)| (key.clone(), Some(value.clone()))).collect();
        if changes.is_empty() { Ok(()) } else { self.set_metadata(row, &changes).map(drop) }
    }

    fn admissions(
        &mut self,
        files: &Files<'_>,
        dataset: Option<&NameRow>,
        replace: bool,
    ) -> Result<Vec<Admission>> {
        let stored = || files.iter().map(|it| it.1).filter(|row| row.version.is_some());
        let mut guards =
            self.guards(&Vec::from_iter(stored().filter(|_| replace).map(|row| row.id)), None)?;
        let sql = format!(
            "SELECT v.name_id, {STAT}, v.sha256,
                    EXISTS (SELECT 1 FROM copies c WHERE c.version_id = v.id AND c.state = 'good')
             FROM batch JOIN versions v ON v.id = batch.id"
        );
        let current = |(id, stat, sha256, has_good_copy)| {
            (id, Current::File { stat, sha256, has_good_copy, guard: guards.remove(&id) })
        };
        let versions: BTreeMap<NameId, _> = self
            .over("id BIGINT", stored().filter_map(|row| row.version))
            .all(&sql, ())?
            .into_iter()
            .map(current)
            .collect();
        let closed = dataset.and_then(|row| Some((row.id, row.refusal()?)));
        let members = closed
            .as_ref()
            .map(|it| self.members_among(it.0, stored().map(|row| row.id)))
            .transpose()?
            .unwrap_or_default();
        let ended = files
            .iter()
            .map(|it| it.1)
            .filter(|row| row.version.is_none() && row.generation > Generation(0));
        let sealed = self.sealed_in_trash(ended.map(|row| row.id))?;
        let judge = |&(file, row): &(&NewFile, &NameRow)| match &closed {
            _ if let Some(reason) = sealed.get(&row.id) => Admission::Refused(reason.clone()),
            _ if file.replaces.is_some_and(|it| it != row.version) => Admission::Changed,
            _ if row.kind != NameKind::File => {
                admit(file, &Current::Taken(format!("a {} has that name", row.kind)), replace)
            }
            Some((_, reason)) if !members.contains(&row.id) => Admission::Refused(reason.clone()),
            _ => admit(file, versions.get(&row.id).unwrap_or(&Current::Nothing), replace),
        };
        Ok(files.iter().map(judge).collect())
    }

    fn plan_uploads(
        &mut self,
        request: &UploadRequest,
        dataset: Option<&NameRow>,
        files: &Files<'_>,
    ) -> Result<UploadPlan> {
        let topology = self.topology()?;
        let site = request.site.as_ref().map(|name| site_named(&topology, name)).transpose()?;
        let (mut admissions, dataset) =
            (self.admissions(files, dataset, request.replace)?, dataset.map(|row| row.id));
        if request.within_quota {
            let mut new = Vec::from_iter(
                files.iter().zip(&mut admissions).filter(|it| *it.1 == Admission::NewVersion),
            );
            let coming = Vec::from_iter(new.iter().map(|it| *it.0));
            let (coverage, _) = self.coming_coverage(&[], &coming, request, dataset)?;
            for ((_, admission), excess) in
                new.iter_mut().zip(self.excesses(&coming, &coverage, &topology)?)
            {
                **admission = excess.map_or(Admission::NewVersion, Admission::OverQuota);
            }
        }
        let those = |wanted| {
            let matching = files.iter().zip(&admissions).filter(move |(_, it)| **it == wanted);
            matching.map(|(file, _)| *file).collect::<Vec<_>>()
        };
        let (stored, wanted) = (those(Admission::Stored), those(Admission::NewVersion));
        match dataset {
            Some(dataset) => {
                let joined = self.join(dataset, stored.iter().map(|it| it.1).collect())?;
                self.note(joined.iter().map(|row| row.id))?;
                self.record_name_change(
                    joined.iter().map(|row| row.id),
                    "it was put into a dataset",
                );
                self.reconcile_versions(joined.iter().filter_map(|row| row.version))?;
            }
            None => stored.iter().try_for_each(|it| self.label(it.1, &request.metadata))?,
        }

        let (coverage, subjects) = self.coming_coverage(&stored, &wanted, request, dataset)?;
        let covers: Vec<_> = subjects.iter().map(|it| coverage.covers.of(it)).collect();

        let (mut target, mut copies) = (None, Vec::new().into_iter());
        if !wanted.is_empty() {
            let ids: BTreeSet<_> = covers.iter().flatten().map(|it| it.rule).collect();
            let rules = ids.iter().filter_map(|id| coverage.rules.get(id));
            let sizes = Vec::from_iter(wanted.iter().map(|(file, _)| (&file.name, file.stat.size)));
            let volume = self.landing_volume(site, rules, &sizes, &topology)?;
            let entries = self.begin_uploads(&wanted, dataset, request, volume, &topology)?;
            copies = entries.iter().map(|entry| entry.copy).collect::<Vec<_>>().into_iter();
            let expect = |(entry, (file, _)): (Entry, &(&NewFile, _))| Expected {
                entry: Entry { datasets: request.dataset.iter().cloned().collect(), ..entry },
                sha256: file.sha256,
            };
            let grant = Grant::Write(entries.into_iter().zip(&wanted).map(expect).collect());
            let (_, owner) = self.owner_of(wanted.first().map(|it| it.0.name.scope()))?;
            target = Some(self.access(volume.id, Bearer::Account(owner), grant, &topology)?);
        }
        let verdict = |admission| match admission {
            Admission::NewVersion => copies.next().map(|copy| UploadVerdict::Send { copy }),
            Admission::Stored => Some(UploadVerdict::Stored),
            Admission::Compare => Some(UploadVerdict::Compare),
            Admission::Refused(reason) => Some(UploadVerdict::Refused { reason }),
            Admission::Changed => Some(UploadVerdict::Changed),
            Admission::OverQuota(reason) => Some(UploadVerdict::OverQuota { reason }),
        };
        let verdicts = admissions.iter().cloned().filter_map(verdict).collect();
        Ok(UploadPlan { verdicts, target, covered: covers.iter().all(|rules| !rules.is_empty()) })
    }

    /// The rules of the files that are `stored`, and those that the `coming` ones will have.
    fn coming_coverage(
        &mut self,
        stored: &Files<'_>,
        coming: &Files<'_>,
        request: &UploadRequest,
        dataset: Option<NameId>,
    ) -> Result<(Coverage, Vec<Subject>)> {
        let mut subjects = self.subjects(stored.iter().map(|it| it.1.id))?;
        subjects.extend(coming.iter().map(|it| coming_subject(it.1)));
        let mut coverage = self.coverage(&subjects, dataset)?;
        // A file gets its metadata when it arrives, since the version that it has now is not meant.
        let labelled = Vec::from_iter(
            coming.iter().filter_map(|(file, row)| Some((row.id, Labels::of(file, request)?))),
        );
        let mut present = self.metadata_of(labelled.iter().map(|it| it.0))?;
        for (id, labels) in labelled {
            let all = labels.over(present.remove(&id).unwrap_or_default());
            check_metadata(&all)?;
            coverage.covers.metadata.insert(id, all);
        }
        Ok((coverage, subjects))
    }

    pub(super) fn landing_volume<'t, 'r>(
        &mut self,
        named: Option<&Site>,
        rows: impl Iterator<Item = &'r RuleRow>,
        files: &[(&Name, u64)],
        topology: &'t Topology,
    ) -> Result<&'t Volume> {
        let sql = "SELECT site_id FROM rule_sites WHERE rule_id = $1 AND ok + replicating > 0";
        let rules: Vec<_> = rows
            .map(|row| Ok((row.planned(topology)?, self.all(sql, row.id)?)))
            .collect::<Result<_>>()?;
        let site = match named {
            Some(site) => site.objection(files).map_or(Ok(site.id), Err),
            None => topology.landing_site(&rules, files).ok_or_else(|| {
                let disks = topology
                    .sites
                    .iter()
                    .filter(|site| topology.roomiest_volume(site.id).is_some());
                disks
                    .filter_map(|site| site.objection(files))
                    .next()
                    .unwrap_or("no disk site is online".into())
            }),
        };
        let site = site.map_err(|reason| conflict(format!("{reason}; see `tapestead site ls`")))?;
        topology.roomiest_volume(site).ok_or_else(|| {
            let tape = || {
                "files land on disk; put them there, and add a rule for the tape site".to_owned()
            };
            conflict(topology.site_obstacle(site).unwrap_or_else(tape))
        })
    }
}
