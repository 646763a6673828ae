//! The settings that have been tried, and measuring more of them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use lockprof_sync::approx::{Policy, Setting};

use crate::limits::Limits;
use crate::point::{Point, Stage};
use crate::scheduler::{Result, Scheduler};
use crate::section::{Section, Verdict};
use crate::statistics::{logarithms, median};
use crate::trial::{Failure, Runner, Trial};

/// Each batch of this many runs starts with an exact run, so that drift in the machine's speed cancels.
pub const RUNS_PER_EXACT_RUN: usize = 6;

/// The sections, and every setting that has been tried on them.
#[non_exhaustive]
pub struct Search {
    pub sections: Vec<Section>,
    pub points: Vec<Point>,
    /// For each section, the skip rates, in percent, at which the fitted parabola predicts a gain.
    pub gainful_rates: BTreeMap<String, RangeInclusive<u8>>,
    /// The least accuracy to accept.
    pub floor: f64,
    /// Every run that went wrong, in order. The setting of an exact run is empty.
    pub failures: Vec<Failure>,
    pub(crate) limits: Limits,
    /// The times of the exact runs between the others.
    exact_seconds: Vec<f64>,
    /// How many batches have begun. The number tells their exact runs apart in the journal.
    batches: usize,
}

pub fn single(section: &str, policy: Policy) -> Setting {
    Setting([(section.into(), policy)].into())
}

impl Search {
    pub(crate) fn new(sections: Vec<Section>, floor: f64) -> Self {
        let (points, gainful_rates, failures, limits, exact_seconds, batches) = Default::default();
        Self { sections, points, gainful_rates, floor, failures, limits, exact_seconds, batches }
    }

    /// Whether each section of `setting` survives skipping, and it keeps clear of all that went wrong.
    pub fn is_allowed(&self, setting: &Setting) -> bool {
        let skipped = |name: &str, policy| self.find(&single(name, policy))?.skipped();
        let mut sections = self.sections.iter();
        sections.all(|section| section.is_candidate() || !setting.0.contains_key(&section.name))
            && !self.limits.rule_out(setting, skipped)
    }

    /// The highest skip rate, in percent, that keeps a margin from every rate at which `section` failed.
    pub fn highest_rate(&self, section: &Section) -> u8 {
        self.limits.highest_rate(&section.name)
    }

    pub fn is_acceptable(&self, point: &Point) -> bool {
        point.is_measured() && point.accuracy() >= self.floor && self.is_allowed(&point.setting)
    }

    /// The acceptable settings, fastest first.
    pub fn ranking(&self) -> Vec<&Point> {
        let mut points: Vec<_> =
            self.points.iter().filter(|point| self.is_acceptable(point)).collect();
        points.sort_by(|one, other| other.speedup().total_cmp(&one.speedup()));
        points
    }

    /// The fastest acceptable setting that skips `section` and no other.
    pub fn best_of(&self, section: &Section) -> Option<&Point> {
        self.ranking().into_iter().find(|point| point.policy_of(&section.name).is_some())
    }

    /// The names of the other sections that take the same lock as `section`, in alphabetical order.
    pub fn sharing_lock_with(&self, section: &Section) -> Vec<&str> {
        let others = self.sections.iter().filter(|other| other.name != section.name);
        let sharing = others.filter(|other| other.lock == section.lock);
        let mut names = Vec::from_iter(sharing.map(|other| &*other.name));
        names.sort_unstable();
        names
    }

    pub(crate) fn find(&self, setting: &Setting) -> Option<&Point> {
        self.points.iter().find(|point| point.setting == *setting && point.is_measured())
    }

    /// The standard deviation of one run's speed-up, on a logarithmic scale.
    pub(crate) fn noise(&self) -> f64 {
        let series = self.points.iter().map(|point| &point.speedups).chain([&self.exact_seconds]);
        let parts = series
            .filter(|values| values.len() > 1)
            .map(|values| (logarithms(values).1, values.len() - 1));
        let (squares, freedom) = parts.fold((0.0, 0), |sum, part| (sum.0 + part.0, sum.1 + part.1));
        (squares / freedom.max(1) as f64).sqrt()
    }

