//! Daemons: their sessions, and the volumes and drives that they serve.

use std::collections::BTreeMap;

use tapestead_common::limits::{PROTOCOL, REASON_BYTES, SILENCE, short_reason};
use tapestead_common::ticket::TicketKey;
use tapestead_common::wire::*;
use tapestead_common::{SessionId, SiteId, SiteName, Time, Uid, VolumeId};

use super::error::{check_batch, check_text, conflict, not_found};
use super::{Catalogue, Result, Sequence, Tx};

pub(crate) fn check_protocol(theirs: u32) -> Result<()> {
    if theirs != PROTOCOL {
        return Err(conflict(format!(
            "the daemon speaks protocol {theirs} and the coordinator {PROTOCOL}; run the same release on both"
        )));
    }
    Ok(())
}

impl Catalogue {
    pub(crate) fn hello(&self, hello: &Hello) -> Result<Welcome> {
        check_protocol(hello.protocol)?;
        check_text("an agent's address", hello.url.as_deref().unwrap_or_default(), REASON_BYTES)?;
        check_batch("volumes", hello.presence.volumes.len())?;
        let (welcome, leases) = self.alone(|tx| {
            let (id, session, now): (i64, SessionId, _) = (tx.new_id(Sequence::Others)?, tx.new_id(Sequence::Others)?, tx.now);
            let daemon = tx.one(
                "INSERT INTO daemons (id, name, session, url, seen_at) VALUES ($1, $2, $3, $4, $5)
                 ON CONFLICT (name) DO UPDATE
                 SET session = excluded.session, url = excluded.url, seen_at = excluded.seen_at RETURNING id",
                (id, hello.name.clone(), session, hello.url.clone(), now),
            )?;
            tx.execute("UPDATE daemons SET protocol = $2 WHERE id = $1", (daemon, hello.protocol))?;
            tx.actor = hello.name.to_string();
            tx.adopt_volumes(daemon, &hello.presence.volumes)?;
            tx.adopt_library(daemon, &hello.name, hello.presence.library.as_ref())?;
            tx.record_presence(daemon, &hello.presence)?;
            tx.start_revival()?;
            let key = |volume: &VolumeStatus| TicketKey::derive(&tx.identity.secret, volume.id);
            let ticket_keys = hello.presence.volumes.iter().map(key).collect();
            let welcome = Welcome { session, now, ticket_keys, bandwidth: tx.bandwidth(daemon)? };
            Ok((welcome, tx.all("SELECT id FROM leases WHERE daemon_id = $1", daemon)?))
        })?;
        self.revoke(leases)?;
        Ok(welcome)
    }

    pub(crate) fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<Pulse> {
        check_batch("leases", heartbeat.leases.len())?;
        check_batch("workers", heartbeat.workers.len())?;
        self.write(|tx| {
            let (daemon, now) = (tx.daemon_in(heartbeat.session)?, tx.now);
            let seen_at: Option<Time> = tx.one("SELECT seen_at FROM daemons WHERE id = $1", daemon)?;
            let sql = "UPDATE daemons SET seen_at = $2, workers = $3 WHERE id = $1";
            tx.execute(sql, (daemon, (!heartbeat.leaving).then_some(now), heartbeat.workers.clone()))?;
            tx.over("id BIGINT", heartbeat.leases.iter().copied()).execute(
                "UPDATE leases SET expires_at = $2 WHERE daemon_id = $1 AND id IN (SELECT id FROM batch)",
                (daemon, now.plus(SILENCE)),
            )?;
            let was_offline = seen_at.is_none_or(|seen| now.since(seen) > SILENCE);
            tx.record_presence(daemon, &heartbeat.presence)?;
            if was_offline {
                tx.start_revival()?;
            }
            Ok(Pulse { now, bandwidth: tx.bandwidth(daemon)? })
        })
    }
}

impl Tx<'_, '_> {
    pub(super) fn daemon_in(&mut self, session: SessionId) -> Result<i64> {
        let message = "the catalogue has been restored, or another daemon has started under this one's name; give each a name of its own";
        let ended = |message: String| Problem::new(ProblemCode::SessionEnded, message);
        let found =
            self.optional("SELECT id, name, protocol FROM daemons WHERE session = $1", session)?;
        let (daemon, name, protocol) = found.ok_or_else(|| ended(message.into()))?;
        check_protocol(protocol).map_err(|error| ended(error.to_string()))?;
        self.actor = name;
        Ok(daemon)
    }

