//! Each large lock's waiting over time.
//!
//! A wait in the log of events counts exactly. The spans only divide the rest of the lock's total.

use std::ops::Range;

use lockprof_profile::file::{Profile, Series};
use rustc_hash::FxHashMap;

use super::intervals::Interval;
use super::largest_of_each_class;
use crate::collect::apportion;
use crate::timeline::{Buckets, MAX_SERIES, waits_by_lock};

struct Parts {
    exact: Buckets,
    estimated: Buckets,
    /// How many spans are behind the estimate.
    spans: u64,
}

/// `unlogged` is the end of the run, for which there are no spans. It is usually empty.
pub fn of(all: &[Interval], unlogged: Range<u64>, profile: &Profile) -> Vec<Series> {
    let duration_ns = unlogged.end;
    let totals = (0..).zip(waits_by_lock(profile)).filter(|&(_, ns)| ns > 0).collect();
    let large = largest_of_each_class(profile, totals, MAX_SERIES, |&one| one);
    let empty = || Buckets::new(0..duration_ns);
    let mut parts = FxHashMap::from_iter(
        large
            .iter()
            .map(|&(lock, _)| (lock, Parts { exact: empty(), estimated: empty(), spans: 0 })),
    );
    for Interval { event, stream, .. } in all.iter().filter(|one| one.event.is_wait()) {
        let Some(own) = event.lock.and_then(|lock| parts.get_mut(&lock)) else { continue };
        let is_exact = stream.is_some() && !event.is_sampled;
        own.spans += u64::from(!is_exact);
        let buckets = if is_exact { &mut own.exact } else { &mut own.estimated };
        buckets.add(event.from_ns..event.to_ns(), event.value_ns);
    }
    let series = |(lock, total)| {
        Some(parts.remove(&lock)?.scaled_to(total, unlogged.clone()).into_series(lock))
    };
    large.into_iter().filter_map(series).collect()
}

impl Parts {
    fn scaled_to(self, total: u64, unlogged: Range<u64>) -> Buckets {
        let duration_ns = unlogged.end;
        let Self { mut exact, mut estimated, spans } = self;
        let Some(rest) = total.checked_sub(exact.total()) else {
            exact.values = apportion(total, &exact.values);
            return exact;
        };
        if !unlogged.is_empty() {
            estimated.add(unlogged, rest.saturating_sub(estimated.total()));
        }
        // A few spans that explain little of the waiting must not make it seem to have come at a few moments.
        if rest / 2 >= estimated.total() {
            let even = if spans < 8 { rest } else { estimated.total() / spans };
            estimated.add(0..duration_ns, even);
        }
        let shares = apportion(rest, &estimated.values);
        exact.values.iter_mut().zip(shares).for_each(|(value, share)| *value += share);
        exact
    }
}