    /// Records that `setting` failed. A section that then has no rate left is rejected.
    pub(crate) fn add_failure(&mut self, setting: &Setting, failure: Failure) {
        self.failures.push(failure.clone());
        if setting.0.is_empty() {
            return;
        }
        self.limits.add_failure(setting);
        for section in self.sections.iter_mut().filter(|one| setting.0.keys().eq([&one.name])) {
            if self.limits.highest_rate(&section.name) == 0 {
                section.verdict = Verdict::Rejected(failure.clone());
            }
        }
        for point in self.points.iter_mut().filter(|point| point.setting == *setting) {
            point.failure = Some(failure.clone());
        }
    }

    /// Brings each of `settings` up to `rounds` measurements, with one run of each in a round.
    pub(crate) fn measure<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        stage: Stage,
        settings: &[Setting],
        rounds: u32,
    ) -> Result<(), R> {
        for setting in settings {
            if self.is_allowed(setting)
                && !self.points.iter().any(|point| point.setting == *setting)
            {
                self.points.push(Point::new(setting.clone(), stage));
            }
        }
        for round in 0..rounds as usize {
            let is_due = |point: &Point| {
                settings.contains(&point.setting)
                    && point.speedups.len() <= round
                    && self.is_allowed(&point.setting)
            };
            let due: Vec<_> =
                (0..self.points.len()).filter(|&index| is_due(&self.points[index])).collect();
            let (mut exact, mut times) = (Vec::new(), Vec::new());
            for chunk in due.chunks(RUNS_PER_EXACT_RUN) {
                exact.extend(self.run_exact(scheduler)?);
                for &index in chunk.iter().filter(|_| !exact.is_empty()) {
                    times.extend(
                        self.run(scheduler, index, round as u64 + 1)?
                            .map(|seconds| (index, seconds)),
                    );
                }
            }
            for (index, seconds) in times {
                self.points[index].speedups.push(median(&exact) / seconds);
            }
        }
        Ok(())
    }

    fn run_exact<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<Option<f64>, R> {
        self.batches += 1;
        let trial = Trial::exact(1);
        let Some(outcome) = scheduler.run(&format!("between {}", self.batches), &trial)? else {
            return Ok(None);
        };
        if let Err(reason) = outcome.score {
            self.add_failure(&trial.setting, scheduler.failure(&trial, reason));
            return Ok(None);
        }
        self.exact_seconds.push(outcome.seconds);
        Ok(Some(outcome.seconds))
    }

    fn run<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        index: usize,
        seed: u64,
    ) -> Result<Option<f64>, R> {
        let trial = Trial::of(&self.points[index].setting, seed);
        if !self.is_allowed(&trial.setting) {
            return Ok(None);
        }
        let Some(outcome) = scheduler.run("measure", &trial)? else { return Ok(None) };
        let point = &mut self.points[index];
        for section in trial.setting.0.keys().filter_map(|name| outcome.sections.get(name)) {
            point.attempts.0 += section.entered + section.skipped;
            point.attempts.1 += section.skipped;
        }
        match outcome.score {
            Ok(accuracy) => point.accuracies.push(accuracy),
            Err(reason) => {
                self.add_failure(&trial.setting, scheduler.failure(&trial, reason));
                return Ok(None);
            }
        }
        Ok(Some(outcome.seconds))
    }

    /// The names of the sections that survive skipping, and that are or are not minor.
    pub(crate) fn candidates(&self, is_minor: bool) -> Vec<String> {
        let chosen =
            self.sections.iter().filter(|one| one.is_candidate() && one.is_minor == is_minor);
        chosen.map(|one| one.name.clone()).collect()
    }
}
