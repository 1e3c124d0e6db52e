//! What this agent has sent and received, and for whom: a line of JSON for each batch, in its state
//! folder. What clients have read is also passed on to the coordinator.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use serde::Serialize;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::link::{Auditor, LinkError};
use tapestead_common::monitor::Counter;
use tapestead_common::ticket::Bearer;
use tapestead_common::wire::Reads;
use tapestead_common::worker::{Pace, lock};
use tapestead_common::{Clock, CopyId, Name, SiteName, SystemClock, Time};

use crate::volume::Volume;

const FILE_BYTES: u64 = 64 << 20;
const OLD_FILES: u32 = 7;
/// While the coordinator is away. Any more are only in this log.
const UNREPORTED_BATCHES: usize = 1000;
const REPORT_EVERY: Duration = Duration::from_millis(500);

#[derive(Debug, Serialize)]
pub(crate) struct Transferred {
    pub copy: CopyId,
    pub name: Name,
    pub bytes: u64,
}

#[derive(Serialize)]
struct Line<'a> {
    time: Time,
    site: &'a SiteName,
    direction: &'static str,
    party: &'a Bearer,
    files: &'a [Transferred],
}

pub(crate) struct TransferLog {
    /// Locked while it is written.
    path: Mutex<PathBuf>,
    file_bytes: u64,
    unreported: Mutex<VecDeque<Reads>>,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
}

impl TransferLog {
    pub(crate) fn within(state: &Path) -> Self {
        Self {
            path: state.join("transfers.jsonl").into(),
            file_bytes: FILE_BYTES,
            unreported: Mutex::default(),
            received_bytes: Counter::new(),
            sent_bytes: Counter::new(),
        }
    }

    pub(crate) fn received(&self, volume: &Volume, party: &Bearer, files: &[Transferred]) {
        self.received_bytes.add(files.iter().map(|it| it.bytes).sum());
        self.log(&Line {
            time: SystemClock.now(),
            site: &volume.site,
            direction: "received",
            party,
            files,
        });
    }

    pub(crate) fn sent(&self, volume: &Volume, party: &Bearer, files: &[Transferred]) {
        self.sent_bytes.add(files.iter().map(|it| it.bytes).sum());
        self.log(&Line {
            time: SystemClock.now(),
            site: &volume.site,
            direction: "sent",
            party,
            files,
        });
        let (Bearer::Account(account), [_, ..]) = (party, files) else { return };
        let (copies, mut unreported) = (files.iter().map(|file| file.copy), lock(&self.unreported));
        let has_room = |it: &&mut Reads| {
            (it.volume, &it.account) == (volume.id, account)
                && it.copies.len() + files.len() <= BATCH_FILES
        };
        if let Some(last) = unreported.back_mut().filter(has_room) {
            last.copies.extend(copies);
        } else if unreported.len() < UNREPORTED_BATCHES {
            unreported.push_back(Reads {
                volume: volume.id,
                account: account.clone(),
                copies: copies.collect(),
            });
        }
    }

    /// One round of the worker that reports reads.
    pub(crate) fn report(&self, coordinator: &dyn Auditor) -> Result<Pace, LinkError> {
        let Some(reads) = lock(&self.unreported).pop_front() else {
            return Ok(Pace::After(REPORT_EVERY));
        };
        match coordinator.reads(&reads) {
            Err(error) if error.is_passing() => {
                lock(&self.unreported).push_front(reads);
                Err(error)
            }
            result => result.map(|()| Pace::Now),
        }
    }

    /// A log that cannot be written costs no transfer.
    fn log(&self, line: &Line<'_>) {
        let path = lock(&self.path);
        if let Err(error) = if line.files.is_empty() { Ok(()) } else { self.append(&path, line) } {
            tracing::warn!("cannot write {}: {error}", path.display());
        }
    }

    fn append(&self, path: &Path, line: &Line<'_>) -> io::Result<()> {
        let mut text = serde_json::to_vec(line)?;
        text.push(b'\n');
        let mut file = File::options().create(true).append(true).open(path)?;
        file.write_all(&text)?;
        if file.metadata()?.len() >= self.file_bytes {
            let aged = |age| {
                if age == 0 { path.to_owned() } else { path.with_added_extension(format!("{age}")) }
            };
            for age in (0..OLD_FILES).rev().filter(|&age| aged(age).exists()) {
                fs::rename(aged(age), aged(age + 1))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_keeps_its_newest_lines_in_a_bounded_number_of_files() {
        let (folder, site) = (tempfile::tempdir().unwrap(), "disk1".parse::<SiteName>().unwrap());
        let log = TransferLog { file_bytes: 1, ..TransferLog::within(folder.path()) };
        for copy in 1..=20 {
            let files =
                &[Transferred { copy: CopyId(copy), name: "lab:a\nb".parse().unwrap(), bytes: 1 }];
            log.log(&Line {
                time: Time::UNIX_EPOCH,
                site: &site,
                direction: "sent",
                party: &Bearer::Site(site.clone()),
                files,
            });
        }
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), OLD_FILES as usize);
        assert_eq!(
            fs::read_to_string(folder.path().join("transfers.jsonl.1")).unwrap(),
            r#"{"time":"1970-01-01T00:00:00Z","site":"disk1","direction":"sent","party":{"site":"disk1"},"files":[{"copy":20,"name":"lab:a\nb","bytes":1}]}"#.to_owned() + "\n"
        );
    }
}
