//! Measuring the best settings again, on fresh runs.
//!
//! The fastest of many noisy measurements is partly luck, so the search overstates its speed. Each
//! further finalist, and each further look at one, is another chance to mistake noise for a gain. So
//! they divide a fixed risk among them, and each has a wider interval than one test alone would have.

use lockprof_sync::approx::{Policy, Setting};

use crate::MIN_SPEEDUP;
use crate::error::Error;
use crate::limits::{percent, rate};
use crate::options::Options;
use crate::scheduler::{Result, Scheduler};
use crate::screen::{self, EDGE_STEP, Stress};
use crate::search::Search;
use crate::shortlist::Contender;
use crate::statistics::{USUAL_RISK, critical_value, interval, logarithms, mean};
use crate::trial::{Runner, Trial};

/// How many times a finalist is run with random delays before it is timed.
const FIRST_STRESS_RUNS: u64 = 2;
/// Fewer pairs than this give no interval worth stating.
const MIN_PAIRS: usize = 3;
/// The first finalist whose speed is judged has the usual chance of showing a gain that is not there.
/// The later ones have this much together. One that is dropped before it is judged uses none of it.
const LATER_RISK: f64 = 0.008;
/// After this many finalists that only match the noise, no other is tried.
const MAX_MEASURED: usize = 3;
/// A setting is worth another finalist's turn only if the search found it this much faster.
const PROMISING: f64 = 1.05;
/// Higher than any seed that the search used, so that these runs make new random choices.
const FIRST_SEED: u64 = 10_000;

/// What pairs of fresh runs, one exact and one tuned, showed of a setting.
#[non_exhaustive]
pub struct Confirmed {
    pub setting: Setting,
    /// The low end of the 95% confidence interval, the estimate, and the high end. The interval is
    /// widened to allow for the other tests that were made.
    pub speedup: [f64; 3],
    /// The mean accuracy of the fresh runs, and the worst and best of all its runs.
    pub accuracy: f64,
    pub worst_accuracy: f64,
    pub best_accuracy: f64,
    /// The mean time of the exact runs, and that of the tuned runs.
    pub seconds: [f64; 2],
    pub pairs: usize,
}

impl Confirmed {
    pub fn beats_noise(&self) -> bool {
        self.speedup[0] >= MIN_SPEEDUP
    }
}

/// How the turn of one finalist ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Measured,
    /// It failed or missed the accuracy floor, which rules out other settings too.
    Dropped,
    OutOfTime,
}

/// About how many runs it takes to confirm one finalist.
pub fn planned_runs(options: &Options) -> usize {
    FIRST_STRESS_RUNS as usize + 3 * options.confirming_pairs as usize
}

/// The finalists so far.
#[derive(Default)]
pub struct Finals {
    measured: Vec<Confirmed>,
    /// How many have had their speed judged, including those that were dropped afterwards.
    judged: usize,
}

impl Finals {
    fn best(&self, search: &Search) -> Option<usize> {
        let allowed = (0..self.measured.len()).filter(|&at| {
            search.find(&self.measured[at].setting).is_some_and(|point| search.is_acceptable(point))
        });
        let gain = |&at: &usize| {
            Some(&self.measured[at])
                .filter(|one| one.beats_noise())
                .map_or(0.0, |one| one.speedup[1])
        };
        allowed.rev().max_by(|one, other| gain(one).total_cmp(&gain(other)))
    }

    /// The fastest finalist that beats the noise or, if none does, the first that kept its accuracy.
    pub fn finish(mut self, search: &Search) -> Option<Confirmed> {
        self.best(search).map(|at| self.measured.swap_remove(at))
    }

    /// The setting to try next, unless none is likely to do better than those so far.
    pub fn next(&self, search: &Search) -> Option<Setting> {
        let is_new =
            |next: &Contender| self.measured.iter().all(|one| one.setting != next.point.setting);
        let next = search.contenders().into_iter().find(is_new)?;
        let is_promising = match self.best(search).map(|at| &self.measured[at]) {
            None => true,
            Some(_) if self.measured.len() >= MAX_MEASURED => false,
            Some(best) if best.beats_noise() => next.bound(-2.0) > PROMISING * best.speedup[2],
            Some(_) => next.bound(-1.0) > PROMISING,
        };
        is_promising.then(|| next.point.setting.clone())
    }

