//! Measuring settings: each policy of each section, the best rate, and then combinations.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use lockprof_sync::approx::{Policy, Setting};

use crate::point::{Point, Stage};
use crate::scheduler::{Result, Scheduler};
use crate::screen::{Section, Verdict};
use crate::statistics::{median, parabola};
use crate::trial::{Failure, Runner, Trial};

/// Each batch of this many runs starts with an exact run, so that drift in the machine's speed cancels.
const RUNS_PER_EXACT_RUN: usize = 6;
/// The skip rates to sweep, in tenths. In this order, a sweep that is cut short still spans the range.
const RATE_STEPS: [u8; 10] = [5, 9, 2, 7, 10, 3, 8, 1, 6, 4];
/// If a policy's lowest factor skips less than this, the higher ones will skip nothing.
const MIN_SKIPPED_SHARE: f64 = 0.002;
/// A smaller speed-up does not count as a gain.
const MIN_SPEEDUP: f64 = 1.02;
/// Only this many of the best sections are combined, in every possible way.
const MAX_COMBINED_SECTIONS: usize = 4;

/// The sections, and every setting that has been tried on them.
#[non_exhaustive]
pub struct Search {
    pub sections: Vec<Section>,
    pub points: Vec<Point>,
    /// For each section, the skip rates, in percent, at which the fitted parabola predicts a gain.
    pub gainful_rates: BTreeMap<String, RangeInclusive<u8>>,
    /// The least accuracy to accept.
    pub floor: f64,
    /// How many batches have begun. The number tells their exact runs apart in the journal.
    batches: usize,
}

fn single(section: &str, policy: Policy) -> Setting {
    Setting([(section.into(), policy)].into())
}

fn rate(percent: u8) -> Policy {
    Policy::Rate(f32::from(percent) / 100.0)
}

/// Estimates how many runs the search makes, if it has `sections` and runs each setting `runs` times.
pub fn planned_runs(sections: usize, runs: u32) -> usize {
    (sections * (2 * RATE_STEPS.len() + 4) + sections * sections.saturating_sub(1) / 2)
        * runs as usize
        * (RUNS_PER_EXACT_RUN + 1)
        / RUNS_PER_EXACT_RUN
}

impl Search {
    pub(crate) fn new(sections: Vec<Section>, floor: f64) -> Self {
        Self { sections, points: Vec::new(), gainful_rates: BTreeMap::new(), floor, batches: 0 }
    }

    fn is_allowed(&self, setting: &Setting) -> bool {
        self.sections
            .iter()
            .all(|section| section.is_candidate() || !setting.0.contains_key(&section.name))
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

    /// The names of the other sections that take the same lock as `section`.
    pub fn sharing_lock_with(&self, section: &Section) -> Vec<&str> {
        let others = self.sections.iter().filter(|other| other.name != section.name);
        others.filter(|other| other.lock == section.lock).map(|other| &*other.name).collect()
    }

    fn find(&self, setting: &Setting) -> Option<&Point> {
        self.points.iter().find(|point| point.setting == *setting && point.is_measured())
    }

    /// Records that `setting` failed. If it skips just one section, that section is rejected altogether.
    pub(crate) fn reject(&mut self, setting: &Setting, failure: Failure) {
        for section in self.sections.iter_mut().filter(|one| setting.0.keys().eq([&one.name])) {
            section.verdict = Verdict::Rejected(failure.clone());
        }
        for point in self.points.iter_mut().filter(|point| point.setting == *setting) {
            point.failure = Some(failure.clone());
        }
    }

    /// Brings each of `settings` up to `rounds` measurements, with one run of each in a round.
    fn measure<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        stage: Stage,
        settings: &[Setting],
        rounds: u32,
    ) -> Result<(), R> {
        for setting in settings {
            if !self.points.iter().any(|point| point.setting == *setting) {
                self.points.push(Point::new(setting.clone(), stage));
            }
        }
        for round in 0..rounds as usize {
            let is_due =
                |point: &Point| settings.contains(&point.setting) && point.speedups.len() <= round;
            let due: Vec<_> =
                (0..self.points.len()).filter(|&index| is_due(&self.points[index])).collect();
            let (mut exact, mut times) = (Vec::new(), Vec::new());
            for chunk in due.chunks(RUNS_PER_EXACT_RUN) {
                self.batches += 1;
                let trial = Trial {
                    setting: Setting::default(),
                    seed: 1,
                    has_delays: false,
                    is_logged: true,
                };
                let outcome = scheduler.run(&format!("between {}", self.batches), &trial)?;
                exact.extend(
                    outcome.filter(|outcome| outcome.score.is_ok()).map(|outcome| outcome.seconds),
                );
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

    fn run<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        index: usize,
        seed: u64,
    ) -> Result<Option<f64>, R> {
        let trial = Trial {
            setting: self.points[index].setting.clone(),
            seed,
            has_delays: false,
            is_logged: true,
        };
        if self.points[index].failure.is_some() || !self.is_allowed(&trial.setting) {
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
                self.reject(&trial.setting, scheduler.failure(&trial, reason));
                return Ok(None);
            }
        }
        Ok(Some(outcome.seconds))
    }

    fn candidates(&self) -> Vec<String> {
        self.sections.iter().filter(|one| one.is_candidate()).map(|one| one.name.clone()).collect()
    }

    /// Measures each policy of each section. Every setting is run once before any is run twice, so
    /// that a short budget covers as many as it can.
    pub(crate) fn sweep<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        let names = self.candidates();
        let each = |policy: Policy| names.iter().map(move |name| single(name, policy));
        let mut settings: Vec<_> =
            RATE_STEPS.into_iter().flat_map(|step| each(rate(10 * step))).collect();
        let policies: [fn(f32) -> Policy; 2] = [Policy::Counting, Policy::Timed];
        settings.extend(policies.into_iter().flat_map(|policy| each(policy(0.1))));
        self.measure(scheduler, Stage::Sweep, &settings, 1)?;
        for (name, policy) in names.iter().flat_map(|name| policies.map(|policy| (name, policy))) {
            let skips =
                |point: &Point| point.skipped().is_none_or(|share| share >= MIN_SKIPPED_SHARE);
            if self.find(&single(name, policy(0.1))).is_some_and(skips) {
                settings
                    .extend((2..=10u8).map(|step| single(name, policy(f32::from(step) / 10.0))));
            }
        }
        self.measure(scheduler, Stage::Sweep, &settings, scheduler.options.runs)
    }

