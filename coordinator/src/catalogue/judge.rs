//! Gives rules their locks and takes them away again, one batch of files to a transaction.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{FileInfo, JobClass};
use tapestead_common::{RuleId, SiteId, VersionId};
use tapestead_planner::{Rule, Topology};

use super::error::invalid;
use super::ledger::Ledger;
use super::names::NameId;
use super::{Catalogue, Result, Tx};
use crate::sql::as_text;

tapestead_common::words! {
    pub(super) enum Phase {
        /// The files that were there before the rule are getting their locks.
        Applying = "applying",
        Applied = "applied",
        Removing = "removing",
    }
}
as_text!(Phase);

impl Catalogue {
    /// Takes each unfinished rule one step on, so that a huge one does not hold up the others.
    /// Says whether there was any.
    pub(crate) fn judge(&self) -> Result<bool> {
        let sql = "SELECT id FROM rules WHERE phase <> 'applied' ORDER BY id LIMIT $1";
        let unfinished: Vec<RuleId> = self.read(|tx| Ok(tx.all(sql, BATCH_FILES)?))?;
        for &id in &unfinished {
            self.write(|tx| {
                let sql = "SELECT name_id, phase, applied_up_to FROM rules WHERE id = $1 FOR NO KEY UPDATE SKIP LOCKED";
                match tx.optional(sql, id)? {
                    Some((name, Phase::Applying, up_to)) => tx.apply_batch(id, name, up_to),
                    Some((_, Phase::Removing, _)) => tx.remove_batch(id),
                    _ => Ok(()),
                }
            })?;
        }
        Ok(!unfinished.is_empty())
    }
}

impl Tx<'_, '_> {
    fn apply_batch(&mut self, id: RuleId, name: NameId, up_to: String) -> Result<()> {
        let (files, topology) = (self.files_of(name, &up_to)?, self.topology()?);
        let mut ledger = Ledger::open(self, files.iter().map(|file| file.version))?;
        let rule = self.load_rules([name], &topology)?.into_iter().find(|(_, rule)| rule.id == id);
        let short = rule.is_some_and(|(_, mut rule)| {
            ledger
                .holdings
                .values_mut()
                .filter_map(|holding| (!rule.place(holding)).then_some(()))
                .count()
                > 0
        });
        ledger.save(self, &topology, JobClass::Bulk)?;
        let (phase, up_to) = match files.get(BATCH_FILES - 1) {
            Some(last) => (Phase::Applying, last.name.to_string()),
            None => (Phase::Applied, String::new()),
        };
        self.execute(
            "UPDATE rules SET phase = $2, applied_up_to = $3, short = short | $4 WHERE id = $1",
            (id, phase, up_to, short),
        )?;
        Ok(())
    }

    fn remove_batch(&mut self, id: RuleId) -> Result<()> {
        let sql = "SELECT version_id FROM locks WHERE rule_id = $1 ORDER BY version_id LIMIT $2";
        let versions: Vec<VersionId> = self.all(sql, (id, BATCH_FILES))?;
        let (last, topology) = (versions.len() < BATCH_FILES, self.topology()?);
        let mut ledger = Ledger::open(self, versions)?;
        ledger.holdings.values_mut().for_each(|holding| holding.unlock(id, topology.now));
        ledger.save(self, &topology, JobClass::Repair)?;
        if last {
            self.execute("DELETE FROM rule_sites WHERE rule_id = $1", id)?;
            self.execute("DELETE FROM rules WHERE id = $1", id)?;
        }
        Ok(())
    }

