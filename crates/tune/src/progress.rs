//! Counting the runs of a search, and estimating how long the rest will take.

use std::time::{Duration, Instant};

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The stage under way, such as "screening".
    pub stage: &'static str,
    /// The runs so far, including those replayed from the journal.
    pub done: usize,
    /// An estimate of the runs to come.
    pub left: usize,
    /// The runs that were really made and succeeded, and their total time.
    timed_runs: u32,
    time: Duration,
    deadline: Option<Instant>,
}

impl Progress {
    pub(crate) fn new(deadline: Option<Instant>) -> Self {
        Self { deadline, ..Self::default() }
    }

    pub(crate) fn begin(&mut self, stage: &'static str, left: usize) {
        (self.stage, self.left) = (stage, left);
    }

    /// `time` is `None` for a run that says nothing about how long the others will take.
    pub(crate) fn count_run(&mut self, time: Option<Duration>) {
        self.done += 1;
        self.left = self.left.saturating_sub(1);
        if let Some(time) = time {
            self.timed_runs += 1;
            self.time += time;
        }
    }

    /// An estimate, which never goes past the budget. It is `None` until a run has been timed, and
    /// while the number of runs to come is unknown.
    pub fn time_left(&self) -> Option<Duration> {
        let mean = self.time.checked_div(self.timed_runs).filter(|_| self.left > 0)?;
        let budget = self.deadline.map(|end| end.saturating_duration_since(Instant::now()));
        Some(budget.unwrap_or(Duration::MAX).min(mean * self.left as u32))
    }
}
