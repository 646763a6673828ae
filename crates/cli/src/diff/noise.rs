//! Measuring the spread of repeated runs, and setting each change against it.

use std::path::PathBuf;
use std::slice::from_ref;

use anyhow::Result;
use lockprof_analysis::Measure;
use lockprof_analysis::diff::{Both, Difference, LockChange, Repeats, RunFigures, RunReader};
use lockprof_profile::file::Lock;
use lockprof_tune::statistics::Moments;
use rustc_hash::FxHashMap;

use crate::input::{self, Subject};
use crate::text::Progress;

/// A figure's mean per run on each side, and the 95% confidence interval of its change.
#[derive(Clone, Copy)]
pub struct Estimate {
    pub means: Both<f64>,
    pub low: f64,
    pub high: f64,
}

impl Estimate {
    fn new([old, new]: Both<Moments>) -> Option<Self> {
        let [low, _, high] = old.change_to(new)?;
        Some(Self { means: [old.mean(), new.mean()], low, high })
    }

    /// Runs without any spread must not make a rounding error look like a change.
    fn rounding(self) -> f64 {
        1e-12 * self.means[0].max(self.means[1])
    }

    pub fn has_risen(self) -> bool {
        self.low > self.rounding()
    }

    pub fn is_beyond_noise(self) -> bool {
        self.has_risen() || self.high < -self.rounding()
    }
}

/// The spread of one side's figures. Its size does not depend on the number of runs.
#[derive(Default)]
struct Spread {
    total: Moments,
    contention: Moments,
    elapsed: Moments,
    /// That of a lock which only the other side has.
    absent: Moments,
    /// For each lock, its spread and its sum.
    locks: Vec<(Moments, u64)>,
}

impl Spread {
    /// Reads the side's files again, one at a time. `None` if they do not add up to the side's total, as
    /// when a lock that a filter chose is not recognised in one of them.
    fn of(
        side: &Subject,
        files: &[PathBuf],
        repeats: &Repeats,
        of_shares: bool,
    ) -> Result<Option<Self>> {
        let reader = RunReader::new(&side.selection, &side.query.filters(), side.measure);
        let locks = vec![Default::default(); side.selection.profile.locks.len()];
        let mut spread = Self { locks, ..Self::default() };
        let mut total = 0;
        let progress = Progress::new("measuring noise");
        for ((runs, &elapsed), done) in repeats.runs.iter().zip(&repeats.elapsed_ns).zip(1..) {
            let mut figures = RunFigures::default();
            for &index in runs {
                let loaded = input::load(from_ref(&files[index]), side.query)?;
                let run = Subject::even_if_unmatched(&loaded, side.query);
                reader.add(&mut figures, index, run.selection);
            }
            let whole = match side.measure {
                _ if !of_shares => 1,
                Measure::Wall => figures.wall,
                _ => figures.effort,
            };
            let scaled = |ns: u64| ns as f64 / whole.max(1) as f64;
            total += figures.total;
            spread.total.add(scaled(figures.total));
            spread.contention.add(figures.waiting as f64 / figures.effort.max(1) as f64);
            spread.elapsed.add(elapsed as f64);
            spread.absent.add(0.0);
            for ((moments, sum), ns) in spread.locks.iter_mut().zip(figures.locks) {
                moments.add(scaled(ns));
                *sum += ns;
            }
            progress.set(done, repeats.count() as u64);
        }
        Ok((total == side.total()).then_some(spread))
    }
}

pub struct Noise {
    /// The metric, in nanoseconds or as a share. The locks have the same unit.
    pub total: Estimate,
    /// Waiting as a share of effort, which is what the gate checks.
    pub contention: Estimate,
    pub elapsed: Estimate,
    /// By the address of [`LockChange::lock`], since names may repeat.
    locks: FxHashMap<*const Lock, Estimate>,
}

impl Noise {
    /// `None` unless both sides are repeated runs.
    pub fn measure(
        sides: Both<&Subject>,
        files: Both<&[PathBuf]>,
        repeats: &Both<Repeats>,
        difference: &Difference,
        of_shares: bool,
    ) -> Result<Option<Self>> {
        if repeats.iter().any(|side| side.why_not.is_some()) {
            return Ok(None);
        }
        let spread = |side: usize| Spread::of(sides[side], files[side], &repeats[side], of_shares);
        let spreads = spread(0)?.zip(spread(1)?);
        Ok(spreads.and_then(|spreads| Self::between(sides, &spreads.into(), difference)))
    }

    fn between(
        sides: Both<&Subject>,
        spreads: &Both<Spread>,
        difference: &Difference,
    ) -> Option<Self> {
        let by_lock = [0, 1].map(|side| {
            let locks = sides[side].selection.profile.locks.iter().map(std::ptr::from_ref);
            FxHashMap::from_iter(locks.zip(&spreads[side].locks))
        });
        let locks = difference.comparison.locks.iter().filter_map(|one| {
            let moments = |side: usize| {
                let Some(lock) = one.locks[side] else { return Some(spreads[side].absent) };
                let &(moments, sum) = by_lock[side][&std::ptr::from_ref(lock)];
                // The sums differ if a run's lock was not matched as it was in adding the runs up.
                (sum == one.values[side]).then_some(moments)
            };
            Some((std::ptr::from_ref(one.lock()), Estimate::new([moments(0)?, moments(1)?])?))
        });
        let estimate =
            |figure: fn(&Spread) -> Moments| Estimate::new(spreads.each_ref().map(figure));
        Some(Self {
            total: estimate(|spread| spread.total)?,
            contention: estimate(|spread| spread.contention)?,
            elapsed: estimate(|spread| spread.elapsed)?,
            locks: locks.collect(),
        })
    }

    pub fn of_lock(&self, change: &LockChange) -> Option<Estimate> {
        self.locks.get(&std::ptr::from_ref(change.lock())).copied()
    }
}
