//! An agent's HTTP API. Every request brings a ticket, which is checked as the request starts.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use tapestead_common::bandwidth::Direction;
use tapestead_common::http::pipe::{BodyReader, BodyWriter};
use tapestead_common::http::server::{Body, bearer, blocking};
use tapestead_common::http::{agent_routes, byte_range};
use tapestead_common::limits::{BATCH_FILES, CHUNK_BYTES};
use tapestead_common::session::Session;
use tapestead_common::stream::{Receiver, Sender};
use tapestead_common::ticket::{Bearer, Claims, Expected, Grant, Ticket, TicketKey};
use tapestead_common::wire::*;
use tapestead_common::{Chain, CopyId};
use tokio::runtime::Handle;

use crate::transfer_log::{TransferLog, Transferred};
use crate::volume::{Outcome, Volume, VolumeError};

pub(crate) struct Server {
    pub session: Arc<Session>,
    pub volumes: Vec<(Arc<Volume>, TicketKey)>,
    pub log: Arc<TransferLog>,
}

type Shared = State<Arc<Server>>;

pub(crate) fn routes(
    session: Arc<Session>,
    volumes: Vec<(Arc<Volume>, TicketKey)>,
    log: Arc<TransferLog>,
) -> Router {
    Router::new()
        .route(agent_routes::READS, post(read_batch))
        .route(agent_routes::PARTIALS, post(partials))
        .route(agent_routes::UPLOADS, post(upload))
        .route(&format!("{}/{{copy}}", agent_routes::COPIES), get(read_one))
        .with_state(Arc::new(Server { session, volumes, log }))
}

impl From<VolumeError> for Problem {
    fn from(error: VolumeError) -> Self {
        let code = match error {
            VolumeError::Unavailable { .. } => ProblemCode::Unavailable,
            VolumeError::Unknown(..) => ProblemCode::NotFound,
            _ => ProblemCode::Internal,
        };
        Self::new(code, Chain(&error).to_string())
    }
}

fn forbidden(message: impl ToString) -> Problem {
    Problem::new(ProblemCode::Forbidden, message.to_string())
}

impl Server {
    fn open(&self, ticket: &Ticket) -> Result<(Arc<Volume>, Claims), Problem> {
        let id = ticket.volume().map_err(forbidden)?;
        // Agents that are restarted on free ports can swap addresses.
        let elsewhere =
            || Problem::new(ProblemCode::Unavailable, format!("volume {id} is not served here"));
        let (volume, key) =
            self.volumes.iter().find(|(volume, _)| volume.id == id).ok_or_else(elsewhere)?;
        Ok((volume.clone(), ticket.open(key, self.session.now()).map_err(forbidden)?))
    }

    pub(crate) fn for_reading(
        &self,
        ticket: &Ticket,
        copies: impl IntoIterator<Item = CopyId>,
    ) -> Result<(Arc<Volume>, Bearer), Problem> {
        let (volume, Claims { bearer, grant: Grant::Read(granted), .. }) = self.open(ticket)?
        else {
            return Err(forbidden("the ticket is for writing"));
        };
        let granted = BTreeSet::from_iter(granted);
        match copies.into_iter().find(|copy| !granted.contains(copy)) {
            Some(copy) => Err(forbidden(format!("the ticket does not cover copy {copy}"))),
            None => Ok(volume.check().map(|()| (volume, bearer))?),
        }
    }

    /// Nobody who puts or gets is held back.
    fn throttle(&self, volume: &Volume, party: &Bearer, direction: Direction, bytes: usize) {
        if !matches!(party, Bearer::Account(_)) {
            self.session.throttle(&volume.site, direction, bytes);
        }
    }

    /// The whole body of the reply to a read.
    pub(crate) fn send_all(
        &self,
        (volume, reader): &(Arc<Volume>, Bearer),
        files: &[Tail],
        body: impl Write,
    ) -> io::Result<()> {
        let (mut sender, mut buffer, mut sent) =
            (Sender::new(body), vec![0; CHUNK_BYTES], Vec::new());
        let pace = |bytes: &[u8]| self.throttle(volume, reader, Direction::Out, bytes.len());
        let result = files.iter().try_for_each(|&tail| {
            send(volume, tail, &mut sender, &mut buffer, pace).map(|it| sent.extend(it))
        });
        self.log.sent(volume, reader, &sent);
        result
    }

    fn for_writing(
        &self,
        ticket: &Ticket,
    ) -> Result<(Arc<Volume>, Bearer, Vec<Expected>), Problem> {
        let (volume, Claims { bearer, grant: Grant::Write(expected), .. }) = self.open(ticket)?
        else {
            return Err(forbidden("the ticket is for reading"));
        };
        Ok((volume, bearer, expected))
    }
}

/// A reply whose body `write` produces on a thread of its own. If that fails, the body ends short.
fn streamed(
    write: impl FnOnce(&mut BodyWriter) -> io::Result<()> + Send + 'static,
) -> axum::body::Body {
    let (mut writer, body) = BodyWriter::new(Handle::current());
    tokio::task::spawn_blocking(move || write(&mut writer).and_then(|()| writer.flush()));
    axum::body::Body::from_stream(body)
}

