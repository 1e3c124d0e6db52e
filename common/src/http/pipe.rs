//! `Read` and `Write` over the body of a request or reply. Neither waits for ever.

use std::io::{self, Read, Write};
use std::pin::Pin;

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::limits::{CHUNK_BYTES, HEADER_TIME, STALL};

/// How many chunks may wait between the writer and the socket.
const CHUNKS_IN_FLIGHT: usize = 4;

fn stalled() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, format!("nothing moved for {} s", STALL.as_secs()))
}

pub struct BodyReader {
    runtime: Handle,
    body: Pin<Box<dyn Stream<Item = io::Result<Bytes>> + Send>>,
    chunk: Bytes,
}

impl BodyReader {
    pub fn new<E: std::error::Error + Send + Sync + 'static>(
        runtime: Handle,
        body: impl Stream<Item = Result<Bytes, E>> + Send + 'static,
    ) -> Self {
        Self { runtime, body: Box::pin(body.map_err(io::Error::other).fuse()), chunk: Bytes::new() }
    }

    /// The next bytes as they came, with no copy made. Empty at the end.
    pub fn chunk(&mut self) -> io::Result<Bytes> {
        while self.chunk.is_empty() {
            let next = self.runtime.block_on(async { timeout(STALL, self.body.next()).await });
            match next.map_err(|_| stalled())? {
                Some(chunk) => self.chunk = chunk?,
                None => break,
            }
        }
        Ok(std::mem::take(&mut self.chunk))
    }

    /// Takes what is left for a while, so that a sender who is refused gets to hear why.
    pub fn discard(mut self) {
        let drain = async move { while let Some(Ok(_)) = self.body.next().await {} };
        self.runtime.spawn(async { timeout(HEADER_TIME, drain).await });
    }
}

impl Read for BodyReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.chunk = self.chunk()?;
        let length = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..length]);
        Ok(length)
    }
}

/// Gathers small writes into chunks. What is not flushed before the drop is not sent.
pub struct BodyWriter {
    runtime: Handle,
    chunks: mpsc::Sender<Bytes>,
    pending: Vec<u8>,
}

impl BodyWriter {
    /// A writer, and the body that it feeds. The body ends when the writer is dropped.
    pub fn new(runtime: Handle) -> (Self, impl Stream<Item = io::Result<Bytes>> + Send + 'static) {
        let (chunks, mut queue) = mpsc::channel(CHUNKS_IN_FLIGHT);
        let body = futures_util::stream::poll_fn(move |context| queue.poll_recv(context)).map(Ok);
        (Self { runtime, chunks, pending: Vec::new() }, body)
    }

    /// Sends a chunk as it is, with no copy made.
    pub fn send(&mut self, chunk: Bytes) -> io::Result<()> {
        self.flush()?;
        let sent = self.runtime.block_on(async { timeout(STALL, self.chunks.send(chunk)).await });
        sent.map_err(|_| stalled())?
            .map_err(|_| io::Error::new(io::ErrorKind::BrokenPipe, "the other end hung up"))
    }

    /// Returns how many bytes there were.
    pub fn send_all(&mut self, mut from: impl Read) -> io::Result<u64> {
        let mut total = 0;
        loop {
            let mut chunk = vec![0; CHUNK_BYTES];
            let length = from.read(&mut chunk)?;
            if length == 0 {
                return Ok(total);
            }
            chunk.truncate(length);
            total += length as u64;
            self.send(chunk.into())?;
        }
    }
}

impl Write for BodyWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= CHUNK_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let next = Vec::with_capacity(self.pending.len());
        let chunk = Bytes::from(std::mem::replace(&mut self.pending, next));
        self.send(chunk)
    }
}
