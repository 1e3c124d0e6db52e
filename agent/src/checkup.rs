//! What `tapestead doctor` checks of an agent.

use tapestead_common::Chain;
use tapestead_common::checkup::Checkup;
use tapestead_common::http::Http;
use tapestead_common::link::Coordinator;

use crate::config::Storage;
use crate::inventory::Inventory;
use crate::volume::recognise;
use crate::{AgentConfig, INVENTORY, driver};

impl AgentConfig {
    pub fn check_up(self, http: &Http, checkup: &mut Checkup) {
        let api = checkup.contact(http, &self.coordinator, &self.token, &self.ca);
        let archive = api.and_then(|it| it.archive().ok()).map(|it| it.id);
        self.certificate.as_deref().inspect(|path| checkup.certificate(path, Iterator::min));
        self.monitor.into_iter().chain([self.listen]).for_each(|it| checkup.listener(it));
        checkup.folder("state folder", &self.state, true);
        for volume in self.volumes {
            let (site, is_adopted) = (volume.site.clone(), volume.adopted);
            let is_there = match &volume.storage {
                Storage::Posix(path) if !is_adopted => checkup.folder("volume", path, false),
                _ => true,
            };
            // Opening an adopted tree would write its marker among the agent's state.
            let volume = crate::config::VolumeConfig { adopted: false, ..volume };
            let Some(driver) = driver(volume, &self.state, http).ok().filter(|_| is_there) else {
                continue;
            };
            let subject = format!("volume {}", driver.describe());
            let fix = "check what is mounted there, and the volume's settings";
            if is_adopted {
                match driver.identity() {
                    Ok(_) => checkup.ok(subject, "it is adopted, and is there"),
                    Err(error) => checkup.problem(subject, error, fix),
                }
                continue;
            }
            match archive.map(|archive| recognise(&*driver, archive, &site)) {
                None => {}
                Some(Err(error)) => checkup.problem(subject, Chain(&error), fix),
                Some(Ok(Some(_))) => {
                    checkup.ok(subject, format_args!("it has the marker of site {site}"))
                }
                Some(Ok(None))
                    if Inventory::has_seen(
                        &self.state.join(INVENTORY),
                        &site,
                        &driver.describe(),
                    ) =>
                {
                    checkup.problem(
                        subject,
                        "its marker is missing, so it is offline",
                        "mount its disk; if that is gone, see `tapestead site lost`",
                    )
                }
                Some(Ok(None)) => {
                    checkup.ok(subject, "it is new, and becomes a volume when the agent starts")
                }
            }
        }
    }
}
