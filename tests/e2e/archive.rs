//! An archive under `tapestead up`, and commands against it.

use std::ffi::OsStr;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_tapestead");

pub(crate) const SQLITE: &str = "archive/state/catalogue.sqlite";

/// Only a bound on a test that has gone wrong. Emulated machines are very slow.
const FOR_EVER: Duration = Duration::from_secs(300);

pub(crate) fn eventually<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < FOR_EVER, "it never came about that {what}");
        std::thread::sleep(
            (started.elapsed() / 50).clamp(Duration::from_millis(1), Duration::from_millis(200)),
        );
    }
}

pub(crate) fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// Checks a command's exit status, and returns its standard output and error.
#[track_caller]
pub(crate) fn expect(status: i32, output: Output) -> (String, String) {
    let [out, err] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert_eq!(output.status.code(), Some(status), "\nstdout: {out}\nstderr: {err}");
    (out, err)
}

#[track_caller]
pub(crate) fn tool(program: &str, arguments: &[&str]) -> String {
    expect(0, Command::new(program).args(arguments).output().unwrap()).0
}

/// Whether a process is there and has not ended.
pub(crate) fn is_alive(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}

pub(crate) fn sqlite(file: &Path, sql: &str) {
    rusqlite::Connection::open(file).unwrap().execute_batch(sql).unwrap();
}

/// Its URL, if the tests are to use PostgreSQL.
pub(crate) fn new_database() -> Option<String> {
    let (server, name) =
        (std::env::var("TAPESTEAD_TEST_POSTGRES").ok()?, format!("test_{:x}", fastrand::u128(..)));
    tool("psql", &[&format!("{server}/postgres"), "-c", &format!("CREATE DATABASE {name}")]);
    Some(format!("{server}/{name}"))
}

pub(crate) struct Archive {
    folder: tempfile::TempDir,
    up: Option<Child>,
    /// For each process that is started from now on.
    pub environment: Vec<(&'static str, &'static str)>,
}

/// One beside those of `up`. Dropping it kills it.
pub(crate) struct Daemon(pub Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        drop(self.0.kill().and_then(|()| self.0.wait()));
    }
}

