//! What a coordinator answers past each of its limits, with little memory to do it in.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use tapestead_common::limits::{
    BATCH_FILES, BODY_BYTES, CONTAINER_DEPTH, HEADER_BYTES, NAME_BYTES,
};

use crate::archive::{Archive, Daemon, tool, until};

const TOKEN: &str = "the-admin-token-of-a-test";
const CONNECTIONS: usize = 40;
/// Of its heap and stacks. The bodies that are sent at once come to twice as much.
const MEMORY: usize = 16 * BODY_BYTES;

struct Capped {
    _coordinator: Daemon,
    address: String,
    _archive: Archive,
}

impl Capped {
    fn new() -> Self {
        let archive = Archive::unstarted();
        let config = format!(
            "listen = '127.0.0.1:0'\ndatabase = 'catalogue'\nadmin_token = '{TOKEN}'\nmax_connections = {CONNECTIONS}"
        );
        fs::write(archive.path("coordinator.toml"), config).unwrap();
        let (coordinator, address) = archive.spawn("coordinator", "coordinator.toml");
        tool("prlimit", &[&format!("--pid={}", coordinator.0.id()), &format!("--data={MEMORY}")]);
        Self { _coordinator: coordinator, address, _archive: archive }
    }

    /// Sends the head of a request, and as much of its body as the server takes.
    fn begin(&self, line: &str, headers: &str, body: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let head = format!(
            "{line} HTTP/1.1\r\nhost: a\r\nconnection: close\r\nauthorization: Bearer {TOKEN}\r\n{headers}\r\n\r\n"
        );
        drop(stream.write_all(head.as_bytes()).and_then(|()| stream.write_all(body)));
        stream
    }

    fn post(&self, path: &str, body: &Value) -> String {
        let body = body.to_string();
        reply(self.begin(
            &format!("POST /v1/{path}"),
            &format!("content-length: {}", body.len()),
            body.as_bytes(),
        ))
    }

    fn answers(&self) -> bool {
        reply(self.begin("GET /v1/status", "accept: */*", b"")).starts_with("HTTP/1.1 200")
    }
}

/// All that comes until the server closes the connection.
fn reply(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    drop(stream.read_to_end(&mut bytes));
    String::from_utf8_lossy(&bytes).into_owned()
}

#[track_caller]
fn assert_refused(reply: &str, status: u16, words: &str) {
    assert!(reply.starts_with(&format!("HTTP/1.1 {status}")) && reply.contains(words), "{reply}");
}

#[test]
fn a_request_past_a_limit_gets_a_refusal_that_names_it() {
    let server = Capped::new();
    let collection = |name: &str| {
        server.post("collections", &json!({ "name": format!("lab:{name}"), "kind": "container" }))
    };
    assert_refused(&collection(&"n".repeat(NAME_BYTES + 1)), 400, "the limit is 1024");
    assert_refused(
        &server.post("downloads", &json!({ "versions": vec![1; BATCH_FILES + 1] })),
        400,
        "may name 1000",
    );
    let nested = format!("{}disk{}", "(".repeat(100_000), ")".repeat(100_000));
    assert_refused(
        &server.post("rules", &json!({ "default": {}, "copies": 1, "sites": nested })),
        400,
        "expression",
    );
    let nested = "[".repeat(100_000);
    assert_refused(
        &reply(server.begin("POST /v1/downloads", "content-length: 100000", nested.as_bytes())),
        400,
        "cannot read",
    );

    let attach = |parent: usize, child: usize| {
        server.post(
            "attachments",
            &json!({ "parent": format!("lab:{parent}"), "children": [format!("lab:{child}")] }),
        )
    };
    (0..=CONTAINER_DEPTH)
        .for_each(|level| assert!(collection(&level.to_string()).starts_with("HTTP/1.1 200")));
    (0..CONTAINER_DEPTH)
        .filter(|&it| it != 9)
        .for_each(|level| assert!(attach(level, level + 1).starts_with("HTTP/1.1 200")));
    assert_refused(&attach(9, 10), 409, "nested 32 deep");
    assert!(attach(8, 10).starts_with("HTTP/1.1 200"));

    assert_refused(
        &reply(server.begin(
            "POST /v1/uploads",
            &format!("content-length: {}", BODY_BYTES + 1),
            b"",
        )),
        400,
        "larger than 32",
    );
    assert_refused(
        &reply(server.begin("GET /v1/status", &format!("x: {}", "x".repeat(HEADER_BYTES)), b"")),
        431,
        "",
    );
    assert!(server.answers());
}

#[test]
fn large_bodies_idle_connections_and_slow_heads_neither_exhaust_it_nor_keep_others_out_for_long() {
    let server = Capped::new();
    let (body, length) = (vec![b' '; BODY_BYTES - 1], format!("content-length: {BODY_BYTES}"));
    let mut unfinished =
        Vec::from_iter((0..32).map(|_| server.begin("POST /v1/uploads", &length, &body)));
    assert_refused(&reply(unfinished.pop().unwrap()), 503, "too many large requests");
    assert!(server.answers());
    drop(unfinished);

    let slow = |_| {
        let mut stream = TcpStream::connect(&server.address).unwrap();
        stream.write_all(b"GET /v1/sta").unwrap();
        stream
    };
    let slow = Vec::from_iter((0..CONNECTIONS + 32).map(slow));
    assert_refused(
        &reply(server.begin("GET /v1/status", "accept: */*", b"")),
        503,
        "limit of 40 connections",
    );
    slow.into_iter().for_each(|it| assert!(!reply(it).starts_with("HTTP/1.1 200")));
    until("it answers again", || server.answers());
}
