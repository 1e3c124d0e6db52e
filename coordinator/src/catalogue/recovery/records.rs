//! Records become names, versions and copies. Whatever the catalogue has stays: a version that a
//! newer one outranks goes to the trash, and a record that contradicts it is refused.

use std::collections::btree_map::Entry as Slot;
use std::collections::{BTreeMap, BTreeSet};

use tapestead_common::limits::FILE_BYTES;
use tapestead_common::wire::JobClass;
use tapestead_common::{
    Digest, Generation, Name, NameId, Record, RunId, SiteId, Stat, Uid, VersionId,
};
use tapestead_planner::{Medium, Standing};

use crate::catalogue::ledger::Ledger;
use crate::catalogue::names::{NameKind, NameRow, Succession};
use crate::catalogue::{Result, Sequence, Tx};

impl Tx<'_, '_> {
    /// Returns the places of the records that are refused, and why.
    pub(super) fn enter_records(
        &mut self,
        part: (RunId, i64),
        site: SiteId,
        records: &[(Medium, Record)],
    ) -> Result<Vec<(usize, String)>> {
        let called =
            records.iter().map(|(_, it)| self.present_name(it)).collect::<Result<Vec<_>>>()?;
        let rows = self
            .reserve_names(&Vec::from_iter(BTreeSet::from_iter(called.iter().map(|it| &it.0))))?;
        let (mut standings, mut joining) =
            (BTreeMap::new(), BTreeMap::<&Name, BTreeMap<NameId, &NameRow>>::new());
        let (mut refusals, mut copies, mut fresh) = (Vec::new(), Vec::new(), Vec::new());
        for (index, ((medium, record), (name, generation))) in
            records.iter().zip(&called).enumerate()
        {
            let Some(row) = rows.get(name) else { continue };
            let standing = match standings.entry(row.id) {
                Slot::Occupied(known) => known.into_mut(),
                Slot::Vacant(new) => new.insert(self.standing(row.id)?),
            };
            let (version, is_new) = match self.version_for(row, *generation, record)? {
                Ok(found) => found,
                Err(reason) => {
                    refusals.push((index, reason));
                    continue;
                }
            };
            // A note that is as new as the record knows better which datasets the file is in.
            if standing.0.generation < *generation || !standing.1 {
                record.entry.datasets.iter().for_each(|dataset| {
                    joining.entry(dataset).or_default().insert(row.id, row);
                });
            }
            standing.0 = standing.0.after_record(*generation);
            if is_new {
                standing.0.current =
                    standing.0.current.or((standing.0.generation == *generation && !standing.1)
                        .then_some(*generation));
                fresh.push(version);
            }
            copies.push((version, record.entry.copy, *medium));
        }
        let topology = self.topology()?;
        let mut ledger = Ledger::open(self, copies.iter().map(|it| it.0))?;
        for (version, copy, medium) in copies {
            let pool = if let Medium::Tape(tape, _) = medium {
                topology.tapes.get(&tape).and_then(|it| it.pool)
            } else {
                None
            };
            ledger
                .holdings
                .entry(version)
                .and_modify(|holding| holding.recover(copy, site, medium, pool, topology.now));
        }
        ledger.save(self, &topology, JobClass::Repair)?;
        self.settle_names(standings.into_iter().map(|(id, it)| (id, it.0)).collect(), &fresh)?;
        for (dataset, members) in joining {
            if let Some(parent) = self.parent_named(dataset, NameKind::Dataset)? {
                self.join(parent, members.into_values().collect())?;
            }
        }
        self.execute(
            "UPDATE parts SET entered = entered + $3 WHERE run_id = $1 AND medium_id = $2",
            (part, fresh.len()),
        )?;
        self.reconcile_as(fresh, JobClass::Bulk).map(|()| refusals)
    }

    /// A file that was moved to an archive scope has copies that still carry its former name.
    fn present_name(&mut self, Record { entry, .. }: &Record) -> Result<(Name, Generation)> {
        let sql = "SELECT n.name, COALESCE(n.awaited, v.generation) FROM names n LEFT JOIN versions v ON v.id = n.version_id
                   WHERE n.former = $1 AND n.former_generation = $2 AND COALESCE(n.awaited, v.generation) IS NOT NULL";
        let own = (entry.name.clone(), entry.generation);
        Ok(self.optional(sql, own.clone())?.unwrap_or(own))
    }

    /// With whether the name has a note.
    pub(super) fn standing(&mut self, name: NameId) -> Result<(Standing, bool)> {
        let sql = "SELECT n.generation, COALESCE(n.awaited, v.generation), n.noted IS NOT NULL
                   FROM names n LEFT JOIN versions v ON v.id = n.version_id WHERE n.id = $1";
        let (generation, current, is_noted) = self.one(sql, name)?;
        Ok((Standing { generation, current }, is_noted))
    }

