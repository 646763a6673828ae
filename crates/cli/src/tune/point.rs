//! A setting, and what its runs have shown.

use lockprof_sync::approx::{Policy, Setting};

use super::lab::Failure;
use super::statistics::median;

#[derive(Clone, Copy, PartialEq)]
pub enum Stage {
    Sweep,
    Refinement,
    Combination,
}

/// What is known of one setting.
pub struct Point {
    pub setting: Setting,
    pub stage: Stage,
    /// One of each for every run.
    pub speedups: Vec<f64>,
    pub accuracies: Vec<f64>,
    /// Entries into its sections, and how many of them were skipped.
    pub attempts: (u64, u64),
    pub failure: Option<Failure>,
}

impl Point {
    pub fn new(setting: Setting, stage: Stage) -> Self {
        let (speedups, accuracies, attempts, failure) = Default::default();
        Self { setting, stage, speedups, accuracies, attempts, failure }
    }

    pub fn speedup(&self) -> f64 {
        median(&self.speedups)
    }

    /// Its worst run's.
    pub fn accuracy(&self) -> f64 {
        self.accuracies.iter().copied().fold(1.0, f64::min)
    }

    pub fn skipped(&self) -> Option<f64> {
        (self.attempts.0 > 0).then(|| self.attempts.1 as f64 / self.attempts.0 as f64)
    }

    pub fn is_measured(&self) -> bool {
        self.failure.is_none() && !self.speedups.is_empty()
    }

    /// Its policy, if it is for `section` alone.
    pub fn policy_of(&self, section: &str) -> Option<Policy> {
        self.setting.0.get(section).copied().filter(|_| self.setting.0.len() == 1)
    }
}
