//! What the caller can choose about a search.

use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The accuracy floor: the least accuracy to accept, from 0 to 1.
    pub accuracy: f64,
    /// The names of the sections to try. If it is empty, all are tried.
    pub sections: Vec<String>,
    /// How many times each setting is run during the search.
    pub runs: u32,
    /// How many pairs of runs, one exact and one tuned, confirm the winner.
    pub confirming_pairs: u32,
    /// While those pairs leave the gain in doubt, their number is doubled, up to this many times.
    pub doublings: u32,
    /// A run that takes longer has hung. By default the limit follows from the exact runs' times.
    pub timeout: Option<Duration>,
    /// The time allowed for the whole search.
    pub budget: Option<Duration>,
    /// When the budget began to count.
    pub start: Instant,
}

impl Options {
    /// Tries every section, with no budget and a fixed number of pairs.
    pub fn new(accuracy: f64, runs: u32, confirming_pairs: u32) -> Self {
        let (sections, start) = (Vec::new(), Instant::now());
        Self {
            accuracy,
            sections,
            runs,
            confirming_pairs,
            doublings: 0,
            timeout: None,
            budget: None,
            start,
        }
    }

    /// When the budget ends.
    pub fn deadline(&self) -> Option<Instant> {
        self.budget.map(|budget| self.start + budget)
    }
}