impl Archive {
    pub(crate) fn unstarted() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), up: None, environment: Vec::new() }
    }

    pub(crate) fn new(options: &[&str]) -> Self {
        let mut archive = Self::unstarted();
        archive.create(options);
        archive
    }

    pub(crate) fn create(&mut self, options: &[&str]) {
        let database = new_database().map(|url| format!("--database={url}"));
        self.start(
            &[&["--listen", "127.0.0.1:0"], options, database.as_deref().as_slice()].concat(),
        );
    }

    /// For the processes that start from now on.
    pub(crate) fn set_clock(&mut self, offset: &'static str) {
        let library = ("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
        self.environment = vec![
            library,
            ("FAKETIME", offset),
            ("DONT_FAKE_MONOTONIC", "1"),
            ("NO_FAKE_STAT", "1"),
        ];
        let hour = |mut date: Command| date.arg("+%F %H").output().unwrap().stdout;
        assert_ne!(
            hour(self.wrapped("date")),
            hour(Command::new("date")),
            "is libfaketime installed?"
        );
    }

    pub(crate) fn config(&self, name: &str) -> toml::Table {
        fs::read_to_string(self.path(format!("archive/{name}.toml"))).unwrap().parse().unwrap()
    }

    /// Starts an agent whose configuration is that of disk1, with `changes` made to it.
    pub(crate) fn agent(&self, name: &str, changes: &str) -> Daemon {
        let file = format!("{name}.toml");
        self.vary("disk1", &file, &format!("name = '{name}'\nstate = '{name}-state'\n{changes}"));
        self.spawn("agent", &file).0
    }

    /// Starts a daemon, and returns what follows `ready` too.
    pub(crate) fn spawn(&self, role: &str, config: &str) -> (Daemon, String) {
        let log = fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut daemon = Daemon(
            self.command(&[role, "--config", config])
                .stdout(Stdio::piped())
                .stderr(log)
                .spawn()
                .unwrap(),
        );
        let line = BufReader::new(daemon.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        (daemon, line.strip_prefix("ready").unwrap().trim().to_owned())
    }

    /// Writes one of the configurations in `archive` to `file`, with some keys set anew.
    pub(crate) fn vary(&self, config: &str, file: &str, changes: &str) {
        let mut config = self.config(config);
        config.extend(changes.parse::<toml::Table>().unwrap());
        fs::write(self.path(file), config.to_string()).unwrap();
    }

    /// Changes the catalogue behind the coordinator's back.
    pub(crate) fn tamper(&self, sql: &str) {
        match self.config("coordinator")["database"].as_str().unwrap() {
            url if url.contains("://") => drop(tool("psql", &[url, "-c", sql])),
            file => sqlite(&self.path("archive").join(file), sql),
        }
    }

    /// With the database's own tools, of an archive that has stopped. Returns where a copy of it is, for `restore`.
    pub(crate) fn back_up(&self) -> PathBuf {
        let backup = self.path("backup");
        match self.config("coordinator")["database"].as_str().unwrap() {
            url if url.contains("://") => fs::write(&backup, tool("pg_dump", &[url])).unwrap(),
            file => sqlite(
                &self.path("archive").join(file),
                &format!("VACUUM INTO '{}'", backup.display()),
            ),
        }
        backup
    }

    /// Starts an archive that has stopped, with its catalogue lost or put back from a backup.
    pub(crate) fn restore(&mut self, backup: Option<&Path>) {
        match self.lose_catalogue() {
            Some(url) => drop(backup.map(|it| tool("psql", &[&url, "-qf", it.to_str().unwrap()]))),
            None => drop(backup.map(|it| fs::copy(it, self.path(SQLITE)).unwrap())),
        }
        self.start(&[]);
    }

    /// Gives an archive that has stopped an empty database. Returns that if it is PostgreSQL.
    pub(crate) fn lose_catalogue(&self) -> Option<String> {
        for ending in ["", "-wal", "-shm"] {
            drop(fs::remove_file(self.path(format!("{SQLITE}{ending}"))));
        }
        let url = new_database()?;
        for name in ["up", "coordinator"] {
            self.configure(name, &format!("database = '{url}'"));
        }
        Some(url)
    }

    /// Changes a configuration of `up`'s. A daemon's holds from when that is killed until `up` is.
    pub(crate) fn configure(&self, name: &str, changes: &str) {
        let mut config = self.config(name);
        config.extend(changes.parse::<toml::Table>().unwrap());
        fs::write(self.path(format!("archive/{name}.toml")), config.to_string()).unwrap();
    }

    pub(crate) fn start(&mut self, options: &[&str]) {
        let log = fs::File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut up = self
            .command(&["up", "archive"])
            .args(options)
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .unwrap();
        let line = BufReader::new(up.stdout.take().unwrap()).lines().next();
        self.up = Some(up);
        assert!(
            line.is_some_and(|line| line.unwrap().starts_with("ready")),
            "`up` did not get ready"
        );
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> Option<i32> {
        let mut up = self.up.take()?;
        kill(Pid::from_raw(up.id().cast_signed()), signal).unwrap();
        up.wait().unwrap().code()
    }

    pub(crate) fn stop(&mut self) {
        assert_eq!(self.signal(Signal::SIGTERM), Some(0));
    }

    /// A path in the test's own folder, where commands run. The archive is in `archive`.
    pub(crate) fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(relative)
    }

    pub(crate) fn wrapped(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.folder.path())
            .env("TAPESTEAD_CONFIG", self.path("archive/client.toml"));
        command.stdin(Stdio::null()).envs(self.environment.iter().copied());
        command
    }

    pub(crate) fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        let mut command = self.wrapped(BINARY);
        command.args(arguments);
        command
    }

    /// Runs a line that is split at its spaces.
    #[track_caller]
    pub(crate) fn run(&self, status: i32, line: &str) -> (String, String) {
        expect(status, self.background(line).wait_with_output().unwrap())
    }

    /// Starts a command, and does something while it runs and with no delay.
    #[track_caller]
    pub(crate) fn during(&self, line: &str, meanwhile: impl FnOnce()) {
        let command = self.background(line);
        meanwhile();
        expect(0, command.wait_with_output().unwrap());
    }

    pub(crate) fn background(&self, line: &str) -> Child {
        self.command(&line.split(' ').collect::<Vec<_>>())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    }

    #[track_caller]
    pub(crate) fn ok(&self, line: &str) -> String {
        self.run(0, line).0
    }

    /// What `status` prints, whether the data is safe or not.
    pub(crate) fn status(&self) -> String {
        let output = self.background("status").wait_with_output().unwrap();
        expect(if output.stdout.starts_with(b"Safe") { 0 } else { 3 }, output).0
    }

    /// Returns what it said on standard error.
    #[track_caller]
    pub(crate) fn fails(&self, status: i32, line: &str) -> String {
        self.run(status, line).1
    }

    #[track_caller]
    pub(crate) fn json(&self, line: &str) -> Vec<Value> {
        self.ok(&format!("{line} --json"))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// Some fields of each line of a listing, with spaces between them.
    #[track_caller]
    pub(crate) fn fields(&self, line: &str, fields: &[&str]) -> Vec<String> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.json(line)
            .iter()
            .map(|it| fields.iter().map(|&field| text(&it[field])).collect::<Vec<_>>().join(" "))
            .collect()
    }

    /// The children of `up`, each with the name of its configuration.
    pub(crate) fn daemons(&self) -> Vec<(String, Pid)> {
        let parent = format!("PPid:\t{}\n", self.up.as_ref().unwrap().id());
        let child = |entry: fs::DirEntry| {
            let read = |file| fs::read_to_string(entry.path().join(file)).ok();
            read("status").filter(|status| status.contains(&parent))?;
            let name = read("cmdline")?.rsplit('/').next()?.strip_suffix(".toml\0")?.to_owned();
            Some((name, Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)))
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(child).collect()
    }

    pub(crate) fn daemon(&self, name: &str) -> Pid {
        eventually("the daemon runs", || {
            self.daemons().into_iter().find(|it| it.0 == name && is_alive(it.1))
        })
        .1
    }

    /// `up` starts it again.
    pub(crate) fn kill(&self, daemon: &str) {
        let pid = self.daemon(daemon);
        kill(pid, Signal::SIGKILL).unwrap();
        until("it is dead", || !is_alive(pid));
    }

    /// How much a site has received of copies that have not landed.
    pub(crate) fn staged_bytes(&self, site: &str) -> u64 {
        let staged =
            fs::read_dir(self.path(format!("archive/{site}/.tapestead/incoming"))).unwrap();
        staged.flatten().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum()
    }

    /// Leaves a dataset on tape alone.
    pub(crate) fn move_to_tape(&self, name: &str) {
        self.ok(&format!("rule add {name} --copies 1 --sites media=tape --wait"));
        self.ok(&format!("evict {name} --site disk1"));
        self.ok(&format!("evict {name} --site disk2"));
        assert!(
            self.fields(&format!("where {name}"), &["site", "state"])
                .iter()
                .all(|copy| copy == "tape good")
        );
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        self.signal(Signal::SIGTERM);
        // The test runner shows this if the test has failed.
        eprint!("{}", fs::read_to_string(self.path("log")).unwrap_or_default());
    }
}
