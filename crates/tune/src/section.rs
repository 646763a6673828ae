//! A named section, and what is known of skipping it.

use crate::trial::Failure;

/// Whether the program survives the skipping of a section, at the rates up to
/// [`Search::highest_rate`](crate::Search::highest_rate).
#[derive(Clone)]
#[non_exhaustive]
pub enum Verdict {
    /// It can be skipped together with every other section of its lock.
    Complete,
    /// It can be skipped by itself.
    Partial,
    /// It fails even at the lowest rates.
    Rejected(Failure),
    /// The budget ran out first, or the section was not among those asked for.
    Untried,
}

impl Verdict {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Complete => "complete",
            Self::Partial => "partial",
            Self::Rejected(_) => "rejected",
            Self::Untried => "untried",
        }
    }
}

#[non_exhaustive]
pub struct Section {
    pub name: String,
    /// Sections with the same number share a lock.
    pub lock: usize,
    /// How often the first exact run entered it. Zero if the program did not end by `exit`.
    pub entries: u64,
    pub verdict: Verdict,
    /// The speed-up of always skipping it, as a recording predicts it.
    pub predicted: Option<f64>,
    /// Whether that is too small to be worth a sweep, and a trial has not shown otherwise.
    pub is_minor: bool,
}

impl Section {
    pub fn is_candidate(&self) -> bool {
        matches!(self.verdict, Verdict::Complete | Verdict::Partial)
    }
}
