//! A setting, and what its runs have shown.

use lockprof_sync::approx::{Policy, Setting};

use crate::statistics::{mean, median};
use crate::trial::Failure;

/// The stage of the search that first tried a setting.
#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Stage {
    Sweep,
    Refinement,
    Combination,
}

impl Stage {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sweep => "sweep",
            Self::Refinement => "refinement",
            Self::Combination => "combination",
        }
    }
}

/// One setting and its measurements: a point on the chart of accuracy against speed.
#[non_exhaustive]
pub struct Point {
    pub setting: Setting,
    pub stage: Stage,
    /// The speed-up of each run, against the exact runs of its round.
    pub speedups: Vec<f64>,
    /// The accuracy of each run.
    pub accuracies: Vec<f64>,
    /// How often its sections were reached, and how many of those times they were skipped.
    pub attempts: (u64, u64),
    pub failure: Option<Failure>,
}

impl Point {
    pub(crate) fn new(setting: Setting, stage: Stage) -> Self {
        let (speedups, accuracies, attempts, failure) = Default::default();
        Self { setting, stage, speedups, accuracies, attempts, failure }
    }

    /// The median of its runs. The point must be [measured](Self::is_measured).
    pub fn speedup(&self) -> f64 {
        median(&self.speedups)
    }

    /// Its speed-up, plus its standard error if one run has the deviation `noise`, which may be negative.
    pub(crate) fn bound(&self, noise: f64) -> f64 {
        self.speedup() * (noise / (self.speedups.len() as f64).sqrt()).exp()
    }

    /// The accuracy of its worst run.
    pub fn accuracy(&self) -> f64 {
        self.accuracies.iter().copied().fold(1.0, f64::min)
    }

    /// The accuracy of its best run.
    pub fn best_accuracy(&self) -> f64 {
        self.accuracies.iter().copied().fold(0.0, f64::max)
    }

    pub fn mean_accuracy(&self) -> f64 {
        mean(&self.accuracies)
    }

    /// The fraction of attempts that were skipped, if any attempt was counted.
    pub fn skipped(&self) -> Option<f64> {
        (self.attempts.0 > 0).then(|| self.attempts.1 as f64 / self.attempts.0 as f64)
    }

    pub fn is_measured(&self) -> bool {
        self.failure.is_none() && !self.speedups.is_empty()
    }

    /// `rate`, `counting` or `timed`, or `combination` if it skips several sections.
    pub fn policy_name(&self) -> String {
        match Vec::from_iter(self.setting.0.values())[..] {
            [policy] => policy.to_string().split(':').next().unwrap_or_default().into(),
            _ => "combination".into(),
        }
    }

    /// Its policy, if it is for `section` alone.
    pub fn policy_of(&self, section: &str) -> Option<Policy> {
        self.setting.0.get(section).copied().filter(|_| self.setting.0.len() == 1)
    }
}
