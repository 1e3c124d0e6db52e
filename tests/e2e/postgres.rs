//! Restarts of PostgreSQL. The server is the test's own, since the other tests share theirs.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

use crate::archive::{Archive, expect, tool};
use crate::load::{Load, OPTIONS};

struct Server(tempfile::TempDir);

impl Server {
    /// It listens on a Unix socket only. No test cuts its power.
    fn start() -> Option<Self> {
        std::env::var_os("TAPESTEAD_TEST_POSTGRES")?;
        let server = Self(tempfile::tempdir().unwrap());
        fs::set_permissions(&server.0, fs::Permissions::from_mode(0o700)).unwrap();
        if is_root() {
            tool("chown", &["postgres", server.folder()]);
        }
        server.run("initdb", "-U postgres -A trust -E UTF8 --no-locale --no-sync");
        let settings = format!(
            "listen_addresses = ''\nfsync = off\nunix_socket_directories = '{}'",
            server.folder()
        );
        fs::write(server.0.path().join("data/postgresql.auto.conf"), settings).unwrap();
        server.run("pg_ctl", "-l log -w start");
        Some(server)
    }

    fn folder(&self) -> &str {
        self.0.path().to_str().unwrap()
    }

    fn command(&self, program: &str, arguments: &str) -> Command {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let debian = versions.map(|it| it.path().join("bin").join(program)).max();
        let program = debian.unwrap_or(PathBuf::from(program));
        let mut command = Command::new(if is_root() { "runuser".as_ref() } else { &*program });
        if is_root() {
            command.args(["-u", "postgres", "--"]).arg(&program);
        }
        command.current_dir(&self.0).args(["-D", "data"]).args(arguments.split(' '));
        command
    }

    fn run(&self, program: &str, arguments: &str) {
        expect(0, self.command(program, arguments).output().unwrap());
    }

    fn archive(&self) -> Archive {
        let url = format!("postgres://postgres@{}/postgres", self.folder().replace('/', "%2F"));
        let mut archive = Archive::unstarted();
        archive.start(&[&["--listen", "127.0.0.1:0", "--database", &url], OPTIONS].concat());
        archive
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        drop(self.command("pg_ctl", "-m immediate stop").output());
    }
}

fn is_root() -> bool {
    fs::metadata("/proc/self").unwrap().uid() == 0
}

pub(crate) fn restarts_under_load(seed: u64, steps: usize) {
    let Some(server) = Server::start() else {
        return eprintln!("SKIPPED: TAPESTEAD_TEST_POSTGRES is not set");
    };
    let archive = server.archive();
    let (daemons, mut load) = (archive.daemons(), Load::new(&archive, seed));
    // The first is a crash: the server ends at once, and replays its log.
    let mut modes = ["immediate", "fast"].into_iter().cycle();
    let restart =
        || server.run("pg_ctl", &format!("-l log -w -m {} restart", modes.next().unwrap()));
    load.run(steps, 8, restart);
    load.assert_nothing_is_lost();
    assert_eq!(archive.daemons(), daemons, "none has had to start again");
}

#[test]
fn a_mixed_load_survives_restarts_of_postgres() {
    restarts_under_load(1, 11);
}
