//! The checks of `tapestead doctor` that several roles share. None changes anything.

use std::fmt::Display;
use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::time::Duration;

use nix::unistd::{AccessFlags, access};
use serde::Serialize;

use crate::config::{Addresses, Token};
use crate::http::{Api, Http};
use crate::link::LinkError;
use crate::tls::{TrustFile, expiry};
use crate::units::{show_size, show_span};
use crate::wire::{ArchiveInfo, ProblemCode};
use crate::{Chain, Clock, SystemClock};

const RENEW_WITHIN: Duration = Duration::from_secs(21 * 24 * 60 * 60);
/// Beyond the first, logs are hard to compare. Beyond the second, certificates and signatures may fail.
const SKEWS: [Duration; 2] = [Duration::from_secs(5), Duration::from_secs(5 * 60)];
const LITTLE_ROOM_BYTES: u64 = 1 << 30;

crate::words! {
    pub enum Verdict {
        Ok = "ok",
        Warning = "warning",
        Problem = "problem",
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub verdict: Verdict,
    pub subject: String,
    pub message: String,
    /// Absent only if it is ok.
    pub fix: Option<String>,
}

#[derive(Default)]
pub struct Checkup(pub Vec<Check>);

impl Checkup {
    fn add(
        &mut self,
        verdict: Verdict,
        subject: impl Display,
        message: impl Display,
        fix: Option<String>,
    ) {
        self.0.push(Check {
            verdict,
            subject: subject.to_string(),
            message: message.to_string(),
            fix,
        });
    }

    pub fn ok(&mut self, subject: impl Display, message: impl Display) {
        self.add(Verdict::Ok, subject, message, None);
    }

    pub fn warning(&mut self, subject: impl Display, message: impl Display, fix: impl Display) {
        self.add(Verdict::Warning, subject, message, Some(fix.to_string()));
    }

    pub fn problem(&mut self, subject: impl Display, message: impl Display, fix: impl Display) {
        self.add(Verdict::Problem, subject, message, Some(fix.to_string()));
    }

    /// Tries each coordinator, its token and its clock. Returns a client of one that answers.
    pub fn contact(
        &mut self,
        http: &Http,
        urls: &Addresses,
        token: &Token,
        ca: &TrustFile,
    ) -> Option<Api> {
        ca.path.as_deref().inspect(|path| self.certificate(path, Iterator::max));
        let mut answering = None;
        for url in urls.all() {
            let api = Api::new(http.clone(), url.clone().into(), token.clone(), ca.trust.clone());
            let (subject, asked) = (format!("coordinator {}", url.as_str()), SystemClock.now());
            let info = match api.get::<ArchiveInfo>("/v1/archive", &[]) {
                Ok(info) => info,
                Err(error) => {
                    self.unreachable(subject, &error);
                    continue;
                }
            };
            self.ok(
                &subject,
                format_args!("it answers, takes the token, and is release {}", info.version),
            );
            let skew = asked.since(info.now).max(info.now.since(SystemClock.now()));
            let (message, fix) = (
                format!("this host's is {} off that of {subject}", show_span(skew)),
                "turn on NTP on both hosts: timedatectl set-ntp true",
            );
            match SKEWS.iter().filter(|&&it| skew > it).count() {
                0 => self.ok("clock", format_args!("it agrees with that of {subject}")),
                1 => self.warning("clock", message, fix),
                _ => self.problem("clock", message, fix),
            }
            answering = Some(api);
        }
        answering
    }

    pub fn unreachable(&mut self, subject: impl Display, error: &LinkError) {
        let fix = match (error, error.code()) {
            (LinkError::Untrusted { .. }, _) => {
                "set ca to a copy of the archive's ca.pem, use a name that the server's certificate has, and check both clocks"
            }
            (LinkError::Foreign { .. }, _) => "check the port: something else answers there",
            (_, Some(ProblemCode::Unauthorized | ProblemCode::Forbidden)) => {
                "have an admin make a token with `tapestead token add`; a daemon then needs `tapestead join`"
            }
            (_, Some(_)) => "see that server's log",
            _ => {
                "start it, check its address and whether it has TLS, and open its port in any firewall"
            }
        };
        self.problem(subject, Chain(error), fix);
    }

    /// `which` picks the end that matters: the first of a chain, or the last of some authorities.
    pub fn certificate(
        &mut self,
        path: &Path,
        which: fn(std::vec::IntoIter<crate::Time>) -> Option<crate::Time>,
    ) {
        let (subject, now) = (format!("certificate {}", path.display()), SystemClock.now());
        let fix = "replace it; a server reads its own again within ten seconds";
        match expiry::ends(path).map(|ends| which(ends.into_iter()).unwrap_or(now)) {
            Err(error) => self.problem(subject, error, "name a certificate in PEM form"),
            Ok(end) if end <= now => {
                self.problem(subject, format_args!("it expired at {end:.0}"), fix)
            }
            Ok(end) if end < now.plus(RENEW_WITHIN) => {
                self.warning(subject, format_args!("it expires at {end:.0}"), fix)
            }
            Ok(end) => self.ok(subject, format_args!("it is good until {end:.0}")),
        }
    }

    /// One that is in use is taken to be the daemon's own.
    pub fn listener(&mut self, address: SocketAddr) {
        let subject = format!("address {address}");
        match TcpListener::bind(address) {
            Ok(_) => self.ok(subject, "it is free"),
            Err(error) if error.kind() == std::io::ErrorKind::AddrInUse => {
                self.ok(subject, "it is in use, as when the daemon runs")
            }
            Err(error) => self.problem(
                subject,
                error,
                "listen on an address of this host, and on a port above 1023",
            ),
        }
    }

    /// For a folder that its daemon writes in. With `is_made`, the daemon makes it if it can.
    pub fn folder(&mut self, what: &str, path: &Path, is_made: bool) -> bool {
        let subject = format!("{what} {}", path.display());
        let nearest =
            path.ancestors().take(if is_made { usize::MAX } else { 1 }).find(|it| it.is_dir());
        let Some(folder) = nearest else {
            self.problem(
                subject,
                "there is no such folder",
                "mount its disk, or make it and give it to the daemon's user",
            );
            return false;
        };
        let free = nix::sys::statvfs::statvfs(folder)
            .map_or(0, |it| it.blocks_available().saturating_mul(it.fragment_size()));
        match access(folder, AccessFlags::R_OK | AccessFlags::W_OK | AccessFlags::X_OK) {
            Err(error) => {
                let fix = format!(
                    "give {} to the daemon's user with chown, on a disk that is mounted for writing",
                    folder.display()
                );
                self.problem(subject, format_args!("it cannot be written: {}", error.desc()), fix)
            }
            Ok(()) if free < LITTLE_ROOM_BYTES => self.warning(
                subject,
                format_args!("it has only {} free", show_size(free)),
                "make room on its disk",
            ),
            Ok(()) => self
                .ok(subject, format_args!("it can be written, and has {} free", show_size(free))),
        }
        true
    }
}
