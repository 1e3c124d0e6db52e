//! Bringing files to disk for a reader, and taking them off a site again.

use std::collections::BTreeMap;

use tapestead_common::ticket::{Bearer, Grant};
use tapestead_common::wire::*;
use tapestead_common::{Name, PeerName, VolumeId};
use tapestead_planner::{Download, EvictionVerdict, Reader, survivor_horizon};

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
            let sql = "SELECT n.name FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id";
            let bound = request.versions.iter().copied().filter(|_| self.caller.account.is_some());
            tx.over("id BIGINT", bound).all::<Name>(sql, ())?.iter().try_for_each(|name| self.caller.check_scope(name.scope()))?;
            tx.download(request, None)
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
