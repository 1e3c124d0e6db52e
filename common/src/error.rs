//! The two helpers that every crate's own error types lean on.

use std::error::Error;
use std::fmt;

/// Text that is not a valid value of some type.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not a valid {what}: {reason}")]
pub struct ParseError {
    what: &'static str,
    text: String,
    reason: String,
}

impl ParseError {
    const QUOTED_CHARS: usize = 80;

    pub fn new(what: &'static str, text: &str, reason: impl Into<String>) -> Self {
        let mut quoted: String = text.chars().take(Self::QUOTED_CHARS).collect();
        if quoted.len() < text.len() {
            quoted.push('…');
        }
        Self { what, text: quoted, reason: reason.into() }
    }

    pub fn reason(&self) -> &str {
        &self.reason
    }
}

/// Displays an error followed by each of its causes.
pub struct Chain<'a>(pub &'a dyn Error);

impl fmt::Display for Chain<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.0)?;
        std::iter::successors(self.0.source(), |&cause| cause.source())
            .try_for_each(|cause| write!(out, ": {cause}"))
    }
}
