//! Archives that `init` has set up, with TLS on every link.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Stdio;

use crate::archive::{Archive, Daemon, expect, new_database, until};
use crate::trees;

struct Secured {
    daemons: Vec<Daemon>,
    archive: Archive,
    address: String,
}

impl Secured {
    fn new(archive: Archive, options: &str, settings: &str) -> Self {
        let database = new_database().unwrap_or("catalogue.sqlite".into());
        archive.ok(&format!(
            "init archive --host 127.0.0.1 --listen 127.0.0.1:0 --database {database}{options}"
        ));
        archive.vary("coordinator", "archive/coordinator.toml", settings);
        let (coordinator, address) = archive.spawn("coordinator", "archive/coordinator.toml");
        archive.vary("client", "archive/client.toml", &format!("url = 'https://{address}'"));
        Self { daemons: vec![coordinator], archive, address }
    }

    /// Writes its configuration, and has it join.
    fn enrol(&self, name: &str, host: &str, settings: &str) -> String {
        let (archive, file) = (&self.archive, format!("{name}.toml"));
        let config = format!(
            "name = '{name}'\ncoordinator = 'https://{}'\nca = 'archive/ca.pem'\n{settings}",
            self.address
        );
        fs::write(archive.path(&file), config).unwrap();
        let token =
            archive.ok(&format!("token add {name} --role daemon --site {name} --host {host}"));
        archive.ok(&format!("join {} --config {file}", token.trim()));
        assert_eq!(archive.path(&file).metadata().unwrap().mode() & 0o077, 0);
        file
    }

    fn add_agent(&mut self, name: &str, settings: &str) {
        fs::create_dir(self.archive.path(name)).unwrap();
        let settings = format!(
            "{settings}\nlisten = '127.0.0.1:0'\nstate = '{name}-state'\n[[volume]]\nsite = '{name}'\npath = '{name}'"
        );
        self.daemons.push(self.archive.spawn("agent", &self.enrol(name, "127.0.0.1", &settings)).0);
    }

    /// The certificate that OpenSSL is shown, and has verified.
    fn certificate(&self) -> String {
        let line = format!(
            "s_client -connect {} -CAfile archive/ca.pem -verify_return_error -x509_strict -verify_ip 127.0.0.1",
            self.address
        );
        let text = openssl(&self.archive, &line);
        text.split("CERTIFICATE-----").nth(1).unwrap().to_owned()
    }
}

fn openssl(archive: &Archive, line: &str) -> String {
    expect(
        0,
        archive.wrapped("openssl").args(line.split(' ')).stdin(Stdio::null()).output().unwrap(),
    )
    .0
}

#[test]
fn daemons_join_files_move_over_tls_to_disk_tape_and_a_peer_and_certificates_renew_themselves() {
    let mut main = Secured::new(Archive::unstarted(), "", "certificate_life = '6s'");
    main.add_agent("one", "");
    main.add_agent("two", "");
    let library = "site = 'tape'\npool = 'default'\nlinger = '100ms'\nvirtual = { path = 'tapes', drives = 1, tapes = 1, tape_size = '1GiB' }";
    main.daemons.push(main.archive.spawn("drive", &main.enrol("tape", "127.0.0.1", library)).0);
    let (archive, mut certificates) = (&main.archive, vec![main.certificate()]);
    archive.ok("mount-policy set default --archive-min-age 0s");
    archive
        .ok(&format!("tape label {} --pool default", archive.fields("tape ls", &["barcode"])[0]));
    trees::many(&archive.path("in"), 5, 100_000);
    archive.ok("put in lab:set");
    archive.ok("rule add lab:set --copies 3 --sites one|two|tape --wait");

    let annex = Archive::new(&["--disks", "1", "--tapes", "1"]);
    let add = format!(
        "peer add main --url https://{} --token {}",
        main.address,
        archive.fields("peer share annex --all", &["token"])[0]
    );
    assert!(annex.fails(1, &add).contains("is not trusted"));
    annex.ok(&format!("{add} --ca {}", archive.path("archive/ca.pem").display()));
    annex.ok("peer sync main --wait");
    annex.ok("get lab:set out");
    trees::assert_same(&archive.path("in"), &annex.path("out"));

    // One is due each third of a life, so by the fifth the agents' first ones have expired too.
    until("the certificate is renewed", || {
        certificates.push(main.certificate());
        certificates.dedup();
        certificates.len() > 4
    });
    archive.ok("get lab:set out --site tape");
    trees::assert_same(&archive.path("in"), &archive.path("out"));

    annex.ok("init other --host 127.0.0.1");
    archive.vary(
        "client",
        "misled.toml",
        &format!("ca = '{}'", annex.path("other/ca.pem").display()),
    );
    assert!(archive.fails(2, "site ls --config misled.toml").contains("is not trusted"));
    let file = main.enrol(
        "three",
        "store3.invalid",
        "listen = '127.0.0.1:0'\nstate = 'three'\nvolume = [{ site = 'three', path = 'in' }]",
    );
    assert!(
        archive
            .fails(2, &format!("agent --config {file}"))
            .contains("is not for host \"127.0.0.1\"")
    );
}

#[test]
fn an_operators_certificates_serve_in_place_of_an_authority() {
    let archive = Archive::unstarted();
    let new = "req -x509 -newkey rsa:2048 -nodes -days 2";
    openssl(&archive, &format!("{new} -subj /CN=campus -keyout campus.key -out campus.pem"));
    let leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:false";
    openssl(
        &archive,
        &format!(
            "{new} -subj /CN=host -CA campus.pem -CAkey campus.key {leaf} -keyout host.key -out host.pem"
        ),
    );
    assert!(
        archive
            .fails(2, "init archive --host a --certificate host.pem --key campus.key")
            .contains("cannot use host.pem with campus.key")
    );

    let mut secured =
        Secured::new(archive, " --certificate host.pem --key host.key --ca campus.pem", "");
    secured.add_agent("one", "certificate = 'host.pem'\nkey = 'host.key'");
    secured.archive.ok("put host.pem lab:file");
    secured.archive.ok("get lab:file back");
    assert_eq!(
        fs::read(secured.archive.path("back")).unwrap(),
        fs::read(secured.archive.path("host.pem")).unwrap()
    );
    assert!(secured.archive.fails(2, "init archive --host a").contains("choose another folder"));
}

#[test]
fn plain_http_beyond_loopback_is_refused_before_anything_is_sent_or_served() {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    for (config, changes, line) in [
        ("client", "url = 'http://far.invalid'", "site ls"),
        ("coordinator", "listen = '192.0.2.1:0'", "coordinator"),
        ("disk1", "listen = '192.0.2.1:0'", "agent"),
        ("drive", "coordinator = ['http://127.0.0.1:0', 'http://far.invalid']", "drive"),
    ] {
        archive.vary(config, "exposed.toml", changes);
        assert!(
            archive
                .fails(2, &format!("{line} --config exposed.toml"))
                .contains("plain_http = true"),
            "{config}"
        );
    }
    for line in
        ["up other --listen 192.0.2.1:0", "peer add far --url http://far.invalid --token token"]
    {
        assert!(archive.fails(2, line).contains("--plain-http"), "{line}");
    }
}
