//! A daemon and a coordinator of different releases.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use reqwest::Method;
use serde_json::json;
use tapestead_common::limits::PROTOCOL;

use crate::api::call;
use crate::archive::{Archive, until};

fn mismatch(theirs: u32) -> String {
    format!(
        "the daemon speaks protocol {theirs} and the coordinator {PROTOCOL}; run the same release"
    )
}

fn relay(mut from: TcpStream, mut to: TcpStream) {
    let [ours, newer] = [PROTOCOL, PROTOCOL + 1].map(|it| format!("\"protocol\":{it},\"name\""));
    let newer = newer.replace("name", "nick");
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let text = String::from_utf8_lossy(&buffer[..length]).replace(&ours, &newer);
            drop(to.write_all(text.as_bytes()));
        }
        drop(to.shutdown(Shutdown::Both));
    });
}

/// A way to the coordinator on which a hello gets the next protocol, and another word for its name.
fn as_if_newer(url: &str) -> String {
    let (listener, target) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), url.replace("http://", ""));
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&target).unwrap();
            relay(client.try_clone().unwrap(), server.try_clone().unwrap());
            relay(server, client);
        }
    });
    format!("http://{address}")
}

#[test]
fn another_protocol_is_named_whatever_else_the_hello_holds() {
    let archive = Archive::new(&["--disks", "1", "--tapes", "1"]);
    let agent = archive.config("disk1");
    let [url, token] = ["coordinator", "token"].map(|key| agent[key].as_str().unwrap());
    for (hello, status, said) in [
        (json!({ "name": [], "protocol": 0 }), 409, mismatch(0)),
        (json!({ "protocol": PROTOCOL }), 400, "missing field".into()),
        (json!([1]), 400, "cannot read the request".into()),
    ] {
        let reply = call(Method::POST, &format!("{url}/v1/daemon/hello"), token, None, &hello);
        assert!(
            reply.0 == status && String::from_utf8(reply.1).unwrap().contains(&said),
            "{hello}"
        );
    }

    let detour = format!("coordinator = '{}'", as_if_newer(url));
    std::fs::create_dir(archive.path("disk1")).unwrap();
    for (role, name) in [("agent", "disk1"), ("drive", "drive")] {
        let mut config = archive.config(name);
        config.extend(detour.parse::<toml::Table>().unwrap());
        std::fs::write(archive.path("newer.toml"), config.to_string()).unwrap();
        let said = archive.fails(1, &format!("{role} --config newer.toml"));
        assert!(said.contains(&mismatch(PROTOCOL + 1)), "{said}");
    }

    // As when the coordinator is upgraded under daemons that go on running.
    archive.tamper("UPDATE daemons SET protocol = 0");
    let log = || std::fs::read_to_string(archive.path("log")).unwrap();
    until("a daemon ends with the reason", || log().contains(&format!("error: {}", mismatch(0))));
}
