//! Why a rule has its locks where it has them, and what they wait for.

use std::collections::BTreeSet;

use tapestead_common::wire::{Explanation, FileInfo, NameInfo, RuleExplanation};
use tapestead_common::{Name, RuleId, VersionId};

use crate::catalogue::judge::Placer;
use crate::catalogue::ledger::Ledger;
use crate::catalogue::{Catalogue, Result, Tx};

impl Catalogue {
    pub(crate) fn explain_rule(&self, id: RuleId) -> Result<Explanation> {
        self.rule(id)?;
        self.read(|tx| {
            let version = tx.telling_version(id)?;
            let (rules, lines) = (vec![tx.explain(id, version)?], tx.lines_of_rule(id)?);
            Ok(Explanation {
                rules,
                queues: tx.queue_infos(|line| lines.contains(&line))?,
                notes: Vec::new(),
            })
        })
    }

    pub(crate) fn explain_name(&self, name: &Name) -> Result<Explanation> {
        self.read(|tx| {
            let row = tx.name_row(name)?;
            let row = if tx.is_in_trash(&row)? { row } else { tx.find_name(name)? };
            let info = tx.describe_name(&row)?;
            let files = match info.clone().into_file() {
                Some(file) => vec![file.version],
                None => tx.files_of(&row, "")?.items.into_iter().map(|it| it.1.version).collect(),
            };
            let (version, topology) = (files.first().copied(), tx.topology()?);
            let mut lines: BTreeSet<_> =
                Ledger::open(tx, files)?.jobs().filter_map(|job| Some(job.line?.0)).collect();

            let (subjects, ledger) = (tx.subjects([row.id])?, Ledger::open(tx, version)?);
            let (coverage, (covered, _)) =
                (tx.coverage(&subjects, None)?, Placer::new(&topology, None).covers(tx, &ledger)?);
            let over_name =
                subjects.iter().filter(|_| row.is_current()).flat_map(|it| coverage.covers.of(it));
            let ids: BTreeSet<_> = covered
                .into_iter()
                .flat_map(|it| it.2)
                .chain(over_name)
                .map(|it| it.rule)
                .collect();
            let mut rules = Vec::new();
            for rule in tx.rule_rows(ids)? {
                let is_own = matches!(info, NameInfo::Collection(_))
                    && rule.name.is_some_and(|it| it.0 == row.id);
                let version = if is_own { tx.telling_version(rule.id)? } else { version };
                rules.push(tx.explain(rule.id, version)?);
                if is_own {
                    lines.append(&mut tx.lines_of_rule(rule.id)?);
                }
            }
            rules.sort_by_key(|it| it.rule.id);

            let mut notes = Vec::from_iter(rules.is_empty().then(|| {
                "no rule covers it, so only its last good copy is sure to stay".to_owned()
            }));
            let guard = tx.guards(&[row.id], None)?.remove(&row.id);
            notes.extend(
                guard.map(|reason| format!("it cannot be removed, replaced or expire: {reason}")),
            );
            notes.extend(match info {
                NameInfo::File(FileInfo { expires_at: Some(at), .. }) => {
                    Some(format!("it expires at {at:.0}"))
                }
                NameInfo::File(file) => {
                    file.purge_at.map(|at| format!("it is in the trash until {at:.0}"))
                }
                NameInfo::Collection(it) => {
                    it.purge_at.map(|at| format!("it is in the trash until {at:.0}"))
                }
            });
            Ok(Explanation { rules, queues: tx.queue_infos(|line| lines.contains(&line))?, notes })
        })
    }
}

impl Tx<'_, '_> {
    /// A version of a rule's that is short or stuck, else one that waits, else any.
    fn telling_version(&mut self, rule: RuleId) -> Result<Option<VersionId>> {
        let mut found = self.shortfall(rule)?.map(|it| it.0);
        for state in ["stuck", "replicating", "ok"] {
            let sql = format!(
                "SELECT version_id FROM locks WHERE rule_id = $1 AND state = '{state}'
                 AND EXISTS (SELECT 1 FROM rule_sites WHERE rule_id = $1 AND {state} > 0) ORDER BY version_id LIMIT 1"
            );
            found = if found.is_none() { self.optional(&sql, rule)? } else { found };
        }
        Ok(found)
    }

    fn explain(&mut self, id: RuleId, version: Option<VersionId>) -> Result<RuleExplanation> {
        let (row, topology, ledger) =
            (self.rule_row(id)?, self.topology()?, Ledger::open(self, version)?);
        let mut placer = Placer::new(&topology, None);
        let (rule, (covered, _)) = (placer.rule(self, &row)?, placer.covers(self, &ledger)?);
        let mut explanation =
            RuleExplanation { rule: self.rule(id)?, file: None, sites: Vec::new() };
        if let Some(((_, subject, covers), holding)) =
            covered.into_iter().zip(ledger.holdings.values()).find(|_| !row.is_a_recall())
        {
            let through = covers.iter().find(|it| it.rule == id).and_then(|it| it.through);
            let survey =
                row.group_collection(through).map(|group| self.survey(group)).transpose()?;
            explanation.sites =
                rule.explain(holding, subject.name.scope(), survey.as_ref(), &placer.budget);
            explanation.file = Some(subject.name);
        }
        Ok(explanation)
    }
}
