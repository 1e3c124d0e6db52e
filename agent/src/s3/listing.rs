//! A listing, a page at a time. It ends only where the server says that it does.

use std::io;

use hyper::Method;
use percent_encoding::percent_decode_str;
use roxmltree::Node;
use tapestead_common::Time;

use super::client::{Client, Request};
use super::error::{Result, S3Error};
use super::keys::{LONGEST_KEY_BYTES, sayable};
use super::xml::{self, UNEXPECTED};
use crate::driver::Listed;

const PAGE_KEYS: &str = "1000";
/// A page may be empty, as when the server passes over many deleted keys, but not for ever.
const MOST_EMPTY_PAGES: usize = 1000;

pub(super) struct Page {
    /// With whole keys for places.
    pub objects: Vec<Listed>,
    next: Option<String>,
}

pub(super) fn read_page(page: Node<'_, '_>) -> Result<Page> {
    let is_encoded = xml::optional(page, "EncodingType").is_some_and(|it| it == "url");
    let read_object = |object| {
        let key = xml::required(object, "Key")?;
        let place = if is_encoded {
            percent_decode_str(&key.replace('+', " ")).collect()
        } else {
            key.into_bytes()
        };
        let size = xml::required(object, "Size")?.parse().map_err(|_| UNEXPECTED)?;
        let time: Time = xml::required(object, "LastModified")?.parse().map_err(|_| UNEXPECTED)?;
        // An object's own headers have whole seconds, and the two must agree.
        Ok(Listed { place, size, mtime: Time::from_unix(time.to_unix().0, 0).ok_or(UNEXPECTED)? })
    };
    let next = match &*xml::required(page, "IsTruncated")? {
        "false" => None,
        "true" => Some(xml::required(page, "NextContinuationToken")?),
        _ => return Err(UNEXPECTED),
    };
    Ok(Page {
        objects: xml::children(page, "Contents").map(read_object).collect::<Result<_>>()?,
        next,
    })
}

/// Whether there are keys below this one.
pub(super) fn is_folder(client: &Client, key: &str) -> Result<bool> {
    if key.len() >= LONGEST_KEY_BYTES {
        return Ok(false);
    }
    Ok(first(client, &format!("{key}/"))?.is_some())
}

/// The first object whose key starts so, with that key for its place.
pub(super) fn first(client: &Client, prefix: &str) -> Result<Option<Listed>> {
    let request = pages_of(prefix).query("max-keys", "1");
    let page = xml::read(client.call(&request)?.body(), "ListBucketResult", read_page)?;
    Ok(page.objects.into_iter().next())
}

fn pages_of(prefix: &str) -> Request {
    Request::new(Method::GET, "")
        .query("list-type", "2")
        .query("encoding-type", "url")
        .query("max-keys", PAGE_KEYS)
        .query("prefix", prefix)
}

/// Shows every object of the volume whose place starts with `prefix` and comes after `after`.
pub(super) fn list(
    client: &Client,
    prefix: &[u8],
    after: &[u8],
    each: &mut dyn FnMut(Listed) -> io::Result<()>,
) -> Result<()> {
    let root = &client.config.prefix;
    // The server is asked for a little more if need be, and the rest is sifted here.
    let roughly = |place| {
        let key = format!("{root}{}", sayable(place));
        key[..key.floor_char_boundary(LONGEST_KEY_BYTES)].to_owned()
    };
    let every = pages_of(&roughly(prefix));
    let mut request = match sayable(after) {
        "" => every.clone(),
        _ => every.clone().query("start-after", &roughly(after)),
    };
    let (mut last, mut empty_pages) = (Vec::new(), 0);
    loop {
        let page = xml::read(client.call(&request)?.body(), "ListBucketResult", read_page)?;
        empty_pages = if page.objects.is_empty() { empty_pages + 1 } else { 0 };
        for object in page.objects {
            if object.place <= last {
                return Err(S3Error::Misbehaved("lists keys out of order"));
            }
            last = object.place;
            let place = last.strip_prefix(root.as_bytes()).ok_or(UNEXPECTED)?;
            // Consoles make such empty objects to stand for folders.
            let is_placeholder = last.ends_with(b"/") && object.size == 0;
            if place.starts_with(prefix) && place > after && !is_placeholder {
                each(Listed { place: place.to_vec(), ..object })?;
            }
        }
        match page.next {
            None => return Ok(()),
            Some(_) if empty_pages == MOST_EMPTY_PAGES => {
                return Err(S3Error::Misbehaved("sends a listing that does not end"));
            }
            Some(token) => request = every.clone().query("continuation-token", &token),
        }
    }
}