    /// Fits a parabola to each section's speed against its rate, and looks around its highest
    /// acceptable point, to the nearest percent.
    pub(crate) fn refine<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        let runs = scheduler.options.runs;
        for name in self.candidates() {
            let at = |search: &Self, percent: u8| {
                search
                    .find(&single(&name, rate(percent)))
                    .map(|point| (point.speedup(), search.is_acceptable(point)))
            };
            let swept: Vec<_> =
                (1..=10).filter_map(|step| Some((10 * step, at(self, 10 * step)?))).collect();
            let points =
                swept.iter().map(|&(percent, (speedup, _))| (f64::from(percent) / 100.0, speedup));
            let Some(fit) = parabola(&Vec::from_iter(points.chain([(0.0, 1.0)]))) else { continue };
            let predicted = |percent: &u8| fit(f64::from(*percent) / 100.0);
            let gainful: Vec<u8> =
                (1..=100).filter(|percent| predicted(percent) >= MIN_SPEEDUP).collect();
            let (Some(&lowest), Some(&highest)) = (gainful.first(), gainful.last()) else {
                continue;
            };
            self.gainful_rates.insert(name.clone(), lowest..=highest);

            let mut passed = swept
                .iter()
                .filter(|(_, (_, passes))| *passes)
                .map(|&(percent, _)| percent)
                .max()
                .unwrap_or(0);
            let within_reach = gainful.into_iter().filter(|&percent| percent < passed + 10);
            let Some(peak) =
                within_reach.max_by(|one, other| predicted(one).total_cmp(&predicted(other)))
            else {
                continue;
            };
            if peak <= passed {
                let around = [peak.saturating_sub(3).max(1), peak, (peak + 3).min(100)];
                self.measure(
                    scheduler,
                    Stage::Refinement,
                    &around.map(|percent| single(&name, rate(percent))),
                    runs,
                )?;
            }
            // If the peak is above every rate that passed, the floor may be the limit. Bisect to find it.
            let mut failed = peak + 1;
            while passed + 1 < failed {
                let middle = (passed + failed).div_ceil(2);
                self.measure(scheduler, Stage::Refinement, &[single(&name, rate(middle))], runs)?;
                match at(self, middle) {
                    Some((_, true)) => passed = middle,
                    _ => failed = middle,
                }
            }
        }
        Ok(())
    }

    /// Tries the best settings of the best sections together. Errors add up, so a combination that
    /// falls below the floor is tried again with lower rates.
    pub(crate) fn combine<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        let mut best: Vec<(String, Policy)> = Vec::new();
        for point in self.ranking().into_iter().filter(|point| point.speedup() >= MIN_SPEEDUP) {
            let new = point
                .setting
                .0
                .clone()
                .into_iter()
                .filter(|(name, _)| best.iter().all(|(known, _)| known != name));
            best.extend(new.collect::<Vec<_>>());
        }
        best.truncate(MAX_COMBINED_SECTIONS);
        let subset =
            |bits: usize| best.iter().enumerate().filter(move |(index, _)| bits >> index & 1 != 0);
        let subsets = (0..1usize << best.len()).filter(|bits| bits.count_ones() > 1);
        let mut settings: Vec<_> = subsets
            .map(|bits| Setting(subset(bits).map(|(_, one)| one.clone()).collect()))
            .collect();
        for share in [1.0, 0.95, 0.8, 0.6] {
            for policy in settings.iter_mut().flat_map(|setting| setting.0.values_mut()) {
                if let Policy::Rate(old) = *policy {
                    *policy = rate((old * share * 100.0).round() as u8);
                }
            }
            self.measure(scheduler, Stage::Combination, &settings, scheduler.options.runs)?;
            settings.retain(|setting| {
                self.find(setting).is_some_and(|point| point.accuracy() < self.floor)
            });
        }
        Ok(())
    }
}