    /// With whether it is new. One that is has yet to be given its place under its name.
    fn version_for(
        &mut self,
        row: &NameRow,
        generation: Generation,
        record: &Record,
    ) -> Result<Result<(VersionId, bool), String>> {
        let Record { entry, sha256 } = record;
        let sql = "SELECT id, sha256, size FROM versions WHERE name_id = $1 AND generation = $2";
        let known: Option<(VersionId, Option<Digest>, u64)> =
            self.optional(sql, (row.id, generation))?;
        let owner: Option<VersionId> =
            self.optional("SELECT version_id FROM copies WHERE id = $1", entry.copy)?;
        let refusal = match known {
            _ if row.kind != NameKind::File => format!("a {} has its name now", row.kind),
            _ if entry.stat.size > FILE_BYTES
                || entry.stat.mode > Stat::MODE_BITS
                || entry.copy.0 < 1 =>
            {
                "its record makes no sense".into()
            }
            _ if owner.is_some() && owner != known.map(|it| it.0) => {
                "the id of its copy has been used again".into()
            }
            Some((id, Some(known), _)) if known == *sha256 => return Ok(Ok((id, false))),
            // The catalogue was saved while this was being uploaded.
            Some((id, None, size)) if size == entry.stat.size => {
                self.execute(
                    "DELETE FROM uploads WHERE version_id = $1 AND name_id = $2",
                    (id, row.id),
                )?;
                return self.arrive(id, *sha256).map(|()| Ok((id, true)));
            }
            Some(_) => "its name and generation have been used again for other content".into(),
            None => {
                let (id, origin): (VersionId, _) =
                    (self.new_id(Sequence::Versions)?, self.origin(entry.origin)?);
                self.execute(
                    "INSERT INTO versions (id, name_id, generation, origin_id, kind, size, mtime_seconds, mtime_nanoseconds, mode, hard_link)
                     VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)",
                    (id, row.id, generation, origin, entry.stat.clone()),
                )?;
                return self.arrive(id, *sha256).map(|()| Ok((id, true)));
            }
        };
        Ok(Err(refusal))
    }

    fn arrive(&mut self, version: VersionId, sha256: Digest) -> Result<()> {
        let (arrival, now): (i64, _) = (self.new_id(Sequence::Arrivals)?, self.now);
        // From now on its pending copy counts towards its site.
        self.execute(
            "UPDATE sites SET pending_bytes = pending_bytes + (SELECT size FROM versions WHERE id = $1)
             WHERE id IN (SELECT site_id FROM copies WHERE version_id = $1 AND state = 'pending')",
            version,
        )?;
        self.execute(
            "UPDATE versions SET sha256 = $2, arrival = $3, arrived_at = $4 WHERE id = $1",
            (version, sha256, arrival, now),
        )?;
        Ok(())
    }

    pub(crate) fn origin(&mut self, uid: Uid) -> Result<i64> {
        if uid == self.identity.archive {
            return Ok(self.identity.archive_id);
        }
        self.execute("INSERT INTO archives SELECT MAX(id) + 1, $1 FROM archives WHERE true ON CONFLICT DO NOTHING", uid)?;
        Ok(self.one("SELECT id FROM archives WHERE uid = $1", uid)?)
    }

    /// Makes each name stand for the version that it should, and puts the others of `fresh` and the
    /// one that it stood for in the trash. Until that version is found, the name has none.
    pub(super) fn settle_names(
        &mut self,
        standings: BTreeMap<NameId, Standing>,
        fresh: &[VersionId],
    ) -> Result<()> {
        let (mut changes, mut ended) = (Vec::new(), BTreeSet::from_iter(fresh.iter().copied()));
        for row in self
            .name_rows(standings.keys().copied())?
            .into_iter()
            .filter(|it| it.kind == NameKind::File)
        {
            let Some(&Standing { generation, current }) = standings.get(&row.id) else { continue };
            let sql = "SELECT id, size FROM versions WHERE name_id = $1 AND generation = $2 AND sha256 IS NOT NULL AND life <> 'purged'";
            let next: Option<(VersionId, u64)> = self.optional(sql, (row.id, current))?;
            self.execute(
                "UPDATE names SET generation = $2, awaited = $3 WHERE id = $1",
                (row.id, generation, current.filter(|_| next.is_none())),
            )?;
            if next.map(|it| it.0) != row.version {
                ended.extend(row.version);
                changes.push(Succession { row, next });
            }
            next.inspect(|it| _ = ended.remove(&it.0));
        }
        let restored: Vec<_> = changes.iter().filter_map(|it| Some(it.next?.0)).collect();
        self.succeed(&changes, None)?;
        self.restore_versions(&restored)?;
        self.trash_versions(&Vec::from_iter(ended), None, "a recovery has found that it had ended")
    }

    /// A collection that a record or a note names, unless that name has since become something else.
    pub(super) fn parent_named(&mut self, name: &Name, kind: NameKind) -> Result<Option<NameId>> {
        let Some(row) = self.reserve_names(&[name])?.into_values().next() else { return Ok(None) };
        if row.kind == NameKind::File && row.generation == Generation(0) {
            self.execute("UPDATE names SET kind = $2 WHERE id = $1", (row.id, kind))?;
        } else if row.kind != kind {
            return Ok(None);
        }
        Ok(Some(row.id))
    }
}
