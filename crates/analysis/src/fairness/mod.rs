//! Whether each lock served its threads in a fair order.

mod check;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{Lock, Order};

pub use check::{Turn, Verdict, check};

use crate::Selection;

pub struct Row<'a> {
    pub index: u32,
    pub lock: &'a Lock,
    /// The sum of `threads`. Its thread is the one with the longest wait.
    pub all: Order,
    /// Most acquisitions first.
    pub threads: Vec<&'a Order>,
    /// From the first entry to the last, summed over runs.
    pub span_ns: u64,
}

impl Row<'_> {
    pub fn mean_contenders(&self) -> f64 {
        self.all.contenders as f64 / self.all.acquisitions.max(1) as f64
    }

    /// Acquisitions a second, if there were enough to tell.
    pub fn throughput(&self) -> Option<f64> {
        (self.span_ns > 0).then(|| self.all.acquisitions as f64 * 1e9 / self.span_ns as f64)
    }

    pub fn share(&self, thread: &Order) -> f64 {
        thread.acquisitions as f64 / self.all.acquisitions.max(1) as f64
    }
}

/// Adds `part` to `sum`, which takes its thread if it has the longer wait.
pub(crate) fn add(sum: &mut Order, part: &Order) {
    let entered = [&*sum, part].into_iter().filter(|one| one.acquisitions > 0);
    let longest = if part.longest_wait_ns > sum.longest_wait_ns { part } else { &*sum };
    *sum = Order {
        acquisitions: sum.acquisitions + part.acquisitions,
        exclusion_violations: sum.exclusion_violations + part.exclusion_violations,
        fcfs_violations: sum.fcfs_violations + part.fcfs_violations,
        lru_violations: sum.lru_violations + part.lru_violations,
        contenders: sum.contenders + part.contenders,
        unknown_arrivals: sum.unknown_arrivals + part.unknown_arrivals,
        most_passed: sum.most_passed.max(part.most_passed),
        first_ns: entered.clone().map(|one| one.first_ns).min().unwrap_or(0),
        last_ns: entered.map(|one| one.last_ns).max().unwrap_or(0),
        ..*longest
    };
}

/// The logged locks, those with the most contenders in all first. A filter on threads keeps those
/// threads' acquisitions, which were still judged against everyone's.
pub fn rows<'a>(selection: &Selection<'a>) -> Vec<Row<'a>> {
    let profile = selection.profile;
    let mut by_lock: BTreeMap<u32, Vec<&Order>> = BTreeMap::new();
    for order in profile.orders.iter().filter(|one| selection.has(one.lock, one.thread)) {
        by_lock.entry(order.lock).or_default().push(order);
    }
    let row = |(index, mut threads): (u32, Vec<&'a Order>)| {
        threads.sort_by_key(|one| Reverse(one.acquisitions));
        let blank = Order { lock: index, thread: threads[0].thread, ..Order::default() };
        let (mut all, mut runs) = (blank, BTreeMap::new());
        for part in &threads {
            add(&mut all, part);
            add(runs.entry(profile.threads[part.thread as usize].run).or_insert(blank), part);
        }
        let spans = runs.values().map(|run| run.last_ns.saturating_sub(run.first_ns));
        let span_ns = spans.fold(0, u64::saturating_add);
        Row { index, lock: &profile.locks[index as usize], all, threads, span_ns }
    };
    let mut rows = Vec::from_iter(by_lock.into_iter().map(row));
    rows.sort_by_key(|Row { all, .. }| {
        let others = all.contenders.saturating_sub(all.acquisitions);
        Reverse((all.exclusion_violations, others, all.acquisitions))
    });
    rows
}
