//! Decisions between archives: who is ahead, what a name is to show, what is queued, and when.

mod order;
mod outbox;
mod pace;
mod settle;
mod slots;

pub use order::{Lead, has_seen, lead};
pub use outbox::{Depths, Queued, Setback, Told, halt, has_drained};
pub use pace::{PullPace, Pulled, room_for};
pub use settle::{Guard, Relabelling, Stock, Versions, Want, contenders, relabel, versions, wants};
pub use slots::{Slot, SlotKind, slot_at};
