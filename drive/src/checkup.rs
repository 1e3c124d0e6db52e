//! What `tapestead doctor` checks of a drive daemon. It opens no device, since the daemon may have them.

use nix::unistd::{AccessFlags, access};
use tapestead_common::Chain;
use tapestead_common::checkup::Checkup;
use tapestead_common::http::Http;

use crate::DriveConfig;
use crate::hardware::open_bus;

impl DriveConfig {
    pub fn check_up(self, http: &Http, checkup: &mut Checkup) {
        checkup.contact(http, &self.coordinator, &self.token, &self.ca);
        self.monitor.inspect(|&address| checkup.listener(address));
        for key in &self.keys {
            let subject = format!("key of pool {}", key.pool);
            match key.fetch() {
                Ok(_) => checkup.ok(subject, "it can be had"),
                Err(error) => checkup.problem(
                    subject,
                    Chain(&error),
                    "check its [[key]], and that the daemon's user may read it",
                ),
            }
        }
        if let Some(library) = &self.virtual_library {
            checkup.folder("virtual library", &library.path, true);
            return;
        }
        let attached = open_bus(None).ok().and_then(|bus| bus.scan().ok()).unwrap_or_default();
        if attached.is_empty() {
            let fix =
                "check the cables and the host adapter, run `modprobe sg`, and see `lsscsi -g`";
            checkup.problem("devices", "this host has no tape drive and no changer", fix);
        }
        let ports =
            self.scanner.iter().chain(self.drives.iter().filter_map(|it| it.diagnostics.as_ref()));
        let tapes = attached.iter().chain(&self.changer).map(|path| (path.clone(), "tape"));
        for (path, group) in tapes.chain(ports.map(|it| (it.port.clone(), "dialout"))) {
            let subject = format!("device {path}");
            match access(path.as_str(), AccessFlags::R_OK | AccessFlags::W_OK) {
                Ok(()) => checkup.ok(subject, "it may be read and written"),
                Err(nix::Error::ENOENT) => checkup.problem(subject, "it does not exist", "`tapestead device ls` prints the names of those that do"),
                Err(error) => checkup.problem(
                    subject,
                    error.desc(),
                    format_args!("add the daemon's user to the group {group}, install the udev rules, and run `udevadm trigger`"),
                ),
            }
        }
    }
}