async fn read_batch(
    State(server): Shared,
    Body(ReadRequest { ticket, files }): Body<ReadRequest>,
) -> Result<Response, Problem> {
    if files.len() > BATCH_FILES {
        return Err(Problem::new(
            ProblemCode::Invalid,
            format!("a request may name {BATCH_FILES} copies"),
        ));
    }
    let copies: Vec<_> = files.iter().map(|tail| tail.copy).collect();
    let asked = server.clone();
    let grant = blocking(move || asked.for_reading(&ticket, copies)).await?;
    Ok(streamed(move |writer| server.send_all(&grant, &files, writer)).into_response())
}

/// Returns the file if it went to its end.
fn send(
    volume: &Volume,
    tail: Tail,
    sender: &mut Sender<impl Write>,
    buffer: &mut [u8],
    pace: impl Fn(&[u8]),
) -> io::Result<Option<Transferred>> {
    sender.begin(tail.copy, tail.offset)?;
    let opened =
        volume.held(tail.copy).and_then(|held| Ok((volume.read(&held, tail.offset)?, held)));
    let (file, held) = match opened {
        Ok(opened) => opened,
        Err(error) => return sender.fail(&Chain(&error).to_string()).map(|()| None),
    };
    let bytes = held.size.saturating_sub(tail.offset);
    let reason = match sender.data_from(file, bytes, buffer, pace)? {
        Ok(()) => {
            return sender
                .end(held.sha256)
                .map(|()| Some(Transferred { copy: tail.copy, name: held.name, bytes }));
        }
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            format!("the copy at {} is shorter than it should be", volume.site)
        }
        Err(error) => format!("cannot read the copy at {}: {error}", volume.site),
    };
    sender.fail(&reason).map(|()| None)
}

/// One copy as plain HTTP, with the ticket as a bearer token.
async fn read_one(
    State(server): Shared,
    Path(copy): Path<CopyId>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let missing = || Problem::new(ProblemCode::Unauthorized, "send a ticket as the bearer token");
    let ticket = Ticket(bearer(&headers).ok_or_else(missing)?.to_owned());
    blocking(move || {
        let (volume, reader) = server.for_reading(&ticket, [copy])?;
        let held = volume.held(copy)?;
        let size = held.size;
        let asked =
            headers.get(header::RANGE).and_then(|value| byte_range(value.to_str().ok()?, size));
        let range = asked.clone().unwrap_or(0..size);
        if asked.is_some() && range.is_empty() {
            return Ok((
                StatusCode::RANGE_NOT_SATISFIABLE,
                [(header::CONTENT_RANGE, format!("bytes */{size}"))],
            )
                .into_response());
        }
        let file = volume.read(&held, range.start)?.take(range.end - range.start);
        let facts = [
            (header::CONTENT_LENGTH, file.limit().to_string()),
            (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
            (header::ACCEPT_RANGES, "bytes".to_owned()),
            (header::ETAG, format!("\"{}\"", held.sha256)),
        ];
        let part = asked.map(|_| {
            [(header::CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]
        });
        let status = if part.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        let body = streamed(move |writer| {
            let bytes = writer.send_all(file)?;
            server.log.sent(&volume, &reader, &[Transferred { copy, name: held.name, bytes }]);
            Ok(())
        });
        Ok((status, facts, part, body).into_response())
    })
    .await
}

async fn partials(
    State(server): Shared,
    Body(request): Body<PartialsRequest>,
) -> Result<Json<Vec<Tail>>, Problem> {
    blocking(move || {
        let (volume, _, expected) = server.for_writing(&request.ticket)?;
        Ok(Json(
            expected
                .iter()
                .map(|it| volume.resume_point(it))
                .filter(|tail| tail.offset > 0)
                .collect(),
        ))
    })
    .await
}

async fn upload(
    State(server): Shared,
    body: axum::body::Body,
) -> Result<Json<UploadReceipt>, Problem> {
    let body = BodyReader::new(Handle::current(), body.into_data_stream());
    blocking(move || server.receive(body).map(Json)).await
}

impl Server {
    pub(crate) fn receive(&self, upload: impl Read) -> Result<UploadReceipt, Problem> {
        let mut stream = Receiver::new(upload);
        let ticket = stream
            .ticket()
            .map_err(|error| Problem::new(ProblemCode::Invalid, error.to_string()))?;
        let (volume, sender, expected) = self.for_writing(&ticket)?;
        let mut intake = volume.intake(expected)?;
        let pace = |bytes| self.throttle(&volume, &sender, Direction::In, bytes);
        let trouble = intake.receive(&mut stream, Some, &pace).err();
        let Outcome { stored, failed, received } =
            intake.finish(trouble.map(|error| (Fault::Unreachable, Chain(&error).to_string())));
        self.log.received(&volume, &sender, &received);

        // If this fails the sender tries again, and finds that the copies are held.
        let report = Report { stored, failed, ..Report::new(volume.id, None) };
        let unreported =
            |error| format!("the agent cannot tell the coordinator: {}", Chain(&error));
        let receipt = self.session.coordinator.report(&report);
        let refused = receipt
            .map_err(|error| Problem::new(ProblemCode::Unavailable, unreported(error)))?
            .refused;

        let Report { stored, mut failed, .. } = report;
        let reason = "the archive no longer waits for it; another upload may have taken its name";
        failed.extend(refused.iter().map(|&copy| Failure {
            copy,
            fault: Fault::Failed,
            reason: reason.into(),
        }));
        let stored =
            stored.iter().map(|it| it.copy).filter(|copy| !refused.contains(copy)).collect();
        Ok(UploadReceipt { stored, failed })
    }
}