    /// Gives each version the locks of the rules on a name that has come to cover it.
    pub(super) fn apply_rules(
        &mut self,
        ledger: &mut Ledger,
        covers: &[(VersionId, NameId)],
        topology: &Topology,
    ) -> Result<()> {
        let mut covered = BTreeMap::<NameId, Vec<VersionId>>::new();
        covers.iter().for_each(|&(version, name)| covered.entry(name).or_default().push(version));
        let mut short = BTreeSet::new();
        for (name, mut rule) in self.load_rules(covered.keys().copied(), topology)? {
            for version in covered.get(&name).into_iter().flatten() {
                if ledger.holdings.get_mut(version).is_some_and(|holding| !rule.place(holding)) {
                    short.insert(rule.id);
                }
            }
        }
        self.over("id BIGINT", short)
            .execute("UPDATE rules SET short = 1 WHERE id IN (SELECT id FROM batch)", ())?;
        Ok(())
    }

    /// Which of `files` are under a name with a rule that the judge has yet to finish. Whoever
    /// would drop their copies applies those rules first.
    pub(super) fn unapplied_covers(
        &mut self,
        files: &[FileInfo],
    ) -> Result<Vec<(VersionId, NameId)>> {
        let sql =
            "SELECT DISTINCT name_id FROM rules WHERE phase <> 'applied' AND phase = 'applying'";
        let names: BTreeSet<NameId> = self.all(sql, ())?.into_iter().collect();
        let versions = files.iter().filter(|_| !names.is_empty()).map(|file| file.version);
        let mut covers: Vec<(VersionId, NameId)> = self.over("id BIGINT", versions).all(
            "SELECT v.id, v.name_id FROM batch JOIN versions v ON v.id = batch.id
             UNION ALL
             SELECT v.id, m.dataset_id FROM batch JOIN versions v ON v.id = batch.id
             JOIN members m ON m.name_id = v.name_id",
            (),
        )?;
        covers.retain(|(_, name)| names.contains(name));
        Ok(covers)
    }

    /// The rules over a dataset and some files, and which of these have any.
    pub(super) fn rules_over(
        &mut self,
        dataset: Option<NameId>,
        files: impl Iterator<Item = NameId>,
        topology: &Topology,
    ) -> Result<(Vec<Rule>, BTreeSet<NameId>)> {
        let mut covers: Vec<(NameId, NameId)> = self.over("id BIGINT", files).all(
            "SELECT batch.id, r.name_id FROM batch JOIN rules r ON r.name_id = batch.id
             UNION ALL
             SELECT batch.id, m.dataset_id FROM batch JOIN members m ON m.name_id = batch.id",
            (),
        )?;
        covers.extend(dataset.map(|dataset| (dataset, dataset)));
        let rules = self.load_rules(
            covers.iter().map(|&(_, cover)| cover).collect::<BTreeSet<_>>(),
            topology,
        )?;
        let (with_rules, rules): (BTreeSet<_>, Vec<_>) = rules.into_iter().unzip();
        Ok((
            rules,
            covers
                .into_iter()
                .filter(|(_, cover)| with_rules.contains(cover))
                .map(|(name, _)| name)
                .collect(),
        ))
    }

    fn load_rules(
        &mut self,
        names: impl IntoIterator<Item = NameId>,
        topology: &Topology,
    ) -> Result<Vec<(NameId, Rule)>> {
        let rows: Vec<(NameId, RuleId, u32, String)> = self.over("id BIGINT", names).all(
            "SELECT r.name_id, r.id, r.copies, r.sites FROM batch JOIN rules r ON r.name_id = batch.id
             WHERE r.phase <> 'removing' ORDER BY r.id",
            (),
        )?;
        let load = |(name, id, copies, sites): (NameId, RuleId, u32, String)| {
            let used: Vec<SiteId> =
                self.all("SELECT site_id FROM rule_sites WHERE rule_id = $1", id)?;
            let sites = sites.parse().map_err(invalid)?;
            Ok((name, Rule::new(id, copies, &sites, used.into_iter().collect(), topology)))
        };
        rows.into_iter().map(load).collect()
    }

    /// For when more sites may match than before.
    pub(super) fn reapply_short_rules(&mut self) -> Result<()> {
        self.execute(
            "UPDATE rules SET phase = 'applying', applied_up_to = '', short = 0 WHERE short = 1 AND phase <> 'removing'",
            (),
        )?;
        Ok(())
    }
}
