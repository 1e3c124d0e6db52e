//! Which of two archives has news of a name for the other.

use tapestead_common::history::Vector;
use tapestead_common::tree::Sum;
use tapestead_common::wire::Outline;

/// Both after concurrent changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lead {
    pub ours: bool,
    pub theirs: bool,
    /// The two show different things. One may be ahead and yet show the same.
    pub shows: bool,
}

fn has_news(sender: Option<&Outline>, receiver: Option<&Outline>) -> bool {
    match (sender, receiver) {
        (None, _) => false,
        (Some(sender), None) => !sender.reaped,
        (Some(sender), Some(receiver)) if sender.vector == receiver.vector => {
            (sender.reaped && !receiver.reaped) || sender.look != receiver.look
        }
        (Some(sender), Some(receiver)) => !receiver.vector.covers(&sender.vector),
    }
}

pub fn lead(ours: Option<&Outline>, theirs: Option<&Outline>) -> Lead {
    let look = |side: Option<&Outline>| side.map_or(Sum::default(), |it| it.look);
    Lead {
        ours: has_news(ours, theirs),
        theirs: has_news(theirs, ours),
        shows: look(ours) != look(theirs),
    }
}

/// Whether a peer can no longer send what a tombstone has ended.
pub fn has_seen(tombstone: &Vector, theirs: Option<&Outline>) -> bool {
    theirs.is_none_or(|it| it.vector.covers(tombstone))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(ours: u64, theirs: u64, reaped: bool) -> Outline {
        let vector = serde_json::json!({ "01".repeat(8): ours, "02".repeat(8): theirs });
        let (name, vector) = ("lab:a".parse().unwrap(), serde_json::from_value(vector).unwrap());
        Outline { name, vector, look: Sum::default(), reaped, recent: false }
    }

    #[test]
    fn only_the_side_that_is_ahead_sends() {
        for (ours, theirs, senders) in [
            (outline(1, 1, false), Some(outline(1, 1, false)), (false, false)),
            (outline(2, 1, false), Some(outline(1, 1, false)), (true, false)),
            (outline(2, 1, false), Some(outline(1, 2, false)), (true, true)),
            (outline(1, 1, true), Some(outline(1, 1, false)), (true, false)),
            (outline(1, 1, true), Some(outline(1, 2, false)), (false, true)),
            (outline(1, 1, false), None, (true, false)),
            (outline(1, 1, true), None, (false, false)),
        ] {
            let found = lead(Some(&ours), theirs.as_ref());
            assert_eq!((found.ours, found.theirs), senders, "{ours:?} {theirs:?}");
        }
    }
}
