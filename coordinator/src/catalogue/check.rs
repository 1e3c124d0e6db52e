//! Works out afresh what the catalogue keeps up to date, and lists what differs. It changes nothing.
//!
//! Each page is one snapshot: first a total to a page, then the locks of a batch of versions.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{Difference, Page};
use tapestead_common::{RuleId, VersionId};

use super::error::number_after;
use super::judge::Placer;
use super::ledger::Ledger;
use super::{Catalogue, Result, Tx, page};

/// Two figures that are kept for each `a` and `b`, and the rows that they are the sums of.
struct Total {
    subject: &'static str,
    figures: [&'static str; 2],
    kept: &'static str,
    /// These add to each figure, and come from `rows`.
    terms: &'static str,
    rows: &'static str,
}

const SITE: &str = "'site ' || (SELECT name FROM sites WHERE id = a)";
const RULE: &str = "'rule ' || a || ' at ' || (SELECT name FROM sites WHERE id = b)";
const FILES: [&str; 2] = ["files", "bytes"];
const COPIES: &str = "copies c JOIN versions v ON v.id = c.version_id";
const LOCKS: &str =
    "locks l JOIN versions v ON v.id = l.version_id JOIN rules r ON r.id = l.rule_id";

const TOTALS: [Total; 12] = [
    Total {
        subject: "'peer ' || (SELECT name FROM peers WHERE id = a)",
        figures: ["queued changes", "queued bytes"],
        kept: "peer_id, class, depth, 0 FROM outbox_classes",
        terms: "peer_id, class, 1, 0",
        rows: "outbox",
    },
    Total {
        subject: "'the archive'",
        figures: ["under-replicated files", "lost files"],
        kept: "0, 0, under_replicated, (SELECT COUNT(*) FROM losses) FROM totals",
        terms: "0, 0, CASE WHEN short AND NOT lost THEN 1 END, CASE WHEN lost THEN 1 END",
        rows: "(SELECT NOT EXISTS (SELECT 1 FROM copies c LEFT JOIN jobs j ON j.copy_id = c.id WHERE c.version_id = v.id
                                   AND (c.state = 'good' OR c.state = 'suspect' AND COALESCE(j.stuck, 0) = 0)) AS lost,
                       EXISTS (SELECT 1 FROM shortfalls s WHERE s.version_id = v.id) OR EXISTS (
                           SELECT 1 FROM locks l JOIN rules r ON r.id = l.rule_id WHERE l.version_id = v.id AND l.state <> 'ok'
                           AND l.leaving = 0 AND (r.name_id IS NOT NULL OR r.filter IS NOT NULL)) AS short
                FROM versions v WHERE v.sha256 IS NOT NULL AND v.life <> 'purged') h",
    },
    Total {
        subject: "'queue ' || a || ' of policy ' || (SELECT name FROM mount_policies WHERE id = b)",
        figures: FILES,
        kept: "work || ' ' || target_id || ' to ' || site_id, policy_id, files, bytes FROM queues",
        terms: "work || ' ' || target_id || ' to ' || site_id, policy_id, 1, size",
        rows: "jobs WHERE lease_id IS NULL AND not_before IS NULL AND policy_id IS NOT NULL",
    },
    Total {
        subject: SITE,
        figures: FILES,
        kept: "id, 0, files, bytes FROM sites",
        terms: "c.site_id, 0, CASE WHEN c.state = 'good' THEN 1 END, CASE WHEN c.state = 'good' THEN v.size END",
        rows: COPIES,
    },
    Total {
        subject: SITE,
        figures: ["pending files", "pending bytes"],
        kept: "id, 0, 0, pending_bytes FROM sites",
        terms: "c.site_id, 0, 0, CASE WHEN c.state = 'pending' AND v.sha256 IS NOT NULL THEN v.size END",
        rows: COPIES,
    },
    Total {
        subject: "'tape ' || (SELECT barcode FROM tapes WHERE id = a)",
        figures: FILES,
        kept: "id, 0, files, bytes FROM tapes",
        terms: "c.tape_id, 0, 1, v.size",
        rows: "copies c JOIN versions v ON v.id = c.version_id WHERE c.tape_id IS NOT NULL AND c.state = 'good'",
    },
    Total {
        subject: "'scope ' || (SELECT name FROM scopes WHERE id = a)",
        figures: FILES,
        kept: "id, 0, files, bytes FROM scopes",
        terms: "n.scope_id, 0, 1, v.size",
        rows: "names n JOIN versions v ON v.name_id = n.id WHERE v.life = 'current' AND v.sha256 IS NOT NULL",
    },
    Total {
        subject: "(SELECT name FROM names WHERE id = a)",
        figures: FILES,
        kept: "id, 0, files, bytes FROM names WHERE files <> 0 OR bytes <> 0",
        terms: "m.parent_id, 0, 1, v.size",
        rows: "members m JOIN names n ON n.id = m.name_id JOIN versions v ON v.id = n.version_id",
    },
    Total {
        subject: "'account ' || (SELECT name FROM accounts WHERE id = a) || ' at ' || (SELECT name FROM sites WHERE id = b)",
        figures: FILES,
        kept: "account_id, site_id, files, bytes FROM account_sites",
        terms: "r.account_id, l.site_id, 1, v.size",
        rows: LOCKS,
    },
    Total {
        subject: RULE,
        figures: ["ok locks", "replicating locks"],
        kept: "rule_id, site_id, ok, replicating FROM rule_sites",
        terms: "r.id, l.site_id, CASE WHEN l.state = 'ok' THEN 1 - l.leaving END,
                CASE WHEN l.state = 'replicating' THEN 1 - l.leaving END",
        rows: LOCKS,
    },
    Total {
        subject: RULE,
        figures: ["stuck locks", "leaving locks"],
        kept: "rule_id, site_id, stuck, leaving FROM rule_sites",
        terms: "r.id, l.site_id, CASE WHEN l.state = 'stuck' THEN 1 - l.leaving END, l.leaving",
        rows: LOCKS,
    },
    Total {
        subject: RULE,
        figures: ["bytes", "good bytes"],
        kept: "rule_id, site_id, bytes, bytes_ok FROM rule_sites",
        terms: "r.id, l.site_id, v.size, CASE WHEN l.state = 'ok' THEN v.size END",
        rows: LOCKS,
    },
];

