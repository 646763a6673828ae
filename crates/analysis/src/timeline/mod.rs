//! When the waiting happened: series, stalls, and the events of a timeline.

mod buckets;
mod releases;
mod window;

use std::cmp::Reverse;
use std::ops::Range;

use lockprof_profile::file::{Class, Event, EventKind, Metric, Profile, Series, Stall};

pub(crate) use buckets::{Buckets, add_series, move_series};
pub use releases::freeing_holds;
pub use window::{Missing, narrow};

use crate::Selection;

/// A run has this many series and stalls for its locks, and as many for its conditions.
pub(crate) const MAX_SERIES: usize = 16;
pub(crate) const MAX_STALLS: usize = 16;

/// The series of `lock`, if it accounts for `wait`. It does not if filters have chosen only some of the lock's waiting.
pub fn series(profile: &Profile, lock: u32, wait: u64) -> Option<&Series> {
    let own = profile.series.iter().find(|one| one.lock == lock)?;
    (wait > 0 && own.total().abs_diff(wait) <= wait / 100).then_some(own)
}

/// The stalls of locks that pass the filters, longest first. The filters choose holders.
pub fn stalls<'a>(selection: &Selection<'a>) -> Vec<&'a Stall> {
    let profile = selection.profile;
    let mut stalls = Vec::from_iter(profile.stalls.iter().filter(|one| {
        profile.locks[one.lock as usize].class() == Class::Lock
            && selection.passes(Some(one.lock), one.holder, one.release.unwrap_or(one.waiter))
    }));
    stalls.sort_by_key(|one| Reverse(one.length_ns));
    stalls
}

/// For each lock, the waiting for which the timeline has no event.
pub fn missing_waits(profile: &Profile) -> Vec<u64> {
    let mut missing = waits_by_lock(profile);
    for event in profile.events().iter().filter(|event| event.is_wait()) {
        let Some(left) = event.lock.map(|lock| &mut missing[lock as usize]) else { continue };
        *left = left.saturating_sub(event.value_ns);
    }
    missing
}

/// For each lock, whether the holds among `events` leave more than 1% of its blame unexplained.
pub(crate) fn lacks_holds(profile: &Profile, events: &[Event]) -> Vec<bool> {
    let mut sums = vec![(0, 0); profile.locks.len()];
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Blame) {
        sample.lock.inspect(|&lock| sums[lock as usize].0 += sample.value);
    }
    for hold in events.iter().filter(|event| event.kind() == EventKind::Hold) {
        let Some((_, kept)) = hold.lock.map(|lock| &mut sums[lock as usize]) else { continue };
        *kept = hold.value_ns.saturating_add(*kept);
    }
    sums.into_iter().map(|(blame, kept)| kept < blame - blame / 100).collect()
}

pub(crate) fn waits_by_lock(profile: &Profile) -> Vec<u64> {
    let mut waits = vec![0; profile.locks.len()];
    for sample in profile.samples.iter().filter(|sample| sample.metric() == Metric::Wait) {
        sample.lock.inspect(|&lock| waits[lock as usize] += sample.value);
    }
    waits
}

/// `value`, times `some` over `all`.
pub(crate) fn part(value: u64, some: u64, all: u64) -> u64 {
    (u128::from(value) * u128::from(some) / u128::from(all.max(1))) as u64
}

/// The part of `event` that is within `range`, with its share of the value.
pub(crate) fn clipped(event: &Event, range: Range<u64>) -> Option<Event> {
    let (from, to) = (event.from_ns.max(range.start), event.to_ns().min(range.end));
    (from < to).then(|| {
        let mut within = *event;
        (within.from_ns, within.length_ns) = (from, to - from);
        within.value_ns = part(event.value_ns, to - from, event.length_ns);
        within
    })
}
