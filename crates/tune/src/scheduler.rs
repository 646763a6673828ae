//! Deciding whether a trial is run, replayed from the journal or left out for lack of time.

use std::time::{Duration, Instant};

use crate::error::Error;
use crate::journal::Journal;
use crate::options::Options;
use crate::progress::Progress;
use crate::trial::{Failure, Outcome, Runner, Trial, variable_value};

/// By default, a run has hung once it takes this many times as long as an exact run, plus the slack.
const TIMEOUT_FACTOR: f64 = 5.0;
const TIMEOUT_SLACK: Duration = Duration::from_secs(2);
/// The same factor and slack, in seconds, for a run that the budget ends sooner.
const OVERDUE: (f64, f64) = (3.0, 1.0);
/// The time allowed for writing a profile.
const RECORDING_SLACK: Duration = Duration::from_secs(30);
/// Stands for no limit. Unlike `Duration::MAX`, it is still valid as a timeout.
const UNLIMITED: Duration = Duration::from_secs(1 << 30);

/// The result of a step of the search, which runs the program through `R`.
pub type Result<T, R> = std::result::Result<T, Error<<R as Runner>::Error>>;

pub struct Scheduler<'a, R> {
    pub options: &'a Options,
    pub runner: &'a mut R,
    journal: &'a mut Journal,
    pub progress: Progress,
    /// The part of the budget that is kept for confirming the winner.
    pub reserve: Duration,
    /// The longest exact run without delays, and the longest with them.
    pub exact_seconds: [Option<f64>; 2],
    /// Whether a run has been left out for lack of time.
    pub is_cut_short: bool,
}

impl<'a, R: Runner> Scheduler<'a, R> {
    pub fn new(options: &'a Options, runner: &'a mut R, journal: &'a mut Journal) -> Self {
        Self {
            options,
            runner,
            journal,
            progress: Progress::new(options.deadline()),
            reserve: Duration::ZERO,
            exact_seconds: [None; 2],
            is_cut_short: false,
        }
    }

    /// Returns `None` if the budget has no time for the trial. In the journal, `label` distinguishes
    /// trials that have the same setting and seed.
    pub fn run(&mut self, label: &str, trial: &Trial) -> Result<Option<Outcome>, R> {
        let key = format!("{label} {} {}", trial.seed, variable_value(&trial.setting));
        if let Some(outcome) = self.journal.get(&key) {
            self.progress.count_run(None);
            return Ok(Some(outcome.clone()));
        }
        let [plain, delayed] = self.exact_seconds;
        let is_slowed = trial.has_delays || trial.is_recorded;
        let expected = if is_slowed { delayed.or(plain.map(|plain| 2.0 * plain)) } else { plain };
        let default_timeout = expected
            .map(|seconds| Duration::from_secs_f64(TIMEOUT_FACTOR * seconds) + TIMEOUT_SLACK);
        let timeout = self.options.timeout.or(default_timeout).unwrap_or(UNLIMITED);
        let timeout = timeout + if trial.is_recorded { RECORDING_SLACK } else { Duration::ZERO };
        let (start, deadline) = (Instant::now(), self.options.deadline());
        let left = deadline.map_or(UNLIMITED, |end| {
            end.saturating_duration_since(start).saturating_sub(self.reserve)
        });
        if left.as_secs_f64() <= expected.unwrap_or(0.0) {
            self.is_cut_short = true;
            return Ok(None);
        }

        let mut outcome =
            self.runner.run(trial, timeout.min(left), &self.progress).map_err(Error::Runner)?;
        // A run that the budget ended, or whose scoring it ended, has not failed unless it was long overdue.
        let is_overdue =
            expected.is_some_and(|seconds| outcome.seconds > OVERDUE.0 * seconds + OVERDUE.1);
        if !is_overdue
            && (left < timeout && outcome.seconds >= left.as_secs_f64()
                || outcome.score.is_err() && deadline.is_some_and(|end| Instant::now() >= end))
        {
            self.is_cut_short = true;
            return Ok(None);
        }
        // Only the first run's locks are used. Those of later runs would only lengthen the journal.
        if !self.journal.is_empty() {
            outcome.sections.values_mut().for_each(|section| section.locks.clear());
        }
        // A failure, such as a hang, says nothing about how long the other runs will take.
        self.progress
            .count_run((outcome.score.is_ok() && !trial.is_recorded).then(|| start.elapsed()));
        // A failed exact run ends the search. It stays out of the journal, so that it is made again
        // once the user has fixed the cause.
        if outcome.score.is_ok() || !trial.is_exact() {
            outcome.failure = outcome
                .score
                .is_err()
                .then(|| (trial.setting.to_string(), self.runner.command_line(trial)));
            self.journal.add(key, outcome.clone())?;
        }
        Ok(Some(outcome))
    }

    pub fn failure(&self, trial: &Trial, reason: String) -> Failure {
        let command = self.runner.command_line(trial);
        Failure { setting: trial.setting.to_string(), reason, command }
    }
}
