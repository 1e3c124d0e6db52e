//! Users' requests, in few words.

use tapestead_common::RuleId;
use tapestead_common::wire::*;

use super::rig::*;
use crate::catalogue::{Listing, Result};

fn family(parent: &str, children: &[&str]) -> Attachment {
    Attachment {
        parent: parse(parent),
        children: children.iter().map(|it| parse(it)).collect(),
        dry_run: false,
    }
}

/// `ok` or the reason, for each name.
fn verdicts(outcomes: Vec<Outcome>) -> Vec<String> {
    outcomes.into_iter().map(|it| it.refused.unwrap_or("ok".into())).collect()
}

pub(super) fn replacement(name: &str, size: u64) -> UploadRequest {
    UploadRequest { replace: true, dataset: None, ..into_set(vec![file(name, size)]) }
}

pub(super) fn default_rule(filter: Filter, sites: &str) -> NewRule {
    NewRule { name: None, default: Some(filter), ..rule(1, sites) }
}

impl Rig {
    pub(super) fn put_in(&self, dataset: &str, site: &str, names: &[&str]) {
        let files = names.iter().map(|name| file(name, 10)).collect();
        self.put(&UploadRequest {
            dataset: dataset.parse().ok(),
            site: site.parse().ok(),
            files,
            ..Default::default()
        });
    }

    pub(super) fn make(&self, kind: CollectionKind, name: &str) {
        self.catalogue.add_collection(&NewCollection { name: parse(name), kind }).unwrap();
    }

    pub(super) fn attach(&self, parent: &str, children: &[&str]) -> Result<CollectionInfo> {
        self.catalogue.attach(&family(parent, children))
    }

    pub(super) fn detach(&self, parent: &str, children: &[&str]) -> Result<CollectionInfo> {
        self.catalogue.detach(&family(parent, children))
    }

    pub(super) fn seal(&self, name: &str, closed: bool) {
        self.catalogue
            .change_collection(&CollectionChange { name: parse(name), closed, monotonic: !closed })
            .unwrap();
    }

    pub(super) fn set_site(&self, name: &str, change: SiteChange) {
        self.catalogue.change_site(&parse(name), &change).unwrap();
        self.background();
    }

    pub(super) fn set_rule(&self, id: RuleId, change: RuleChange) {
        self.catalogue.change_rule(id, &change).unwrap();
        self.background();
    }

    pub(super) fn set_quota(&self, site: &str, bytes: Option<u64>) {
        let change = AccountChange { quotas: [(parse(site), bytes)].into(), ..Default::default() };
        self.catalogue.change_account(&parse("admin"), &change).unwrap();
        self.background();
    }

    pub(super) fn remove(&self, name: &str, files: bool) -> Vec<String> {
        verdicts(all(|after| {
            self.catalogue.remove(&Removal { name: parse(name), files, dry_run: false, after })
        }))
    }

    pub(super) fn restore(&self, name: &str) -> usize {
        all(|after| self.catalogue.restore(&Restoration { name: parse(name), after })).len()
    }

    pub(super) fn purge(&self, name: &str) -> Vec<String> {
        verdicts(all(|after| {
            self.catalogue.purge(&Purge { name: parse(name), dry_run: false, after })
        }))
    }

    pub(super) fn expire_in(&self, name: &str, seconds: u64) -> Vec<String> {
        let at = Some(
            tapestead_common::Clock::now(&*self.clock)
                .plus(std::time::Duration::from_secs(seconds)),
        );
        verdicts(all(|after| {
            self.catalogue.set_expiry(&Expiry { name: parse(name), at, dry_run: false, after })
        }))
    }

    pub(super) fn names(&self, selector: &str, listing: &Listing) -> Vec<String> {
        let items = all(|after| {
            self.catalogue.list(&parse(selector), listing, after.as_deref().unwrap_or_default())
        });
        items.iter().map(|it| it.name().to_string()).collect()
    }

    pub(super) fn current(&self, selector: &str) -> Vec<String> {
        self.names(selector, &Listing::default())
    }

    pub(super) fn trash(&self, selector: &str) -> Vec<String> {
        self.names(selector, &Listing { trash: true, ..Default::default() })
    }

    /// Such as `disk1 3`, counting those that are leaving.
    pub(super) fn locks(&self, id: RuleId) -> Vec<String> {
        let locks = self.catalogue.rule(id).unwrap().locks;
        locks
            .iter()
            .map(|at| format!("{} {}", at.site, at.ok + at.replicating + at.stuck + at.leaving))
            .collect()
    }

    /// The good copies at each site.
    pub(super) fn stock(&self) -> Vec<u64> {
        self.catalogue.sites(None).unwrap().iter().map(|site| site.files).collect()
    }

    /// Fails every job that an agent is given.
    pub(super) fn fail(&self, agent: &Daemon) {
        while let Some(claim) = self.claim(agent) {
            let copies = agent
                .success(&claim)
                .stored
                .into_iter()
                .map(|it| it.copy)
                .chain(claim.verifies)
                .chain(claim.deletes);
            let failed = copies
                .map(|copy| Failure { copy, fault: Fault::Failed, reason: "broken".into() })
                .collect();
            self.catalogue
                .report(&Report { failed, ..Report::new(agent.volume(), Some(claim.lease)) })
                .unwrap();
        }
    }
}

#[test]
fn a_connection_that_died_while_it_was_idle_fails_no_request() {
    let (rig, ..) = Rig::with_disks();
    if let crate::sql::Location::Postgres(url) = &rig.location {
        let sql = "SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
                   WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()";
        let mut client = postgres::Client::connect(url, postgres::NoTls).unwrap();
        assert!(client.query(sql, &[]).unwrap().len() >= 2);
    }
    rig.put(&numbered(0..1));
    assert_eq!(rig.catalogue.status().unwrap().files, 1);
}
