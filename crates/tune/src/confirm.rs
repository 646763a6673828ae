//! Measuring the winner again, on fresh runs.
//!
//! The fastest of many noisy measurements is partly luck, so the search overstates its speed.

use lockprof_sync::approx::Setting;

use crate::error::Error;
use crate::options::Options;
use crate::scheduler::{Result, Scheduler};
use crate::screen::{self, Verdict};
use crate::search::Search;
use crate::statistics::{interval, mean};
use crate::trial::{Runner, Trial};

/// How many times a finalist is run with random delays. Screening did not try that very setting.
pub const STRESS_RUNS: usize = 2;
/// Fewer pairs than this give no interval worth stating.
const MIN_PAIRS: usize = 3;
/// How many settings are tried in turn, while each fails or falls below the accuracy floor.
const MAX_FINALISTS: usize = 8;
/// The confidence interval must lie above this, since even an idle machine's speed drifts by as much.
const MIN_SPEEDUP: f64 = 1.02;
/// Higher than any seed that the search used, so that these runs make new random choices.
const FIRST_SEED: u64 = 10_000;

/// What pairs of fresh runs, one exact and one tuned, showed of a setting.
#[non_exhaustive]
pub struct Confirmed {
    pub setting: Setting,
    /// The low end of the 95% confidence interval, the estimate, and the high end.
    pub speedup: [f64; 3],
    pub accuracy: f64,
    pub worst_accuracy: f64,
    /// The mean time of the exact runs, and that of the tuned runs.
    pub seconds: [f64; 2],
    pub pairs: usize,
}

impl Confirmed {
    pub fn beats_noise(&self) -> bool {
        self.speedup[0] >= MIN_SPEEDUP
    }
}

enum Attempt {
    Confirmed(Confirmed),
    Dropped,
    OutOfTime,
}

/// How many runs it takes to confirm one finalist.
pub fn planned_runs(options: &Options) -> usize {
    STRESS_RUNS + 2 * options.confirming_pairs as usize
}

/// Returns the fastest setting that stays above the floor, unless there is none or time runs out.
pub fn confirm<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
) -> Result<Option<Confirmed>, R> {
    for _ in 0..MAX_FINALISTS {
        let Some(setting) = search.ranking().first().map(|point| point.setting.clone()) else {
            break;
        };
        scheduler.progress.left = planned_runs(scheduler.options);
        match try_finalist(scheduler, search, setting)? {
            Attempt::Confirmed(confirmed) => return Ok(Some(confirmed)),
            Attempt::Dropped => {}
            Attempt::OutOfTime => break,
        }
    }
    Ok(None)
}

fn try_finalist<R: Runner>(
    scheduler: &mut Scheduler<R>,
    search: &mut Search,
    setting: Setting,
) -> Result<Attempt, R> {
    match screen::stress_test(scheduler, vec![setting.clone(); STRESS_RUNS])? {
        Verdict::Untried => return Ok(Attempt::OutOfTime),
        Verdict::Rejected(failure) => {
            search.reject(&setting, failure);
            return Ok(Attempt::Dropped);
        }
        _ => {}
    }
    let (label, mut times, mut accuracies) =
        (format!("confirm {setting}"), [vec![], vec![]], vec![]);
    'pairs: for pair in 0..scheduler.options.confirming_pairs as usize {
        // Side 0 is exact and side 1 is tuned. They take turns to go first.
        for side in [pair % 2, 1 - pair % 2] {
            let own = if side == 1 { setting.clone() } else { Setting::default() };
            let trial = Trial {
                setting: own,
                seed: FIRST_SEED + pair as u64,
                has_delays: false,
                is_logged: false,
            };
            let Some(outcome) = scheduler.run(&label, &trial)? else { break 'pairs };
            match outcome.score {
                Err(reason) if side == 0 => {
                    return Err(Error::ExactRunFailed { reason });
                }
                Err(reason) => {
                    search.reject(&setting, scheduler.failure(&trial, reason));
                    return Ok(Attempt::Dropped);
                }
                Ok(accuracy) if side == 1 && accuracy < search.floor => {
                    let points = search.points.iter_mut().filter(|point| point.setting == setting);
                    points.for_each(|point| point.accuracies.push(accuracy));
                    return Ok(Attempt::Dropped);
                }
                Ok(accuracy) => accuracies.extend((side == 1).then_some(accuracy)),
            }
            times[side].push(outcome.seconds);
        }
    }
    let ratios: Vec<_> =
        times[0].iter().zip(&times[1]).map(|(exact, tuned)| exact / tuned).collect();
    if ratios.len() < MIN_PAIRS {
        return Ok(Attempt::OutOfTime);
    }
    Ok(Attempt::Confirmed(Confirmed {
        setting,
        speedup: interval(&ratios),
        accuracy: mean(&accuracies),
        worst_accuracy: accuracies.into_iter().fold(1.0, f64::min),
        seconds: times.map(|times| mean(&times)),
        pairs: ratios.len(),
    }))
}
