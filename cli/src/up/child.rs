//! A daemon as a child process. It stops when its standard input is closed, so it cannot outlive us.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tapestead_common::worker::Flag;

use crate::daemon::{Role, SUPERVISED};
use crate::exit::Usage;
use crate::output::note;

const TICK: Duration = Duration::from_millis(20);
/// A daemon that keeps ending is started no more often than this.
const RESTART_EVERY: Duration = Duration::from_secs(1);
const STOP_WITHIN: Duration = Duration::from_secs(20);
/// Time for a flush, a rewind and the robot.
const DRIVE_STOP_WITHIN: Duration = Duration::from_secs(60 * 60);

pub(super) struct Child {
    role: Role,
    config: PathBuf,
    process: std::process::Child,
    started: Instant,
}

impl Child {
    pub(super) fn spawn(role: Role, config: PathBuf) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args([role.word(), "--config"])
            .arg(&config)
            .env(SUPERVISED, "1")
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        // In a group of its own, so that Ctrl-C reaches only us, and we choose the order.
        let process = command
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start the {}", role.word()))?;
        Ok(Self { role, config, process, started: Instant::now() })
    }

    /// Returns what follows `ready` on its first line.
    pub(super) fn wait_until_ready(&mut self, stop: &Flag) -> Result<String> {
        let (sender, lines) = mpsc::channel();
        let output = self.process.stdout.take();
        std::thread::spawn(move || {
            sender.send(output.and_then(|output| BufReader::new(output).lines().next()?.ok()))
        });
        while !stop.is_raised() {
            let Ok(line) = lines.recv_timeout(TICK) else { continue };
            if let Some(detail) = line.as_deref().and_then(|line| line.strip_prefix("ready")) {
                return Ok(detail.trim().to_owned());
            }
            let message =
                format!("`tapestead {}` did not start, for the reason above", self.role.word());
            return Err(if self.process.wait()?.code() == Some(2) {
                Usage(message).into()
            } else {
                anyhow::anyhow!(message)
            });
        }
        bail!("stopped before the archive was ready")
    }

    pub(super) fn restart_if_ended(&mut self) -> Result<()> {
        if let Some(status) =
            self.process.try_wait()?.filter(|_| self.started.elapsed() > RESTART_EVERY)
        {
            note(format_args!(
                "the {} of {} ended ({status}); starting it again",
                self.role.word(),
                self.config.display()
            ));
            *self = Self::spawn(self.role, self.config.clone())?;
        }
        Ok(())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        drop(self.process.stdin.take());
        let deadline =
            Instant::now() + if self.role == Role::Drive { DRIVE_STOP_WITHIN } else { STOP_WITHIN };
        while matches!(self.process.try_wait(), Ok(None)) {
            if Instant::now() > deadline {
                drop(self.process.kill());
            }
            std::thread::sleep(TICK / 4);
        }
    }
}
