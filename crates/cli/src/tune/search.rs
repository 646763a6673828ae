//! Measuring settings: each policy of each section, the best rate, and then combinations.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::Result;
use lockprof_sync::approx::{Policy, Setting};

use super::lab::{Failure, Lab};
use super::point::{Point, Stage};
use super::screen::{Section, Verdict};
use super::statistics::{median, parabola};
use super::trial::Trial;

/// An exact run goes before every this many others, so that drift in the machine's speed cancels.
const BETWEEN_EXACT: usize = 6;
/// In tenths, and spread so that any first few span the range.
const STEPS: [u8; 10] = [5, 9, 2, 7, 10, 3, 8, 1, 6, 4];
/// If a policy's lowest factor skips less than this, the higher ones will skip nothing.
const NOTABLE_SKIPPING: f64 = 0.002;
const NOTABLE_SPEEDUP: f64 = 1.02;
/// All combinations of this many sections are tried.
const COMBINED: usize = 4;

pub struct Search {
    pub sections: Vec<Section>,
    pub points: Vec<Point>,
    /// For each section, the percentages at which the regression predicts a gain.
    pub gainful_rates: BTreeMap<String, RangeInclusive<u8>>,
    pub floor: f64,
    /// Numbers the exact runs.
    batches: usize,
}

fn single(section: &str, policy: Policy) -> Setting {
    Setting([(section.into(), policy)].into())
}

fn rate(percent: u8) -> Policy {
    Policy::Rate(f32::from(percent) / 100.0)
}

/// An estimate of the runs for so many sections.
pub fn planned_runs(sections: usize, runs: u32) -> usize {
    (sections * (2 * STEPS.len() + 4) + sections * sections.saturating_sub(1) / 2)
        * runs as usize
        * (BETWEEN_EXACT + 1)
        / BETWEEN_EXACT
}

impl Search {
    pub fn new(sections: Vec<Section>, floor: f64) -> Self {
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

    fn find(&self, setting: &Setting) -> Option<&Point> {
        self.points.iter().find(|point| point.setting == *setting && point.is_measured())
    }

    /// A section that fails by itself is not to be skipped at all.
    pub fn reject(&mut self, setting: &Setting, failure: Failure) {
        for section in self.sections.iter_mut().filter(|one| setting.0.keys().eq([&one.name])) {
            section.verdict = Verdict::Rejected(failure.clone());
        }
        for point in self.points.iter_mut().filter(|point| point.setting == *setting) {
            point.failure = Some(failure.clone());
        }
    }

    /// Gives each setting one run in each of `rounds`, unless it has had that many.
    fn measure(
        &mut self,
        lab: &mut Lab,
        stage: Stage,
        settings: &[Setting],
        rounds: u32,
    ) -> Result<()> {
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
            for chunk in due.chunks(BETWEEN_EXACT) {
                self.batches += 1;
                let trial = Trial {
                    setting: Setting::default(),
                    seed: 1,
                    has_delays: false,
                    is_logged: true,
                };
                let outcome = lab.run(&format!("between {}", self.batches), &trial)?;
                exact.extend(
                    outcome.filter(|outcome| outcome.score.is_ok()).map(|outcome| outcome.seconds),
                );
                for &index in chunk.iter().filter(|_| !exact.is_empty()) {
                    times.extend(
                        self.run(lab, index, round as u64 + 1)?.map(|seconds| (index, seconds)),
                    );
                }
            }
            for (index, seconds) in times {
                self.points[index].speedups.push(median(&exact) / seconds);
            }
        }
        Ok(())
    }

    fn run(&mut self, lab: &mut Lab, index: usize, seed: u64) -> Result<Option<f64>> {
        let trial = Trial {
            setting: self.points[index].setting.clone(),
            seed,
            has_delays: false,
            is_logged: true,
        };
        if self.points[index].failure.is_some() || !self.is_allowed(&trial.setting) {
            return Ok(None);
        }
        let Some(outcome) = lab.run("measure", &trial)? else { return Ok(None) };
        let point = &mut self.points[index];
        for section in trial.setting.0.keys().filter_map(|name| outcome.sections.get(name)) {
            point.attempts.0 += section.entered + section.skipped;
            point.attempts.1 += section.skipped;
        }
        match outcome.score {
            Ok(accuracy) => point.accuracies.push(accuracy),
            Err(reason) => {
                self.reject(&trial.setting, lab.failure(&trial, reason));
                return Ok(None);
            }
        }
        Ok(Some(outcome.seconds))
    }

    fn candidates(&self) -> Vec<String> {
        self.sections.iter().filter(|one| one.is_candidate()).map(|one| one.name.clone()).collect()
    }

    /// Every setting has one run before any has two, so that a short budget is well spent.
    pub fn sweep(&mut self, lab: &mut Lab) -> Result<()> {
        let names = self.candidates();
        let each = |policy: Policy| names.iter().map(move |name| single(name, policy));
        let mut settings: Vec<_> =
            STEPS.into_iter().flat_map(|step| each(rate(10 * step))).collect();
        let policies: [fn(f32) -> Policy; 2] = [Policy::Counting, Policy::Timed];
        settings.extend(policies.into_iter().flat_map(|policy| each(policy(0.1))));
        self.measure(lab, Stage::Sweep, &settings, 1)?;
        for (name, policy) in names.iter().flat_map(|name| policies.map(|policy| (name, policy))) {
            let skips =
                |point: &Point| point.skipped().is_none_or(|share| share >= NOTABLE_SKIPPING);
            if self.find(&single(name, policy(0.1))).is_some_and(skips) {
                settings
                    .extend((2..=10u8).map(|step| single(name, policy(f32::from(step) / 10.0))));
            }
        }
        self.measure(lab, Stage::Sweep, &settings, lab.subject.options.runs)
    }

    /// Fits a parabola to each section's speed against its rate, and looks around its highest
    /// acceptable point, to the nearest percent.
    pub fn refine(&mut self, lab: &mut Lab) -> Result<()> {
        let runs = lab.subject.options.runs;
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
                (1..=100).filter(|percent| predicted(percent) >= NOTABLE_SPEEDUP).collect();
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
                    lab,
                    Stage::Refinement,
                    &around.map(|percent| single(&name, rate(percent))),
                    runs,
                )?;
            }
            // Otherwise it is the floor that limits the rate, and halving finds where.
            let mut failed = peak + 1;
            while passed + 1 < failed {
                let middle = (passed + failed).div_ceil(2);
                self.measure(lab, Stage::Refinement, &[single(&name, rate(middle))], runs)?;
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
    pub fn combine(&mut self, lab: &mut Lab) -> Result<()> {
        let mut best: Vec<(String, Policy)> = Vec::new();
        for point in self.ranking().into_iter().filter(|point| point.speedup() >= NOTABLE_SPEEDUP) {
            let new = point
                .setting
                .0
                .clone()
                .into_iter()
                .filter(|(name, _)| best.iter().all(|(known, _)| known != name));
            best.extend(new.collect::<Vec<_>>());
        }
        best.truncate(COMBINED);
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
            self.measure(lab, Stage::Combination, &settings, lab.subject.options.runs)?;
            settings.retain(|setting| {
                self.find(setting).is_some_and(|point| point.accuracy() < self.floor)
            });
        }
        Ok(())
    }
}
