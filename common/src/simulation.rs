//! Faults in the product itself, with which the simulator shows that its checker can fail.

use std::cell::Cell;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sabotage {
    /// An agent does not sync the bytes that it has staged.
    SkipTheSync,
    /// A drive daemon takes what it has written for flushed.
    ReportBeforeTheFlush,
    /// The planner lets a copy go with no survivor.
    DropTheLastCopyCheck,
    /// An agent gives a path to whichever version lands last.
    IgnoreAGeneration,
    /// An agent takes any folder for its volume.
    IgnoreTheMarker,
}

thread_local! {
    static CHOSEN: Cell<Option<Sabotage>> = const { Cell::new(None) };
}

impl Sabotage {
    /// For this thread alone.
    pub fn choose(sabotage: Option<Self>) {
        CHOSEN.set(sabotage);
    }

    pub fn is_on(self) -> bool {
        CHOSEN.get() == Some(self)
    }
}
