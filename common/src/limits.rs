//! The bounds that more than one process must agree on.

use std::time::Duration;

/// Raised when a daemon and a coordinator of different releases could misunderstand each other.
pub const PROTOCOL: u32 = 1;
/// Likewise for two archives that are peers.
pub const PEER_PROTOCOL: u32 = 1;

/// The longest name, not counting its scope.
pub const NAME_BYTES: usize = 1024;
/// The longest target of a symbolic link.
pub const LINK_BYTES: u64 = 4095;
/// The largest file. Sums of very many such sizes still fit the catalogue's integers.
pub const FILE_BYTES: u64 = 1 << 47;
/// The longest reason that is stored or sent with a failure.
pub const REASON_BYTES: usize = 2048;

/// The most files in one request, page, ticket or transaction.
pub const BATCH_FILES: usize = 1000;
/// A batch is closed once it holds this much, so a larger file travels alone.
pub const BATCH_BYTES: u64 = 64 << 20;
/// The largest JSON body or ticket: a full batch with the longest names, all escaped.
pub const BODY_BYTES: usize = 32 << 20;
/// The most file data in one frame, and the size of buffers on the data path.
pub const CHUNK_BYTES: usize = 256 << 10;
/// From this size on, a transfer that breaks resumes. A smaller one starts again.
pub const RESUME_BYTES: u64 = 8 << 20;

/// How long a connection gets for its handshake, and for the head of each request.
pub const HEADER_TIME: Duration = Duration::from_secs(10);
/// The largest head of a request, and the most that a connection buffers.
pub const HEADER_BYTES: usize = 128 << 10;
/// How long a JSON body may take, and how much of all such a server holds at once.
pub const BODY_TIME: Duration = Duration::from_secs(60);
pub const BODIES_BYTES: usize = 4 * BODY_BYTES;
/// The most that a server has open, unless it is told otherwise.
pub const CONNECTIONS: usize = 4096;
/// The longest chain of containers, with the dataset at its end.
pub const CONTAINER_DEPTH: usize = 32;

/// How often a daemon tells the coordinator that it is alive.
pub const HEARTBEAT: Duration = Duration::from_secs(4);
/// After this much silence a daemon is offline, and its leases expire.
pub const SILENCE: Duration = Duration::from_secs(20);
/// The longest that a request for work is held open.
pub const LONG_POLL: Duration = Duration::from_secs(20);
pub const LONG_POLL_MS: u32 = LONG_POLL.as_millis() as u32;
/// How long after it was signed a ticket can start a request.
pub const TICKET_LIFE: Duration = Duration::from_secs(60 * 60);
/// How long a stream of bytes may stand still. One end may be waiting for a tape to wind.
pub const STALL: Duration = Duration::from_secs(10 * 60);

/// Cuts a reason to [`REASON_BYTES`], and takes out the NUL that PostgreSQL cannot store.
pub fn short_reason(reason: &str) -> String {
    reason[..reason.floor_char_boundary(REASON_BYTES)].replace('\0', " ")
}
