//! How safe the files are: all of them in a few figures, and each for a report.

use std::collections::BTreeMap;

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::*;
use tapestead_common::{Barcode, Name, NameId, Selector, SiteName, Time};
use tapestead_planner::{Copy, Topology};

use super::audits::{GOOD_ON, READ_AT};
use super::ledger::Ledger;
use super::{Catalogue, Listing, Result, Tx, page};
use crate::sql::fields;

const NAMED_IN_STATUS: usize = 10;
/// As a join, it might begin with the versions.
const LOST: &str =
    "FROM losses l WHERE (SELECT life FROM versions WHERE id = l.version_id) = 'current'";
const LOST_NAME: &str =
    "(SELECT n.name FROM versions v JOIN names n ON n.id = v.name_id WHERE v.id = l.version_id)";

fields!(RepairReport { site: SiteName, barcode: Option<Barcode>, found_at: Time, reason: String, healed_at: Option<Time> });

impl Catalogue {
    pub(crate) fn lost(&self, after: i64) -> Result<Page<Name>> {
        let sql = format!(
            "SELECT l.version_id, {LOST_NAME} {LOST} AND l.version_id > $1 ORDER BY l.version_id LIMIT {BATCH_FILES}"
        );
        let Page { items, next } =
            page(self.read(|tx| Ok(tx.all(&sql, after)?))?, |it: &(i64, Name)| it.0.to_string());
        Ok(Page { items: items.into_iter().map(|it| it.1).collect(), next })
    }

    pub(crate) fn file_reports(
        &self,
        selector: &Selector,
        after: &str,
    ) -> Result<Page<FileReport>> {
        self.read(|tx| {
            let Page { items, next } = tx.list(selector, &Listing { files: true, ..Listing::default() }, after)?;
            let files = Vec::from_iter(items.into_iter().filter_map(|(id, info)| Some((id, info.into_file()?))));
            let (ledger, topology) = (Ledger::open(tx, files.iter().map(|it| it.1.version))?, tx.topology()?);
            let mut repairs = BTreeMap::<NameId, Vec<RepairReport>>::new();
            let sql = "SELECT r.name_id, s.name, t.barcode, r.found_at, r.reason, r.healed_at
                       FROM batch JOIN repairs r ON r.name_id = batch.id JOIN sites s ON s.id = r.site_id
                       LEFT JOIN tapes t ON t.id = r.tape_id ORDER BY r.found_at, r.copy_id";
            for (name, repair) in tx.over("id BIGINT", files.iter().map(|it| it.0)).all(sql, ())? {
                repairs.entry(name).or_default().push(repair);
            }
            let report = |(id, FileInfo { name, stat, sha256, version, .. }): (NameId, FileInfo)| {
                let holding = ledger.holdings.get(&version)?;
                let mut copies = Vec::from_iter(holding.copies.iter().filter_map(|it| copy_report(&name, it, &topology)));
                copies.sort_by(|a, b| a.copy.site.cmp(&b.copy.site));
                let (good_copies, repairs) = (holding.counted(&topology), repairs.remove(&id).unwrap_or_default());
                Some(FileReport { name, size: stat.size, sha256, health: holding.health(), good_copies: good_copies.into(), copies, repairs })
            };
            Ok(Page { items: files.into_iter().filter_map(report).collect(), next })
        })
    }
}

fn copy_report(name: &Name, copy: &Copy, topology: &Topology) -> Option<CopyReport> {
    let (site, on_tape) = (topology.site(copy.site)?, copy.on_tape());
    let is_late = |pace: tapestead_planner::AuditPace| copy.verified_at < Some(pace.deadline());
    Some(CopyReport {
        overdue: copy.is_good() && site.audit_pace(topology.now).is_some_and(is_late),
        copy: CopyInfo {
            name: name.clone(),
            site: site.name.clone(),
            state: copy.state,
            verified_at: copy.verified_at,
            barcode: on_tape
                .and_then(|it| topology.tapes.get(&it.0))
                .map(|tape| tape.barcode.clone()),
            bundle: on_tape.map(|it| it.1.bundle.file),
            copy: copy.id,
        },
    })
}

impl Tx<'_, '_> {
    pub(super) fn risks(&mut self, topology: &Topology) -> Result<Risks> {
        let mut overdue = BTreeMap::new();
        // The copies of an absent site do not count, so nothing rests on their being read.
        for site in topology.sites.iter().filter(|it| it.files > 0 && !it.is_absent()) {
            let Some(pace) = site.audit_pace(topology.now) else { continue };
            let volumes = topology.volumes.iter().filter(|it| it.site == site.id).map(|it| it.id.0);
            let tapes = topology.tapes.values().filter(|it| it.site == site.id && it.files > 0);
            let sql = format!(
                "SELECT (SELECT COUNT(*) FROM copies c WHERE {GOOD_ON} = batch.id AND c.audited IN (0, 1) AND {READ_AT} < $1) FROM batch"
            );
            let counts: Vec<u64> = self
                .over("id BIGINT", volumes.chain(tapes.map(|it| it.id.0)))
                .all(&sql, pace.deadline())?;
            overdue.extend(Some((site.name.clone(), counts.iter().sum())).filter(|it| it.1 > 0));
        }
        Ok(Risks {
            lost: self.one(&format!("SELECT COUNT(*) {LOST}"), ())?,
            lost_files: self.all(
                &format!("SELECT {LOST_NAME} {LOST} ORDER BY l.version_id LIMIT {NAMED_IN_STATUS}"),
                (),
            )?,
            under_replicated: self.one("SELECT under_replicated FROM totals", ())?,
            overdue,
        })
    }

    /// What a site's being online would hide, and trouble with backups, webhooks and peers.
    pub(super) fn warnings(&mut self, topology: &Topology) -> Result<Vec<String>> {
        let mut warnings = Vec::new();
        for volume in
            topology.volumes.iter().filter(|it| !it.lost && topology.outage(it.site).is_none())
        {
            let Some((reason, site)) =
                volume.obstacle(topology.now).zip(topology.site(volume.site))
            else {
                continue;
            };
            if self.one(
                &format!("SELECT EXISTS (SELECT 1 FROM copies c WHERE {GOOD_ON} = $1)"),
                volume.id,
            )? {
                let (site, uid) = (&site.name, volume.uid);
                warnings.push(format!("a volume of site {site} is offline: {reason}; `tapestead site lost {site} --volume {uid}` writes it off"));
            }
        }
        let failing = self
            .webhooks()?
            .into_iter()
            .filter_map(|it| Some(format!("webhook {} fails: {}", it.name, it.error?)));
        warnings.extend(self.backup_warning()?);
        Ok(warnings.into_iter().chain(failing).chain(self.peer_warnings()?).collect())
    }
}
