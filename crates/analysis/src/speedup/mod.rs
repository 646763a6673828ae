//! How many times faster the same work would finish, on the same cores, if a lock were never contended.
//!
//! [`predict`] works on one run, and stores its result in the profile. The savings of several runs add up.

mod model;
mod phases;
mod skipping;
mod threads;

use lockprof_profile::file::{Limit, Prediction, Profile};
use rustc_hash::FxHashMap;

pub(crate) use model::predict;

use crate::{Selection, locks, runs};

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Speedup {
    pub likely: f64,
    pub low: f64,
    pub high: f64,
    /// What would then keep the program from being faster still, in its longest run.
    pub limit: Limit,
    pub limiting_lock: Option<u32>,
}

/// Why there is no prediction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Unknown {
    /// A run is from an earlier release, or was recorded without the observer.
    NotRecorded,
    /// The program mostly waits for input, so its load decides how long it runs.
    OutsideLoad,
    /// Most of the waiting never ended.
    Hang,
}

/// A profile's predictions.
pub struct Speedups<'a> {
    profile: &'a Profile,
    by_lock: FxHashMap<Option<u32>, Vec<&'a Prediction>>,
}

impl<'a> Speedups<'a> {
    pub fn new(profile: &'a Profile) -> Self {
        let mut by_lock = FxHashMap::<_, Vec<_>>::default();
        profile.predictions.iter().for_each(|one| by_lock.entry(one.lock).or_default().push(one));
        Self { profile, by_lock }
    }

    /// If `lock` were never contended or, for `None`, if no lock were.
    pub fn of(&self, lock: Option<u32>) -> Result<Speedup, Unknown> {
        let find = |lock| self.by_lock.get(&lock).map_or(&[][..], Vec::as_slice);
        if find(None).len() < self.profile.runs.len().max(1) {
            return Err(Unknown::NotRecorded);
        }
        if find(None).iter().any(|one| one.limit() == Limit::Load) {
            return Err(Unknown::OutsideLoad);
        }
        if find(None).iter().any(|one| one.limit() == Limit::Hang) {
            return Err(Unknown::Hang);
        }
        let (all, before) = (find(lock), runs::duration_ns(self.profile).max(1));
        let ratio = |saved: fn(&Prediction) -> u64| {
            before as f64
                / all.iter().fold(before, |left, one| left.saturating_sub(saved(one))).max(1) as f64
        };
        let longest = all.iter().max_by_key(|one| self.profile.runs[one.run as usize].duration_ns);
        Ok(Speedup {
            likely: ratio(|one| one.saved_ns),
            low: ratio(|one| one.least_ns),
            high: ratio(|one| one.most_ns),
            limit: longest.map_or(Limit::Threads, |one| one.limit()),
            limiting_lock: longest.and_then(|one| one.limiting_lock),
        })
    }
}

/// The processors that the first run could use, if known.
pub fn cores(profile: &Profile) -> Option<f64> {
    profile.runs.first().map(|run| run.cores).filter(|&cores| cores > 0.0)
}

/// Whether the worst lock is taken so often that recording changes its contention.
pub fn is_disturbed(selection: &Selection) -> bool {
    const OFTEN_NS: u64 = 2_000;
    let worst = locks::rows_without_sites(selection).into_iter().next();
    worst.is_some_and(|row| {
        row.acquisitions.saturating_mul(OFTEN_NS) > runs::duration_ns(selection.profile)
    })
}