    /// The agents of a site that are online share its limit evenly.
    fn bandwidth(&mut self, daemon: i64) -> Result<BTreeMap<SiteName, u64>> {
        let sites: Vec<(SiteName, SiteLimits, u64)> = self.sql.all(
            "SELECT s.name, s.limits, (SELECT COUNT(DISTINCT d.id) FROM volumes v JOIN daemons d ON d.id = v.daemon_id
                                       WHERE v.site_id = s.id AND v.fault IS NULL AND v.lost = 0 AND d.seen_at >= $2)
             FROM sites s WHERE s.id IN (SELECT site_id FROM volumes WHERE daemon_id = $1)",
            (daemon, self.now.minus(SILENCE)),
        )?;
        let share = |(name, limits, agents): (_, SiteLimits, u64)| {
            Some((name, limits.bandwidth? / agents.max(1)))
        };
        Ok(sites.into_iter().filter_map(share).collect())
    }

    /// For a request from the volume's agent.
    pub(super) fn volume_id(&mut self, uid: Uid) -> Result<VolumeId> {
        let sql = "SELECT v.id, d.name FROM volumes v JOIN daemons d ON d.id = v.daemon_id WHERE v.uid = $1";
        let (id, name) = self
            .optional(sql, uid)?
            .ok_or_else(|| not_found(format!("there is no volume {uid}")))?;
        self.actor = name;
        Ok(id)
    }

    fn adopt_volumes(&mut self, daemon: i64, volumes: &[VolumeStatus]) -> Result<()> {
        let dropped = "its volume is no longer in its agent's configuration".to_owned();
        self.execute("UPDATE volumes SET fault = $2 WHERE daemon_id = $1", (daemon, dropped))?;
        for volume in volumes {
            let (site, id): (_, i64) =
                (self.serve_site(&volume.site, SiteKind::Disk)?, self.new_id(Sequence::Others)?);
            let home: SiteId = self.one(
                "INSERT INTO volumes (id, uid, site_id, daemon_id, adopted) VALUES ($1, $2, $3, $4, $5)
                 ON CONFLICT (uid) DO UPDATE SET daemon_id = excluded.daemon_id RETURNING site_id",
                (id, volume.id, site, daemon, volume.adopted),
            )?;
            if home != site {
                return Err(conflict(format!(
                    "volume {} belongs to another site than {}",
                    volume.id, volume.site
                )));
            }
            let sql = "SELECT EXISTS (SELECT 1 FROM volumes WHERE site_id = $1 AND adopted <> $2)";
            if self.one(sql, (site, volume.adopted))? {
                return Err(conflict(format!(
                    "site {} cannot have both adopted trees and volumes of its own",
                    volume.site
                )));
            } else if volume.adopted {
                self.change_site(
                    &volume.site,
                    &SiteChange { read_only: Some(true), ..SiteChange::default() },
                )?;
            }
        }
        Ok(())
    }

    fn record_presence(&mut self, daemon: i64, presence: &Presence) -> Result<()> {
        presence.volumes.iter().try_for_each(|volume| self.check_not_behind(volume))?;
        let volumes = presence.volumes.iter();
        let sql = "SELECT v.id FROM batch JOIN volumes v ON v.uid = batch.uid
                   WHERE batch.free_bytes - v.free_bytes > v.free_bytes / 8 AND EXISTS (SELECT 1 FROM shortfalls)";
        let roomier: Vec<i64> = self
            .over("uid TEXT, free_bytes BIGINT", volumes.clone().map(|it| (it.id, it.free_bytes)))
            .all(sql, ())?;
        self.over("uid TEXT, free_bytes BIGINT", volumes.clone().map(|it| (it.id, it.free_bytes)))
            .execute(
                "UPDATE volumes SET free_bytes = batch.free_bytes FROM batch
             WHERE volumes.uid = batch.uid AND daemon_id = $1",
                daemon,
            )?;
        let faults = volumes.map(|it| (it.id, it.fault.as_deref().map(short_reason)));
        let changed = self.over("uid TEXT, fault TEXT", faults).execute(
            "UPDATE volumes SET fault = batch.fault FROM batch
             WHERE volumes.uid = batch.uid AND daemon_id = $1 AND volumes.fault IS DISTINCT FROM batch.fault",
            daemon,
        )?;
        if changed > 0 || !roomier.is_empty() {
            self.start_revival()?;
        }
        let Some(library) = &presence.library else { return Ok(()) };
        self.record_drives(daemon, &library.drives)?;
        self.record_loader(daemon, &library.loader)
    }
}
