//! What every part of Tapestead shares: its words as types, the wire formats, and with the `io`
//! feature the plumbing of a daemon. It knows no SQL, no SCSI and no other crate of ours.

pub mod alert;
mod digest;
mod entry;
mod error;
pub mod history;
mod id;
mod identifier;
pub mod limits;
mod media;
mod name;
mod prefixes;
pub mod stream;
pub mod tape;
pub mod ticket;
mod time;
pub mod tree;
pub mod units;
pub mod wire;
mod word;

#[cfg(feature = "io")]
pub mod bandwidth;
#[cfg(feature = "io")]
pub mod checkup;
#[cfg(feature = "io")]
pub mod config;
#[cfg(feature = "io")]
mod host;
#[cfg(feature = "io")]
pub mod http;
#[cfg(feature = "io")]
pub mod link;
#[cfg(feature = "io")]
pub mod monitor;
#[cfg(feature = "io")]
pub mod session;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub mod simulation;
#[cfg(feature = "io")]
mod streaming;
#[cfg(feature = "io")]
pub mod tls;
#[cfg(feature = "io")]
pub mod worker;

pub use digest::{Digest, Hasher};
pub use entry::{Entry, Kind, NameState, Note, Record, Stat};
pub use error::{Chain, ParseError};
#[cfg(feature = "io")]
pub use host::{DirectoryLock, LockError, SystemClock, SystemEntropy};
pub use id::*;
pub use identifier::*;
pub use media::Media;
pub use name::{Name, Selector, escape, printable, unescape};
pub use prefixes::Prefixes;
#[cfg(feature = "io")]
pub use streaming::Streaming;
pub use time::{Clock, ManualClock, Time};
