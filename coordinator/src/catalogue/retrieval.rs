//! Bringing files to disk for a reader, and taking them off a site again.

use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::ticket::{Bearer, Grant};
use tapestead_common::wire::*;
use tapestead_common::{Name, PeerName, VersionId, VolumeId};
use tapestead_planner::{Download, EvictionVerdict, Lock, Reader, survivor_horizon};

use super::error::{check_batch, conflict, invalid};
use super::ledger::Ledger;
use super::topology::site_named;
use super::{Catalogue, Result, Tx};

/// Enough for every copy of a full batch to have failed.
const MOST_AVOIDED: usize = 16_000;

impl Catalogue {
    pub(crate) fn download(&self, request: &DownloadRequest) -> Result<DownloadPlan> {
        check_batch("versions", request.versions.len())?;
        check_batch("copies", request.mismatched.len())?;
        if request.avoid.len() > MOST_AVOIDED {
            return Err(invalid(format!("a request may avoid {MOST_AVOIDED} copies")));
        }
        self.write(|tx| {
            tx.check_scopes_of(&request.versions)?;
            tx.download(request, None)
        })
    }

    pub(crate) fn release(&self, Release { versions, rule, holds_only }: &Release) -> Result<()> {
        check_batch("versions", versions.len())?;
        let may_write = self.caller.check_role(Role::Writer, "drop copies").is_ok();
        let account = self.caller.account.as_ref().map(|it| it.0);
        let ends = |lock: &&Lock| {
            lock.terms.recall
                && rule.is_none_or(|it| it == lock.rule)
                && account.is_none_or(|it| it == lock.terms.account)
        };
        self.write(|tx| {
            tx.check_scopes_of(versions)?;
            let (mut ledger, topology) =
                (Ledger::open(tx, versions.iter().copied())?, tx.topology()?);
            let locks = ledger.holdings.values().flat_map(|it| &it.locks);
            let rules = BTreeSet::from_iter(locks.filter(ends).map(|lock| lock.rule));
            for holding in ledger.holdings.values_mut() {
                holding.unlock(|rule| rules.contains(&rule), topology.now);
                if !holds_only {
                    holding.leave_disk(may_write);
                }
            }
            ledger.save(tx, &topology, JobClass::Repair)?;
            let sql = "UPDATE rules SET expires_at = $1 WHERE id IN (SELECT id FROM batch)
                       AND NOT EXISTS (SELECT 1 FROM locks WHERE rule_id = rules.id)";
            Ok(tx.over("id BIGINT", rules).execute(sql, topology.now).map(drop)?)
        })
    }

    pub(crate) fn evict(&self, request: &EvictionRequest) -> Result<EvictionReply> {
        let after = request.after.as_deref().unwrap_or_default();
        super::error::check_cursor(after)?;
        self.write(|tx| {
            let topology = tx.topology()?;
            let site = site_named(&topology, &request.site)?.id;
            let name = tx.find_name(&request.name)?;
            if let Some(reason) = topology.site_obstacle(site) {
                return Err(conflict(format!(
                    "{reason}; nothing is evicted from it until it is back"
                )));
            }
            let Page { items: files, next } = tx.files_of(&name, after)?;
            let mut ledger = Ledger::open(tx, files.iter().map(|it| it.1.version))?;
            ledger.cause = Some("it is evicted");
            tx.reconcile(&mut ledger, &topology)?;
            ledger
                .holdings
                .values_mut()
                .for_each(|holding| holding.settle(&topology, JobClass::Bulk));

            let since = request.since.unwrap_or(tx.now);
            let horizon = survivor_horizon(since, tx.now);
            let evict = |(_, file): (_, FileInfo)| {
                let (state, reason) = match ledger
                    .holdings
                    .get_mut(&file.version)?
                    .evict(site, horizon, &topology)?
                {
                    EvictionVerdict::Kept(reason) => (EvictionState::Kept, Some(reason)),
                    EvictionVerdict::Confirming => (EvictionState::Confirming, None),
                    EvictionVerdict::Dropping => (EvictionState::Dropping, None),
                    EvictionVerdict::Dropped => (EvictionState::Dropped, None),
                };
                Some(Eviction {
                    name: file.name,
                    site: request.site.clone(),
                    size: file.stat.size,
                    state,
                    reason,
                })
            };
            let items = files.into_iter().filter_map(evict).collect();
            if !request.dry_run {
                ledger.save(tx, &topology, JobClass::Bulk)?;
            }
            Ok(EvictionReply { items, next, since })
        })
    }
}

impl Tx<'_, '_> {
    fn check_scopes_of(&mut self, versions: &[VersionId]) -> Result<()> {
        let sql = "SELECT n.name FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id";
        let caller = self.caller;
        let bound = versions.iter().copied().filter(|_| caller.account.is_some());
        let names: Vec<Name> = self.over("id BIGINT", bound).all(sql, ())?;
        names.iter().try_for_each(|name| caller.check_scope(name.scope()))
    }

    /// For a client, or for a peer.
    pub(super) fn download(
        &mut self,
        request: &DownloadRequest,
        peer: Option<&PeerName>,
    ) -> Result<DownloadPlan> {
        let topology = self.topology()?;
        let site = request
            .site
            .as_ref()
            .map(|name| site_named(&topology, name))
            .transpose()?
            .map(|site| site.id);
        let mut rule = self.recall_rule(request)?;
        let keeps = request.recall.keep_seconds.is_some();
        let reader = Reader {
            site,
            avoid: &request.avoid,
            mismatched: &request.mismatched,
            checks: !request.unchecked,
            terms: rule.terms(),
            keeps,
            class: if peer.is_some() { JobClass::Bulk } else { JobClass::Realtime },
        };
        let mut ledger = Ledger::open(self, request.versions.iter().copied())?;
        let (mut plan, mut readable) =
            (DownloadPlan::default(), BTreeMap::<VolumeId, Vec<Readable>>::new());
        for &version in &request.versions {
            let Some(holding) = ledger.holdings.get_mut(&version) else {
                plan.unavailable.push(Unavailable {
                    version,
                    reason: "the archive has no such version".into(),
                });
                continue;
            };
            let download = holding.download(&reader, &topology);
            if holding.needs_rule(&reader, &download) {
                rule.save(self)?;
            }
            plan.rule = rule.id();
            plan.rule.inspect(|&rule| holding.hold(rule, &reader, &download, &topology));
            match download {
                Download::Read(copy, volume) => {
                    readable.entry(volume).or_default().push(Readable { version, copy })
                }
                Download::Recalling(_) => plan.recalling.push(version),
                Download::Unavailable(reason) => {
                    plan.unavailable.push(Unavailable { version, reason })
                }
            }
        }
        let holdings = ledger.save(self, &topology, JobClass::Repair)?;
        let lacking = plan
            .unavailable
            .iter()
            .filter_map(|it| holdings.get(&it.version)?.missing_tape(&topology));
        self.ask_for(lacking, &topology)?;
        let bearer = peer.cloned().map_or(Bearer::Account(rule.account()), Bearer::Peer);
        for (volume, files) in readable {
            let grant = Grant::Read(files.iter().map(|file| file.copy).collect());
            plan.sources.push(DownloadSource {
                access: self.access(volume, bearer.clone(), grant, &topology)?,
                files,
            });
        }
        Ok(plan)
    }
}