impl Catalogue {
    pub(crate) fn check(&self, after: &str) -> Result<Page<Difference>> {
        self.read(|tx| {
            if let Some(version) = after.strip_prefix("version ") {
                return tx.check_versions(VersionId(number_after(version)?));
            }
            let index = number_after(after)?;
            Ok(match usize::try_from(index).ok().and_then(|index| TOTALS.get(index)) {
                Some(total) => {
                    Page { items: tx.check_total(total)?, next: Some((index + 1).to_string()) }
                }
                None => tx.check_versions(VersionId(0))?,
            })
        })
    }
}

impl Tx<'_, '_> {
    fn check_total(
        &mut self,
        Total { subject, figures, kept, terms, rows }: &Total,
    ) -> Result<Vec<Difference>> {
        let sql = format!(
            "WITH kept (a, b, x, y) AS (SELECT {kept}), found (a, b, x, y) AS (SELECT {terms} FROM {rows})
             SELECT COALESCE({subject}, '?'), CAST(SUM(x) AS BIGINT), CAST(SUM(y) AS BIGINT)
             FROM (SELECT * FROM kept UNION ALL SELECT a, b, -COALESCE(x, 0), -COALESCE(y, 0) FROM found) t
             GROUP BY a, b HAVING SUM(x) <> 0 OR SUM(y) <> 0 LIMIT {BATCH_FILES}"
        );
        let mut differences = Vec::new();
        for (subject, x, y) in self.all::<(String, i64, i64)>(&sql, ())? {
            for (figure, error) in figures.iter().zip([x, y]).filter(|it| it.1 != 0) {
                let message = format!("its count of {figure} is off by {error:+}");
                differences.push(Difference { subject: subject.clone(), message });
            }
        }
        Ok(differences)
    }

    /// A rule that the judge is still applying is left out.
    fn check_versions(&mut self, after: VersionId) -> Result<Page<Difference>> {
        let sql = "SELECT id FROM versions WHERE id > $1 ORDER BY id LIMIT $2";
        let Page { items, next } =
            page(self.all(sql, (after, BATCH_FILES))?, |id: &VersionId| format!("version {id}"));
        let (ledger, topology) = (Ledger::open(self, items)?, self.topology()?);
        let (covered, rows) = Placer::new(&topology, None).covers(self, &ledger)?;
        let applying = BTreeSet::<RuleId>::from_iter(
            self.all("SELECT DISTINCT rule_id FROM passes WHERE kind <> 'repair'", ())?,
        );
        let planned = rows
            .values()
            .filter(|row| !applying.contains(&row.id))
            .map(|row| Ok((row.id, row.planned(&topology)?)));
        let rules: BTreeMap<_, _> = planned.collect::<Result<_>>()?;

        let mut items = Vec::new();
        for (version, subject, covers) in covered {
            let Some(holding) = ledger.holdings.get(&version) else { continue };
            let wanted = |rule| applying.contains(&rule) || covers.iter().any(|it| it.rule == rule);
            let of_rules = covers.iter().filter_map(|it| rules.get(&it.rule)?.flaw(holding));
            let flaws = holding.flaws(wanted, &topology).into_iter().chain(of_rules);
            items.extend(flaws.map(|message| Difference {
                subject: format!("{} (version {version})", subject.name),
                message,
            }));
        }
        items.extend(self.check_histories(ledger.names())?);
        Ok(Page { items, next })
    }
}
