//! The HTTP APIs, as a program of someone else's would call them.

use std::fs;

use reqwest::Method;
use serde_json::{Value, json};

use crate::archive::Archive;
use crate::trees;

fn setting(archive: &Archive, file: &str, key: &str) -> String {
    let table: toml::Table =
        fs::read_to_string(archive.path("archive").join(file)).unwrap().parse().unwrap();
    table[key].as_str().unwrap().to_owned()
}

fn call(
    method: Method,
    url: &str,
    token: &str,
    range: Option<&str>,
    body: &Value,
) -> (u16, Vec<u8>) {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let request = reqwest::Client::builder()
            .no_proxy()
            .build()
            .unwrap()
            .request(method, url)
            .bearer_auth(token);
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

#[test]
fn every_documented_route_is_there_and_wants_its_own_token() {
    let archive = Archive::new(&[]);
    let url = setting(&archive, "client.toml", "url");
    let [admin, daemon] =
        ["admin_token", "daemon_token"].map(|key| setting(&archive, "coordinator.toml", key));
    let peer = archive.fields("peer share other --all", &["token"]).remove(0);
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
    assert!(paths.contains_key("/v1/rules/{id}"));
    for (path, methods) in paths {
        for method in methods.as_object().unwrap().keys() {
            let target = format!("{url}{}", path.replace("{id}", "x").replace("{name}", "-"));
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
            let (right, other) = match path.split('/').nth(2).unwrap() {
                "daemon" => (&daemon, &admin),
                "feed" => (&peer, &admin),
                _ => (&admin, &daemon),
            };
            assert!(*right == peer || status(&peer) == 401, "{method} {path}");
            assert_eq!(status("wrong"), 401, "{method} {path}");
            assert_eq!(
                status(other),
                if path == "/v1/archive" { 200 } else { 403 },
                "{method} {path}"
            );
            assert!(matches!(status(right), 200 | 400), "{method} {path}");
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

    let bytes = fs::read(archive.path("in/d0/f0")).unwrap();
    assert_eq!(get(&copies[0], ticket, None), (200, bytes.clone()));
    assert_eq!(get(&copies[0], ticket, Some("bytes=10-19")), (206, bytes[10..20].to_vec()));
    assert_eq!(get(&copies[0], ticket, Some("bytes=1000-")).0, 416);
    assert_eq!(get(&copies[1], ticket, None).0, 403);
    assert_eq!(get(&copies[0], &token, None).0, 403);
}
