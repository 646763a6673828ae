//! Trying the winner afresh. Its speed in the search was partly luck, since that is why it won.

use anyhow::Result;
use lockprof_sync::approx::Setting;

use super::lab::Lab;
use super::screen::{self, Verdict};
use super::search::Search;
use super::statistics::{interval, mean};
use super::trial::Trial;

/// Runs under delays, for a setting that the screening has not met.
pub const SHAKES: usize = 2;
/// Fewer pairs than this give no interval worth stating.
pub const FEWEST_PAIRS: usize = 3;
/// How many settings may turn out to fail or to fall below the floor.
const FINALISTS: usize = 8;
/// The interval must lie above this, since even an idle machine drifts by as much.
const LEAST_SPEEDUP: f64 = 1.02;
/// Above those of the search.
const FIRST_SEED: u64 = 10_000;

pub struct Confirmed {
    pub setting: Setting,
    /// Between the ends of its 95% confidence interval.
    pub speedup: [f64; 3],
    pub accuracy: f64,
    pub worst_accuracy: f64,
    /// The mean times, exact and tuned.
    pub seconds: [f64; 2],
    pub pairs: usize,
}

impl Confirmed {
    pub fn beats_noise(&self) -> bool {
        self.speedup[0] >= LEAST_SPEEDUP
    }
}

enum Fate {
    Confirmed(Confirmed),
    Dropped,
    OutOfTime,
}

/// The fastest setting that stays above the floor, if there is one and time to try it.
pub fn confirm(lab: &mut Lab, search: &mut Search) -> Result<Option<Confirmed>> {
    for _ in 0..FINALISTS {
        let Some(setting) = search.ranking().first().map(|point| point.setting.clone()) else {
            break;
        };
        lab.progress.left = SHAKES + 2 * lab.subject.options.confirm as usize;
        match try_out(lab, search, setting)? {
            Fate::Confirmed(confirmed) => return Ok(Some(confirmed)),
            Fate::Dropped => {}
            Fate::OutOfTime => break,
        }
    }
    Ok(None)
}

fn try_out(lab: &mut Lab, search: &mut Search, setting: Setting) -> Result<Fate> {
    match screen::shake(lab, vec![setting.clone(); SHAKES])? {
        Verdict::Untried => return Ok(Fate::OutOfTime),
        Verdict::Rejected(failure) => {
            search.reject(&setting, failure);
            return Ok(Fate::Dropped);
        }
        _ => {}
    }
    let (label, mut times, mut accuracies) =
        (format!("confirm {setting}"), [vec![], vec![]], vec![]);
    'pairs: for pair in 0..lab.subject.options.confirm as usize {
        // Each goes first in turn.
        for side in [pair % 2, 1 - pair % 2] {
            let own = if side == 1 { setting.clone() } else { Setting::default() };
            let trial = Trial {
                setting: own,
                seed: FIRST_SEED + pair as u64,
                has_delays: false,
                is_logged: false,
            };
            let Some(outcome) = lab.run(&label, &trial)? else { break 'pairs };
            match outcome.score {
                Err(reason) if side == 0 => {
                    anyhow::bail!("with nothing skipped, the program {reason}")
                }
                Err(reason) => {
                    search.reject(&setting, lab.failure(&trial, reason));
                    return Ok(Fate::Dropped);
                }
                Ok(accuracy) if side == 1 && accuracy < search.floor => {
                    let points = search.points.iter_mut().filter(|point| point.setting == setting);
                    points.for_each(|point| point.accuracies.push(accuracy));
                    return Ok(Fate::Dropped);
                }
                Ok(accuracy) => accuracies.extend((side == 1).then_some(accuracy)),
            }
            times[side].push(outcome.seconds);
        }
    }
    let ratios: Vec<_> =
        times[0].iter().zip(&times[1]).map(|(exact, tuned)| exact / tuned).collect();
    if ratios.len() < FEWEST_PAIRS {
        return Ok(Fate::OutOfTime);
    }
    Ok(Fate::Confirmed(Confirmed {
        setting,
        speedup: interval(&ratios),
        accuracy: mean(&accuracies),
        worst_accuracy: accuracies.into_iter().fold(1.0, f64::min),
        seconds: times.map(|times| mean(&times)),
        pairs: ratios.len(),
    }))
}
