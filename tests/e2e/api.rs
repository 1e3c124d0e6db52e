//! The HTTP APIs, as a program of someone else's would call them.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};
use tapestead_common::tls::{Authority, Trust};
use tapestead_common::{Digest, Time};

use crate::archive::Archive;
use crate::trees;

pub(crate) fn setting(archive: &Archive, file: &str, key: &str) -> String {
    let table: toml::Table =
        fs::read_to_string(archive.path("archive").join(file)).unwrap().parse().unwrap();
    table[key].as_str().unwrap().to_owned()
}

pub(crate) fn call(
    method: Method,
    url: &str,
    token: &str,
    range: Option<&str>,
    body: &Value,
) -> (u16, Vec<u8>) {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
        let nobody =
            Trust::new(Authority::generate().unwrap().certificate(Time::UNIX_EPOCH).unwrap());
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(nobody.client().unwrap())
            .no_proxy();
        let request = client.build().unwrap().request(method, url).bearer_auth(token);
        let response = range
            .into_iter()
            .fold(request, |it, range| it.header("range", range))
            .json(body)
            .send()
            .await
            .unwrap();
        let (status, kind) = (response.status().as_u16(), response.headers().get("content-type"));
        let is_endless = kind.is_some_and(|it| it == "text/event-stream");
        (status, if is_endless { Vec::new() } else { response.bytes().await.unwrap().to_vec() })
    })
}

/// For each role that an operation may state, the tokens that it takes.
const ADMITTED: [(&str, &str); 9] = [
    ("any", "reader writer operator admin daemon gateway peer"),
    ("reader", "reader writer operator admin"),
    ("writer", "writer operator admin"),
    ("operator", "operator admin"),
    ("admin", "admin"),
    ("daemon", "daemon"),
    ("gateway", "gateway admin"),
    ("joining", "joining"),
    ("peer", "peer"),
];

#[test]
fn every_documented_route_refuses_no_token_and_each_role_that_it_is_not_for() {
    let archive = Archive::new(&[]);
    let url = setting(&archive, "client.toml", "url");
    let made = |line: &str| archive.fields(line, &["token"]).remove(0);
    let tokens = [
        ("reader", made("token add ana --role reader --scope lab")),
        ("writer", made("token add bo --role writer --scope lab")),
        ("operator", made("token add cy --role operator")),
        ("admin", made("token add di --role admin")),
        ("gateway", made("token add door --role gateway")),
        ("joining", made("token add far --role daemon --site far")),
        ("daemon", setting(&archive, "coordinator.toml", "daemon_token")),
        ("peer", made("peer share other --all")),
    ];
    let text = String::from_utf8(
        call(Method::GET, &format!("{url}/v1/openapi.json"), "", None, &Value::Null).1,
    )
    .unwrap();
    let document: Value = serde_json::from_str(&text).unwrap();
    for reference in
        text.split("\"#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap())
    {
        assert!(document["components"]["schemas"][reference].is_object(), "{reference}");
    }

    let paths = document["paths"].as_object().unwrap();
    for path in ["tokens", "purges", "losses", "freeze", "shares", "peers", "webhooks", "accounts"]
    {
        assert_eq!(paths[&format!("/v1/{path}")]["post"]["x-role"], "admin", "{path}");
    }
    let key =
        archive.fields("token add ev --role reader --scope lab --s3", &["access_key"]).remove(0);
    for (path, methods) in paths {
        let name = if path.contains("access-keys") { &key } else { "-" };
        for (method, operation) in methods.as_object().unwrap() {
            let target = format!("{url}{}", path.replace("{id}", "x").replace("{name}", name));
            let status = |token| {
                call(
                    method.to_uppercase().parse().unwrap(),
                    &target,
                    token,
                    None,
                    &json!("nonsense"),
                )
                .0
            };
            assert_eq!([status(""), status("wrong")], [401; 2], "{method} {path}");
            let admitted = ADMITTED.iter().find(|it| operation["x-role"] == it.0).unwrap().1;
            let is_harmless = method == "get"
                || ["/v1/downloads", "/v1/jobs/retry", "/v1/lookups", "/v1/releases"]
                    .contains(&path.as_str());
            assert!(is_harmless || !admitted.contains("reader"), "{method} {path}");
            for (role, token) in &tokens {
                let expected: &[u16] = if admitted.contains(role) { &[200, 400] } else { &[403] };
                assert!(expected.contains(&status(token)), "{method} {path} as {role}");
            }
        }
    }
}

#[test]
fn an_agent_serves_ranges_of_the_copies_that_a_ticket_names() {
    let archive = Archive::new(&[]);
    trees::many(&archive.path("in"), 2, 1000);
    archive.ok("put in lab:set");
    let (url, token) =
        (setting(&archive, "client.toml", "url"), setting(&archive, "client.toml", "token"));
    let request = json!({ "versions": [archive.json("ls lab:set")[0]["version"]] });
    let plan: Value = serde_json::from_slice(
        &call(Method::POST, &format!("{url}/v1/downloads"), &token, None, &request).1,
    )
    .unwrap();
    let (agent, ticket) =
        ["url", "ticket"].map(|key| plan["sources"][0]["access"][key].as_str().unwrap()).into();
    let copies = archive.fields("where lab:set", &["copy"]);
    let get = |copy: &str, ticket: &str, range| {
        call(Method::GET, &format!("{agent}/v1/copies/{copy}"), ticket, range, &Value::Null)
    };

    let (bare, volume) = (ticket, ticket.split('.').next().unwrap());
    let with_proof = |token: &str| {
        format!(
            "{bare}~{}",
            Digest::of(format!("{}.{volume}", Digest::of(token.as_bytes())).as_bytes())
        )
    };
    assert_eq!(
        [bare, &with_proof("another token")].map(|it| get(&copies[0], it, None).0),
        [403; 2]
    );
    let ticket = &with_proof(&token);

    let bytes = fs::read(archive.path("in/d0/f0")).unwrap();
    assert_eq!(get(&copies[0], ticket, None), (200, bytes.clone()));
    assert_eq!(get(&copies[0], ticket, Some("bytes=10-19")), (206, bytes[10..20].to_vec()));
    assert_eq!(get(&copies[0], ticket, Some("bytes=1000-")).0, 416);
    assert_eq!(get(&copies[1], ticket, None).0, 403);
    assert_eq!(get(&copies[0], &token, None).0, 403);
}
