//! An agent says what happened on a volume.

use std::collections::BTreeMap;

use tapestead_common::wire::{Fault, JobClass, Report, ReportReceipt, Stored};
use tapestead_common::{CopyId, NameId, VersionId};
use tapestead_planner::{Holding, Medium};

use super::audits::Tally;
use super::error::check_batch;
use super::leases::release;
use super::ledger::Ledger;
use super::peers::Import;
use super::uploads::Arrival;
use super::{Catalogue, Result, Tx};

impl Catalogue {
    pub(crate) fn report(&self, report: &Report) -> Result<ReportReceipt> {
        check_batch("copies", named(report).count())?;
        self.write(|tx| tx.report(report))
    }
}

fn named(report: &Report) -> impl Iterator<Item = CopyId> {
    let verdicts = report.intact.iter().chain(&report.damaged).chain(&report.deleted).copied();
    verdicts
        .chain(report.stored.iter().map(|it| it.copy))
        .chain(report.failed.iter().map(|it| it.copy))
}

impl Tx<'_, '_> {
    fn report(&mut self, report: &Report) -> Result<ReportReceipt> {
        let volume = self.volume_id(report.volume)?;
        let lease = self.own_lease(report.lease, &self.actor.clone())?;
        // An agent's word counts for the copies on its own volume alone.
        let copies: Vec<(CopyId, VersionId, NameId, bool)> =
            self.over("id BIGINT", named(report)).all(
                "SELECT c.id, v.id, v.name_id, v.sha256 IS NULL
             FROM batch JOIN copies c ON c.id = batch.id JOIN versions v ON v.id = c.version_id
             WHERE c.volume_id = $1",
                volume,
            )?;
        let version_of: BTreeMap<_, _> =
            copies.iter().map(|&(copy, version, ..)| (copy, version)).collect();
        let unacknowledged =
            copies.iter().filter(|copy| copy.3).map(|&(_, version, name, _)| (name, version));
        let digests =
            report.stored.iter().filter_map(|it| Some((*version_of.get(&it.copy)?, it.sha256)));
        let mut uploads =
            self.lock_uploads(&unacknowledged.clone().collect(), &digests.collect())?;
        let imported = unacknowledged.map(|it| it.1).filter(|it| !uploads.contains_key(it));
        let mut imports = self.imports(imported)?;

        let (topology, now) = (self.topology()?, self.now);
        let leased = BTreeMap::from_iter(self.leased(lease)?);
        let mut ledger = Ledger::open(self, version_of.values().chain(leased.values()).copied())?;
        let (mut refused, mut arrivals, mut landed) = (Vec::new(), Vec::new(), Vec::new());
        for &Stored { copy, sha256 } in &report.stored {
            let counts = holding(&mut ledger, &version_of, copy).is_some_and(|holding| {
                let upload = uploads.remove(&holding.version);
                let known =
                    holding.sha256.or(imports.get(&holding.version).and_then(Import::digest));
                let expected = known.map_or(upload.is_some(), |known| known == sha256);
                let counts = expected && holding.stored(copy, Medium::Volume(volume), now);
                if counts && let Some(import) = imports.remove(&holding.version) {
                    holding.sha256 = Some(sha256);
                    landed.push(import);
                }
                if let Some((row, dataset)) = upload.filter(|_| counts) {
                    holding.sha256 = Some(sha256);
                    arrivals.push(Arrival {
                        row,
                        version: holding.version,
                        size: holding.size,
                        dataset,
                    });
                }
                counts
            });
            refused.extend((!counts).then_some(copy));
        }
        let mut tally = Tally::default();
        for (copies, intact) in [(&report.intact, true), (&report.damaged, false)] {
            // One that comes after its lease may be older than the question that is open now.
            for &copy in copies.iter().filter(|copy| leased.contains_key(copy)) {
                let Some(holding) = holding(&mut ledger, &version_of, copy) else { continue };
                tally.add(holding.audit_of(copy), intact, holding.size);
                holding.verified(copy, intact, now);
            }
        }
        for &copy in &report.deleted {
            holding(&mut ledger, &version_of, copy).into_iter().for_each(|it| it.deleted(copy));
        }
        release(&mut ledger, lease, &report.failed, now);
        self.fail_imports(imports.values(), &report.failed, &mut ledger)?;

        let class = if arrivals.is_empty() { JobClass::Repair } else { JobClass::Realtime };
        let replaced: Vec<_> = arrivals.iter().filter_map(|it| it.row.version).collect();
        // First, so that they keep the locks which the metadata that they had has earned them.
        self.trash_versions(&replaced, None, "a newer version has replaced it")?;
        self.acknowledge(arrivals, &mut ledger, &topology)?;
        // A site that takes no new copies is not asked to make good a damaged one.
        if !report.damaged.is_empty() {
            self.reconcile(&mut ledger, &topology)?;
        }
        ledger.save(self, &topology, class)?;
        self.count_verdicts(tally)?;
        self.forget_lease(lease)?;
        // An upload that merely broke is kept, to resume.
        let failed = report.failed.iter().filter(|failure| failure.fault != Fault::Unreachable);
        self.abandon_uploads(
            failed.filter_map(|it| Some(uploads.get(version_of.get(&it.copy)?)?.0.id)),
        )?;
        self.land_imports(landed)?;
        Ok(ReportReceipt { refused })
    }
}

fn holding<'a>(
    ledger: &'a mut Ledger,
    version_of: &BTreeMap<CopyId, VersionId>,
    copy: CopyId,
) -> Option<&'a mut Holding> {
    ledger.holdings.get_mut(version_of.get(&copy)?)
}
