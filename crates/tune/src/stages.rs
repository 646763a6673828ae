//! Choosing the settings to measure: each policy of each section, the best rate, and combinations.

use lockprof_sync::approx::{Policy, Setting};

use crate::MIN_SPEEDUP;
use crate::limits::{percent, rate};
use crate::point::{Point, Stage};
use crate::scheduler::{Result, Scheduler};
use crate::search::{RUNS_PER_EXACT_RUN, Search, single};
use crate::statistics::parabola;
use crate::trial::Runner;

/// The skip rates to sweep, in percent. In this order, a sweep that is cut short still spans the range.
const RATES: [u8; 10] = [50, 90, 20, 70, 100, 30, 80, 10, 60, 40];
/// If a policy's lowest factor skips less than this, the higher ones will skip nothing.
const MIN_SKIPPED_SHARE: f64 = 0.002;
/// A minor section is swept after all if it measures this fast, and stands clear of the noise.
const SURPRISING_SPEEDUP: f64 = 1.05;
/// Only this many of the best sections are combined, in every possible way.
const MAX_COMBINED_SECTIONS: usize = 4;

/// Estimates how many runs the search makes, if it has `sections` and runs each setting `runs` times.
pub fn planned_runs(sections: usize, runs: u32) -> usize {
    let combinations =
        (1 << sections.min(MAX_COMBINED_SECTIONS)) - 1 - sections.min(MAX_COMBINED_SECTIONS);
    (sections * (2 * RATES.len() + 4) + combinations) * runs as usize * (RUNS_PER_EXACT_RUN + 1)
        / RUNS_PER_EXACT_RUN
}

impl Search {
    /// Measures each minor section at its highest rate alone. A recording cannot see what skipping
    /// saves later on, so one that gains after all stops being minor. Returns whether any did.
    pub(crate) fn probe<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<bool, R> {
        let names = self.candidates(true);
        let highest =
            |search: &Self, name: &String| single(name, rate(search.limits.highest_rate(name)));
        let mut left = Vec::from_iter(names.iter().map(|name| highest(self, name)));
        let runs = scheduler.options.runs;
        for rounds in [1, runs, 2 * runs] {
            self.measure(scheduler, Stage::Sweep, &left, rounds)?;
            // One run may be slow by chance, so it is given the benefit of the doubt.
            let errors = if rounds == 1 && runs > 1 { 1.0 } else { -1.0 };
            let noise = self.noise();
            left.retain(|setting| {
                self.find(setting)
                    .is_some_and(|point| point.bound(errors * noise) >= SURPRISING_SPEEDUP)
            });
        }
        for section in &mut self.sections {
            section.is_minor &= !left.iter().any(|setting| setting.0.contains_key(&section.name));
        }
        Ok(!left.is_empty())
    }

    /// Measures each policy of each section. Every setting is run once before any is run twice, so
    /// that a short budget covers as many as it can.
    pub(crate) fn sweep<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        let names = self.candidates(false);
        let each = |policy: Policy| names.iter().map(move |name| single(name, policy));
        let highest = names.iter().map(|name| single(name, rate(self.limits.highest_rate(name))));
        let mut settings = Vec::from_iter(
            RATES.into_iter().flat_map(|percent| each(rate(percent))).chain(highest),
        );
        let policies: [fn(f32) -> Policy; 2] = [Policy::Counting, Policy::Timed];
        settings.extend(policies.into_iter().flat_map(|policy| each(policy(0.1))));
        self.measure(scheduler, Stage::Sweep, &settings, 1)?;
        for (name, policy) in names.iter().flat_map(|name| policies.map(|policy| (name, policy))) {
            let skips_nothing =
                |point: &Point| point.skipped().is_some_and(|share| share < MIN_SKIPPED_SHARE);
            if !self.find(&single(name, policy(0.1))).is_some_and(skips_nothing) {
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
        for name in self.candidates(false) {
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
            let gainful: Vec<u8> = (1..=self.limits.highest_rate(&name))
                .filter(|percent| predicted(percent) >= MIN_SPEEDUP)
                .collect();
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

    /// Runs each part of a combination that went wrong by itself, often enough to find the one at fault.
    pub(crate) fn take_apart<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        setting: &Setting,
    ) -> Result<(), R> {
        let parts = setting.0.iter().filter(|_| setting.0.len() > 1);
        let parts = Vec::from_iter(parts.map(|(name, &policy)| single(name, policy)));
        self.measure(scheduler, Stage::Refinement, &parts, 4 * scheduler.options.runs)?;
        for part in &parts {
            if self.find(part).is_some_and(|point| point.accuracy() < self.floor) {
                self.limits.add_inaccuracy(part);
            }
        }
        Ok(())
    }

    /// Tries the best settings of the best sections together. Errors add up, so a combination that
    /// fails or falls below the floor is tried again with lower rates.
    pub(crate) fn combine<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        let mut best: Vec<(String, Policy)> = Vec::new();
        let major = self.candidates(false);
        let gainful = self.contenders().into_iter().filter(|one| one.bound(-1.0) >= MIN_SPEEDUP);
        let singles = gainful.map(|one| &one.point.setting.0).filter(|setting| setting.len() == 1);
        for (name, &policy) in singles.flatten().filter(|(name, _)| major.contains(name)) {
            if best.iter().all(|(known, _)| known != name) {
                best.push((name.clone(), policy));
            }
        }
        best.truncate(MAX_COMBINED_SECTIONS);
        let subset =
            |bits: usize| best.iter().enumerate().filter(move |(index, _)| bits >> index & 1 != 0);
        let subsets = (0..1usize << best.len()).filter(|bits| bits.count_ones() > 1);
        let mut settings: Vec<_> = subsets
            .map(|bits| Setting(subset(bits).map(|(_, one)| one.clone()).collect()))
            .collect();
        // A section that gains nothing by itself may do so beside the best, whose lock was the limit.
        if let Some((first, policy)) = best.first() {
            let acceptable = self.ranking();
            for name in major.iter().filter(|&name| best.iter().all(|(known, _)| known != name)) {
                let rates = acceptable.iter().filter_map(|point| match point.policy_of(name)? {
                    Policy::Rate(rate) => Some(percent(rate)),
                    _ => None,
                });
                let pair = |highest| {
                    Setting([(first.clone(), *policy), (name.clone(), rate(highest))].into())
                };
                settings.extend(rates.max().map(pair));
            }
        }
        for share in [1.0, 0.95, 0.95, 0.85, 0.6] {
            for policy in settings.iter_mut().flat_map(|setting| setting.0.values_mut()) {
                if let Policy::Rate(old) = *policy {
                    *policy = rate(percent(old * share).max(1));
                }
            }
            self.measure(scheduler, Stage::Combination, &settings, scheduler.options.runs)?;
            settings.retain(|setting| {
                !self.is_allowed(setting)
                    || self.find(setting).is_some_and(|point| point.accuracy() < self.floor)
            });
        }
        Ok(())
    }
}
