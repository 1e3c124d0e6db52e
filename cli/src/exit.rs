//! How an error becomes a message and an exit status.

use std::process::ExitCode;

use tapestead_common::config::ConfigError;
use tapestead_common::link::LinkError;
use tapestead_common::wire::ProblemCode;

use crate::output::note;

/// Wrong usage that the parser of arguments could not see.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(pub String);

/// The command ran, and found damage or a difference.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Difference(pub String);

/// Nobody is reading the output any more.
#[derive(Debug, thiserror::Error)]
#[error("the output is closed")]
pub(crate) struct OutputClosed;

pub(crate) fn code(result: anyhow::Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if error.is::<OutputClosed>() {
        return ExitCode::SUCCESS;
    }
    note(format_args!("error: {error:#}"));
    let misconfigured = error.downcast_ref::<LinkError>().is_some_and(|error| {
        use ProblemCode::{Forbidden, Invalid, Unauthorized};
        matches!(error, LinkError::Untrusted { .. })
            || matches!(error.code(), Some(Invalid | Unauthorized | Forbidden))
    });
    ExitCode::from(match error {
        _ if misconfigured || error.is::<Usage>() || error.is::<ConfigError>() => 2,
        _ if error.is::<Difference>() => 3,
        _ => 1,
    })
}
