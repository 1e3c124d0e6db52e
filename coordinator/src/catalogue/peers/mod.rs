//! Peers: other archives that this one sends to, receives from, or both.
//!
//! A commit records what it did to names in their *histories*, and queues those in the *outbox* of
//! each *feed*. A peer with a *subscription* takes them in *offers*. It merges each history into its
//! own, once an *import* has brought the bytes, and then *settles* the name to show what that says.

mod agenda;
mod conflicts;
mod describe;
mod facts;
mod feeds;
mod histories;
mod imports;
mod inbox;
mod offers;
mod outbox;
mod ranges;
mod settings;
mod settle;
mod tasks;
mod trees;

pub(crate) use agenda::Link;
pub(super) use imports::{Import, Parcel};
use tapestead_common::wire::EventKind;
use tapestead_common::{PeerId, PeerName};
pub(crate) use tasks::Progress;

use super::events::About;
use super::{Result, Tx};

impl Tx<'_, '_> {
    fn find_peer(&mut self, name: &PeerName) -> Result<PeerId> {
        self.find_named("peers", "peer", name.as_str()).map(PeerId)
    }

    fn record_peer_change(&mut self, name: &PeerName, change: &str) -> Result<()> {
        let message = format!("peer {name} {change}");
        self.record_event(EventKind::PeerChanged, About::default(), &message)
    }
}
