//! Why a search can end without findings.

use crate::journal::JournalError;
use crate::trial::{Difference, Failure};

/// `E` is the error of the caller's [`Runner`](crate::Runner).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E> {
    #[error(transparent)]
    Runner(E),
    #[error(transparent)]
    Journal(#[from] JournalError),
    #[error("the budget ran out during the exact runs")]
    BudgetTooSmall,
    /// One of the first exact runs failed.
    #[error(
        "with nothing skipped{}, the program {}",
        if *.has_delays { " and random delays" } else { "" },
        .failure.reason
    )]
    BaselineFailed { failure: Failure, has_delays: bool },
    /// An exact run failed later, while the winner was being confirmed.
    #[error("with nothing skipped, the program {reason}")]
    ExactRunFailed { reason: String },
    #[error("the program used no named section")]
    NoSections,
    /// One exact run scored only `accuracy` against another, so no setting could reach the floor.
    #[error("two exact runs score below the floor against each other")]
    OutputVaries { accuracy: f64, floor: f64 },
    /// The same, if the runner has said where the outputs differ.
    #[error("two exact runs score below the floor against each other, and differ at line {}", .difference.line)]
    LineVaries { accuracy: f64, floor: f64, difference: Difference },
    /// A section that was asked for is not among those that the program `used`.
    #[error("the program used no section '{name}'")]
    UnknownSection { name: String, used: Vec<String> },
}
