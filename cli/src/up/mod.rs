//! `up`: a whole archive on this machine, each daemon a child process.

mod child;
mod folder;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use child::Child;
use folder::{Folder, POOL, TAPE_SITE};
use tapestead_common::config::BaseUrl;
use tapestead_common::wire::{
    DesiredState, DriveInfo, LabelRequest, SiteInfo, Status, TapeInfo, TapeState,
};
use tapestead_common::worker::Flag;

use crate::arguments::Up;
use crate::client::Client;
use crate::commands::tapes;
use crate::daemon::{Role, stop_on_signal};
use crate::output::{Output, note};

const WATCH_EVERY: Duration = Duration::from_millis(100);

pub(crate) fn run(arguments: Up, output: Output) -> Result<()> {
    let stop = stop_on_signal()?;
    let mut archive = LocalArchive::start(&arguments, &stop)?;
    if archive.wait_until_online(&stop)? {
        let (url, config) = (archive.url.as_str(), archive.folder.path.join("client.toml"));
        // Scripts wait for this line with or without --json, and may stop reading after it.
        let plain = Output { json: false, ..output };
        drop(plain.line(format_args!("ready at {url}; use --config {}", config.display())));
        if output.json {
            drop(output.result(
                &serde_json::json!({ "url": url, "config": config.to_string_lossy() }),
                "",
            ));
        }
    }
    archive.supervise(&stop)
}

/// Dropping it stops the daemons.
pub(crate) struct LocalArchive {
    /// In the order in which they stop: tapes are flushed while agents and coordinator still answer.
    children: Vec<Child>,
    pub client: Arc<Client>,
    url: BaseUrl,
    folder: Folder,
}

impl LocalArchive {
    pub(crate) fn start(arguments: &Up, stop: &Flag) -> Result<Self> {
        let mut folder = Folder::open(arguments)?;
        let mut coordinator = Child::spawn(Role::Coordinator, folder.coordinator(None)?)?;
        let address: SocketAddr = coordinator.wait_until_ready(stop)?.parse()?;
        let url = BaseUrl::new(address, false);
        let client = Arc::new(folder.client(&url)?);
        folder.meet(&client)?;
        // If it has to be started again, it must come back on the same port.
        folder.coordinator(Some(address))?;
        let mut gateway = Child::spawn(Role::Gateway, folder.gateway(&url, None)?)?;
        let mut children = vec![Child::spawn(Role::Drive, folder.drive(&url)?)?];
        for config in folder.agents(&url)? {
            children.push(Child::spawn(Role::Agent, config)?);
        }
        children.iter_mut().try_for_each(|child| child.wait_until_ready(stop).map(drop))?;
        let s3_url = gateway.wait_until_ready(stop)?;
        folder.gateway(&url, Some(s3_url.trim_start_matches("http://").parse()?))?;
        folder.announce_gateway(&url, &s3_url, &client)?;
        children.insert(0, gateway);
        children.push(coordinator);
        folder.remember()?;

        if let Some(reason) = client.get::<Status>("/v1/status", &[])?.frozen {
            note(format_args!("deleting is frozen: {reason}"));
        } else if folder.is_virtual() {
            let all = client.list("/v1/tapes", None).collect::<Result<Vec<TapeInfo>>>()?;
            let is_new = |it: &TapeInfo| {
                matches!(it.state, TapeState::Unlabelled | TapeState::Labelling)
                    && it.reason.is_none()
            };
            let new = all
                .into_iter()
                .filter(|it| it.site.as_str() == TAPE_SITE && it.in_library && is_new(it));
            let barcodes =
                new.map(|tape| tape.barcode).filter(|it| it.as_str().starts_with("VT")).collect();
            let request = LabelRequest { barcodes, pool: POOL.parse()?, erase: false, site: None };
            tapes::insist_labelled(&tapes::label(&request, &client)?)?;
        }
        Ok(Self { children, client, url, folder })
    }

    /// Says whether its sites came online before it was told to stop. Drives that are set down
    /// are not waited for.
    fn wait_until_online(&mut self, stop: &Flag) -> Result<bool> {
        let drives = self.client.list("/v1/drives", None).collect::<Result<Vec<DriveInfo>>>()?;
        let is_set_down = drives.iter().all(|it| it.desired == DesiredState::Down);
        let tape = (drives.is_empty() || !is_set_down).then(|| TAPE_SITE.into());
        let (ours, mut told) =
            (Vec::from_iter(self.folder.disks().chain(tape)).join("|"), String::new());
        loop {
            let sites = self
                .client
                .list("/v1/sites", [("match", ours.as_str())])
                .collect::<Result<Vec<SiteInfo>>>()?;
            let Some((site, reason)) = sites.into_iter().find_map(|it| Some((it.name, it.reason?)))
            else {
                return Ok(true);
            };
            if told != reason {
                note(format_args!("waiting for site {site}: {reason}"));
                told = reason;
            }
            if stop.wait(WATCH_EVERY * 5) {
                return Ok(false);
            }
            self.children.iter_mut().try_for_each(Child::restart_if_ended)?;
        }
    }

    pub(crate) fn supervise(&mut self, stop: &Flag) -> Result<()> {
        while !stop.wait(WATCH_EVERY) {
            self.children.iter_mut().try_for_each(Child::restart_if_ended)?;
        }
        Ok(())
    }
}
