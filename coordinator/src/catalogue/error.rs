//! Why the catalogue did not do as it was asked.

use tapestead_common::Chain;
use tapestead_common::limits::BATCH_FILES;
use tapestead_common::wire::{Problem, ProblemCode};

use crate::sql::{Abort, SqlError};

#[derive(Debug, thiserror::Error)]
pub enum CatalogueError {
    #[error("cannot use the catalogue")]
    Sql(#[from] SqlError),
    #[error("cannot get random numbers")]
    Entropy(#[from] std::io::Error),
    #[error(transparent)]
    Refused(#[from] Problem),
}

impl Abort for CatalogueError {
    fn as_sql(&self) -> Option<&SqlError> {
        if let Self::Sql(error) = self { Some(error) } else { None }
    }
}

impl From<CatalogueError> for Problem {
    fn from(error: CatalogueError) -> Self {
        let code = match error {
            CatalogueError::Refused(problem) => return problem,
            CatalogueError::Sql(ref error) if error.is_passing() => ProblemCode::Unavailable,
            _ => ProblemCode::Internal,
        };
        let message = Chain(&error).to_string();
        tracing::error!("{message}");
        Self::new(code, message)
    }
}

pub(super) fn invalid(message: impl ToString) -> CatalogueError {
    Problem::new(ProblemCode::Invalid, message.to_string()).into()
}

pub(super) fn not_found(message: String) -> CatalogueError {
    Problem::new(ProblemCode::NotFound, message).into()
}

pub(super) fn conflict(message: String) -> CatalogueError {
    Problem::new(ProblemCode::Conflict, message).into()
}

/// Sets a refusal apart from a failure, for a step that changes nothing when it refuses.
pub(super) fn refusal<T>(
    result: Result<T, CatalogueError>,
) -> Result<Result<T, String>, CatalogueError> {
    match result {
        Err(CatalogueError::Refused(problem)) => Ok(Err(problem.message)),
        other => other.map(Ok),
    }
}

pub(super) fn check_batch(what: &str, length: usize) -> Result<(), CatalogueError> {
    if length > BATCH_FILES {
        return Err(invalid(format!(
            "a request may name {BATCH_FILES} {what}, and this one names {length}"
        )));
    }
    Ok(())
}

/// PostgreSQL cannot store a NUL, so neither database is given one.
pub(super) fn check_text(
    what: &str,
    text: &str,
    longest_bytes: usize,
) -> Result<(), CatalogueError> {
    if text.len() > longest_bytes || text.contains('\0') {
        return Err(invalid(format!("{what} must be at most {longest_bytes} bytes, with no NUL")));
    }
    Ok(())
}

/// For a cursor that is a number, or else empty.
pub(super) fn number_after(after: &str) -> Result<i64, CatalogueError> {
    if after.is_empty() {
        Ok(0)
    } else {
        after.parse().map_err(|_| invalid("`after` is not from a page of this listing"))
    }
}

/// A span of time that the catalogue can add to any instant.
pub(super) fn check_seconds(what: &str, seconds: Option<u64>) -> Result<(), CatalogueError> {
    const THOUSAND_YEARS: u64 = 1000 * 366 * 24 * 60 * 60;
    if seconds > Some(THOUSAND_YEARS) {
        Err(invalid(format!("{what} may be 1,000 years at most")))
    } else {
        Ok(())
    }
}

pub(crate) fn check_cursor(after: &str) -> Result<(), CatalogueError> {
    check_text("`after`", after, 2 * tapestead_common::limits::NAME_BYTES)
}