    pub fn try_finalist<R: Runner>(
        &mut self,
        scheduler: &mut Scheduler<R>,
        search: &mut Search,
        setting: Setting,
    ) -> Result<Ending, R> {
        let risk = if self.judged == 0 {
            USUAL_RISK
        } else {
            LATER_RISK / 2f64.powi(self.judged.min(16) as i32)
        };
        let (times, accuracies, speedup) = Default::default();
        let mut finalist = Finalist { scheduler, search, setting, times, accuracies, speedup };
        let ending = finalist.try_all(risk)?;
        self.judged += usize::from(finalist.speedup.is_some());
        if ending != Ending::Dropped {
            self.measured.extend(finalist.confirmed());
        }
        Ok(ending)
    }
}

struct Finalist<'s, 'a, R> {
    scheduler: &'s mut Scheduler<'a, R>,
    search: &'s mut Search,
    setting: Setting,
    /// Those of the exact runs, and those of the tuned runs.
    times: [Vec<f64>; 2],
    accuracies: Vec<f64>,
    speedup: Option<[f64; 3]>,
}

/// Returns from the function unless a step ended as `Measured`.
macro_rules! step {
    ($ending:expr) => {
        match $ending? {
            Ending::Measured => {}
            other => return Ok(other),
        }
    };
}

impl<R: Runner> Finalist<'_, '_, R> {
    fn try_all(&mut self, risk: f64) -> Result<Ending, R> {
        let setting = self.setting.clone();
        step!(self.stress(&setting, 0..FIRST_STRESS_RUNS));
        step!(self.stress_beyond());
        step!(self.time(risk));
        let Some([_, speedup, _]) = self.speedup.filter(|&[low, ..]| low >= MIN_SPEEDUP) else {
            return Ok(Ending::Measured);
        };
        // It is about to be recommended. The faster its runs are, the more of them there is time for.
        let pairs = u64::from(self.scheduler.options.confirming_pairs);
        let runs = (pairs as f64 * speedup.min(3.0)) as u64;
        self.scheduler.progress.left = runs as usize;
        step!(self.stress(&setting, FIRST_STRESS_RUNS..runs));
        // A spread that is wider than the room above the floor may yet reach below it.
        let (worst, best) = self.spread();
        if best - worst > worst - self.search.floor {
            for number in 0..2 * pairs {
                step!(
                    self.run_tuned("accuracy", 2 * FIRST_SEED + number)
                        .map(|ran| ran.err().unwrap_or(Ending::Measured))
                );
            }
        }
        Ok(Ending::Measured)
    }

    fn stress(&mut self, setting: &Setting, runs: std::ops::Range<u64>) -> Result<Ending, R> {
        // Delays lengthen the waits, so the other policies skip more than they otherwise would.
        let has_only_rates = setting.0.values().all(|policy| matches!(policy, Policy::Rate(_)));
        let is_scored = has_only_rates && *setting == self.setting;
        for run in runs {
            match screen::stress(self.scheduler, self.search, setting, FIRST_SEED + run)? {
                Stress::Failed(_) => return Ok(Ending::Dropped),
                Stress::OutOfTime => return Ok(Ending::OutOfTime),
                Stress::Survived(accuracy) if is_scored && !self.accept(accuracy) => {
                    return Ok(Ending::Dropped);
                }
                Stress::Survived(_) | Stress::NothingSkipped => {}
            }
        }
        Ok(Ending::Measured)
    }

    /// If a section has failed at some rate, checks the margin: a somewhat higher rate must survive too.
    fn stress_beyond(&mut self) -> Result<Ending, R> {
        let mut beyond = self.setting.clone();
        for (name, policy) in &mut beyond.0 {
            if let (&Policy::Rate(own), true) = (&*policy, self.search.limits.has_failed(name)) {
                *policy = rate((percent(own) + EDGE_STEP).min(100));
            }
        }
        let runs =
            if beyond == self.setting { 0 } else { self.scheduler.options.confirming_pairs / 2 };
        self.stress(&beyond, 0..runs.into())
    }

    /// Notes the accuracy of a run, and returns whether it has reached the floor.
    fn accept(&mut self, accuracy: f64) -> bool {
        self.accuracies.push(accuracy);
        if accuracy < self.search.floor {
            let points =
                self.search.points.iter_mut().filter(|point| point.setting == self.setting);
            points.for_each(|point| point.accuracies.push(accuracy));
            self.search.limits.add_inaccuracy(&self.setting);
        }
        accuracy >= self.search.floor
    }

