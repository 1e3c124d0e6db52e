//! Large uploads to one name take turns. The archive waits for only one at a time, so two that
//! overlap would each fail the other's next attempt.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use tapestead_common::Name;
use tapestead_common::worker::lock;

use crate::error::{Code, Result};

/// Less than a client waits with nothing read from it.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Turns {
    taken: Mutex<BTreeSet<Name>>,
    freed: Condvar,
}

pub(super) struct Turn<'a>(&'a Turns, &'a Name);

impl Turns {
    pub(super) fn take<'a>(&'a self, name: &'a Name) -> Result<Turn<'a>> {
        let waited =
            self.freed.wait_timeout_while(lock(&self.taken), PATIENCE, |it| it.contains(name));
        match waited.unwrap_or_else(PoisonError::into_inner).0.insert(name.clone()) {
            true => Ok(Turn(self, name)),
            false => Err(Code::ServiceUnavailable
                .because(format_args!("another upload of {name} is under way"))),
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        lock(&self.0.taken).remove(self.1);
        self.0.freed.notify_all();
    }
}
