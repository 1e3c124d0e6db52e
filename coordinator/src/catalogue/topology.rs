//! Loads the planner's view of sites, volumes, drives and tapes.

use tapestead_common::tape::Position;
use tapestead_common::wire::{DriveStatus, Purpose, TapeState};
use tapestead_common::*;
use tapestead_planner::{Daemon, Drive, Library, Site, Tape, Topology, Volume};

use super::columns::DAEMON;
use super::error::not_found;
use super::{Result, Tx};
use crate::sql::fields;

fields!(Volume { id: VolumeId, uid: Uid, site: SiteId, agent: Daemon, free_bytes: u64, fault: Option<String> });
fields!(Library { daemon: Daemon, site: SiteId, has_robot: bool, media: Option<Media> });
fields!(Drive {
    status: DriveStatus,
    site: SiteId,
    daemon: Daemon,
    library: DaemonName,
    down: Option<String>,
    failures: u32,
    failed_with: Option<TapeId>,
    mount: Option<(TapeId, Purpose)>,
});
fields!(Tape {
    id: TapeId,
    barcode: Barcode,
    site: SiteId,
    pool: Option<PoolName>,
    state: TapeState,
    reason: Option<String>,
    library: Option<DaemonName>,
    label: Option<Uid>,
    end: Position,
    room_bytes: u64,
    capacity_bytes: Option<u64>,
    files: u64,
    bytes: u64,
    failures: u32,
    not_before: Option<Time>,
    media: Option<Media>,
    exported: bool,
    wanted: bool,
    erase: bool,
});

impl Tx<'_, '_> {
    pub(super) fn topology(&mut self) -> Result<Topology> {
        let site = |(id, name, kind, files, bytes, pending_bytes, limits)| Site {
            id,
            name,
            kind,
            attributes: [].into(),
            files,
            bytes,
            pending_bytes,
            limits,
        };
        let sites = self.all(
            "SELECT id, name, kind, files, bytes, pending_bytes, limits FROM sites ORDER BY name",
            (),
        )?;
        let mut sites: Vec<Site> = sites.into_iter().map(site).collect();
        for (id, key, value) in
            self.all::<(SiteId, _, _)>("SELECT site_id, key, value FROM site_attributes", ())?
        {
            if let Some(site) = sites.iter_mut().find(|site| site.id == id) {
                site.attributes.insert(key, value);
            }
        }
        let volumes = self.all(
            &format!(
                "SELECT v.id, v.uid, v.site_id, {DAEMON}, v.free_bytes, v.fault
                 FROM volumes v JOIN daemons d ON d.id = v.daemon_id ORDER BY v.id"
            ),
            (),
        )?;
        let libraries = self.all(
            &format!(
                "SELECT {DAEMON}, l.site_id, l.has_robot, l.media
                 FROM libraries l JOIN daemons d ON d.id = l.daemon_id ORDER BY d.name"
            ),
            (),
        )?;
        let drives = self.all(
            &format!(
                "SELECT r.status, r.site_id, {DAEMON}, r.library, r.down, r.failures, r.failed_with,
                        m.tape_id, m.purpose
                 FROM drives r JOIN daemons d ON d.id = r.daemon_id
                 LEFT JOIN mounts m ON m.drive_id = r.id ORDER BY r.name"
            ),
            (),
        )?;
        let tapes: Vec<Tape> = self.all(
            "SELECT t.id, t.barcode, t.site_id, p.name, t.state, t.reason, d.name, t.label,
                    t.end_file, t.end_block, t.room_bytes, t.capacity_bytes, t.files, t.bytes,
                    t.failures, t.not_before, t.media, t.exported, t.wanted, t.erase
             FROM tapes t LEFT JOIN pools p ON p.id = t.pool_id LEFT JOIN daemons d ON d.id = t.daemon_id",
            (),
        )?;
        let tapes = tapes.into_iter().map(|tape| (tape.id, tape)).collect();
        Ok(Topology { now: self.now, sites, volumes, libraries, drives, tapes })
    }
}

pub(super) fn site_named<'a>(topology: &'a Topology, name: &SiteName) -> Result<&'a Site> {
    let site = topology.sites.iter().find(|site| site.name == *name);
    site.ok_or_else(|| not_found(format!("there is no site {name}; see `tapestead site ls`")))
}

/// For a site that a row of this transaction refers to.
pub(super) fn site_name(topology: &Topology, id: SiteId) -> Result<SiteName> {
    topology
        .site(id)
        .map(|site| site.name.clone())
        .ok_or_else(|| not_found(format!("there is no site {id}")))
}
