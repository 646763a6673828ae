//! Telling the fastest settings apart on a noisy machine, by running fewer of them more often.

use std::collections::BTreeMap;

use lockprof_sync::approx::Policy;

use crate::MIN_SPEEDUP;
use crate::point::{Point, Stage};
use crate::scheduler::{Result, Scheduler};
use crate::search::Search;
use crate::statistics::parabola;
use crate::trial::Runner;

/// How many settings each round keeps, and the multiple of the usual runs that it brings them to.
const ROUNDS: [(usize, u32); 3] = [(8, 2), (4, 4), (2, 6)];
/// A setting that cannot be this much faster than the leader is not worth more runs.
const WORTHWHILE: f64 = 1.05;
/// How far a rate's true speed-up is taken to be from the curve through all its section's rates.
const CURVE_ERROR: f64 = 0.04;
/// Skipping more is usually faster. A setting that skips nothing counts as this many standard errors
/// slower than it measured, and the one that skips most of the same sections as none.
const DOUBT: f64 = 2.0;

/// A setting, with the logarithm of its likely speed-up and the standard error of that.
pub struct Contender<'a> {
    pub point: &'a Point,
    centre: f64,
    error: f64,
}

impl Contender<'_> {
    /// Its likely speed-up plus a number of standard errors, which may be negative.
    pub fn bound(&self, errors: f64) -> f64 {
        (self.centre + errors * self.error).exp()
    }
}

/// The section and rate of a point that has one of each.
fn rate_of(point: &Point) -> Option<(&str, f64)> {
    let name = point.setting.0.keys().next()?;
    let Policy::Rate(rate) = point.policy_of(name)? else { return None };
    Some((name, rate.into()))
}

fn sections(point: &Point) -> Vec<&String> {
    point.setting.0.keys().collect()
}

impl Search {
    /// The acceptable settings, best first. One that has had few runs may have been lucky. So a rate
    /// is drawn towards what its neighbours measured, and each setting counts as a standard error slower.
    pub(crate) fn contenders(&self) -> Vec<Contender<'_>> {
        let mut times = BTreeMap::<_, Vec<_>>::new();
        for point in self.points.iter().filter(|point| point.is_measured()) {
            if let Some((name, rate)) = rate_of(point) {
                let own = times.entry(name).or_insert_with(|| vec![(0.0, 1.0); 10]);
                own.extend(point.speedups.iter().map(|_| (rate, 1.0 / point.speedup())));
            }
        }
        let curves = BTreeMap::from_iter(
            times.iter().filter_map(|(&name, times)| Some((name, parabola(times)?))),
        );
        let (noise, acceptable, mut most_skipped) = (self.noise(), self.ranking(), BTreeMap::new());
        for point in &acceptable {
            let most = most_skipped.entry(sections(point)).or_insert(0f64);
            *most = most.max(point.skipped().unwrap_or(0.0));
        }
        let contender = |point| {
            let (own, variance) =
                (Point::speedup(point).ln(), noise * noise / point.speedups.len() as f64);
            let time = rate_of(point)
                .and_then(|(name, rate)| Some(curves.get(name)?(rate)))
                .filter(|&time| time > 0.0);
            let weight = time.map_or(0.0, |_| variance / (variance + CURVE_ERROR * CURVE_ERROR));
            let centre = own + weight * (-time.unwrap_or(1.0).ln() - own);
            let error = (variance * (1.0 - weight / 2.0)).sqrt();
            let most = most_skipped[&sections(point)];
            let shortfall =
                point.skipped().filter(|_| most > 0.0).map_or(0.0, |own| 1.0 - own / most);
            // Each further section must earn its place.
            let extra = (point.setting.0.len() - 1) as f64 * MIN_SPEEDUP.ln();
            Contender { point, centre: centre - DOUBT * shortfall * error - extra, error }
        };
        let mut all = Vec::from_iter(acceptable.into_iter().map(contender));
        all.sort_by(|one, other| other.bound(-1.0).total_cmp(&one.bound(-1.0)));
        all
    }

    pub(crate) fn shortlist<R: Runner>(&mut self, scheduler: &mut Scheduler<R>) -> Result<(), R> {
        for (size, multiple) in ROUNDS {
            let all = self.contenders();
            let Some((leader, others)) = all.split_first() else { break };
            let rivals =
                others.iter().filter(|one| one.bound(2.0) >= WORTHWHILE * leader.bound(-1.0));
            let chosen = [leader].into_iter().chain(rivals).take(size);
            let settings = Vec::from_iter(chosen.map(|one| one.point.setting.clone()));
            if settings.len() > 1 {
                self.measure(
                    scheduler,
                    Stage::Sweep,
                    &settings,
                    multiple * scheduler.options.runs,
                )?;
            }
        }
        Ok(())
    }
}
