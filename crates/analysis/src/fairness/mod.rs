//! Whether each lock served its threads in a fair order.

mod check;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use lockprof_profile::file::{Lock, Order, Profile};

pub use check::{Acquisition, Verdict, check};

use crate::Selection;

/// The earlier name of [`Acquisition`].
pub type Turn = Acquisition;

pub struct Row<'a> {
    pub index: u32,
    pub lock: &'a Lock,
    /// The sum of `threads`. Its `thread` field names the thread with the longest wait.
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

    /// The fraction of its acquisitions that went ahead of a thread which had come first.
    pub fn fcfs_violation_share(&self) -> f64 {
        self.all.fcfs_violations as f64 / self.all.acquisitions as f64
    }

    /// The fraction of its acquisitions that `thread` made.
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

/// The lock with the most violations of first come, first served, if any has one.
pub fn most_unfair<'r, 'a>(rows: &'r [Row<'a>]) -> Option<&'r Row<'a>> {
    let unfair = rows.iter().filter(|row| row.all.fcfs_violations > 0);
    unfair.max_by_key(|row| row.all.fcfs_violations)
}

/// What the log of acquisitions cannot show.
#[non_exhaustive]
pub struct LogGaps<'a> {
    /// For the first run whose log filled up, the time that was logged and the run's duration.
    pub cut_ns: Option<(u64, u64)>,
    /// How many runs were recorded without a log.
    pub unlogged_runs: usize,
    /// A marked lock that does not mark its arrivals, so that only some violations can be proved.
    pub without_arrivals: Option<&'a Lock>,
    /// Whether any lock was seen only as a futex. Such locks are not logged.
    pub has_futex_locks: bool,
}

impl<'a> LogGaps<'a> {
    pub fn new(profile: &Profile, rows: &[Row<'a>]) -> Self {
        let lacks_arrivals = |row: &&Row| row.lock.kind == "marked" && row.all.unknown_arrivals > 0;
        let mut locks =
            profile.accounts.iter().map(|account| &profile.locks[account.lock as usize]);
        Self {
            cut_ns: profile.runs.iter().find_map(|run| Some((run.order_cut_ns?, run.duration_ns))),
            unlogged_runs: profile.runs.iter().filter(|run| !run.logs_order).count(),
            without_arrivals: rows.iter().find(lacks_arrivals).map(|row| row.lock),
            has_futex_locks: locks.any(|lock| lock.only_waits_seen),
        }
    }

    /// Whether every run was logged to its end.
    pub fn covers_all_runs(&self) -> bool {
        self.unlogged_runs == 0 && self.cut_ns.is_none()
    }
}
