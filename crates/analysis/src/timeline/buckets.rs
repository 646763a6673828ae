//! Dividing time into buckets, and amounts among them.

use std::ops::Range;

use lockprof_profile::file::{MAX_BUCKETS, Series};

use super::part;

/// Every bucket is this long, times a power of two. From 64 times this, that is whole milliseconds.
const SHORTEST_NS: u64 = 15_625;

pub struct Buckets {
    start: u64,
    bucket_ns: u64,
    pub values: Vec<u64>,
}

impl Buckets {
    pub fn new(range: Range<u64>) -> Self {
        let length = range.end.saturating_sub(range.start).max(1);
        let bucket_ns =
            SHORTEST_NS * length.div_ceil(SHORTEST_NS * MAX_BUCKETS as u64).next_power_of_two();
        Self { start: range.start, bucket_ns, values: vec![0; length.div_ceil(bucket_ns) as usize] }
    }

    /// Spreads `value` evenly over `range`, which must be within the buckets.
    pub fn add(&mut self, range: Range<u64>, value: u64) {
        let (from, to) = (range.start - self.start, (range.end - self.start).max(1));
        let (first, mut given) = ((from.min(to - 1) / self.bucket_ns) as usize, 0);
        for (bucket, number) in self.values.iter_mut().zip(1..).skip(first) {
            let end = number * self.bucket_ns;
            let due = if end >= to { value } else { part(value, end - from, to - from) };
            *bucket = bucket.saturating_add(due - std::mem::replace(&mut given, due));
            if end >= to {
                break;
            }
        }
    }

    pub fn total(&self) -> u64 {
        self.values.iter().copied().fold(0, u64::saturating_add)
    }

    pub fn into_series(self, lock: u32) -> Series {
        let mut series = Series::default();
        (series.lock, series.start_ns) = (lock, self.start);
        (series.bucket_ns, series.wait_ns) = (self.bucket_ns, self.values);
        series
    }
}

/// Adds `new` to the series of its lock in `all`. Both count from the starts of their runs.
pub fn add_series(all: &mut Vec<Series>, mut new: Series) {
    let Some(sum) = all.iter_mut().find(|one| one.lock == new.lock) else { return all.push(new) };
    if new.bucket_ns > sum.bucket_ns {
        std::mem::swap(sum, &mut new);
    }
    let merged = (sum.bucket_ns / new.bucket_ns) as usize;
    sum.wait_ns.resize(sum.wait_ns.len().max(new.wait_ns.len().div_ceil(merged)), 0);
    for (bucket, values) in sum.wait_ns.iter_mut().zip(new.wait_ns.chunks(merged)) {
        *bucket = values.iter().copied().fold(*bucket, u64::saturating_add);
    }
}

/// Moves the fraction `some` over `whole` of one lock's series to another lock.
pub fn move_series(all: &mut Vec<Series>, (from, to): (u32, u32), (some, whole): (u64, u64)) {
    let Some(old) = all.iter_mut().find(|one| one.lock == from) else { return };
    let mut new = old.clone();
    let moved = part(old.total(), some.min(whole), whole);
    (new.lock, new.wait_ns) = (to, crate::collect::apportion(moved, &old.wait_ns));
    for (left, moved) in old.wait_ns.iter_mut().zip(&new.wait_ns) {
        *left = left.saturating_sub(*moved);
    }
    add_series(all, new);
}

#[test]
fn spreading_and_adding_keep_the_total_and_the_time() {
    const MS: u64 = 1_000_000;
    let (mut short, mut long) = (Buckets::new(0..200 * MS), Buckets::new(0..1000 * MS));
    short.add(MS / 2..5 * MS / 2, 1001);
    assert_eq!(short.values[..4], [250, 500, 251, 0]);
    long.add(999 * MS..1000 * MS, 7);
    let mut all = vec![short.into_series(3)];
    add_series(&mut all, long.into_series(3));
    let Series { bucket_ns, wait_ns, .. } = &all[0];
    assert_eq!((*bucket_ns, wait_ns[0], wait_ns[249], all[0].total()), (4 * MS, 1001, 7, 1008));
}
