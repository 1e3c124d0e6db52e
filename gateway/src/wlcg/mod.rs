//! The WLCG Tape REST API, version 1, and plain HTTP on the same paths: `/<scope>/<name>`.

mod files;
mod paths;
mod stage;

use std::io::Read;

use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tapestead_common::http::server::bearer;
use tapestead_common::wire::{FileDetail, Reach};

use crate::Gateway;
use crate::archive::Archive;
use crate::error::{Code, Result};
use crate::exchange::{Reply, Request, header};

const DISCOVERY: &str = "/.well-known/wlcg-tape-rest-api";
/// No scope's name starts with a dot.
const API: &str = "/.tape/v1";
const MOST_PATHS: usize = 10_000;
const LARGEST_BODY_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
struct Paths {
    paths: Vec<String>,
}

fn json(status: u16, value: &Value) -> Reply {
    Reply::new(status).body("application/json", value.to_string())
}

/// Whatever its content type: clients differ.
fn read_body<T: DeserializeOwned>(request: &mut Request) -> Result<T> {
    let mut bytes = Vec::new();
    if (&mut request.body).take(LARGEST_BODY_BYTES).read_to_end(&mut bytes)? as u64
        == LARGEST_BODY_BYTES
    {
        return Err(Code::EntityTooLarge.because("the request is too long; name fewer paths"));
    }
    serde_json::from_slice(&bytes).map_err(|error| {
        Code::InvalidRequest.because(format_args!("cannot read the request: {error}"))
    })
}

fn endpoint(gateway: &Gateway, request: &Request) -> String {
    let config = &gateway.config;
    let scheme = if config.is_secure() { "https" } else { "http" };
    let host =
        header(&request.headers, "host").map_or_else(|| config.listen.to_string(), str::to_owned);
    config
        .url
        .as_ref()
        .map_or_else(|| format!("{scheme}://{host}{API}"), |url| format!("{}{API}", url.as_str()))
}

fn locality(detail: &FileDetail) -> &'static str {
    match (detail.locality.disk, detail.locality.tape) {
        _ if detail.file.stat.size == 0 => "NONE",
        (Reach::None, Reach::None) => "LOST",
        (Reach::Online, Reach::None) => "DISK",
        (Reach::Online, _) => "DISK_AND_TAPE",
        (_, Reach::Online) => "TAPE",
        _ => "UNAVAILABLE",
    }
}

fn archive_info(archive: &Archive, Paths { mut paths }: Paths) -> Result<Reply> {
    // The specification has a partial answer for too many.
    paths.truncate(MOST_PATHS);
    let describe = |(path, found): (String, paths::Found)| match found {
        Ok(detail) => json!({ "path": path, "locality": locality(&detail) }),
        Err(reason) => json!({ "path": path, "error": reason }),
    };
    Ok(json(200, &paths::resolve(archive, &paths)?.into_iter().map(describe).collect()))
}

fn run(gateway: &Gateway, request: &mut Request) -> Result<Reply> {
    let (path, method) = (paths::collapse(&request.path), request.method.clone());
    if path.trim_end_matches('/') == DISCOVERY && matches!(method.as_str(), "GET" | "HEAD") {
        let endpoints = [json!({ "uri": endpoint(gateway, request), "version": "v1" })];
        return Ok(json(
            200,
            &json!({ "sitename": gateway.config.sitename, "endpoints": endpoints }),
        ));
    }
    let token = bearer(&request.headers).and_then(|it| it.parse().ok());
    let token = token.ok_or_else(|| {
        Code::InvalidAccessKeyId.because("send one of the archive's tokens as a bearer token")
    })?;
    let archive = gateway.archive.for_token(token);
    archive.check_token()?;
    let Some(route) = path.strip_prefix(API) else {
        return files::answer(gateway, &archive, request);
    };
    let stager = stage::Stager { archive: &archive, requests: &gateway.state.stages };
    match (method.as_str(), &Vec::from_iter(route.split('/').filter(|it| !it.is_empty()))[..]) {
        ("POST", ["stage"]) => {
            gateway.state.check_room(0)?;
            let id = stager.submit(read_body(request)?)?;
            let location = format!("{}/stage/{id}", endpoint(gateway, request));
            Ok(json(201, &json!({ "requestId": id })).with("location", location))
        }
        ("GET", ["stage", id]) => Ok(json(200, &stager.poll(id)?)),
        ("DELETE", ["stage", id]) => stager.delete(id).map(|()| Reply::new(200)),
        ("POST", ["stage", id, "cancel"]) => {
            stager.cancel(id, read_body(request)?).map(|()| Reply::new(200))
        }
        ("POST", ["release", id]) => {
            stager.release(id, read_body(request)?).map(|()| Reply::new(200))
        }
        ("POST", ["archiveinfo"]) => archive_info(&archive, read_body(request)?),
        _ => Err(Code::NoSuchKey.because(format_args!("the tape API has no {method} {route}"))),
    }
}

pub(crate) fn answer(gateway: &Gateway, request: &mut Request) -> Reply {
    run(gateway, request).unwrap_or_else(|error| {
        let status = match error.code {
            Code::InvalidAccessKeyId => 401,
            Code::InvalidObjectState => 409,
            Code::QuotaExceeded => 507,
            code => code.status(),
        };
        if matches!(status, 500 | 503) {
            tracing::warn!("{} {}: {error}", request.method, request.path);
        }
        let title = StatusCode::from_u16(status).ok().and_then(|it| it.canonical_reason());
        let problem = json!({ "status": status, "title": title, "detail": error.message });
        let reply = Reply::new(status).body("application/problem+json", problem.to_string());
        if status == 401 { reply.with("www-authenticate", "Bearer") } else { reply }
    })
}