    /// Returns the run's time, or else how the finalist's turn ends.
    fn run_tuned(&mut self, label: &str, seed: u64) -> Result<std::result::Result<f64, Ending>, R> {
        let trial = Trial { is_logged: false, ..Trial::of(&self.setting, seed) };
        let Some(outcome) = self.scheduler.run(label, &trial)? else {
            return Ok(Err(Ending::OutOfTime));
        };
        match outcome.score {
            Ok(accuracy) if self.accept(accuracy) => return Ok(Ok(outcome.seconds)),
            Ok(_) => {}
            Err(reason) => {
                self.search.add_failure(&trial.setting, self.scheduler.failure(&trial, reason))
            }
        }
        Ok(Err(Ending::Dropped))
    }

    fn run_exact(&mut self, label: &str, seed: u64) -> Result<std::result::Result<f64, Ending>, R> {
        let trial = Trial { is_logged: false, ..Trial::exact(seed) };
        let Some(outcome) = self.scheduler.run(label, &trial)? else {
            return Ok(Err(Ending::OutOfTime));
        };
        outcome
            .score
            .map(|_| Ok(outcome.seconds))
            .map_err(|reason| Error::ExactRunFailed { reason })
    }

    /// Runs pairs until there are `count`. The two runs of a pair take turns to go first.
    fn add_pairs(&mut self, count: usize) -> Result<Ending, R> {
        let label = format!("confirm {}", self.setting);
        for pair in self.times[0].len()..count {
            let (seed, mut seconds) = (FIRST_SEED + pair as u64, [0.0; 2]);
            for side in [pair % 2, 1 - pair % 2] {
                let ran = if side == 1 {
                    self.run_tuned(&label, seed)
                } else {
                    self.run_exact(&label, seed)
                };
                match ran? {
                    Ok(time) => seconds[side] = time,
                    Err(ending) => return Ok(ending),
                }
            }
            self.times.iter_mut().zip(seconds).for_each(|(times, time)| times.push(time));
        }
        Ok(Ending::Measured)
    }

    /// Measures the speed-up, with twice as many pairs each time, until it is clear either way.
    fn time(&mut self, risk: f64) -> Result<Ending, R> {
        let &Options { confirming_pairs, doublings, .. } = self.scheduler.options;
        let (first, doublings) = (confirming_pairs as usize, doublings.min(16));
        let (most, risk) = (first << doublings, risk / f64::from(doublings + 1));
        for count in (0..=doublings).map(|doubled| first << doubled) {
            self.scheduler.progress.left += if count > first { count } else { 0 };
            let ending = self.add_pairs(count)?;
            let ratios = Vec::from_iter(
                self.times[0].iter().zip(&self.times[1]).map(|(exact, tuned)| exact / tuned),
            );
            if ending == Ending::Dropped || ratios.len() < MIN_PAIRS {
                return Ok(ending);
            }
            let [low, ..] = *self.speedup.insert(interval(&ratios, risk));
            if ending == Ending::OutOfTime {
                return Ok(ending);
            }
            if low >= MIN_SPEEDUP || !may_become_clear(&ratios, most, risk) {
                break;
            }
        }
        Ok(Ending::Measured)
    }

    /// The accuracies of its worst run and its best, in the search and since.
    fn spread(&self) -> (f64, f64) {
        let searched =
            self.search.find(&self.setting).into_iter().flat_map(|point| &point.accuracies);
        searched
            .chain(&self.accuracies)
            .fold((1.0, 0.0), |(worst, best), &one| (one.min(worst), one.max(best)))
    }

    fn confirmed(self) -> Option<Confirmed> {
        let (worst_accuracy, best_accuracy) = self.spread();
        Some(Confirmed {
            speedup: self.speedup?,
            setting: self.setting,
            accuracy: mean(&self.accuracies),
            worst_accuracy,
            best_accuracy,
            pairs: self.times[0].len(),
            seconds: self.times.map(|times| mean(&times)),
        })
    }
}

/// Whether `most` pairs would show a gain, if the truth were at the high end of what `ratios` suggest.
fn may_become_clear(ratios: &[f64], most: usize, risk: f64) -> bool {
    const HOPEFUL: f64 = 0.1;
    let deviation = (logarithms(ratios).1 / (ratios.len() - 1) as f64).sqrt();
    let margin = critical_value((most - 1) as f64, risk) * deviation / (most as f64).sqrt();
    interval(ratios, HOPEFUL)[2] >= MIN_SPEEDUP * margin.exp()
}
