//! What goes out with an order: the description of each file, and a ticket.

use std::collections::BTreeMap;

use tapestead_common::limits::TICKET_LIFE;
use tapestead_common::ticket::{Bearer, Claims, Grant, Ticket, TicketKey};
use tapestead_common::wire::{Access, Pull, PullFile};
use tapestead_common::{CopyId, Entry, Name, Record, SiteId, VersionId, VolumeId};
use tapestead_planner::Topology;

use super::columns::STAT;
use super::error::not_found;
use super::topology::site_name;
use super::{Result, Tx};

/// A copy to make, and from what.
pub(super) struct Making<Source> {
    pub version: VersionId,
    pub copy: CopyId,
    pub source: Source,
}

impl Tx<'_, '_> {
    pub(super) fn access(
        &self,
        volume: VolumeId,
        bearer: Bearer,
        grant: Grant,
        topology: &Topology,
    ) -> Result<Access> {
        let volume = topology
            .volume(volume)
            .ok_or_else(|| not_found(format!("there is no volume {volume}")))?;
        let key = TicketKey::derive(&self.identity.secret, volume.uid);
        let holder = self.caller.digest.map(|token| Ticket::holder(token, volume.uid));
        Ok(Access {
            ca: None,
            site: site_name(topology, volume.site)?,
            url: volume.agent.url.clone().unwrap_or_default(),
            ticket: Ticket::sign(
                &key,
                volume.uid,
                &Claims { expires: self.now.plus(TICKET_LIFE), bearer, holder, grant },
            ),
        })
    }

    pub(super) fn records<S>(&mut self, makings: Vec<Making<S>>) -> Result<Vec<(S, Record)>> {
        let batch = || makings.iter().map(|making| (making.version, making.copy));
        let memberships: Vec<(CopyId, Name)> = self.over("id BIGINT, copy BIGINT", batch()).all(
            "SELECT batch.copy, d.name FROM batch JOIN versions v ON v.id = batch.id
             JOIN members m ON m.name_id = v.name_id JOIN names d ON d.id = m.parent_id",
            (),
        )?;
        let sql = format!(
            "SELECT batch.copy, n.name, v.generation, a.uid, {STAT}, v.sha256
             FROM batch JOIN versions v ON v.id = batch.id JOIN names n ON n.id = v.name_id
             JOIN archives a ON a.id = v.origin_id"
        );
        let record = |(copy, name, generation, origin, stat, sha256)| {
            (
                copy,
                Record {
                    entry: Entry { copy, name, generation, origin, stat, datasets: Vec::new() },
                    sha256,
                },
            )
        };
        let rows = self.over("id BIGINT, copy BIGINT", batch()).all(&sql, ())?;
        let mut records: BTreeMap<CopyId, Record> = rows.into_iter().map(record).collect();
        for (copy, dataset) in memberships {
            records.entry(copy).and_modify(|record| record.entry.datasets.push(dataset));
        }
        Ok(makings
            .into_iter()
            .filter_map(|it| Some((it.source, records.remove(&it.copy)?)))
            .collect())
    }

    /// One for each run of copies that are read from the same volume.
    pub(super) fn pulls(
        &mut self,
        makings: Vec<Making<(VolumeId, CopyId)>>,
        site: SiteId,
        topology: &Topology,
    ) -> Result<Vec<Pull>> {
        let mut runs = Vec::<(VolumeId, Vec<PullFile>)>::new();
        for ((volume, source_copy), record) in self.records(makings)? {
            let file = PullFile { source_copy, record };
            match runs.last_mut().filter(|run| run.0 == volume) {
                Some((_, files)) => files.push(file),
                None => runs.push((volume, vec![file])),
            }
        }
        let pull = |(volume, files): (VolumeId, Vec<PullFile>)| {
            let grant = Grant::Read(files.iter().map(|file| file.source_copy).collect());
            let bearer = Bearer::Site(site_name(topology, site)?);
            Ok(Pull { source: self.access(volume, bearer, grant, topology)?, peer: None, files })
        };
        runs.into_iter().map(pull).collect()
    }
}
