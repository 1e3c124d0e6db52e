//! A request and its reply, for handlers that block.

use std::io::{self, Read, Write};

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use percent_encoding::percent_decode_str;
use tapestead_common::Time;
use tapestead_common::http::pipe::{BodyReader, BodyWriter};
use tokio::runtime::Handle;
use tokio::sync::{Semaphore, oneshot};

use crate::error::{Code, Result};

/// A request keeps its thread for as long as its client takes, so there are many.
static PLACES: Semaphore = Semaphore::const_new(2048);

pub(crate) struct Request {
    pub method: Method,
    /// As it was sent, and so is the query.
    pub path: String,
    pub query: String,
    pub headers: HeaderMap,
    pub body: Incoming,
}

pub(crate) struct Incoming {
    reader: BodyReader,
    /// Absent for one in HTTP's chunks.
    pub length: Option<u64>,
    is_begun: bool,
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.is_begun = true;
        let broken =
            |error| Code::IncompleteBody.because(format_args!("the body broke off: {error}"));
        Ok(self.reader.read(buffer).map_err(broken)?)
    }
}

pub(crate) fn decoded(text: &str) -> Result<String> {
    let text = percent_decode_str(text).decode_utf8();
    Ok(text.map_err(|_| Code::InvalidURI.because("the address is not UTF-8"))?.into_owned())
}

/// Absent if it is not text.
pub(crate) fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    str::from_utf8(headers.get(name)?.as_bytes()).ok().map(str::trim)
}

pub(crate) fn http_date(time: Time) -> String {
    let printer = jiff::fmt::rfc2822::DateTimePrinter::new();
    let time = jiff::Timestamp::from_second(time.to_unix().0);
    time.and_then(|it| printer.timestamp_to_rfc9110_string(&it)).unwrap_or_default()
}

/// In seconds since 1970.
pub(crate) fn parse_http_date(text: &str) -> Option<i64> {
    let parser = jiff::fmt::rfc2822::DateTimeParser::new().relaxed_weekday(true);
    Some(parser.parse_timestamp(text).ok()?.as_second())
}

type Producer = Box<dyn FnOnce(&mut BodyWriter) -> io::Result<()>>;

pub(crate) struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    bytes: Vec<u8>,
    producer: Option<Producer>,
}

impl Reply {
    pub(crate) fn new(status: u16) -> Self {
        Self { status, headers: HeaderMap::new(), bytes: Vec::new(), producer: None }
    }

    /// Says whether it could be a header.
    pub(crate) fn set(&mut self, name: &str, value: impl AsRef<[u8]>) -> bool {
        let pair =
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_ref()).ok());
        pair.map(|(name, value)| self.headers.insert(name, value)).is_some()
    }

    pub(crate) fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.set(name, value);
        self
    }

    pub(crate) fn body(self, content_type: &str, bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), ..self.with("content-type", content_type) }
    }

    /// If `producer` fails, the body ends short.
    pub(crate) fn streamed(
        self,
        producer: impl FnOnce(&mut BodyWriter) -> io::Result<()> + 'static,
    ) -> Self {
        Self { producer: Some(Box::new(producer)), ..self }
    }
}

/// Has `answer` deal with every request, on a thread that stays with it until its reply is sent.
pub(crate) fn routes(
    answer: impl Fn(&mut Request) -> Reply + Clone + Send + Sync + 'static,
) -> Router {
    let handler = any(async move |request: axum::extract::Request| {
        let (head, response) = oneshot::channel();
        // One that gets no thread is answered below.
        if let Ok(place) = PLACES.try_acquire() {
            let runtime = Handle::current();
            drop(std::thread::Builder::new().spawn(move || {
                let _held = (place, runtime.enter());
                exchange(request, answer, head)
            }));
        } else {
            drop(head);
        }
        response.await.unwrap_or_else(|_| StatusCode::SERVICE_UNAVAILABLE.into_response())
    });
    Router::new().route("/", handler.clone()).route("/{*path}", handler)
}

fn exchange(
    request: axum::extract::Request,
    answer: impl Fn(&mut Request) -> Reply,
    head: oneshot::Sender<Response>,
) {
    let (parts, body) = request.into_parts();
    let length = body.size_hint().exact();
    let reader = BodyReader::new(Handle::current(), body.into_data_stream());
    let mut request = Request {
        method: parts.method,
        path: parts.uri.path().to_owned(),
        query: parts.uri.query().unwrap_or_default().to_owned(),
        headers: parts.headers,
        body: Incoming { reader, length, is_begun: length == Some(0) },
    };
    let mut reply = answer(&mut request);
    if request.headers.contains_key("expect") && !request.body.is_begun {
        // Its sender may or may not send the body after all.
        reply.set("connection", "close");
    } else if length != Some(0) {
        request.body.reader.discard();
    }
    let Reply { status, headers, bytes, producer } = reply;
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let Some(producer) = producer else {
        return drop(head.send((status, headers, Body::from(bytes)).into_response()));
    };
    let (mut writer, body) = BodyWriter::new(Handle::current());
    if head.send((status, headers, Body::from_stream(body)).into_response()).is_ok()
        && let Err(error) = producer(&mut writer).and_then(|()| writer.flush())
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        tracing::warn!("the reply to {} {} broke off: {error}", request.method, request.path);
    }
}
