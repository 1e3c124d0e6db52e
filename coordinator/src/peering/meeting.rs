//! Agreeing with another archive on what is received from it.

use tapestead_common::config::Addresses;
use tapestead_common::http::{Api, Http, Method};
use tapestead_common::limits::PEER_PROTOCOL;
use tapestead_common::link::{Coordinator, Feed, LinkError};
use tapestead_common::tls::Trust;
use tapestead_common::wire::*;
use tapestead_common::{Chain, PeerName, Prefixes, Uid};

use super::{Result, connect};
use crate::catalogue::{Catalogue, Link};

/// They go with each of the peer's tickets.
const CA_BYTES: usize = 64 << 10;

fn subscription(catalogue: &Catalogue, prefixes: Prefixes, realtime: bool) -> Subscription {
    Subscription { protocol: PEER_PROTOCOL, archive: catalogue.archive().id, prefixes, realtime }
}

/// Tells a peer again what is wanted, and learns what it shares now.
pub(super) fn renew(
    catalogue: &Catalogue,
    link: &Link,
    feed: &dyn Feed,
) -> Result<(Link, FeedTerms)> {
    let terms = feed.subscribe(&subscription(catalogue, link.asked.clone(), link.realtime))?;
    Ok((catalogue.take_terms(link, &terms)?, terms))
}

pub(crate) fn add(
    catalogue: &Catalogue,
    http: &Http,
    mut peer: NewPeer,
) -> Result<PeerInfo, Problem> {
    check_address(&peer.settings)?;
    let PeerChange { url: Some(url), token: Some(token), ca, prefixes, realtime, .. } =
        peer.settings.clone()
    else {
        return Err(Problem::new(ProblemCode::Invalid, "a new peer needs an address and a token"));
    };
    let wanted = subscription(
        catalogue,
        prefixes.unwrap_or_else(Prefixes::everything),
        realtime.unwrap_or(true),
    );
    let (token, terms) = meet(http, (&url, &ca.unwrap_or_default()), token, &wanted, |archive| {
        Ok(catalogue.check_new_peer(&peer, archive)?)
    })?;
    peer.settings.token = Some(token);
    Ok(catalogue.add_peer(&peer, &terms)?)
}

pub(crate) fn change(
    catalogue: &Catalogue,
    http: &Http,
    name: &PeerName,
    mut change: PeerChange,
) -> Result<PeerInfo, Problem> {
    check_address(&change)?;
    let PeerChange { url, token, ca, prefixes, realtime, .. } = change.clone();
    if (&url, &token, &ca, &prefixes, realtime) == (&None, &None, &None, &None, None) {
        return Ok(catalogue.change_peer(name, &change, None)?);
    }
    let link = catalogue.link_named(name)?;
    let wanted =
        subscription(catalogue, prefixes.unwrap_or(link.asked), realtime.unwrap_or(link.realtime));
    let check = |archive| {
        let message = format!("that is archive {archive}, and peer {name} is {}", link.archive);
        if archive == link.archive {
            Ok(())
        } else {
            Err(Problem::new(ProblemCode::Conflict, message))
        }
    };
    let (token, terms) = meet(
        http,
        (&url.unwrap_or(link.url), &ca.unwrap_or(link.ca)),
        token.unwrap_or(link.token),
        &wanted,
        check,
    )?;
    change.token = Some(token);
    Ok(catalogue.change_peer(name, &change, Some(&terms))?)
}

fn check_address(PeerChange { url, plain_http, ca, .. }: &PeerChange) -> Result<(), Problem> {
    let check = || {
        url.iter().try_for_each(|url| {
            url.parse::<Addresses>()?.check_exposure(*plain_http, "pass --plain-http")
        })?;
        match ca.clone().filter(|it| !it.is_empty()) {
            Some(ca) if ca.len() > CA_BYTES || ca.contains('\0') => {
                Err("that is too much for some authorities".into())
            }
            Some(ca) => Trust::new(ca)
                .client()
                .map(drop)
                .map_err(|error| format!("cannot use the authorities: {error}")),
            None => Ok(()),
        }
    };
    check().map_err(|message| Problem::new(ProblemCode::Invalid, message))
}

/// Subscribes, if `check` has nothing against the archive. Returns the token to keep.
fn meet(
    http: &Http,
    address: (&str, &str),
    token: String,
    wanted: &Subscription,
    check: impl FnOnce(Uid) -> Result<(), Problem>,
) -> Result<(String, FeedTerms), Problem> {
    let reach = |token: &str| {
        connect(http, address, token).map_err(|it| Problem::new(ProblemCode::Invalid, it))
    };
    let api = reach(&token)?;
    if wanted.prefixes.is_empty() {
        return Err(Problem::new(ProblemCode::Invalid, "that asks for nothing"));
    }
    let token = match api.info() {
        Ok(FeedInfo { shared, .. })
            if wanted.prefixes != Prefixes::everything() && !shared.covers(&wanted.prefixes) =>
        {
            let message = format!(
                "the token is for {shared}, and not for all of {}; see `tapestead peer share` there",
                wanted.prefixes
            );
            return Err(Problem::new(ProblemCode::Conflict, message));
        }
        Ok(info) => check(info.archive).map(|()| token)?,
        Err(error) if error.code() == Some(ProblemCode::Forbidden) => {
            check(api.archive().map_err(theirs)?.id)?;
            share_as_admin(&api, wanted)?
        }
        Err(error) => return Err(theirs(error)),
    };
    reach(&token)?.subscribe(wanted).map(|terms| (token, terms)).map_err(theirs)
}

/// Has an archive make a token for no more than is wanted.
fn share_as_admin(api: &Api, wanted: &Subscription) -> Result<String, Problem> {
    let share = Share {
        archive: Some(wanted.archive),
        prefixes: Some(wanted.prefixes.clone()),
        new_token: true,
        ..Share::default()
    };
    let PeerInfo { token, .. } = api.send(Method::POST, "/v1/shares", &share).map_err(theirs)?;
    token.ok_or_else(|| Problem::new(ProblemCode::Conflict, "the other archive has made no token"))
}

/// Its code would tell our client of trouble with this archive.
fn theirs(error: LinkError) -> Problem {
    match error.code() {
        Some(ProblemCode::Unauthorized | ProblemCode::Forbidden) => Problem::new(
            ProblemCode::Invalid,
            "the other archive does not take that token; `tapestead peer share` there makes one",
        ),
        Some(_) => {
            Problem::new(ProblemCode::Conflict, format!("the other archive refuses: {error}"))
        }
        None => Problem::new(ProblemCode::Conflict, Chain(&error).to_string()),
    }
}
