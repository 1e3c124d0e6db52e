//! A daemon that has joined speaks only for itself and its own sites.

use tapestead_common::wire::{Hello, Loader};
use tapestead_common::{DaemonName, LeaseId, MountId, MoveId, SessionId, SiteName, Uid};

use super::forbidden;
use crate::catalogue::{Catalogue, Result, Tx};
use crate::sql::Columns;

/// What a request takes to be its sender's.
pub(crate) enum Claimed<'a> {
    Hello(&'a Hello),
    Session(SessionId),
    Volume(Uid),
    Lease(LeaseId),
    Mount(MountId),
    /// A move that its own robot has made.
    OwnMove(MoveId),
    /// These two need only be of one of its sites.
    Move(MoveId),
    Library(&'a DaemonName),
}

const OWNER: &str = "SELECT d.name FROM daemons d";
const LIBRARY_SITE: &str = "SELECT s.name FROM sites s JOIN libraries l ON l.site_id = s.id JOIN daemons d ON d.id = l.daemon_id";

impl Catalogue {
    /// What does not exist is nobody's, and the request itself says so.
    pub(crate) fn check_claims(&self, claims: &[Claimed<'_>]) -> Result<()> {
        let Some(permit) = &self.caller.permit else { return Ok(()) };
        self.read(|tx| claims.iter().try_for_each(|claim| tx.check_claim(claim, &permit.sites)))
    }
}

impl Tx<'_, '_> {
    fn check_claim(&mut self, claim: &Claimed<'_>, sites: &[SiteName]) -> Result<()> {
        match *claim {
            Claimed::Hello(hello) => self.check_hello(hello, sites),
            Claimed::Session(id) => self.check_owner("session", "WHERE d.session = $1", id),
            Claimed::Volume(uid) => self.check_owner("volume", "JOIN volumes v ON v.daemon_id = d.id WHERE v.uid = $1", uid),
            Claimed::Lease(id) => self.check_owner("lease", "JOIN leases l ON l.daemon_id = d.id WHERE l.id = $1", id),
            Claimed::Mount(id) => {
                self.check_owner("mount", "JOIN drives r ON r.daemon_id = d.id JOIN mounts m ON m.drive_id = r.id WHERE m.id = $1", id)
            }
            Claimed::OwnMove(id) => self.check_owner("move", "JOIN moves m ON m.daemon_id = d.id WHERE m.id = $1", id),
            Claimed::Move(id) => self.check_site_of(&format!("{LIBRARY_SITE} JOIN moves m ON m.daemon_id = d.id WHERE m.id = $1"), id, sites),
            Claimed::Library(name) => self.check_site_of(&format!("{LIBRARY_SITE} WHERE d.name = $1"), name.clone(), sites),
        }
    }

    fn check_hello(
        &mut self,
        Hello { name, presence, .. }: &Hello,
        sites: &[SiteName],
    ) -> Result<()> {
        if name.as_str() != self.caller.name {
            return Err(forbidden(format!(
                "the token is for daemon {}, and this one is named {name}",
                self.caller.name
            )));
        }
        let served = presence
            .volumes
            .iter()
            .map(|it| &it.site)
            .chain(presence.library.iter().map(|it| &it.site));
        served.into_iter().try_for_each(|site| self.check_site(site, sites))?;
        let Some(library) = &presence.library else { return Ok(()) };
        let sql = "SELECT s.name FROM sites s JOIN drives r ON r.site_id = s.id WHERE r.name = $1";
        library
            .drives
            .iter()
            .try_for_each(|drive| self.check_site_of(sql, drive.name.clone(), sites))?;
        match &library.loader {
            Loader::Remote { library } => self.check_claim(&Claimed::Library(library), sites),
            _ => Ok(()),
        }
    }

    fn check_owner(&mut self, what: &str, rest: &str, key: impl Columns) -> Result<()> {
        match self.optional::<String>(&format!("{OWNER} {rest}"), key)? {
            Some(owner) if owner != self.caller.name => Err(forbidden(format!(
                "that {what} is of daemon {owner}, and the token of {}",
                self.caller.name
            ))),
            _ => Ok(()),
        }
    }

    fn check_site_of(&mut self, sql: &str, key: impl Columns, sites: &[SiteName]) -> Result<()> {
        self.optional(sql, key)?.map_or(Ok(()), |site| self.check_site(&site, sites))
    }

    fn check_site(&self, site: &SiteName, sites: &[SiteName]) -> Result<()> {
        if sites.contains(site) {
            Ok(())
        } else {
            Err(forbidden(format!("token {} is not for site {site}", self.caller.name)))
        }
    }
}
