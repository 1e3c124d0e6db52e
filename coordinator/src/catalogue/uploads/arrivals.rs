//! Uploads whose bytes have landed become files.

use std::collections::BTreeMap;

use tapestead_common::{Digest, NameId, VersionId};
use tapestead_planner::Topology;

use super::Labels;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::names::{NameKind, NameRow, Relabelling, Succession, check_metadata};
use crate::catalogue::{Result, Sequence, Tx};

/// A locked file as it was, the version that it gets, and the dataset that it joins.
pub(in crate::catalogue) struct Arrival {
    pub row: NameRow,
    pub version: VersionId,
    pub size: u64,
    pub dataset: Option<NameId>,
}

type Uploads = BTreeMap<VersionId, (NameRow, Option<NameId>)>;

impl Tx<'_, '_> {
    /// Locks the names of some versions, and returns those that are still uploads, each with the
    /// dataset that it is to join. One that has been forbidden since it was announced is given up.
    pub(crate) fn lock_uploads(
        &mut self,
        versions: &BTreeMap<NameId, VersionId>,
        digests: &BTreeMap<VersionId, Digest>,
    ) -> Result<Uploads> {
        let rows = self.lock_names(versions.keys().copied())?;
        let found: BTreeMap<NameId, (VersionId, Option<NameId>, Option<Digest>)> = BTreeMap::from_iter(self.over("id BIGINT", versions.keys().copied()).all(
            "SELECT u.name_id, u.version_id, u.dataset_id, v.sha256 FROM batch JOIN uploads u ON u.name_id = batch.id
             JOIN names n ON n.id = batch.id LEFT JOIN versions v ON v.id = n.version_id",
            (),
        )?);
        let changes = |(version, _, old): &(VersionId, _, Option<Digest>)| {
            old.is_some() && digests.get(version) != old.as_ref()
        };
        let guards = self.guards(
            &Vec::from_iter(found.iter().filter(|it| changes(it.1)).map(|it| *it.0)),
            None,
        )?;
        let datasets = self.name_rows(found.values().filter_map(|it| it.1))?;

        let (mut uploads, mut forbidden) = (Uploads::new(), Vec::new());
        for row in rows {
            let Some(&(version, dataset, _)) =
                found.get(&row.id).filter(|it| versions.get(&row.id) == Some(&it.0))
            else {
                continue;
            };
            let admits = match datasets.iter().find(|it| Some(it.id) == dataset) {
                Some(it) if it.closed => {
                    row.version.is_some() && !self.members_among(it.id, [row.id])?.is_empty()
                }
                Some(it) => it.kind == NameKind::Dataset && it.is_current(),
                None => true,
            };
            if admits && !guards.contains_key(&row.id) {
                uploads.insert(version, (row, dataset));
            } else {
                forbidden.push(row.id);
            }
        }
        self.abandon_uploads(forbidden).map(|()| uploads)
    }

    /// Turns locked uploads, whose copies are good in `ledger`, into files. The caller has put the
    /// versions that they replace in the trash.
    pub(crate) fn acknowledge(
        &mut self,
        arrivals: Vec<Arrival>,
        ledger: &mut Ledger,
        topology: &Topology,
    ) -> Result<()> {
        if arrivals.is_empty() {
            return Ok(());
        }
        let sql =
            "DELETE FROM uploads WHERE name_id IN (SELECT id FROM batch) RETURNING name_id, labels";
        let ended: Vec<(NameId, Option<Labels>)> =
            self.over("id BIGINT", arrivals.iter().map(|it| it.row.id)).all(sql, ())?;
        let mut labels =
            BTreeMap::from_iter(ended.into_iter().filter_map(|it| Some((it.0, it.1?))));
        let mut present = self.metadata_of(labels.keys().copied())?;
        let relabel = |it: &Arrival| {
            let before = present.remove(&it.row.id).unwrap_or_default();
            let after = labels.remove(&it.row.id)?.over(before.clone());
            // The name may have got too many other keys meanwhile, which must not cost the file.
            check_metadata(&after).is_ok().then_some(Relabelling {
                row: it.row.clone(),
                before,
                after,
            })
        };
        self.relabel(arrivals.iter().filter_map(relabel).collect())?;
        self.count_arrivals(&Vec::from_iter(arrivals.iter().map(|it| it.version)))?;
        let succession =
            |it: &Arrival| Succession { row: it.row.clone(), next: Some((it.version, it.size)) };
        self.succeed(&Vec::from_iter(arrivals.iter().map(succession)), None)?;
        let mut joining = BTreeMap::<NameId, Vec<&NameRow>>::new();
        for (dataset, row) in arrivals.iter().filter_map(|it| Some((it.dataset?, &it.row))) {
            joining.entry(dataset).or_default().push(row);
        }
        joining.into_iter().try_for_each(|(dataset, rows)| self.join(dataset, rows).map(drop))?;
        self.reconcile(ledger, topology)
    }

    pub(crate) fn count_arrivals(&mut self, versions: &[VersionId]) -> Result<()> {
        let (places, now): (Vec<i64>, _) =
            (self.new_ids(Sequence::Arrivals, versions.len())?, self.now);
        self.over("version_id BIGINT, place BIGINT", versions.iter().copied().zip(places)).execute(
            "UPDATE versions SET arrival = place, arrived_at = $1 FROM batch WHERE id = version_id",
            now,
        )?;
        Ok(())
    }
}
